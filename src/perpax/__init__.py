"""Linear complementarity problems and variational inequalities on JAX, NumPy and PyTorch."""

from perpax import io, matrices, methods, plot, problems
from perpax._calls.avi import solve_avi, solve_qp
from perpax._calls.check import check_method
from perpax._calls.contact import solve_contact
from perpax._calls.hlcp import solve_hlcp
from perpax._calls.lcp import solve_lcp
from perpax._calls.unroll import unroll
from perpax._calls.vi import solve_vi
from perpax._core.solution import Iterates, Solution, Trace
from perpax._core.status import Status
from perpax._linalg.tridiagonal import Tridiagonal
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

__version__ = "0.3.0"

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
]
