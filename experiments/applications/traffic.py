"""Wardrop's traffic equilibrium on a network from TNTP files: a sparse nonlinear VI."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import perpax as px
from experiments.applications import tntp
from experiments.common import RESULTS, figure, save


def travel_time(net: tntp.Network, flow: Any) -> Any:
    return net.free_time * (1 + net.b * (flow / net.capacity) ** net.power)


def usable(net: tntp.Network, origin: Any) -> Any:
    return (net.tail >= net.first_through) | (net.tail == origin)


def flow_constraints(net: tntp.Network) -> tuple[Any, dict[str, Any]]:
    """A start, and K. The unknowns are each link's total flow, then each origin's share of it."""
    links, origins = len(net.tail), np.flatnonzero(net.demand.any(axis=1))
    ends = sp.eye_array(net.nodes, format="csc")
    incidence, identity = ends[:, net.head] - ends[:, net.tail], sp.eye_array(links)
    arriving = np.zeros((len(origins), net.nodes))
    arriving[:, : len(net.demand)] = net.demand[origins]
    arriving[np.arange(len(origins)), origins] -= arriving.sum(axis=1)
    add_up = [identity, -sp.hstack([identity] * len(origins))]
    allowed = np.where(usable(net, origins[:, None]), np.inf, 0)
    return np.full(links + allowed.size, net.demand.sum() / links), {
        "A_eq": sp.block_array([add_up, [None, sp.block_diag([incidence] * len(origins))]]),
        "b_eq": np.r_[np.zeros(links), arriving.ravel()],
        "upper": np.r_[np.full(links, np.inf), allowed.flat],
    }


def link_flows(net: tntp.Network) -> Any:
    links, (x0, network) = len(net.tail), flow_constraints(net)
    shares = np.zeros(len(x0) - links)

    def jacobian(x: Any) -> Any:
        ratio = np.maximum(x[:links] / net.capacity, 1e-12)
        slope = net.free_time * net.b * net.power * ratio ** (net.power - 1) / net.capacity
        return sp.diags_array(np.r_[slope, shares])

    solution = px.solve_vi(
        lambda x: np.r_[travel_time(net, x[:links]), shares], x0, jac=jacobian, **network
    )
    print(solution)
    return solution.x[:links] if solution.success else None


def relative_gap(net: tntp.Network, flow: Any) -> float:
    """How much time would be saved if everyone took a shortest route, by Bellman and Ford."""
    times, shortest = travel_time(net, flow), 0.0
    for origin, trips in enumerate(net.demand):
        distance = np.where(np.arange(net.nodes) == origin, 0, np.inf)
        cost, before = np.where(usable(net, origin), times, np.inf), None
        while not np.array_equal(distance, before):
            before = distance.copy()
            np.minimum.at(distance, net.head, distance[net.tail] + cost)
        shortest += trips[trips > 0] @ distance[np.flatnonzero(trips)]
    return float(1 - shortest / (times @ flow))


def run(
    net_file: Path, trips_file: Path, folder: Path = RESULTS, flow_file: Path | None = None
) -> tuple[Any, float]:
    """Returns the link flows and their relative gap. It also draws the flows of `flow_file`."""
    net = tntp.read(net_file, trips_file)
    published = None if flow_file is None else tntp.read_flows(flow_file, net)
    flow = link_flows(net)
    if flow is None:
        raise ValueError("no equilibrium was found; can every trip reach its destination?")
    ax, order = figure(), np.argsort(-flow)
    delay = (travel_time(net, flow) - net.free_time)[order]
    rank = np.arange(len(flow)) + 1
    points = ax.scatter(rank, flow[order], c=delay, cmap="plasma", s=12, label="computed")
    if published is not None:
        ax.plot(rank, published[order], "ko", fillstyle="none", mew=0.5, label="published")
        ax.legend()
        print(f"largest difference from the published flows: {abs(flow - published).max():.1e}")
    ax.figure.colorbar(points, label="delay from congestion")
    ax.set(
        xlabel="link, from the busiest down",
        ylabel="flow, in trips",
        title="Equilibrium flow and delay on each link",
    )
    save(ax, "traffic", folder)
    return flow, relative_gap(net, flow)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("net", type=Path, help="such as SiouxFalls_net.tntp")
    parser.add_argument("trips", type=Path, help="such as SiouxFalls_trips.tntp")
    parser.add_argument("flows", type=Path, nargs="?", help="such as SiouxFalls_flow.tntp")
    arguments = parser.parse_args()
    try:
        _, gap = run(arguments.net, arguments.trips, flow_file=arguments.flows)
        print(f"relative gap: {gap:.1e}")
    except (ValueError, OSError) as error:
        parser.exit(2, f"{error}\n")
