"""Finding the spectral interval: given, proved where that is affordable, or else estimated."""

from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, ArrayLike

from .._core import limits
from .._core.host import as_arrays, detached, in_numpy, is_traced, namespace
from .._core.mesh import varying_like
from .._core.programs import jit
from .._core.scaling import epsilon
from .._core.status import Status, code, first_fault, warn
from .._inputs import round_towards
from .._linalg.gershgorin import dominance
from .._linalg.lanczos import estimate_lower_bound
from .._linalg.least_eigenvalue import (
    factorisation_error,
    factoriser,
    verified_lower_bound,
    verify_lower_bound,
)
from .._linalg.survey import Survey, survey
from .._matrices.matrix import Matrix
from .._matrices.perturbation import unless_refuted
from .floor import Floor
from .operator import Spectrum, to_host

Effort = Literal["survey", "prove", "estimate"]


def find_spectrum(
    matrix: Matrix,
    ridge: Array,
    *,
    lambda_min: Any = None,
    lambda_max: Any = None,
    has_ridge: bool = False,
    ridge_is_floor: bool = True,
    effort: Effort = "estimate",
    check_symmetry: bool = False,
    solver: Any = None,
) -> Spectrum:
    """The interval of `matrix + ridge`. Faults go in its status, and nothing is raised.

    This chooses the source of the lower end: the caller, the ridge or Gershgorin's discs, a proof
    on the host or, if traced, on the device, and last an estimate. `effort` says how far to go.
    A `solver` applies a preconditioner, which speeds the proof. The ridge is a lower end only if
    `ridge_is_floor`, and it ends the search only if the caller `has_ridge`.
    """
    matrix, ridge = detached((matrix, ridge))
    low, high = (
        None if value is None else round_towards(value, matrix.dtype, direction)
        for value, direction in ((lambda_min, -1), (lambda_max, 1))
    )
    facts = survey(matrix, ridge, check_symmetry=check_symmetry, ceiling=high)
    ridge = in_numpy(ridge) if namespace(facts) is np else ridge
    with np.errstate(all="ignore"):
        trusted = unless_refuted(np.bool_(ridge_is_floor), matrix.perturbation.semidefinite)
        combine = _combine if namespace(facts, low, high, trusted) is np else _combined
        spectrum = combine(facts, ridge, trusted, low, high)
    if lambda_min is None and effort != "survey":
        spectrum = _with_lower_end(matrix, ridge, facts, spectrum, has_ridge, effort, solver)
    return as_arrays(spectrum)


def _with_lower_end(
    matrix: Matrix,
    ridge: Array,
    facts: Survey,
    spectrum: Spectrum,
    has_ridge: bool,
    effort: Effort,
    solver: Any,
) -> Spectrum:
    if has_ridge and is_traced(ridge):
        return _search_if_ridge_is_zero(matrix, ridge, facts, spectrum, effort)
    if has_ridge and np.min(np.asarray(ridge)) > 0:
        if is_traced(spectrum) or spectrum.floor.known or spectrum.status != Status.OK:
            return spectrum
        # The ridge is no floor, or is lost in rounding, so only the entries can prove anything.
        found = _search_on_host(matrix, ridge, facts, _known_part(spectrum), "prove")
        return found if found.lower > 0 else spectrum
    return _search(matrix, ridge, facts, spectrum, effort, solver)


def _search(
    matrix: Matrix,
    ridge: Array,
    facts: Survey,
    spectrum: Spectrum,
    effort: Effort,
    solver: Any = None,
    quiet: bool = False,
) -> Spectrum:
    spectrum = _known_part(spectrum)
    if matrix.rank is not None and matrix.rank < matrix.size:
        return spectrum._replace(singular=spectrum.lower <= 0)
    if is_traced(spectrum) and matrix.size <= limits.DENSE_ROWS:
        return _search_on_device(matrix, ridge, facts, spectrum)
    if is_traced(spectrum):
        return _estimate(matrix, ridge, spectrum, effort, quiet)
    if spectrum.status != Status.OK or spectrum.lower > 1e-2 * facts.least_diagonal:
        return spectrum
    return _search_on_host(matrix, ridge, facts, spectrum, effort, solver)


def _search_if_ridge_is_zero(
    matrix: Matrix, ridge: Array, facts: Survey, spectrum: Spectrum, effort: Effort
) -> Spectrum:
    """The search for a traced ridge. Under `vmap` it goes in turn, so that others skip the work."""

    @sequential_vmap
    def search(given: tuple[Matrix, Array, Survey, Spectrum]) -> Spectrum:
        found = lambda: varying_like(_search(*given, effort, quiet=True), given)
        return jax.lax.cond(given[1].min() > 0, lambda: varying_like(given[3], given), found)

    return search((matrix, ridge, facts, spectrum))


