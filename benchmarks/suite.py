"""What every benchmark job is given: its matrices, its sizes and its stopwatch."""

import importlib.util
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import gq_jax as gq

from . import data
from .harness import Timing, best_of, in_turns


@dataclass
class Suite:
    """In quick mode the matrices are small stand-ins, and only the checks mean anything."""

    quick: bool
    folder: Path | None
    _kernels: dict[str, tuple[sp.csr_array, gq.Operator]] = field(default_factory=dict)

    def size(self, full: Any, quick: Any) -> Any:
        """One of two sizes."""
        return quick if self.quick else full

    def names(self, *names: str) -> tuple[str, ...]:
        """The matrices to run on. Quick mode takes the first."""
        return names[:1] if self.quick else names

    def kernel(self, name: str) -> tuple[sp.csr_array, gq.Operator]:
        """One of the paper's matrices with its ridge, for the peers and as an operator."""
        if name not in self._kernels:
            bare = data.stand_in(name) if self.quick else data.paper_matrix(name, self.folder)
            self._kernels[name] = data.with_ridge(bare), gq.as_operator(bare, ridge=data.RIDGE)
        return self._kernels[name]

    def time(self, job: Callable[[], Any]) -> Timing:
        """The best warm time."""
        return best_of(job, repeats=self.size(5, 1), budget=1.0)

    def race(self, *jobs: Callable[[], Any]) -> list[Timing]:
        """The best warm time of each, taken in turns."""
        return in_turns(jobs, rounds=self.size(4, 1), budget=self.size(16.0, 0.0))


def installed(package: str) -> bool:
    """Whether an optional peer can be imported."""
    return importlib.util.find_spec(package) is not None


def require_same(ours: Any, theirs: Any, what: str) -> None:
    """A time only counts beside the right answer."""
    if not np.array_equal(ours, theirs):
        raise AssertionError(f"{what}: gq_jax and its peer disagree.")


def require_close(ours: Any, theirs: Any, rtol: float, what: str) -> None:
    """The same, for numbers."""
    np.testing.assert_allclose(ours, theirs, rtol=rtol, err_msg=what)
