from perpax._lcp import solve_lcp
from perpax._vi import solve_vi, solve_avi
from perpax._core.status import Status
from perpax.methods._auto import Auto
from perpax.methods._mehrotra import Mehrotra
from perpax._backend.tridiagonal import Tridiagonal
from perpax import problems
