"""The user's arguments: one reader for each kind, the same for concrete and traced input."""

from .arrays import (
    as_array,
    is_jax_sparse,
    is_sparse,
    require_alive,
    require_real,
    require_real_form,
)
from .diagonals import as_diagonal, as_quality
from .matrices import (
    as_csr,
    as_stored,
    asymmetry_limit,
    is_transpose,
    pattern_of,
    require_square,
    symmetrised,
    symmetrised_on_device,
    triplets,
)
from .options import as_count, as_key, as_nonnegative, as_tolerances, default_rtol, independent_key
from .precision import (
    cast,
    half_dtype,
    holds_exactly,
    is_double,
    joined,
    round_towards,
    working_dtype,
    x64_is_on,
)
from .sets import as_indices, as_mask, as_one_set, most_members
from .vectors import as_vectors, cast_vectors, clear_of_underflow

__all__ = [
    "as_array",
    "as_count",
    "as_csr",
    "as_diagonal",
    "as_indices",
    "as_key",
    "as_mask",
    "as_nonnegative",
    "as_one_set",
    "as_quality",
    "as_stored",
    "as_tolerances",
    "as_vectors",
    "asymmetry_limit",
    "cast",
    "cast_vectors",
    "clear_of_underflow",
    "default_rtol",
    "half_dtype",
    "holds_exactly",
    "independent_key",
    "is_double",
    "is_jax_sparse",
    "is_sparse",
    "is_transpose",
    "joined",
    "most_members",
    "pattern_of",
    "require_alive",
    "require_real",
    "require_real_form",
    "require_square",
    "round_towards",
    "symmetrised",
    "symmetrised_on_device",
    "triplets",
    "working_dtype",
    "x64_is_on",
]
