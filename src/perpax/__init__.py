"""Linear complementarity problems and variational inequalities on JAX, NumPy and PyTorch."""

from perpax import io, matrices, methods, plot, problems
from perpax._core.solution import Iterates, Solution, Trace
from perpax._core.status import Status
from perpax._linalg.tridiagonal import Tridiagonal
from perpax._solve.avi import solve_avi, solve_qp
from perpax._solve.check import check_method
from perpax._solve.contact import solve_contact
from perpax._solve.hlcp import solve_hlcp
from perpax._solve.lcp import solve_lcp
from perpax._solve.unroll import unroll
from perpax._solve.vi import solve_vi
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

__version__ = "0.2.0"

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
