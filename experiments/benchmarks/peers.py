"""The other solvers, each behind a function of the problem that returns x."""

from __future__ import annotations

from typing import Any

import clarabel
import daqp
import jax.numpy as jnp
import numba
import numpy as np
import piqp
import qpax
import scipy.sparse as sp
from quantecon.optimize import lcp_lemke


@numba.njit(parallel=True)
def lemke(M: Any, q: Any) -> Any:
    """QuantEcon's, over a batch on all cores."""
    x = np.empty_like(q)
    for i in numba.prange(len(q)):
        x[i] = lcp_lemke(M[i], q[i]).z
    return x


def qps_by_daqp(P: Any, q: Any, G: Any, h: Any) -> Any:
    """Over a batch, in a Python loop."""
    low, sense = np.full(h.shape[1], -1e30), np.zeros(h.shape[1], np.int32)
    problems = zip(P, q, G, h, strict=True)
    return np.array([daqp.solve(*problem, low, sense, primal_tol=1e-9)[0] for problem in problems])


def qp_by_qpax(P: Any, q: Any, G: Any, h: Any, most: int = 30) -> Any:
    """It never meets this tolerance, so `most` is the number of iterations that it runs."""
    none = jnp.zeros((0, len(q))), jnp.zeros(0)
    return qpax.solve_qp(P, q, *none, G, h, solver_tol=1e-8, max_iter=most)[0]


def by_qpax(M: Any, q: Any, differentiable: bool = False) -> Any:
    """M must be symmetric. The tolerance is the loosest power of ten that passes the check."""
    n = len(q)
    problem = (M, q, jnp.zeros((0, n)), jnp.zeros(0), -jnp.eye(n), jnp.zeros(n))
    if differentiable:
        return qpax.solve_qp_primal(*problem, solver_tol=1e-8)
    return qpax.solve_qp(*problem, solver_tol=1e-8)[0]


def by_piqp(M: Any, q: Any, tol: float = 1e-8, **sets: Any) -> tuple[Any, bool]:
    """x, and whether the problem was called infeasible. It takes `solve_avi`'s arguments."""
    solver = piqp.SparseSolver()
    solver.settings.eps_abs, solver.settings.eps_rel = tol, tol / 10
    solver.settings.eps_duality_gap_abs, solver.settings.eps_duality_gap_rel = tol, tol / 10
    A, A_eq = (sp.csc_matrix(sets[name]) if name in sets else None for name in ("A", "A_eq"))
    limits = (None, sets.get("b"), sets["lower"], sets.get("upper"))
    solver.setup(sp.csc_matrix(M), q, A_eq, sets.get("b_eq"), A, *limits)
    status = solver.solve()
    return solver.result.x, status == piqp.PIQP_PRIMAL_INFEASIBLE


def by_clarabel(M: Any, q: Any, **sets: Any) -> tuple[Any, bool]:
    """As `by_piqp`."""
    identity = sp.eye_array(len(q), format="csr")
    low, high = np.isfinite(sets["lower"]), np.isfinite(sets["upper"])
    A = sp.vstack([sets["A_eq"], sets["A"], -identity[low], identity[high]])
    b = np.r_[sets["b_eq"], sets["b"], -sets["lower"][low], sets["upper"][high]]
    equalities = len(sets["b_eq"])
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(b) - equalities)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    P, A = sp.csc_matrix(sp.triu(M)), sp.csc_matrix(A)
    result = clarabel.DefaultSolver(P, q, A, b, cones, settings).solve()
    return np.array(result.x), result.status == clarabel.SolverStatus.PrimalInfeasible
