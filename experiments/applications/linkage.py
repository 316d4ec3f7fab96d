"""A closed linkage that falls on the ground, in the plane.

Three parallel cranks are pinned between two bars. Two would do, so one of the twelve joint rows is
redundant. The ends of the bars can touch the ground.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

import perpax as px
from experiments.common import figure, save
from experiments.piles import law_error

STEP, GRAVITY = 0.005, 9.81
LENGTHS = np.array([1.0, 1.0, 0.4, 0.4, 0.4])  # of the two bars and the three cranks
# A point is a body and a distance from its centre. Each pin joins a bar to an end of a crank.
PINS = [((bar, (k - 1) / 2), (2 + k, 0.4 * bar - 0.2)) for bar in (0, 1) for k in range(3)]
ENDS = list(itertools.product((0, 1), (-0.5, 0.5)))
JOINTS = 2 * len(PINS)


def _point(pose: Any, body: int, along: float) -> tuple[Any, Any]:
    """Where it is, and the derivative of that in the (x, y, angle) of every body."""
    arm = along * np.array([np.cos(pose[body, 2]), np.sin(pose[body, 2])])
    derivative = np.zeros((2, *pose.shape))
    derivative[:, body] = np.c_[np.eye(2), [-arm[1], arm[0]]]
    return pose[body, :2] + arm, derivative.reshape(2, -1)


def pins(pose: Any) -> tuple[Any, Any]:
    """How far each is from closing, and the derivative of that."""
    pairs = [(_point(pose, *first), _point(pose, *second)) for first, second in PINS]
    gaps, rows = ([a[k] - b[k] for a, b in pairs] for k in (0, 1))
    return np.concatenate(gaps), np.concatenate(rows)


def _closed(pose: Any) -> Any:
    """The nearest pose with every pin closed. Off it, the third crank would lock the linkage."""
    for _ in range(4):
        gaps, rows = pins(pose)
        pose = pose - np.linalg.lstsq(rows, gaps, rcond=1e-3)[0].reshape(pose.shape)
    return pose


def simulate(steps: int, seed: int) -> Iterator[tuple[Any, bool, float]]:
    """For each step the pose, whether the step was solved, and its error."""
    rng = np.random.default_rng(seed)
    mass, mu = 10 ** rng.uniform(-1, 1, 5), rng.uniform(0.2, 0.9)
    inverse = 1 / np.c_[mass, mass, mass * LENGTHS**2 / 12].ravel()
    tilt, lean = rng.uniform(-0.4, 0.4), rng.uniform(1.0, 2.1)
    bar, crank = (np.array([np.cos(angle), np.sin(angle)]) for angle in (tilt, tilt + lean))
    centres = [-0.2 * crank, 0.2 * crank, -bar / 2, np.zeros(2), bar / 2]
    pose = np.c_[np.add(centres, [0, 0.5]), tilt + lean * (np.arange(5) >= 2)]
    velocity, forces = np.tile([rng.uniform(-1, 1), 0, 0], 5), None
    for _ in range(steps):
        ends = [_point(pose, *end) for end in ENDS]
        J = np.concatenate([*(rows[::-1] for _, rows in ends), pins(pose)[1]])  # normal, tangent
        velocity[1::3] -= GRAVITY * STEP
        W, q = J * inverse @ J.T, J @ velocity
        q[: 2 * len(ENDS) : 2] += [max(place[1], 0) / STEP for place, _ in ends]
        found = px.solve_contact(W, q, mu, x0=forces, joints=JOINTS, dimension=2)
        forces = found.x
        velocity += inverse * (forces @ J)
        pose = _closed(pose + STEP * velocity.reshape(pose.shape))
        yield pose, bool(found.success), law_error(W, q, mu, forces, JOINTS, 2)


def draw(poses: Any) -> None:
    ax, shown = figure(), range(0, len(poses), len(poses) // 5)
    for colour, step in enumerate(shown):
        for body, length in enumerate(LENGTHS):
            ends = [_point(poses[step], body, along)[0] for along in (-length / 2, length / 2)]
            (line,) = ax.plot(*np.transpose(ends), f"C{colour}o-", markersize=3)
        line.set_label(f"{step * STEP:g} s")
    ax.axhline(0, color="black")
    ax.set(aspect="equal", xlabel="m", ylabel="height, m", title="A linkage falls and folds")
    ax.figure.legend(loc="outside right center")
    save(ax, "linkage")


if __name__ == "__main__":
    poses, solved, errors = zip(*simulate(200, seed=0), strict=True)
    print(f"{sum(solved)} of {len(solved)} steps are solved, with errors up to {max(errors):.0e}")
    print(f"the upper bar falls from {poses[0][1, 1]:.2f} to {poses[-1][1, 1]:.2f}")
    draw(poses)
