"""Problems, and checks that work from the definitions and not from the solver's own figures."""

import contextlib
import functools
import itertools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import perpax as px
from experiments.common import lcp_error
from perpax._arrays.ops import to_numpy
from perpax._auto import constants
from perpax._native import library
from tests.conftest import ROOT

both_backends = pytest.mark.parametrize("backend", ["numpy", "jax"])
both_methods = pytest.mark.parametrize("method", [px.Auto(), px.Mehrotra()], ids=repr)
needs_kernel = pytest.mark.skipif(
    bool(library.unavailable()) or jax.default_backend() != "cpu",
    reason=f"the native code is not in use: {library.unavailable()}",
)


@contextlib.contextmanager
def changed(place, name, value):
    """With another value for a constant or a function, in Python and in native code."""
    compiled = library.compiled()
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(place, name, value)
            if compiled:
                compiled.use_constants(constants.look_up)
            yield
    finally:
        if compiled:
            compiled.use_constants(constants.look_up)


def on(backend, tree):
    """The arrays of `tree` in another library."""
    if backend in ("torch", "array_api_strict"):
        convert = pytest.importorskip(backend).asarray
    else:
        convert = {"numpy": np.asarray, "jax": jnp.asarray}[backend]
    return jax.tree.map(lambda a: convert(np.array(a)), tree)


def host(tree):
    return jax.tree.map(to_numpy, tree)


@functools.cache
def family(name, n, count, seed=0):
    make = px.problems.FAMILIES.get(name) or getattr(px.problems, name)
    keys = jax.random.split(jax.random.key(seed), count)
    return host(jax.jit(jax.vmap(lambda key: make(key, n)))(keys))


def assert_solved(M, q, solution, tol=1e-6, lower=0.0, upper=np.inf):
    solution = host(solution)
    assert np.all(solution.status == px.Status.SOLVED), solution
    assert np.all((lower <= solution.x) & (solution.x <= upper))
    assert np.max(lcp_error(M, q, solution.x, lower, upper)) <= tol


def assert_farkas(M, q, y):
    assert y.min() >= 0
    assert np.all(M.T @ y <= 1e-9 * abs(M).T @ y)
    assert q @ y < -1e-9 * abs(q) @ y


def assert_kkt(
    F, solution, tol=1e-6, A=None, b=None, A_eq=None, b_eq=None, lower=0.0, upper=np.inf
):
    """F is the value of the map at the solution."""
    x, y, y_eq = host((solution.x, solution.y, solution.y_eq))
    assert solution.status == px.Status.SOLVED, solution
    s = np.array(F, float)
    if A is not None:
        s += np.transpose(A) @ y
        assert abs(np.minimum(y, b - np.asarray(A) @ x)).max() <= tol
    if A_eq is not None:
        s += np.transpose(A_eq) @ y_eq
        assert abs(np.asarray(A_eq) @ x - b_eq).max() <= tol
    assert np.all((lower <= x) & (x <= upper))
    assert abs(x - np.clip(x - s, lower, upper)).max() <= tol


def by_enumeration(M, q):
    """The solutions at all nonsingular bases."""
    found = []
    for basis in itertools.product([False, True], repeat=len(q)):
        basis, x = np.array(basis), np.zeros(len(q))
        block = M[np.ix_(basis, basis)]
        if abs(np.linalg.det(block)) > 1e-12:
            x[basis] = np.linalg.solve(block, -q[basis])
            if min(x.min(), (M @ x + q).min()) >= -1e-10:
                found.append(x)
    return found


def python(*arguments, timeout=300, **environment):
    """Run Python in the repository, and return what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=os.environ | environment,
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@contextlib.contextmanager
def instruction_set(name):
    """It skips the test if this processor lacks that set."""
    usual = library.compiled().instruction_set()
    if not library.compiled().use_instruction_set(name):
        pytest.skip(f"this processor has no {name}")
    try:
        yield
    finally:
        library.compiled().use_instruction_set(usual)
