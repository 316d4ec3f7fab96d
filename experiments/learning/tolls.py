"""Learn tolls that bring a road network's user equilibrium towards its system optimum."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse as sp
from scipy.optimize import minimize_scalar
from scipy.sparse.csgraph import dijkstra

import perpax as px
from experiments.applications import tntp, traffic
from experiments.common import RESULTS, figure, save


def total_time(net: tntp.Network, flow: Any) -> Any:
    return flow @ traffic.travel_time(net, flow)


def least_total_time(net: tntp.Network, steps: int = 2000) -> float:
    """A lower bound on the system optimum, by Frank and Wolfe's method and without perpax."""
    link = np.zeros((net.nodes, net.nodes), int)
    link[net.tail, net.head] = np.arange(len(net.tail))

    def all_on_shortest_routes(costs: Any) -> Any:
        zones = np.arange(len(net.demand))
        costs_from = (np.where(traffic.usable(net, zone), costs, np.inf) for zone in zones)
        graphs = (sp.csr_array((c, (net.tail, net.head)), link.shape) for c in costs_from)
        previous = np.array([dijkstra(g, True, z, True)[1] for z, g in enumerate(graphs)])
        flow = 0 * costs
        origin, node = np.nonzero(net.demand * (zones[:, None] != zones))
        trips = net.demand[origin, node]
        while len(node):  # every trip walks back one link at a time
            np.add.at(flow, link[previous[origin, node], node], trips)
            node = previous[origin, node]
            origin, trips, node = (a[node != origin] for a in (origin, trips, node))
        return flow

    flow, bound = all_on_shortest_routes(net.free_time), 0.0
    for _ in range(steps):
        marginal = traffic.travel_time(net._replace(b=net.b * (net.power + 1)), flow)
        change = all_on_shortest_routes(marginal) - flow
        bound = max(bound, total_time(net, flow) + marginal @ change)
        line = minimize_scalar(
            lambda t, f, d: total_time(net, f + t * d), bounds=(0, 1), args=(flow, change)
        )
        flow = flow + line.x * change
    return float(bound)


def run(net_file: Path, trips_file: Path, steps: int = 100, folder: Path = RESULTS) -> float:
    """Returns the share of the gap in total travel time that the tolls close."""
    net = tntp.read(net_file, trips_file)
    links, (x0, network) = len(net.tail), traffic.flow_constraints(net)

    def costs(x: Any, tolls: Any) -> Any:
        return jnp.zeros_like(x).at[:links].set(traffic.travel_time(net, x[:links]) + tolls)

    @jax.jit
    @jax.value_and_grad
    def time_with(tolls: Any) -> Any:
        found = px.solve_vi(costs, x0, args=tolls, **network, sparsity=True)
        return jnp.where(found.success, total_time(net, found.x[:links]), jnp.nan)

    optimiser = optax.adam(optax.cosine_decay_schedule(2.0, steps), b2=0.9)
    tolls, times = jnp.zeros(links), []
    state = optimiser.init(tolls)
    for _ in range(steps):
        time, gradient = time_with(tolls)
        update, state = optimiser.update(gradient, state)
        tolls, times = jnp.maximum(tolls + update, 0), [*times, float(time)]

    ax, least = figure(), least_total_time(net)
    ax.plot(times, label="selfish routing with the tolls so far")
    ax.axhline(least, color="grey", linestyle=":", label="lower bound on the system optimum")
    ax.set(xlabel="step of Adam", ylabel="total travel time", title="Learning a toll for each link")
    ax.legend()
    save(ax, "tolls", folder)
    print(
        f"total travel time: {times[0]:,.0f} without tolls, "
        f"{times[-1]:,.0f} with, at least {least:,.0f}"
    )
    return (times[0] - times[-1]) / (times[0] - least)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("net", type=Path, help="such as SiouxFalls_net.tntp")
    parser.add_argument("trips", type=Path, help="such as SiouxFalls_trips.tntp")
    arguments = parser.parse_args()
    print(f"share of the gap closed: {run(arguments.net, arguments.trips):.1%}")