def _known_part(spectrum: Spectrum) -> Spectrum:
    """The interval with zero in place of a lower end that is only estimated."""
    if not is_traced(spectrum) and spectrum.floor.known:
        return spectrum
    return spectrum._replace(floor=Floor.shown(spectrum.floor.sure))


def _under_ridge(facts: Survey, ridge: Array, trusted: ArrayLike) -> Array:
    """The lower end that a ridge gives, or zero if it is not `trusted` or is lost in rounding.

    Rounding its entries leaves a semidefinite matrix with eigenvalues a little under zero, so the
    ridge is set back by that much.
    """
    xp = namespace(facts, ridge)
    least = ridge.min()
    rounding = facts.entry_rounding
    return xp.where(trusted & (least > 2 * rounding), least - rounding, 0)


def _from_ridge(facts: Survey, ridge: Array, trusted: ArrayLike) -> Floor:
    """The floor from the ridge or from Gershgorin. Failing both, the ridge is an estimate."""
    least = ridge.min()
    lower = namespace(facts, ridge).maximum(facts.lower, _under_ridge(facts, ridge, trusted))
    return Floor.shown(lower).or_else(Floor.estimated(least), (lower > 0) | (least <= 0))


def _combine(
    facts: Survey, ridge: Array, trusted: ArrayLike, low: Array | None, high: Array | None
) -> Spectrum:
    """Join the survey with what the caller says."""
    xp = namespace(facts, ridge, low, high)
    backward_error = facts.roundoff * facts.norm
    slack = 8 * epsilon(ridge) * backward_error
    floor = _from_ridge(facts, ridge, trusted) if low is None else Floor.given(low)
    lower = floor.value
    upper = facts.upper if high is None else high
    upper_proved = xp.isfinite(upper)
    upper = xp.where(upper_proved, upper, xp.maximum(facts.norm, lower))
    finite = facts.finite & xp.isfinite(backward_error) & ~xp.isnan(lower)
    status = first_fault(code(Status.OK), ~finite, Status.NONFINITE)
    unfit = ~facts.symmetric | (ridge.min() < 0)
    if low is None:  # with lambda_min given, the form may be that of a pseudo-inverse
        unfit |= facts.least_diagonal < xp.minimum(ridge.min() - slack, 0)
    status = first_fault(status, unfit, Status.NOT_POSITIVE_DEFINITE)
    false = (lower < 0) | (lower > upper + slack) | (upper < facts.greatest_diagonal - slack)
    if low is None:
        false |= facts.least_diagonal < lower - slack
    status = first_fault(status, false, Status.BAD_SPECTRUM)
    given = _under_ridge(facts, ridge, trusted) if low is None else low
    verified = xp.where(facts.exact, xp.maximum(given, facts.verified), -1)
    return Spectrum(
        floor, upper, backward_error, upper_proved, xp.array(False), status, verified, facts.skew
    )


_combined = jit(_combine)


def inherit(new: Spectrum, old: Spectrum, ridge: Array, lower: bool, upper: bool) -> Spectrum:
    """Keep the named ends of what was known before `ridge` was added, where they are better."""
    xp = namespace(new, old, ridge)
    eps = epsilon(ridge)
    ridge = detached(ridge)
    new = new._replace(verified=xp.where(old.verified < 0, -1, new.verified), skew=old.skew)
    if lower:
        raised = lambda end: xp.maximum((end + ridge.min()) * (1 - 2 * eps), end)
        moved = raised(old.lower)
        verified = xp.where(old.verified > 0, raised(old.verified), -1)
        better = (old.lower > 0) & ((moved > new.lower) | ~new.floor.known)
        keep = xp.where(old.floor.known, better, new.lower <= 0)
        new = new._replace(
            floor=old.floor.at(moved).or_else(new.floor, keep),
            verified=xp.maximum(new.verified, verified),
            singular=(new.singular & ~keep) | (old.singular & ~xp.any(ridge > 0)),
        )
    if upper:
        moved = (old.upper + ridge.max()) * (1 + 2 * eps)
        keep = old.upper_proved & (~new.upper_proved | (moved < new.upper))
        new = new._replace(
            upper=xp.where(keep, moved, new.upper), upper_proved=new.upper_proved | keep
        )
    # A false interval is forgotten once an end is replaced. A bad matrix never is.
    lasting = (old.status > code(Status.BAD_SPECTRUM)) | (lower and upper)
    return new._replace(status=xp.where(lasting, xp.maximum(old.status, new.status), new.status))


