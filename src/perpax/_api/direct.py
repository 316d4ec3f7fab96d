"""A shortcut from small NumPy arrays to the native first stage, which takes a few microseconds.

It returns None for a call that is unusual, invalid or left unsolved. That call then takes the
general path.
"""

from __future__ import annotations

import logging
import math
import operator
from typing import Any

import numpy as np

from perpax._auto.auto import Auto
from perpax._inputs.types import Options
from perpax._machine import most_threads
from perpax._native import library
from perpax._native.call import Routine, row_major
from perpax._results.solution import ORIGINS, Origin, Solution
from perpax._run.route import DIRECT_UP_TO, as_auto, log

_STAGE = int(Routine.STAGE)
_EXACT_IN_FLOAT32 = 2**24  # native code receives max_iter as a float
_NUMBERS = frozenset({float, int})
_PLAIN = frozenset({np.ndarray, float, int, type(None)})


def solve_directly(
    M: Any, q: Any, lower: Any, upper: Any, x0: Any, options: Options, constraints: Any = None
) -> Solution | None:
    """`constraints` is None for an LCP, and (A, b, A_eq, b_eq) for a VI."""
    method, tol, max_iter, smoothing, trace, stop = options
    if not (
        type(M) is type(q) is np.ndarray
        and (type(method) is Auto or type(as_auto(method)) is Auto)
        and trace is False
        and stop in ("method", "error")
        and q.ndim
        and (compiled := library.compiled())
    ):
        return None
    if not (
        type(smoothing) in _NUMBERS
        and smoothing == 0
        and (tol is None or type(tol) is float)
        and (max_iter is None or (type(max_iter) is int and 0 <= max_iter < _EXACT_IN_FLOAT32))
        and _PLAIN.issuperset(map(type, (lower, upper, x0, *(constraints or ()))))
    ):
        return _retry_with_plain_types(M, q, lower, upper, x0, options, constraints)
    bounds = lower, upper
    if np.ndarray not in (type(lower), type(upper)) and lower == 0 and upper in (None, math.inf):
        lower = upper = None
    else:
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
    batch, n, dtype = q.shape[:-1], q.shape[-1], q.dtype
    if x0 is not None and np.shape(x0)[-1:] != (n,):
        return None
    stacked = (None, None, 0, 0) if constraints is None else _stacked(*constraints)
    if stacked is None:
        return None
    A, b, inequalities, m = stacked
    if math.prod(batch) * (n + m) ** 2 > DIRECT_UP_TO:
        return None
    shape = (*batch, n + m)
    x, s, proof = np.empty(shape, dtype), np.empty(shape, dtype), np.empty(shape, dtype)
    status, iterations = np.empty(batch, "i"), np.empty(batch, "i")
    residual = np.empty(batch, dtype)
    inputs = (M, q, lower, upper, x0, A, b, tol, max_iter)
    outputs = (x, s, proof, residual, status, iterations)
    settings = (inequalities, 0, constraints is not None)
    if left := compiled.call(_STAGE, most_threads(), settings, inputs, outputs):
        is_refused = isinstance(left, str)
        return (
            _retry_with_plain_types(M, q, *bounds, x0, options, constraints) if is_refused else None
        )
    if log.isEnabledFor(logging.INFO):
        text = "Solving %d of size %d as given, by a direct call of native code, because %s"
        log.info(text, status.size, n + m, "they are small NumPy arrays with the usual options")
    # The __init__ of a frozen dataclass takes as long as a small solve, so it is bypassed.
    solution = object.__new__(Solution)
    vars(solution).update(
        x=x[..., :n] if m else x,
        s=s[..., :n] if m else s,
        y=x[..., n : n + inequalities],
        y_eq=x[..., n + inequalities :],
        status=status,
        iterations=iterations,
        residual=residual,
        certificate=proof,
        kappa=np.zeros(batch, dtype),
        trace=None,
        iterates=None,
        factorizations=iterations.copy(),
        records=None,
    )
    if max_iter is not None and lower is not None:  # printing a failure names the bounds
        ORIGINS[solution] = Origin(bounds=(lower, upper))
    return solution


def _retry_with_plain_types(
    M: Any, q: Any, lower: Any, upper: Any, x0: Any, options: Options, constraints: Any
) -> Solution | None:
    """Try again with Python numbers in place of NumPy scalars and with row-major arrays, if that
    changes any argument.
    """
    given = (M, q, lower, upper, x0, *options, *(constraints or ()))
    plain = [_plain(value) for value in given]
    if all(map(operator.is_, given, plain)):
        return None
    M, q, lower, upper, x0, *rest = plain
    count = len(options)
    return solve_directly(
        M, q, lower, upper, x0, Options(*rest[:count]), constraints and rest[count:]
    )


def _plain(value: Any) -> Any:
    if isinstance(value, np.floating | np.integer):
        return value.item()
    return row_major(value) if type(value) is np.ndarray else value


def _stacked(A: Any, b: Any, A_eq: Any, b_eq: Any) -> tuple[Any, Any, int, int] | None:
    """All rows, their right sides, how many are inequalities, and how many there are."""
    for left, right in ((A, b), (A_eq, b_eq)):
        arrays = type(left) is type(right) is np.ndarray and left.ndim > 1
        if not (left is right is None or (arrays and right.shape[-1:] == left.shape[-2:-1])):
            return None
    count = 0 if b is None else b.shape[-1]
    if b_eq is None:
        return A, b, count, count
    if b is not None:
        try:
            A_eq, b_eq = np.concatenate((A, A_eq), -2), np.concatenate((b, b_eq), -1)
        except (ValueError, TypeError):
            return None
    return A_eq, b_eq, count, b_eq.shape[-1]
