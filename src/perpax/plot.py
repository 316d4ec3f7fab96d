"""Pictures of sweeps and solves. They need matplotlib, which the extra `plots` installs.

Each function draws on `ax`, or on a new figure, and returns the axes. Save with
`ax.figure.savefig(path)`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from perpax._api.lcp import solve_lcp
from perpax._arrays.kinds import Array
from perpax._arrays.ops import to_numpy
from perpax._core.method import Method
from perpax._machine import require
from perpax._results.solution import Solution
from perpax._sweep.result import SweepResult

__all__ = ["convergence", "heatmap", "lines", "path", "performance_profile"]

_TITLES = {
    "median": "median iterations",
    "mean": "mean iterations",
    "worst": "most iterations",
    "solved": "share solved",
    "factorizations": "median factorisations",
}
_GREEK = {
    "theta": "θ",
    "gamma": "γ",
    "tau": "τ",
    "zeta": "ζ",
    "sigma": "σ",
    "rho": "ρ",
    "kappa": "κ",
}


def _axes(ax: Any, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    if ax is not None:
        return ax
    plt = require("matplotlib.pyplot", "plots", "plotting")
    return plt.subplots(figsize=size, dpi=130, layout="constrained")[1]


def _tidy(ax: Any, x: str, y: str) -> Any:
    ax.set(xlabel=x, ylabel=y)
    ax.grid(alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)
    entries = len(ax.get_legend_handles_labels()[0])
    if entries > 5:  # so many would cover the curves
        ax.legend(frameon=False, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.17))
    elif entries:
        ax.legend(frameon=False)
    return ax


def _setting(result: SweepResult, name: str, i: int) -> str:
    """Such as "θ = 0.1". A label that is a text speaks for itself."""
    shown = result._shown(name, i, 3)
    return (
        shown if isinstance(result.labels[name][i], str) else f"{_GREEK.get(name, name)} = {shown}"
    )


def _position(result: SweepResult, name: str, value: Any) -> int:
    """Of a value or a label on its axis."""
    if name not in result.grid:
        raise ValueError(f"cannot fix {name}: the sweep's parameters are {list(result.grid)}")
    for i, (candidate, label) in enumerate(
        zip(result.grid[name], result.labels[name], strict=True)
    ):
        numeric = isinstance(label, float) and isinstance(value, int | float)
        if value is candidate or value == label or (numeric and math.isclose(label, value)):
            return i
    raise ValueError(f"cannot fix {name} at {value!r}: its values are {result.labels[name]}")


def _slice(
    result: SweepResult, quantity: str, names: list[str], held: Mapping[str, Any]
) -> tuple[Array, Array, str]:
    """The quantity and the solved share along `names`. Others are `held`, or else at their best."""
    chosen = {name: _position(result, name, value) for name, value in held.items()}
    if chosen.keys() & set(names):
        raise ValueError(f"cannot both plot and fix {', '.join(chosen.keys() & set(names))}")
    if quantity not in _TITLES:
        raise ValueError(f"quantity must be one of {', '.join(_TITLES)}, not {quantity!r}")
    if len(set(names)) < len(names) or not set(names) <= set(result.grid):
        raise ValueError(f"cannot plot {names}: the sweep's parameters are {list(result.grid)}")
    summary, order = result.summary(), list(result.grid)
    fixed = [name for name in order if name not in names]
    best = chosen if chosen.keys() >= set(fixed) else result._best_position(chosen)
    index = tuple(best[name] for name in fixed)
    values, solved = (
        a.transpose([order.index(name) for name in fixed + names])[index]
        for a in (getattr(summary, quantity), summary.solved)
    )
    note = "".join(f", {_setting(result, name, best[name])}" for name in fixed)
    return values, solved, f"{result.shape[0]:,} problems{note}"


def heatmap(
    result: SweepResult,
    x: str | None = None,
    y: str | None = None,
    *,
    quantity: str = "median",
    fixed: Mapping[str, Any] | None = None,
    ax: Any = None,
) -> Any:
    """A sweep over two parameters. Cells where some problems failed say how many.

    A cell that solves fewer problems than the best one has no colour, as its count leaves out the
    hardest ones.

    `quantity` is "median", "mean" or "worst" iterations, "factorizations", or the "solved" share.
    `fixed` gives values or labels for other parameters, which are otherwise at their best.
    """
    others = [name for name in result.grid if name not in (x, y, *(fixed or {}))]
    names = [name or (others.pop(0) if others else "") for name in (x, y)]
    if "" in names:
        raise ValueError("a heat map needs two parameters; for one, use lines")
    values, solved, note = _slice(result, quantity, names, fixed or {})
    ax = _axes(ax, (7.2, 5.2))
    colours = "viridis" if quantity == "solved" else "viridis_r"
    comparable = np.where((solved == solved.max()) | (quantity == "solved"), values, np.nan)
    image = ax.imshow(comparable.T, origin="lower", aspect="auto", cmap=colours)
    ax.figure.colorbar(image, ax=ax, label=_TITLES[quantity])
    for axis, name in zip((ax.xaxis, ax.yaxis), names, strict=True):
        ticks = np.arange(len(result.grid[name]))[:: len(result.grid[name]) // 13 + 1]
        axis.set_ticks(ticks, [result._shown(name, i, 3) for i in ticks])
        axis.set_label_text(_GREEK.get(name, name))
    for (i, j), value in np.ndenumerate(values):
        dark = np.isfinite(comparable[i, j]) and sum(image.cmap(image.norm(value))[:3]) < 1.45
        failed, label = 1 - solved[i, j], "" if np.isnan(value) else f"{value:.3g}"
        if max(values.shape) > 12:
            label = "×" if failed else ""
        elif failed and quantity != "solved":
            label += f"\n{100 * failed:.3g}% fail"
        ax.text(i, j, label, ha="center", va="center", size=8, color="white" if dark else "black")
    marks = "; × marks failures" if max(values.shape) > 12 and (solved < 1).any() else ""
    ax.set_title(f"{_TITLES[quantity].capitalize()} over {note}{marks}")
    return ax


def lines(
    result: SweepResult,
    x: str | None = None,
    *,
    quantity: str = "median",
    fixed: Mapping[str, Any] | None = None,
    ax: Any = None,
) -> Any:
    """A sweep along one parameter, with a line for each value of the next. × marks failures.

    `fixed` gives values or labels for other parameters. Those left over are at their best.
    """
    free = [name for name in result.grid if name not in (fixed or {})]
    x = x or next(iter(free or result.grid))
    names = [x, *[name for name in free if name != x][:1]]
    values, solved, note = _slice(result, quantity, names, fixed or {})
    values, solved = (a.reshape(len(a), -1) for a in (values, solved))
    ax, along = _axes(ax), np.array(result.labels[x])
    for j in range(values.shape[1]):
        label = _setting(result, names[-1], j) if names[-1] != x else None
        ax.plot(along, values[:, j], marker="o", markersize=3, label=label)
    if (failed := solved < 1).any():
        heights = np.nan_to_num(values[failed], nan=ax.get_ylim()[1])
        ax.plot(along[failed.nonzero()[0]], heights, "kx", label="some problems failed")
    if along.dtype.kind in "iuf" and along.min() > 0 and along.max() > 200 * along.min():
        ax.set_xscale("log")
    ax.set_title(f"{_TITLES[quantity].capitalize()} over {note}")
    return _tidy(ax, _GREEK.get(x, x), _TITLES[quantity])


def convergence(solutions: Solution | Mapping[str, Solution], *, ax: Any = None) -> Any:
    """The residual by iteration, for solves with `trace=True`. One alone also shows its gap."""
    named = solutions if isinstance(solutions, Mapping) else {"residual": solutions}
    curves = {}
    for name, solution in named.items():
        if solution.trace is None:
            raise ValueError("there is no trace: solve with trace=True")
        curves[name] = solution.trace.residual
        if solution is solutions:
            curves["gap"] = solution.trace.gap
    ax = _axes(ax)
    for i, (name, curve) in enumerate(curves.items()):
        curve = to_numpy(curve)
        # an exact solution has a residual of 0
        curve = np.maximum(curve.reshape(-1, curve.shape[-1]).T, 1e-17)
        drawn = ax.semilogy(np.arange(1, len(curve) + 1), curve, f"C{i}.-", markersize=4)
        drawn[0].set_label(name)
    ax.xaxis.get_major_locator().set_params(integer=True)
    return _tidy(ax, "iteration", "residual" if named is solutions else "residual and gap")


def performance_profile(
    costs: Mapping[str, Any] | SweepResult, *, by: str | None = None, ax: Any = None
) -> Any:
    """Dolan and Moré's profile: the share of problems solved within a factor of the best cost.

    Each value of `costs` is a batched `Solution` or a sweep, whose cost is its iterations, or an
    array of costs with NaN or inf for failures. One sweep is compared along its axis `by`, and its
    other axes count as further problems. By default that is the first axis of methods or texts.
    """

    def cost(value: Any) -> Array:
        if isinstance(value, SweepResult):
            value = np.maximum(value._counts(), 1)
        elif isinstance(value, Solution):
            counts = np.maximum(to_numpy(value.iterations), 1)
            value = np.where(to_numpy(value.success), counts, np.inf)
        value = np.asarray(value, float)
        return np.where(np.isnan(value), np.inf, value)

    if isinstance(costs, SweepResult):
        of_methods = (k for k, v in costs.grid.items() if isinstance(v[0], Method))
        of_texts = (k for k, v in costs.labels.items() if isinstance(v[0], str))
        by = by or next(itertools.chain(of_methods, of_texts, costs.grid))
        if by not in costs.grid:
            raise ValueError(
                f"cannot compare by {by!r}: the sweep's parameters are {list(costs.grid)}"
            )
        rivals = np.moveaxis(cost(costs), costs.axes.index(by), 0)
        costs = {_setting(costs, by, i): rival for i, rival in enumerate(rivals)}
    columns = [cost(value).ravel() for value in costs.values()]
    if len({len(column) for column in columns}) != 1 or np.min(columns) <= 0:
        raise ValueError("costs needs one positive cost for each method and problem")
    best = np.min(columns, axis=0)
    ratios = np.array(columns) / np.where(np.isfinite(best), best, 1)
    end = 1.3 * max(ratios[np.isfinite(ratios)].max(initial=1), 2)
    ax = _axes(ax)
    for name, ratio in zip(costs, ratios, strict=True):
        steps = np.unique([1, *ratio[np.isfinite(ratio)], end])
        shares = np.searchsorted(np.sort(ratio), steps, side="right") / len(ratio)
        ax.step(steps, shares, where="post", label=name)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, end), ylim=(0, 1.03))
    return _tidy(ax, "cost, as a multiple of the best method's", "share of problems solved")


def path(
    solutions: Solution | Mapping[str, Solution],
    M: Any = None,
    q: Any = None,
    *,
    gamma: float = 0.1,
    ax: Any = None,
) -> Any:
    """Iterates against the central path and the neighbourhood xs ≥ γμ, for `trace="iterates"`.

    Alone, it shows the least product as a share of their mean μ, which is 1 on the central path.
    Given M and q, it shows the plane of x₁ and x₂, and for two unknowns the neighbourhood in it.
    """
    ax, points = _axes(ax), {}
    for name, solution in (
        solutions if isinstance(solutions, Mapping) else {"iterates": solutions}
    ).items():
        if solution.iterates is None or np.ndim(solution.status):
            raise ValueError('path needs single problems, solved with trace="iterates"')
        x, s = (to_numpy(a)[: int(solution.iterations)] for a in solution.iterates)
        with np.errstate(invalid="ignore", divide="ignore"):
            mu = (x * s).mean(axis=1)
            points[name] = (
                (mu, (x * s).min(axis=1) / mu) if M is None else (x[:, 0], x[:, 1 % x.shape[1]])
            )
        ax.plot(*points[name], ".-", label=name, zorder=3)
    central = {"color": "black", "linestyle": "--", "label": "central path"}
    band = f"xs ≥ {gamma:g}μ"
    if M is None:
        ax.axhline(1, **central)
        ax.axhspan(gamma, 1, color="0.9", label=band)
        ax.set(xscale="log", ylim=(0, 1.05), title="Distance from the central path")
        ax.invert_xaxis()
        return _tidy(ax, "μ, the mean of xs", "least of xs, over μ")
    M, q = to_numpy(M), to_numpy(q)
    limits = (0, ax.get_xlim()[1]), (0, ax.get_ylim()[1])
    weights = np.logspace(-8, 3, 200)[:, None] * np.ones(len(q)) * limits[0][1] * abs(q).max()
    line = solve_lcp(M, q, w=weights)
    ax.plot(*line.x[line.success][:, [0, 1 % len(q)]].T, **central)
    if len(q) == 2:
        x = np.stack(np.meshgrid(*(np.linspace(*ends, 400) for ends in limits)), axis=-1)
        products = x * (x @ M.T + q)
        inside = products.min(axis=-1) - gamma * np.maximum(products.mean(axis=-1), 0)
        ax.contourf(x[..., 0], x[..., 1], inside, [0, np.inf], colors="0.9")
        ax.fill([], [], color="0.9", label=band)
    ax.set(xlim=limits[0], ylim=limits[1], title="Iterates and the central path")
    return _tidy(ax, "x₁", "x₂")