def _search_on_host(
    matrix: Matrix,
    ridge: Array,
    facts: Survey,
    spectrum: Spectrum,
    effort: Effort,
    solver: Any = None,
) -> Spectrum:
    n = matrix.size
    lower = float(spectrum.lower)
    norm = float(facts.norm)
    eps = epsilon(matrix)
    if norm == 0:
        return spectrum._replace(singular=np.True_)

    def found(sure: float, modelled: float = 0.0) -> Spectrum:
        # The host's copy rounds the sum of the entries, of what was cut from them and of the ridge.
        copying = eps * float(np.max(ridge)) + 4 * eps**2 * float(facts.upper)
        copying += float(matrix.perturbation.beyond_share) + matrix.underflow_of_pairs
        kept = sure * (1 - eps) - copying if matrix.readable and facts.exact else -1
        ends = (max(lower, sure, modelled), max(float(spectrum.verified), kept))
        least, verified = (round_towards(end, matrix.dtype, -1) for end in ends)
        return spectrum._replace(floor=Floor.shown(least), verified=verified)

    # A caller who has paid for a dense factor can afford a few more.
    flops = limits.PROOF_FLOPS if solver is None or matrix.sparse else limits.INVERSE_ROWS**3 / 3
    may_form = n <= limits.DENSE_ROWS or (matrix.readable and n**3 / 3 <= flops)
    if not (may_form or (matrix.readable and matrix.sparse)):
        return _estimate(matrix, ridge, spectrum, effort)
    host = to_host(matrix, ridge)
    sure = 0.0
    if scipy.sparse.issparse(host):
        # A blunt bound costs a preconditioned run hardly a step.
        sure = max(dominance(host, solver, 0.7 if solver is None else 0.1)[0], 0.0)
        if max(lower, sure) > (1e-6 * norm if solver is None else 0):
            return found(sure)
    factor = factoriser(host, flops)
    if factor is None:
        return found(sure) if max(lower, sure) > 0 else _estimate(matrix, ridge, spectrum, effort)
    bound = modelled = verified_lower_bound(factor, n)
    if bound == 0:  # the worst case of rounding is far above its usual size
        error = float(np.finfo(np.float64).eps) * float(factorisation_error(n, facts))
        modelled = verified_lower_bound(partial(factor, error=error * norm), n)
    if not matrix.readable:  # its entries were computed
        bound = 0.0
        modelled = modelled - eps * float(spectrum.backward_error)
    if max(lower, sure, modelled) > 0:
        return found(max(sure, bound), modelled)
    # Entries that were rounded, or computed with some cancellation, can leave this much.
    tolerance = max(16 * epsilon(matrix) * float(spectrum.backward_error), 1e-7 * norm)
    tolerance = max(tolerance, float(facts.entry_rounding))
    if factor(-tolerance) is None:
        return spectrum._replace(status=code(Status.NOT_POSITIVE_DEFINITE))
    return spectrum._replace(singular=np.True_)


def _search_on_device(matrix: Matrix, ridge: Array, facts: Survey, spectrum: Spectrum) -> Spectrum:
    bound, semidefinite = jax.lax.cond(
        spectrum.lower > 1e-2 * facts.least_diagonal,
        lambda: varying_like((spectrum.lower, jnp.array(True)), matrix, ridge, spectrum),
        lambda: varying_like(verify_lower_bound(matrix, ridge, facts), matrix, ridge, spectrum),
    )
    status = first_fault(spectrum.status, ~semidefinite, Status.NOT_POSITIVE_DEFINITE)
    return spectrum._replace(floor=Floor.shown(jnp.maximum(spectrum.lower, bound)), status=status)


def _estimate(
    matrix: Matrix, ridge: Array, spectrum: Spectrum, effort: Effort, quiet: bool = False
) -> Spectrum:
    """Fall back on Lanczos where nothing was proved."""
    proved = spectrum.lower > 0
    if effort != "estimate" or (not is_traced(proved) and proved):
        return spectrum
    kept = lambda: varying_like((spectrum.lower, spectrum.lower), matrix, ridge)
    estimated = lambda: varying_like(estimate_lower_bound(matrix, ridge), spectrum.lower)
    guess, ritz = jax.lax.cond(proved, kept, estimated)
    slack = 16 * epsilon(matrix) * spectrum.backward_error
    status = first_fault(spectrum.status, ritz < -slack, Status.NOT_POSITIVE_DEFINITE)
    # Where Gershgorin's discs may yet prove it as the program runs, only `certified` can tell.
    unknown = is_traced(proved) and jax.eval_shape(type(matrix).row_sums, matrix) is not None
    if not (unknown or quiet) and (is_traced(status) or status == Status.OK):
        warn(
            "lambda_min is too costly to prove and is only estimated, so the bounds are "
            "not certified. Pass lambda_min, or ridge for a semidefinite matrix plus a multiple "
            "of the identity, to gq.as_operator."
        )
    floor = spectrum.floor.or_else(Floor.estimated(jnp.maximum(guess, 0)), proved)
    return spectrum._replace(floor=floor, singular=ritz <= 0, status=status)
