"""Stacks of boxes and piles of balls, stepped in time, as a source of contact problems."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import perpax as px

STEP, GRAVITY, NEAR = 0.01, 9.81, 0.05
_WALLS = np.array([[0, 0, 1], [1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]], float)
_DENSE_UP_TO = 200  # rows
_SPACING = 0.24  # of the balls at the start, which is the largest diameter
# Which wall or corner it is; a body, the other or -1; the point, the normal and the gap.
Contact = tuple[int, int, int, Any, Any, float]


def law_error(W: Any, q: Any, mu: Any, r: Any, joints: int = 0, dimension: int = 3) -> float:
    """FCLIB's error, through De Saxcé's form of the law, which the solver does not use."""
    r = np.asarray(r)
    velocity, rows = np.asarray(W @ r + q), len(q) - joints
    u, r = (np.reshape(v[:rows], (-1, dimension)) for v in (velocity, r))
    z = r - u
    z[:, 0] -= mu * np.linalg.norm(u[:, 1:], axis=1)
    across = np.linalg.norm(z[:, 1:], axis=1)
    height = np.maximum(z[:, 0] + mu * across, 0) / (1 + mu**2)
    edge = np.c_[height, z[:, 1:] * (mu * height / np.maximum(across, 1e-300))[:, None]]
    inside = (across <= mu * z[:, 0]) & (z[:, 0] >= 0)
    residual = np.append(r - np.where(inside[:, None], z, edge), velocity[rows:])
    return float(np.linalg.norm(residual) / (np.linalg.norm(q) or 1))


def _side(count: int) -> int:
    """How many balls lie along a wall at the start."""
    return max(round(count ** (1 / 3)) - 1, 1)


def _balls(place: Any, turn: Rotation, half: Any) -> Iterator[Contact]:
    radii, width = half[:, 0], _SPACING * (_side(len(place)) + 1) / 2
    for (i, centre), (k, normal) in itertools.product(enumerate(place), enumerate(_WALLS)):
        gap = normal @ centre + width * (k > 0) - radii[i]
        yield k, i, -1, centre - radii[i] * normal, normal, gap
    for j, i in sorted(KDTree(place).query_pairs(_SPACING + NEAR)):
        distance = np.linalg.norm(place[i] - place[j])
        normal = (place[i] - place[j]) / distance
        yield 0, i, j, place[i] - radii[i] * normal, normal, distance - radii[i] - radii[j]


def _boxes(place: Any, turn: Rotation, half: Any) -> Iterator[Contact]:
    """The lower corners of each box, against the plane of the face beneath."""
    corners = enumerate(itertools.product((-1, 1), repeat=2))
    for i, (k, signs) in itertools.product(range(len(place)), corners):
        point = place[i] + turn[i].apply(half[i] * [*signs, -1])
        normal = turn[i - 1].apply(_WALLS[0]) if i else _WALLS[0]
        gap = normal @ point - (i and normal @ place[i - 1] + half[i - 1, 2])
        yield k, i, i - 1, point, normal, gap


def _jacobian(contacts: list[Contact], place: Any) -> Any:
    """From the velocities of the bodies to those at the contacts."""
    blocks, bodies, starts = [np.zeros((0, 3, 6))], [], [0]
    for _, i, j, point, normal, _ in contacts:
        side = np.cross(normal, [0.6, 0.48, 0.64])
        frame = np.array([normal, side, np.cross(normal, side)])
        frame /= np.linalg.norm(frame, axis=1, keepdims=True)
        for body, sign in ((i, 1), (j, -1))[: 1 + (j >= 0)]:
            blocks.append(sign * np.c_[frame, np.cross(point - place[body], frame)][None])
            bodies.append(body)
        starts.append(len(bodies))
    parts = np.concatenate(blocks), np.array(bodies, int), starts
    return sp.bsr_array(parts, (3 * len(contacts), 6 * len(place))).tocsr()


def _places(rng: np.random.Generator, half: Any, boxes: bool, gap: float) -> Any:
    count = len(half)
    if boxes:
        height = np.cumsum(2 * half[:, 2]) - half[:, 2] + gap * np.arange(count)
        return np.c_[rng.uniform(-0.03, 0.03, (count, 2)), height]
    side = _side(count)
    level, *across = np.unravel_index(np.arange(count), (count, side, side))
    shifts = rng.uniform(-0.5, 0.5, (count, 2))[level]  # of each layer
    across = np.transpose(across) - (side - 1) / 2 + shifts
    return _SPACING * np.c_[across, level + 0.5]


def simulate(
    kind: str, count: int, steps: int, seed: int, mass_ratio: float | None = None
) -> Iterator[tuple[bool, float]]:
    """For each step of a "stack" or a "pile", whether it was solved, and its error.

    With a `mass_ratio`, the top body is that many times as heavy as the lowest.
    """
    rng, boxes = np.random.default_rng(seed), kind == "stack"
    half = rng.uniform(0.08, 0.12, (count, 1)) * ([2, 2, 0.5] if boxes else [1, 1, 1])
    mass, mu = 10 ** rng.uniform(-1, 1, count), rng.uniform(0.2, 0.9)
    if mass_ratio is not None:
        mass[-1] = mass_ratio * mass[0]
    inertia = mass[:, None] * ((half**2).sum(1, keepdims=True) - half**2) / (3 if boxes else 5)
    place = _places(rng, half, boxes, gap=0.002 * (seed % 2))
    turn = Rotation.from_rotvec(rng.uniform(0, 3, (count, 1)) * _WALLS[0])
    velocity, last = rng.normal(0, 0.3, (count, 6)) * [1, 1, 0, 0, 0, 3], {}
    for _ in range(steps):
        contacts = [c for c in (_boxes if boxes else _balls)(place, turn, half) if c[-1] < NEAR]
        J = _jacobian(contacts, place)
        blocks = [
            (np.eye(3) / m, R / K @ R.T)
            for m, R, K in zip(mass, turn.as_matrix(), inertia, strict=True)
        ]
        response = sp.csr_array(sp.block_diag(list(itertools.chain(*blocks)))) @ J.T
        velocity[:, 2] -= GRAVITY * STEP
        W, q = J @ response, J @ velocity.ravel()
        W = W.toarray() if len(q) <= _DENSE_UP_TO else W
        q[::3] += [max(contact[-1], 0) / STEP for contact in contacts]
        start = np.ravel([last.get(contact[:3], np.zeros(3)) for contact in contacts])
        found = px.solve_contact(W, q, mu, x0=start)
        yield bool(found.success), law_error(W, q, mu, found.x)
        last = {c[:3]: force for c, force in zip(contacts, found.x.reshape(-1, 3), strict=True)}
        velocity += (response @ found.x).reshape(-1, 6)
        place = place + STEP * velocity[:, :3]
        turn = Rotation.from_rotvec(STEP * velocity[:, 3:]) * turn
