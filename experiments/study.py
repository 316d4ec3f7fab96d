"""A numerical study in one sweep: the published methods, and one of our own, against κ and n."""

from pathlib import Path

import jax

import perpax as px
from experiments.common import RESULTS, figure, save
from perpax.methods import Iterate, Newton, max_step, mean, minimum, namespace, transformed


class SquareRoot(px.Method):
    """Darvay's direction: Newton's method on √(xs) = √(σμ)."""

    sigma: float = 0.1

    def init(self, problem):
        one = namespace(problem.q).ones_like(problem.q)
        return Iterate(*(one if given is None else given for given in (problem.x0, problem.s0)))

    def step(self, problem, point):
        x, s = point.x, point.s
        aim = transformed("sqrt", x * s, self.sigma * mean(x * s))
        dx, ds = Newton(problem, x, s)(problem.value(x) - s, aim)
        alpha = minimum(0.9 * max_step(x, s, dx, ds), 1)
        return Iterate(x + alpha * dx, s + alpha * ds, step_length=alpha)


METHODS = [px.PredictorCorrector(), px.KernelWeighted(), px.FullNewton(theta=0.2)]
METHODS += [px.WideNeighborhood(), px.CompositeNewton(), SquareRoot()]
FAIR = {"x0": 1, "s0": 1, "stop": "error"}  # one start and one stop rule for all


def solve(key, method, n, kappa):
    return px.solve_lcp(*px.problems.hard(key, n, kappa), method=method, **FAIR)


def run(methods=METHODS, sizes=(10, 20, 40), count=100, folder: Path = RESULTS) -> px.SweepResult:
    px.check_method(SquareRoot())
    grid = {"method": methods, "n": sizes, "kappa": [1, 1e2, 1e3, 1e4]}
    result = px.sweep(solve, jax.random.split(jax.random.key(0), count), grid, static=("n",))
    table = result.to_pandas(summary=True)[["solved", "median", "factorizations"]].unstack("kappa")
    print(table.to_string(float_format="{:g}".format))

    profile, paths = figure(2, 5.2)
    px.plot.performance_profile(result, ax=profile).set_title("Iterations to an error of 1e-8")
    M, q = jax.device_get(px.problems.hard(jax.random.key(0), 10, 1))  # all methods solve this one
    traced = [px.solve_lcp(M, q, method=m, **FAIR, trace="iterates") for m in methods]
    px.plot.path(dict(zip(result.labels["method"], traced, strict=True)), ax=paths)
    save(paths, "study", folder)
    (folder / "study.tex").write_text(table.to_latex())
    return result


if __name__ == "__main__":
    run()
