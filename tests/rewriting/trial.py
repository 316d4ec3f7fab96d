"""Solving problems before and after they are rewritten, and judging both from their definitions."""

import argparse
import collections
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import perpax as px
from tests.rewriting import rewrites
from tests.rewriting.problems import KINDS, times

jax.config.update("jax_enable_x64", True)
SOLVED, INFEASIBLE, UNBOUNDED = map(px.Status, range(3))
# The error that makes `SOLVED` false, relative to the data of the problem as it was drawn.
WRONG = {np.float64: 1e-5, np.float32: 2e-2}


def solve_one(p, sparse, xp):
    """The status and x of one problem, given as a dict of arrays."""
    M, q = p["M"], p["q"]
    sets = {"A": p["G"], "b": p["h"], "A_eq": p["A"], "b_eq": p["b"]}
    bounds = {"lower": p["lower"], "upper": p["upper"]}
    if sparse:
        M = sp.csr_array(M) if xp is np else BCOO.fromdense(M, nse=M.size)
    if "mu" in p:
        found = px.solve_contact(M, q, p["mu"])
    elif "mixing" in p:
        T, swapped = p["mixing"], p["swapped"] > 0
        Q, R = xp.where(swapped, -T, T @ M), xp.where(swapped, T @ M, -T)
        found = px.solve_hlcp(Q, R, -T @ q)
        return found.status, xp.where(swapped, found.s, found.x)
    elif "cubic" in p:
        jac = (lambda x: M + np.diag(3 * p["cubic"] * x**2)) if xp is np else None
        found = px.solve_vi(
            lambda x: M @ x + q + p["cubic"] * x**3, 0 * q, jac=jac, **sets, **bounds
        )
    elif p["h"].size:
        found = px.solve_avi(M, q, **sets, **bounds)
    else:
        found = px.solve_lcp(M, q, **bounds)
    return found.status, found.x


def _arrays(batch, dtype):
    return {k: a.astype(dtype) for k, a in vars(batch).items() if isinstance(a, np.ndarray)}


def solve(batch, dtype, jitted):
    """The statuses, and x in the unknowns of the problem as it was drawn."""
    arrays = _arrays(batch, dtype)
    if jitted:
        status, x = jax.jit(jax.vmap(lambda p: solve_one(p, batch.sparse, jnp)))(arrays)
    else:
        each = ({k: a[i] for k, a in arrays.items()} for i in range(len(batch.q)))
        status, x = zip(*(solve_one(p, batch.sparse, np) for p in each), strict=True)
    return np.asarray(status), times(batch.back, np.asarray(x, float))


def slopes(batch, dtype, mode):
    """The derivative of x along `change`, in the unknowns of the problem as it was drawn."""

    def slope(p):
        def x_at(t):
            x = solve_one(p | {"q": p["q"] + t * p["change"]}, batch.sparse, jnp)[1]
            # The forces of a contact problem are not unique, but the velocities are.
            return p["back"] @ x if "mu" not in p else p["unique"] @ x

        return mode(x_at)(jnp.zeros((), dtype))

    arrays = _arrays(batch, dtype)
    if batch.mu is not None:
        arrays["unique"] = (np.linalg.pinv(batch.back.mT) @ batch.M).astype(dtype)
    return np.asarray(jax.jit(jax.vmap(slope))(arrays), float)


def error(p, planted, x):
    """How far x is from feasible, and from the planted solution in all that is unique."""
    outside = [times(p.G, x) - p.h, abs(times(p.A, x) - p.b), p.lower - x, x - p.upper]
    violation = np.concatenate(outside, axis=1).max(axis=1)
    data = np.concatenate([p.q, p.h, p.b], axis=1)
    unique = abs(times(p.M + p.M.mT, x - planted)).max(axis=1) / 2
    cost = p.q + times(p.M, planted) + (0 if p.cubic is None else planted**3)
    objective = abs((cost * (x - planted)).sum(axis=1)) / (1 + abs(planted).sum(axis=1))
    scale = 1 + abs(data).max(axis=1)
    return violation / scale, np.maximum(unique, objective) / scale


class Outcome(NamedTuple):
    name: str
    false: np.ndarray  # a mask of the rewritten problems with a false verdict
    decided_before: np.ndarray
    decided_after: np.ndarray


