"""A numerical study in one sweep: the published methods, and one of our own, against κ and n."""

from pathlib import Path

import jax

import perpax as px
from experiments.common import RESULTS, figure, save
from perpax.methods import Iterate, Newton, max_step, mean, minimum


class SquareRoot(px.Method):
    """Darvay's direction: Newton's method on √(xs) = √(σμ)."""

    sigma: float = 0.1

    def init(self, problem):
        return Iterate(x=1 + 0 * problem.q, s=1 + 0 * problem.q)

    def step(self, problem, point):
        x, s = point.x, point.s
        aim = 2 * ((self.sigma * mean(x * s) * x * s) ** 0.5 - x * s)
        dx, ds = Newton(problem, x, s)(problem.value(x) - s, aim)
        alpha = minimum(0.9 * max_step(x, s, dx, ds), 1)
        return Iterate(x + alpha * dx, s + alpha * ds, step_length=alpha)


METHODS = [px.PredictorCorrector(), px.KernelWeighted(), px.FullNewton(theta=0.2)]
METHODS += [px.WideNeighborhood(), px.CompositeNewton(), SquareRoot()]


def solve(key, method, n, kappa):
    return px.solve_lcp(*px.problems.with_handicap(key, n, kappa), method=method, stop="error")


def run(methods=METHODS, sizes=(10, 20, 40), count=100, folder: Path = RESULTS) -> px.SweepResult:
    px.check_method(SquareRoot())
    grid = {"method": methods, "n": sizes, "kappa": [1, 1e2, 1e4, 1e6]}
    result = px.sweep(solve, jax.random.split(jax.random.key(0), count), grid, static=("n",))
    table = result.to_pandas(summary=True)[["solved", "median"]].unstack("kappa")
    print(table.to_string(float_format="{:g}".format))

    profile, paths = figure(2, 5.2)
    px.plot.performance_profile(result, ax=profile).set_title("Iterations to an error of 1e-8")
    M, q = jax.device_get(px.problems.with_handicap(jax.random.key(0), 10, 1e2))
    traced = [px.solve_lcp(M, q, method=m, stop="error", trace="iterates") for m in methods]
    px.plot.path(dict(zip(result.labels["method"], traced, strict=True)), ax=paths)
    save(paths, "study", folder)
    (folder / "study.tex").write_text(table.to_latex(float_format="{:g}".format))
    return result


if __name__ == "__main__":
    run()
