"""The plans for samples and selections: bounds on each decision, or a factorisation for all."""

import math
from collections.abc import Callable
from typing import Literal

from .._core import limits
from .facts import Facts
from .question import Question

# A decision for each item in turn; eigenvectors, of the features' Gram matrix or of the kernel
# itself; or one elimination for each sample.
SamplingMethod = Literal["sweep", "dual", "spectral", "factorisation"]

# A factor of every item; one of the picks, for the items drawn alone; or lazy bounds on the gains.
GreedyMethod = Literal["factored", "sampled", "lazy"]


def sampling_method(
    facts: Facts, k: int | None, samples: int, traced: bool, likely_size: Callable[[], float]
) -> SamplingMethod | None:
    """The method for some exact samples of size k, or None if none is affordable.

    Sparse kernels are swept, and features use the dual form. Any other kernel that can be stored
    is diagonalised, unless a few eliminations come sooner. What is left is swept if it can be.

    Args:
        likely_size: a bound on the mean size of a sample, for when k is None.
    """
    if facts.kind == "sparse" and facts.readable:
        return "sweep"
    if facts.rank is not None:
        if k is None or facts.even_ridge:
            return "dual"
    elif facts.kind != "sparse" and facts.fits_dense:
        few = k is None and facts.size > limits.FACTORED_ROWS and samples <= limits.FACTORED_DRAWS
        return "factorisation" if few and not traced else "spectral"
    # Only an item whose diagonal entry beats its threshold takes products: about four.
    products = 4 * (likely_size() if k is None else 2 * k) * expected_sweeps(facts.size, k)
    return "sweep" if products * facts.entries <= limits.SWEEP_ENTRIES else None


def is_cheaper_than_mixing(facts: Facts, method: SamplingMethod, k: int | None, steps: int) -> bool:
    """Whether an exact sample costs less than a chain of so many steps."""
    n = facts.size
    if method == "sweep":
        return facts.kind == "sparse" and expected_sweeps(n, k) * n <= 4 * steps
    if method == "spectral":
        return n <= limits.START_ROWS
    return method == "dual" or n <= limits.INVERSE_ROWS


def expected_sweeps(n: int, k: int | None) -> float:
    """About how many sweeps a sample takes, given that its size varies no more than a binomial."""
    return 1 if k is None else 1 + math.sqrt(2 * math.pi * k * (n - k) / n)


def factor_fits(n: int, rank: int, itemsize: int) -> bool:
    """Whether greedy selection has room for so many rows of a Cholesky factor."""
    return rank * (n + rank) * itemsize <= limits.KEPT_BYTES


def greedy_keeps_factor(facts: Facts, rank: int, itemsize: int, mutual: bool) -> bool:
    """Whether compiled greedy selection keeps a factor, and not lazy bounds on the gains."""
    if facts.local or (mutual and not facts.fits_dense):
        return False
    return factor_fits(facts.size, rank, itemsize)


def greedy_method(
    facts: Facts, rank: int, mutual: bool, samples: tuple[int, ...] | None
) -> GreedyMethod:
    """How compiled greedy selection runs. Any `samples` are the rounds and the draws in each."""
    gathers = facts.kind in ("dense", "features", "kernel") and not mutual
    if samples and gathers and math.prod(samples) <= limits.SAMPLED_SHARE * facts.size:
        return "sampled" if factor_fits(samples[1], 2 * rank, 8) else "lazy"
    return "factored" if greedy_keeps_factor(facts, rank, facts.itemsize, mutual) else "lazy"


def lazy_greedy_budget(facts: Facts, rank: int, mutual: bool) -> float | None:
    """The products after which lazy greedy selection gives way to a factor, or None for no limit.

    A pick lowers the gains of all of a hub's neighbours, and a look at any of them reads the hub's
    whole row. Where they nearly tie, one round so costs the square of that row's length.
    """
    if mutual or not facts.local or not factor_fits(facts.size, rank, facts.itemsize):
        return None
    each_round = facts.entries + facts.size * rank / 2  # with a factor
    longest = facts.longest_row()
    return rank * each_round / longest if longest**2 > each_round else None


def double_greedy_budget(facts: Facts, question: Question) -> float:
    """The rows that the products may read for each item, before elimination takes over.

    Zero means that elimination comes first, and infinity that bounds run to the end.
    """
    n = facts.size
    if question.traced or not question.may_factor or n > limits.INVERSE_ROWS:
        return math.inf
    if not facts.local:
        return 0.0
    entries = max(limits.ELIMINATION_ENTRIES * n**3, limits.FREE_ENTRIES)
    each_row = facts.entries / n + 4  # with its place in the vectors
    return entries / each_row / n
