"""What kind of matrix is this? Classes of matrices, principal pivots and the handicap."""

from perpax.matrices._exact import MAX_EXACT_SIZE, Witness, is_p, is_p0, is_sufficient
from perpax.matrices._handicap import Handicap, handicap
from perpax.matrices._numeric import is_monotone, local_kappa, principal_pivot

__all__ = [
    "MAX_EXACT_SIZE",
    "Handicap",
    "Witness",
    "handicap",
    "is_monotone",
    "is_p",
    "is_p0",
    "is_sufficient",
    "local_kappa",
    "principal_pivot",
]
