"""What kind of matrix is this? Classes of matrices, principal pivots and the handicap."""

from perpax.matrices._bound import handicap_bound
from perpax.matrices._exact import (
    MAX_EXACT_SIZE,
    Witness,
    is_column_sufficient,
    is_p,
    is_p0,
    is_row_sufficient,
    is_sufficient,
)
from perpax.matrices._handicap import Handicap, handicap
from perpax.matrices._numeric import is_monotone, local_kappa, principal_pivot

__all__ = [
    "MAX_EXACT_SIZE",
    "Handicap",
    "Witness",
    "handicap",
    "handicap_bound",
    "is_column_sufficient",
    "is_monotone",
    "is_p",
    "is_p0",
    "is_row_sufficient",
    "is_sufficient",
    "local_kappa",
    "principal_pivot",
]