def draw(kind, seed, count, dtype, smooth=False, steps=None):
    rng, (generator, verdicts) = np.random.default_rng(seed), KINDS[kind]
    verdict = SOLVED if smooth or seed % 2 == 0 else verdicts[seed // 2 % len(verdicts) - 1]
    drawn, planted = generator(rng, count, int(rng.integers(4, 11)), verdict, smooth)
    if steps is None:
        allowed = rewrites.REWRITES[kind]
        if kind == "LCP" and verdict == INFEASIBLE:  # within far limits it would have a solution
            allowed = allowed[2:]
        chosen = rng.choice(len(allowed), min(rng.integers(1, 4), len(allowed)), replace=False)
        steps = [allowed[i] for i in sorted(chosen)]
        if verdict == UNBOUNDED and any("far" in step.__name__ for step in steps):
            steps = [step for step in steps if step is not rewrites.many_copies]  # slow to stall
    rewritten = drawn
    for step in [*steps, *[rewrites.as_horizontal] * (kind == "horizontal")]:
        rewritten = step(rng, rewritten, dtype)
    name = f"{kind} {seed} {verdict.name} {dtype.__name__}: {', '.join(s.__name__ for s in steps)}"
    return name, verdict, drawn, planted, rewritten


def trial(kind, seed, count, dtype, jitted=False, steps=None):
    name, verdict, drawn, planted, rewritten = draw(kind, seed, count, dtype, steps=steps)
    before, _ = solve(drawn, dtype, jitted=False)
    status, x = solve(rewritten, dtype, jitted)
    violation, miss = error(drawn, planted, x)
    is_right = np.maximum(violation, miss) <= WRONG[dtype] if verdict == SOLVED else False
    false = (status < px.Status.MAX_ITER) & ((status != verdict) | ((status == SOLVED) & ~is_right))
    if verdict == UNBOUNDED and "far_" in name:
        # Far limits bound it. Then x must be far out, and feasible but for the rounding at that
        # size. It need not be found.
        far_out = (abs(x).max(axis=1) > 1e3) & (violation <= max(WRONG[dtype], 1e-3))
        false = (status == INFEASIBLE) | ((status == SOLVED) & ~far_out)
        return Outcome(name, false, false & False, false & False)
    return Outcome(
        name, false | (status == px.Status.INVALID_INPUT), before == verdict, status == verdict
    )


def slope_errors(kind, seed, count, dtype, mode, steps=None):
    """Relative to the derivative of the problem as it was drawn, in float64."""
    name, _, drawn, _, rewritten = draw(kind, seed, count, dtype, smooth=True, steps=steps)
    expected = -drawn.change if kind == "contact" else slopes(drawn, np.float64, jax.jacfwd)
    found = slopes(rewritten, dtype, mode)
    return name, np.nan_to_num(
        abs(found - expected).max(axis=1) / (1 + abs(expected).max(axis=1)), nan=np.inf
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(1000, 1080), help="a range")
    parser.add_argument("--count", type=int, default=25, help="problems for each seed and kind")
    parser.add_argument("--kinds", nargs="*", default=list(KINDS))
    parser.add_argument("--jit", action="store_true")
    parser.add_argument("--slopes", action="store_true", help="compare derivatives instead")
    options, tally = parser.parse_args(), collections.Counter()
    for seed in range(*options.seeds):
        jax.clear_caches()
        for kind, dtype in ((k, d) for k in options.kinds for d in WRONG):
            if options.slopes:
                mode = (jax.jacfwd, jax.jacrev)[seed % 2]
                name, errors = slope_errors(kind, seed, options.count, dtype, mode)
                counts = {"problems": len(errors), "false": np.sum(errors > WRONG[dtype])}
            else:
                name, false, before, after = trial(kind, seed, options.count, dtype, options.jit)
                counts = {
                    "problems": len(false),
                    "false": false.sum(),
                    "lost": np.sum(before & ~after),
                }
                counts["decided"] = before.sum()
            tally.update(counts := {k: int(v) for k, v in counts.items()})
            if counts["false"] or counts.get("lost"):
                print(name, counts, flush=True)
    print(dict(tally))


if __name__ == "__main__":
    main()
