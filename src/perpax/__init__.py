"""Linear complementarity problems and variational inequalities on JAX, NumPy and PyTorch."""

import sys as _sys

from perpax import _moved, io, matrices, methods, plot, problems
from perpax._api.avi import solve_avi, solve_qp
from perpax._api.check import check_method
from perpax._api.contact import solve_contact
from perpax._api.hlcp import solve_hlcp
from perpax._api.lcp import solve_lcp
from perpax._api.unroll import unroll, unroll_vi
from perpax._api.vi import solve_vi
from perpax._core.status import Status
from perpax._linalg.tridiagonal import Tridiagonal
from perpax._native import library as _library
from perpax._results.solution import Iterates, Solution, Trace
from perpax._sweep.result import SweepResult
from perpax._sweep.run import sweep
from perpax.methods import (
    Auto,
    CompositeNewton,
    FullNewton,
    KernelWeighted,
    Mehrotra,
    Method,
    PredictorCorrector,
    WideNeighborhood,
)

__version__ = "0.4.0"

__all__ = [
    "Auto",
    "CompositeNewton",
    "FullNewton",
    "Iterates",
    "KernelWeighted",
    "Mehrotra",
    "Method",
    "PredictorCorrector",
    "Solution",
    "Status",
    "SweepResult",
    "Trace",
    "Tridiagonal",
    "WideNeighborhood",
    "check_method",
    "io",
    "matrices",
    "methods",
    "plot",
    "problems",
    "solve_avi",
    "solve_contact",
    "solve_hlcp",
    "solve_lcp",
    "solve_qp",
    "solve_vi",
    "sweep",
    "unroll",
    "unroll_vi",
]

_moved.keep_old_modules(_sys.modules[__name__], methods)
_library.register_handlers()
