"""The stages for an affine problem that need no interior: block steps, pivoting and enumeration.

These functions are the definition. On a CPU, `_native/first_stage/stage.h` does the same for a
dense matrix.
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

PIVOTS_FIRST_UP_TO = 1000  # up to this size, pivoting beats the interior-point method
PIVOTS_UP_TO = 2500
# Up to this size, native code first eliminates free variables and pivots on the multipliers alone.
# That is the first basis of `pivot`, without the cost of updating the rows of x.
ELIMINATES_UP_TO = 1000
_FIRST_COVERS = 2
_BLOCK_STEP_COST = 16_000  # n² over this many block steps took as long as pivoting, where measured
_MOST_BLOCK_STEPS, _SPARSE_BLOCK_STEPS = 60, 12
_WARM_STEPS, _CONSTRAINED_WARM_STEPS = 8, 12
_ENOUGH_IF_POSITIVE, _ENOUGH_FOR_ANY = 6, 30  # the steps that a cold start needs, by its diagonal


def pivots(problem: Problem) -> bool:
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
    if problem.has_max_iter and problem.x0 is None:  # there may be no iteration to find a point in
        answer = try_start(problem, answer)
    answer = _block_steps_where_they_pay(problem, answer)
    if isinstance(problem.M, Dense) and (covers := _covers(problem)[0]):
        answer = pivot(problem, answer, covers)
    return finalised(problem, answer)


def _block_steps_where_they_pay(problem: Problem, answer: Answer) -> Answer:
    """From a cold start they seldom succeed with constraints, and a zero diagonal needs many."""
    n, dense, constrained = problem.n, isinstance(problem.M, Dense), problem.primal < problem.n
    worth = 0 if constrained else min(n * n // _BLOCK_STEP_COST, _MOST_BLOCK_STEPS)
    worth = worth if dense else _SPARSE_BLOCK_STEPS
    if problem.x0 is not None:
        least = _CONSTRAINED_WARM_STEPS if constrained else _WARM_STEPS
        # Active constraints that depend on each other make block steps cycle, but not pivoting.
        pivots_next = constrained and dense and n <= PIVOTS_FIRST_UP_TO
        return block_steps(problem, answer, max(worth, least), damps=not pivots_next)
    if not dense:
        suited = problem.live & _suits_blocks(problem) if constrained else problem.live
        return block_steps(problem.but(live=suited), answer, worth)
    if worth >= _ENOUGH_FOR_ANY:
        return block_steps(problem, answer, worth, wary=n <= PIVOTS_FIRST_UP_TO)
    if worth >= _ENOUGH_IF_POSITIVE:
        positive = every(problem.M.diagonal() > 0)
        return block_steps(problem.but(live=problem.live & positive), answer, worth, wary=True)
    return answer


def _suits_blocks(problem: Problem) -> Mask:
    """Constraints that are all equations, and a dominant diagonal, as in predictive control."""
    lower, _ = problem.bounds.limits(problem.q)
    sums = problem.times(problem.primal_part(full(lower, lower.shape, 1)), absolute=True)
    return every(where(problem.is_primal(), 2 * problem.M.diagonal() > sums, ~isfinite(lower)))


def last_resort(problem: Problem, answer: Answer) -> Answer:
    """The other covering vectors and then active sets in turn."""
    if covers := _covers(problem)[1]:
        answer = pivot(problem, answer, covers)
    return enumerate_sets(problem.but(live=answer.undecided(problem)), answer)
