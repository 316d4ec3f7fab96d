"""The pivoting stages for an affine problem: block pivoting, Lemke's method and enumeration.

These functions are the reference. For a dense matrix on a CPU, `_native/first_stage/stage.h` does
the same in C++.
"""

from __future__ import annotations

from perpax._arrays.kinds import Mask
from perpax._arrays.ops import every, full, isfinite, where
from perpax._auto.interior.strategies import ALL_TRIES_UP_TO
from perpax._auto.pivoting.block_steps import block_steps
from perpax._auto.pivoting.covering import COVERS
from perpax._auto.pivoting.enumeration import enumerate_sets
from perpax._auto.pivoting.lemke import pivot
from perpax._auto.start import try_start
from perpax._core.loop import Answer, finalised
from perpax._core.problem import Problem
from perpax._linalg.dense import Dense

PIVOTS_FIRST_UP_TO = 1000  # up to this size, Lemke's method is faster than the interior-point one
PIVOTS_UP_TO = 2500  # up to this size, it is still tried if the interior-point method fails
# Up to this size, native code first eliminates the free variables and pivots on the multipliers
# alone. That gives the same first basis as `pivot`, without the cost of updating the rows of x.
ELIMINATES_UP_TO = 1000
_FIRST_COVERS = 2  # how many covering vectors are tried before the interior-point method

# Limits on the number of block steps.
_BLOCK_STEP_COST = 16_000  # as measured, Lemke's method takes as long as n² / 16,000 block steps
_MOST_BLOCK_STEPS, _SPARSE_BLOCK_STEPS = 60, 12
_WARM_STEPS, _CONSTRAINED_WARM_STEPS = 8, 12  # from x0, at least this many are allowed
# The steps that a cold start usually needs if the diagonal of M is positive, and otherwise.
_ENOUGH_IF_POSITIVE, _ENOUGH_FOR_ANY = 6, 30


def pivots(problem: Problem) -> bool:
    """Whether Lemke's method applies."""
    plain = problem.w is None and problem.nonlinear is None
    return plain and isinstance(problem.M, Dense) and problem.n <= PIVOTS_UP_TO


def _covers(problem: Problem) -> tuple[range, range]:
    """The rows of `COVERS` to try before the interior-point method, and those to try after it."""
    if problem.n > PIVOTS_FIRST_UP_TO:
        return range(0), range(_FIRST_COVERS)
    tried = len(COVERS) if problem.n <= ALL_TRIES_UP_TO else 2 * _FIRST_COVERS
    first = tried if problem.execution.all_covers_first else _FIRST_COVERS
    return range(first), range(first, tried)


def first_stage(problem: Problem, answer: Answer) -> Answer:
    if problem.has_max_iter and problem.x0 is None:  # with max_iter = 0, the start is the answer
        answer = try_start(problem, answer)
    answer = _block_steps_if_promising(problem, answer)
    if isinstance(problem.M, Dense) and (covers := _covers(problem)[0]):
        answer = pivot(problem, answer, covers)
    return finalised(problem, answer)


def _block_steps_if_promising(problem: Problem, answer: Answer) -> Answer:
    """Take block steps if they are likely to finish sooner than Lemke's method would.

    From a cold start they seldom succeed on a problem with constraints, and they need many steps if
    the diagonal of M has zeros.
    """
    n, dense, constrained = problem.n, isinstance(problem.M, Dense), problem.primal < problem.n
    budget = 0 if constrained else min(n * n // _BLOCK_STEP_COST, _MOST_BLOCK_STEPS)
    budget = budget if dense else _SPARSE_BLOCK_STEPS
    if problem.x0 is not None:
        least = _CONSTRAINED_WARM_STEPS if constrained else _WARM_STEPS
        # Linearly dependent active constraints make block steps cycle, but not Lemke's method.
        pivots_next = constrained and dense and n <= PIVOTS_FIRST_UP_TO
        return block_steps(problem, answer, max(budget, least), damps=not pivots_next)
    if not dense:
        suited = problem.live & _suits_blocks(problem) if constrained else problem.live
        return block_steps(problem.but(live=suited), answer, budget)
    if budget >= _ENOUGH_FOR_ANY:
        return block_steps(problem, answer, budget, needs_early_progress=n <= PIVOTS_FIRST_UP_TO)
    if budget >= _ENOUGH_IF_POSITIVE:
        positive = every(problem.M.diagonal() > 0)
        return block_steps(
            problem.but(live=problem.live & positive), answer, budget, needs_early_progress=True
        )
    return answer


def _suits_blocks(problem: Problem) -> Mask:
    """Whether all constraints are equations and the diagonal of M is dominant, as in model
    predictive control.
    """
    lower, _ = problem.bounds.limits(problem.q)
    sums = problem.times(problem.primal_part(full(lower, lower.shape, 1)), absolute=True)
    return every(where(problem.is_primal(), 2 * problem.M.diagonal() > sums, ~isfinite(lower)))


def last_resort(problem: Problem, answer: Answer) -> Answer:
    """Lemke's method with the remaining covering vectors, and then the enumeration of active
    sets.
    """
    if covers := _covers(problem)[1]:
        answer = pivot(problem, answer, covers)
    return enumerate_sets(problem.but(live=answer.undecided(problem)), answer)
