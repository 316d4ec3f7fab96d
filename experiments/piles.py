"""Stacks of boxes and piles of balls, stepped in time, as a source of contact problems."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
from scipy.spatial.transform import Rotation

import perpax as px

STEP, GRAVITY, NEAR = 0.01, 9.81, 0.05
_WALLS = np.array([[0, 0, 1], [1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]], float)
Contact = tuple[int, int, Any, Any, float]  # a body, the other or -1, the point, normal and gap


def law_error(W: Any, q: Any, mu: Any, r: Any) -> float:
    """FCLIB's error, through De Saxcé's form of the law, which the solver does not use."""
    u, r = (W @ r + q).reshape(-1, 3), np.reshape(r, (-1, 3))
    z = r - u
    z[:, 0] -= mu * np.linalg.norm(u[:, 1:], axis=1)
    across = np.linalg.norm(z[:, 1:], axis=1)
    height = np.maximum(z[:, 0] + mu * across, 0) / (1 + mu**2)
    edge = np.c_[height, z[:, 1:] * (mu * height / np.maximum(across, 1e-300))[:, None]]
    inside = (across <= mu * z[:, 0]) & (z[:, 0] >= 0)
    return float(np.linalg.norm(r - np.where(inside[:, None], z, edge)) / (np.linalg.norm(q) or 1))


def _balls(place: Any, turn: Rotation, half: Any) -> Iterator[Contact]:
    for i, (centre, radius) in enumerate(zip(place, half[:, 0], strict=True)):
        for k, normal in enumerate(_WALLS):
            yield i, -1, centre - radius * normal, normal, normal @ centre + 0.25 * (k > 0) - radius
        for j in range(i):
            distance = np.linalg.norm(centre - place[j])
            normal = (centre - place[j]) / distance
            yield i, j, centre - radius * normal, normal, distance - radius - half[j, 0]


def _boxes(place: Any, turn: Rotation, half: Any) -> Iterator[Contact]:
    """The lower corners of each box, against the plane of the face beneath."""
    for i, signs in itertools.product(range(len(place)), itertools.product((-1, 1), repeat=2)):
        point = place[i] + turn[i].apply(half[i] * [*signs, -1])
        normal = turn[i - 1].apply(_WALLS[0]) if i else _WALLS[0]
        yield (
            i,
            i - 1,
            point,
            normal,
            normal @ point - (i and normal @ place[i - 1] + half[i - 1, 2]),
        )


def simulate(kind: str, count: int, steps: int, seed: int) -> Iterator[tuple[bool, float]]:
    """For each step of a "stack" or a "pile", whether it was solved, and its error."""
    rng, boxes = np.random.default_rng(seed), kind == "stack"
    half = rng.uniform(0.08, 0.12, (count, 1)) * ([2, 2, 0.5] if boxes else [1, 1, 1])
    mass, mu = 10 ** rng.uniform(-1, 1, count), rng.uniform(0.2, 0.9)
    inertia = mass[:, None] * ((half**2).sum(1, keepdims=True) - half**2) / (3 if boxes else 5)
    height = np.cumsum(2 * half[:, 2]) - half[:, 2] + 0.002 * np.arange(count) * (seed % 2)
    place = np.c_[rng.uniform(-1, 1, (count, 2)) * (0.03 if boxes else 0.12), height]
    turn = Rotation.from_rotvec(rng.uniform(0, 3, (count, 1)) * _WALLS[0])
    velocity, last = rng.normal(0, 0.3, (count, 6)) * [1, 1, 0, 0, 0, 3], {}
    for _ in range(steps):
        every = enumerate((_boxes if boxes else _balls)(place, turn, half))
        contacts = {key: contact for key, contact in every if contact[-1] < NEAR}
        J = np.zeros((len(contacts), 3, count + 1, 6))
        for rows, (i, j, point, normal, _) in zip(J, contacts.values(), strict=True):
            side = np.cross(normal, [0.6, 0.48, 0.64])
            frame = np.array([normal, side, np.cross(normal, side)])
            frame /= np.linalg.norm(frame, axis=1, keepdims=True)
            for body, sign in ((i, 1), (j, -1)):
                rows[:, body] = sign * np.c_[frame, np.cross(point - place[body], frame)]
        J = J[:, :, :count].reshape(-1, 6 * count)
        blocks = [
            (np.eye(3) / m, R / K @ R.T)
            for m, R, K in zip(mass, turn.as_matrix(), inertia, strict=True)
        ]
        response = scipy.linalg.block_diag(*itertools.chain(*blocks)) @ J.T
        velocity[:, 2] -= GRAVITY * STEP
        W, q = J @ response, J @ velocity.ravel()
        q[::3] += [max(contact[-1], 0) / STEP for contact in contacts.values()]
        start = np.ravel([last.get(key, np.zeros(3)) for key in contacts])
        found = px.solve_contact(W, q, mu, x0=start)
        yield bool(found.success), law_error(W, q, mu, found.x)
        last = dict(zip(contacts, found.x.reshape(-1, 3), strict=True))
        velocity += (response @ found.x).reshape(-1, 6)
        place, turn = (
            place + STEP * velocity[:, :3],
            Rotation.from_rotvec(STEP * velocity[:, 3:]) * turn,
        )
