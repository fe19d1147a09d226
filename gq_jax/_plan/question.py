"""What the plan needs to know of a call."""

from typing import Any, NamedTuple

import numpy as np

from .._core.host import is_traced, under_jit

METHODS = ("auto", "gql", "direct")


class Question(NamedTuple):
    """How much is asked, and what the caller allows."""

    forms: int = 1
    rtol: float | None = None  # the usual one in the batch, if there is one and it can be read
    method: str = "auto"
    prove: bool = False
    limited: bool = False  # the caller gave `max_steps` or `reorthogonalize`
    traced: bool = False  # no result can be read, so one program must do everything
    joint: bool = False  # one question is asked of all the forms, so they stay open together
    may_share: bool = False  # its forms may share a Krylov space

    @property
    def may_factor(self) -> bool:
        """Whether the caller has left the way open to a factorisation."""
        return self.method == "direct" or self.is_automatic

    @property
    def is_automatic(self) -> bool:
        """Whether the choice of method is the library's."""
        return self.method == "auto" and not self.limited


def ask(
    arrays: Any,
    *,
    forms: int = 1,
    rtol: Any = None,
    method: Any = "auto",
    prove: bool = False,
    limited: bool = False,
    joint: bool = False,
    may_share: bool = False,
) -> Question:
    """The question of a call that reads these `arrays`, any of which may be traced."""
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, but is {method!r}.")
    traced = is_traced(arrays, rtol) or under_jit()
    return Question(forms, _usual(rtol), method, prove, limited, traced, joint, may_share)


def _usual(rtol: Any) -> float | None:
    if rtol is None or is_traced(rtol) or np.size(rtol) == 0:
        return None
    return float(np.median(np.asarray(rtol)) if np.ndim(rtol) else rtol)
