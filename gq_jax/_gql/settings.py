"""What differs from one call to the next, and is fixed when the call is compiled."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Literal, NamedTuple, TypeVar

from .._core.programs import jit

Result = TypeVar("Result")

# What becomes of the forms that the first bounds leave open.
FollowUp = Literal[
    "none",  # they stay open
    "usual",  # residuals if the preconditioner is a dense factor, and else nothing
    "residuals",  # iterative refinement, with bounds from accurate residuals
    "factor",  # the same, with a dense factor that is made only if a form needs it
    "proof",  # residuals alone give every bound, under the worst case of rounding
]


class Blocks(NamedTuple):
    """How forms may share a Krylov space."""

    width: int  # the most columns in one block
    rank: int  # the most directions of the first block that are kept for the later ones
    stretch: int  # the steps after which a concrete call returns to Python


class Settings(NamedTuple):
    """How one call runs. It must be hashable, as it keys the compilation cache."""

    basis: int = 0  # the Lanczos vectors that are kept for reorthogonalisation
    near_underflow: bool = False  # XLA may flush entries of the vectors that matter
    follow_up: FollowUp = "usual"
    patience: int | None = None  # the steps after which quadrature leaves a form to the follow-up
    stretch: int | None = None  # the steps after which a long eager call returns to Python
    blocks: Blocks | None = None  # None: each form has a Krylov space of its own
    shifted: bool = False  # the call is mapped over operators that differ only in their ridge
    forgiven: float = 0.0  # bounds that rounding has stopped are no fault at this relative width


USUAL = Settings()


def compiled(*static: int) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`jit` with these static arguments, except for a call whose settings ask for stretches."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        program = jit(function, static_argnums=static)

        @wraps(function)
        def call(*arguments: Any) -> Result:
            in_stretches = any(isinstance(a, Settings) and a.stretch for a in arguments)
            return (function if in_stretches else program)(*arguments)

        return call

    return decorate
