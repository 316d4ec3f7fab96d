"""Two of the published methods as scalar loops in Numba: what a researcher would write instead.

Each takes the steps of perpax's method with default settings, from x = s = start · e, and returns
its iteration count.
"""

import numba
import numpy as np

compiled = numba.njit(error_model="numpy", fastmath={"contract", "reassoc", "arcp"})


@compiled
def decompose(M, x, s, LU, rows):
    """Of M + diag(s/x), with partial pivoting and reciprocals on the diagonal."""
    n = x.size
    for i in range(n):
        for j in range(n):
            LU[i, j] = M[i, j]
        LU[i, i] += s[i] / x[i]
        rows[i] = i
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            best = i if abs(LU[i, k]) > abs(LU[best, k]) else best
        if best > k:
            rows[k], rows[best] = rows[best], rows[k]
            for j in range(n):
                LU[k, j], LU[best, j] = LU[best, j], LU[k, j]
        inverse = LU[k, k] = 1 / LU[k, k]
        pivot_row = LU[k, k + 1 :]  # slices let LLVM vectorise the update
        for i in range(k + 1, n):
            factor = LU[i, k] = LU[i, k] * inverse
            target = LU[i, k + 1 :]
            for j in range(target.size):
                target[j] -= factor * pivot_row[j]


@compiled
def direction(LU, rows, x, s, share, r, aim, dx, ds):
    n = x.size
    for i in range(n):
        value = aim[rows[i]] / x[rows[i]] - share * r[rows[i]]
        for j in range(i):
            value -= LU[i, j] * dx[j]
        dx[i] = value
    for i in range(n - 1, -1, -1):
        value, right, known = dx[i], LU[i, i + 1 :], dx[i + 1 :]
        for j in range(right.size):
            value -= right[j] * known[j]
        dx[i] = value * LU[i, i]
        ds[i] = (aim[i] - s[i] * dx[i]) / x[i]


@compiled
def to_boundary(x, s, dx, ds):
    fall = 1e-300
    for i in range(x.size):
        fall = max(fall, -dx[i] / x[i], -ds[i] / s[i])
    return 1 / fall


@compiled
def infeasibility(M, q, x, s, r):
    squares = 0.0
    for i in range(x.size):
        value = q[i] - s[i]
        for j in range(x.size):
            value += M[i, j] * x[j]
        r[i] = value
        squares += value * value
    return np.sqrt(squares)


@compiled
def move(x, s, dx, ds, alpha):
    for i in range(x.size):
        x[i] += alpha * dx[i]
        s[i] += alpha * ds[i]


@compiled
def kernel_weighted(M, q, start, theta, rho):
    n, scale, target = q.size, 1 + np.sqrt(np.sum(q * q)), start * start
    work, LU, rows = np.full((6, n), start), np.empty((n, n)), np.empty(n, np.int64)
    x, s, r, aim, dx, ds = work[0], work[1], work[2], work[3], work[4], work[5]
    for count in range(1000):
        squares = 0.0
        for i in range(n):
            product = x[i] * s[i]
            v = np.sqrt(product / target)
            aim[i] = target * (v + 1 / v) / 2 - product
            squares += product * product
        if max(infeasibility(M, q, x, s, r) / scale, np.sqrt(squares)) <= 1e-6:
            return count
        decompose(M, x, s, LU, rows)
        direction(LU, rows, x, s, 1.0, r, aim, dx, ds)
        move(x, s, dx, ds, rho * min(to_boundary(x, s, dx, ds), 1.0))
        target *= 1 - theta
    return 1000


@compiled
def step_within(x, s, dx, ds, beta):
    """The step into N(1/4, β) that halving finds, and its μ."""
    n, alpha = x.size, min(0.99 * to_boundary(x, s, dx, ds), 1.0)
    for _ in range(61):
        gap = short = 0.0
        for i in range(n):
            gap += (x[i] + alpha * dx[i]) * (s[i] + alpha * ds[i])
        floor = gap / (4 * n)
        for i in range(n):
            short += max(floor - (x[i] + alpha * dx[i]) * (s[i] + alpha * ds[i]), 0.0)
        if floor > 0 and short <= beta * floor:
            return alpha, gap / n
        alpha /= 2
    return 0.0, np.inf


@compiled
def wide_neighborhood(M, q, start, theta, gamma):
    n, scale, beta = q.size, 1 + np.sqrt(np.sum(q * q)), 0.25
    work, LU, rows = np.full((8, n), start), np.empty((n, n)), np.empty(n, np.int64)
    x, s, r, aim, dx, ds = work[0], work[1], work[2], work[3], work[4], work[5]
    cx, cs = work[6], work[7]
    for count in range(500):
        gap = 0.0
        for i in range(n):
            aim[i] = -x[i] * s[i]
            gap -= aim[i]
        if max(infeasibility(M, q, x, s, r) / scale, gap) <= 1e-8:
            return count
        decompose(M, x, s, LU, rows)
        direction(LU, rows, x, s, 1.0, r, aim, dx, ds)
        wider = theta * beta + (1 - theta) / 3
        alpha, mu = step_within(x, s, dx, ds, wider)
        if mu <= theta / 2 * gap / n:
            beta = wider
        else:
            up = down = 0.0
            for i in range(n):
                aim[i] += gap / (4 * n)
                up, down = up + max(aim[i], 0.0), down + max(-aim[i], 0.0)
            for i in range(n):
                aim[i] = aim[i] * (up / down) if aim[i] < 0 else aim[i]
            direction(LU, rows, x, s, 0.0, r, aim, cx, cs)
            move(dx, ds, cx, cs, gamma)
            alpha, _ = step_within(x, s, dx, ds, beta)
        if alpha == 0:
            return count + 1
        move(x, s, dx, ds, alpha)
    return 500


def over_a_grid(method):
    @numba.njit(parallel=True)
    def counts(M, q, start, first, second):
        found = np.empty((len(q), first.size, second.size), np.int64)
        for b in numba.prange(len(q)):
            for i, j in np.ndindex(first.size, second.size):
                found[b, i, j] = method(M[b], q[b], start, first[i], second[j])
        return found

    return counts
