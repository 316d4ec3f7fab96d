"""Stacks of boxes on a slope, with Coulomb friction: an LCP for each time step and scene."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import perpax as px
from experiments.common import RESULTS, figure, save

BOXES, WIDTH, HEIGHT, SLOPE, DURATION = 3, 1.0, 0.25, 0.35, 1.0
GRAVITY = 9.81 * np.array([np.sin(SLOPE), -np.cos(SLOPE), 0])  # along and across the slope
INVERSE_MASS = np.tile([1, 1, 12 / (WIDTH**2 + HEIGHT**2)], BOXES)


def corners(pose: Any) -> tuple[Any, Any]:
    """How far each box's two lower corners are above and along the face that they rest on."""
    place = pose.reshape(BOXES, 3)
    place = place[:, 0] + 1j * place[:, 1], jnp.exp(1j * place[:, 2])
    points = place[0][:, None] + place[1][:, None] * (jnp.array([-WIDTH, WIDTH]) - 1j * HEIGHT) / 2
    centre, turn = jnp.r_[-0.5j * HEIGHT, place[0][:-1]], jnp.r_[1, place[1][:-1]]
    local = ((points - centre[:, None]) / turn[:, None]).ravel()
    return local.imag - HEIGHT / 2, local.real


def simulate(ground_friction: Any, steps: int) -> tuple[Any, Any]:
    """Stewart and Trinkle's time stepping. The unknowns are impulses and sliding speeds."""
    h, k = DURATION / steps, 2 * BOXES
    friction = jnp.diag(jnp.full(k, 0.8).at[:2].set(ground_friction))
    both = jnp.vstack([jnp.zeros((k, k)), jnp.eye(k), jnp.eye(k)])
    cone = jnp.hstack([friction, -jnp.eye(k), -jnp.eye(k)])

    def step(state: Any, _: None) -> Any:
        pose, velocity, impulses = state
        normal, tangent = jax.jacfwd(corners)(pose)
        J, free = jnp.vstack([normal, tangent, -tangent]), velocity + h * jnp.tile(GRAVITY, BOXES)
        M = jnp.block([[J * INVERSE_MASS @ J.T, both], [cone, jnp.zeros((k, k))]])
        q = jnp.r_[(J @ free).at[:k].add(corners(pose)[0] / h), jnp.zeros(k)]
        contact = px.solve_lcp(M, q, x0=impulses)
        velocity = free + INVERSE_MASS * (J.T @ contact.x[: 3 * k])
        return (pose + h * velocity, velocity, contact.x), (pose + h * velocity, contact.success)

    pose = jnp.zeros(3 * BOXES).at[1::3].set(HEIGHT * (0.5 + jnp.arange(BOXES)))
    return jax.lax.scan(step, (pose, 0 * pose, jnp.zeros(4 * k)), length=steps)[1]


def run(scenes: int = 64, steps: int = 200, folder: Path = RESULTS) -> float:
    """Returns the largest distance from the closed form: the stack sticks, or slides as one."""
    friction = np.linspace(0.05, 0.6, scenes)
    poses, solved = jax.jit(jax.vmap(lambda mu: simulate(mu, steps)))(friction)
    print(f"{solved.sum()} of {solved.size} contact problems solved")
    acceleration = np.maximum(GRAVITY[0] + friction * GRAVITY[1], 0)
    exact = acceleration * DURATION**2 / 2 * (1 + 1 / steps)  # of this time stepping
    travelled = np.asarray(poses[:, -1, ::3])

    left, right = figure(2)
    outline = (WIDTH * np.array([-1, 1, 1, -1]) + 1j * HEIGHT * np.array([-1, -1, 1, 1])) / 2
    for colour, scene in enumerate((scenes - 1, 0)):
        for box, (x, y, angle) in enumerate(np.asarray(poses[scene, -1]).reshape(BOXES, 3)):
            z = (x + 1j * y + outline * np.exp(1j * angle)) * np.exp(-1j * SLOPE)
            label = None if box else f"ground friction {friction[scene]:.2f}"
            left.fill(z.real, z.imag, fc=f"C{colour}", ec="k", label=label)
    left.plot(np.array([-1, 2.5]) * np.cos(SLOPE), np.array([1, -2.5]) * np.sin(SLOPE), "k")
    left.set(
        aspect=1, xlabel="horizontal distance", ylabel="height", title="Two stacks after one second"
    )
    right.plot(friction, travelled[:, -1], ".", label="top box")
    right.plot(friction, exact, "k", linewidth=0.8, label="closed form")
    right.set(
        xlabel="friction on the ground, μ",
        ylabel="distance slid",
        title="How far each stack slides",
    )
    left.legend(), right.legend()
    save(left, "box_stack", folder)
    return float(abs(travelled - exact[:, None]).max()) if solved.all() else np.inf


if __name__ == "__main__":
    print(f"largest distance from the closed form: {run():.1e}")
