"""A box thrown onto a table, with exact friction: how far it slides, and μ from its track."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import perpax as px
from experiments.common import RESULTS, figure, save

HALF, STEP, GRAVITY, MU = np.array([0.1, 0.1, 0.03]), 0.01, 9.81, 0.4
CORNERS = np.array(list(itertools.product((-1, 1), (-1, 1), (-1,)))) * HALF
INERTIA = (HALF @ HALF - HALF**2) / 3  # for a unit mass
FRAME = np.eye(3)[[2, 0, 1]]  # normal, tangent, tangent


def cross(v: Any) -> Any:
    return jnp.cross(jnp.eye(3), v)


def contact_problem(place: Any, turn: Any, velocity: Any) -> tuple[Any, Any, Any, Any]:
    """W and q for the lower corners; the velocity with no contact, and its change by impulse."""
    arms = CORNERS @ turn.T
    J = jnp.vstack([FRAME @ jnp.hstack([jnp.eye(3), -cross(arm)]) for arm in arms])
    response = jax.scipy.linalg.block_diag(jnp.eye(3), turn / INERTIA @ turn.T) @ J.T
    free = velocity.at[2].add(-GRAVITY * STEP)
    return J @ response, (J @ free).at[::3].add((place + arms)[:, 2] / STEP), free, response


def exact(W: Any, q: Any, mu: Any) -> tuple[Any, Any]:
    found = px.solve_contact(W, q, mu)
    return found.x, found.success


def pyramid(W: Any, q: Any, mu: Any) -> tuple[Any, Any]:
    """The LCP in which friction acts along ±x and ±y, with a sliding speed for each contact."""
    D = np.kron(np.eye(4), np.c_[np.eye(3), -np.eye(3)[:, 1:]])
    along, normal = np.kron(np.eye(4), [0, 1, 1, 1, 1]), np.kron(np.eye(4), [1, 0, 0, 0, 0])
    M = jnp.block([[D.T @ W @ D, along.T], [mu * normal - along, np.zeros((4, 4))]])
    found = px.solve_lcp(M, jnp.r_[q @ D, np.zeros(4)])
    return D @ found.x[:20], found.success


def track(mu: Any, angle: Any, steps: int = 70, law: Any = exact) -> tuple[Any, Any]:
    def step(state: Any, _: None) -> Any:
        W, q, free, response = contact_problem(*state)
        impulses, solved = law(W, q, mu)
        velocity = free + response @ impulses
        place, spin = state[0] + STEP * velocity[:3], cross(STEP / 2 * velocity[3:])
        turn = jnp.linalg.solve(jnp.eye(3) - spin, jnp.eye(3) + spin) @ state[1]
        return (place, turn, velocity), (place, solved)

    thrown = jnp.zeros(6).at[:2].set(2 * jnp.array([jnp.cos(angle), jnp.sin(angle)]))
    return jax.lax.scan(step, (jnp.array([0, 0, 0.08]), jnp.eye(3), thrown), length=steps)[1]


def recover(seen: Any, rounds: int) -> list[float]:
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, rounds), b1=0.5)

    @jax.jit
    def update(mu: Any, state: Any) -> Any:
        slope = jax.grad(lambda mu: jnp.sum((track(mu, 0.5)[0] - seen) ** 2))(mu)
        change, state = optimiser.update(slope, state)
        return mu + change, state

    guesses, state = [jnp.array(0.15, float)], optimiser.init(jnp.array(0.15, float))
    for _ in range(rounds):
        mu, state = update(guesses[-1], state)
        guesses.append(mu)
    return list(map(float, guesses))


def run(rounds: int = 100, directions: int = 49, folder: Path = RESULTS) -> float:
    """Returns the larger of the error in μ and the spread of the distances slid."""
    left, right = figure(2)
    angles, spread = np.linspace(0, np.pi / 2, directions), {}
    for law in (exact, pyramid):
        places, solved = jax.jit(jax.vmap(lambda a, law=law: track(MU, a, law=law)))(angles)
        distance = np.linalg.norm(places[:, -1, :2], axis=1)
        spread[law] = np.ptp(distance) / distance.mean() if solved.all() else np.inf
        print(f"{law.__name__}: the distance varies with the direction by {spread[law]:.1e}")
        left.plot(np.degrees(angles), distance, label=law.__name__)
    left.set(xlabel="direction of the throw, degrees", ylabel="distance, m", title="Where it stops")
    guesses = recover(track(MU, 0.5)[0], rounds)
    print(f"recovered μ = {guesses[-1]:.6f}, for {MU}")
    right.plot(guesses, label="guess"), right.axhline(MU, color="k", linewidth=0.8, label="true")
    right.set(xlabel="step of Adam", ylabel="μ", title="Friction from the track")
    left.legend(), right.legend()
    save(left, "thrown_box", folder)
    return max(abs(guesses[-1] - MU), spread[exact])


if __name__ == "__main__":
    run()
