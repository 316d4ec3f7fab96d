"""What makes a program quick changes no bit of its results: joined instructions, shared inputs that
are read in place, places that are used again, and the width of the vectors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import perpax as px
from perpax._interpreter import call, encoding
from perpax._interpreter.assembly import operations
from perpax._native import library
from tests.helpers import family, instruction_set, needs_kernel
from tests.interpreter.engines import COUNT, awkward
from tests.interpreter.programs import check_programs
from tests.interpreter.test_interpreter import check_functions

pytestmark = needs_kernel


@pytest.fixture
def programs(monkeypatch):
    """Those that are encoded during the test."""
    made = []
    monkeypatch.setattr(call, "encoded", lambda *a: made.append(encoding.encoded(*a)) or made[-1])
    return made


def names_in(program):
    code = program.attributes["code"].reshape(program.attributes["header"][5], -1)
    return {name for name, number in operations().items() if number in code[:, 0]}


def interpreted(function, arrays, alone):
    def work(one):
        return jax.tree.map(lambda a: a[None], function(*(a[0] for a in one)))

    return jax.jit(lambda arrays: call.in_lanes(work, arrays, (COUNT,), COUNT * alone))(arrays)


def assert_identical(found, expected):
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), found, expected)


def every_pair(*numbers):
    """Each pair has operands of its own, so that no other instruction reads its first result."""
    a, b, c = numbers
    formulas = [
        lambda a: (c + a * b, a * c - b, b - a * a, a / b + c, a / c - b, b / a * c),
        lambda a: (a * b * c, a * c / b, a + b + c, (a + c) * b, (a - b) * c, (a - c) / b),
        lambda a: (jnp.where(a < b, a, c), jnp.where(a <= b, c, a)),
        lambda a: jnp.where(jnp.isfinite(a), b, c),
        lambda a: (jnp.where((a == b) & (a != c), a, c), (a < b) & (a == c), (a <= c) & (a != b)),
        lambda a: ((a == b) & (a != c) & (a == a), ((a == c) ^ (a != b)) & (a != a)),
        lambda a: (abs(a).max(axis=1), (a * b).sum(axis=1)),
    ]  # fmt: skip
    return [formula(a + (k + 1) / 7) for k, formula in enumerate(formulas)]


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_joined_instructions_round_as_the_two_do(dtype, alone, programs, monkeypatch):
    rng = np.random.default_rng(0)
    arrays = tuple(awkward(rng, dtype, *shape) / 3 for shape in ((3, 11), (11,), (3, 1)))
    joined = interpreted(every_pair, arrays, alone)
    monkeypatch.setattr(encoding, "fuse", lambda *_: None)
    assert_identical(joined, interpreted(every_pair, arrays, alone))
    pairs = {name for name in operations() if "_then_" in name}
    assert pairs <= names_in(programs[0]) and not pairs & names_in(programs[1])


def reads_of_shared(x, i, A, table, counts, flags):
    product = jnp.tanh(A @ x)
    jacobian = A.T @ (product[:, None] * A)
    return jacobian, product @ A[:, 1::2], A[:3, :5] + x[:5], table[i], counts[i], flags[i], table


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_shared_input_gives_what_its_copies_give(dtype, alone, programs):
    rng = np.random.default_rng(0)
    own = rng.normal(size=(COUNT, 13)).astype(dtype), rng.integers(-9, 9, (COUNT, 4), np.int32)
    A, table = (rng.normal(size=shape).astype(dtype) for shape in ((1, 701, 13), (1, 7, 2)))
    shared = A, table, rng.integers(-9, 9, (1, 7), np.int32), rng.random((1, 7)) < 0.5
    found = interpreted(reads_of_shared, own + shared, alone)
    copies = tuple(a.repeat(COUNT, axis=0) for a in shared)
    assert_identical(found, interpreted(reads_of_shared, own + copies, alone))
    assert {"load", "mul_shared"} <= names_in(programs[0])
    for a, b in zip(found, jax.vmap(reads_of_shared)(*own, *copies), strict=True):
        np.testing.assert_allclose(a, b, atol=1e4 * np.finfo(dtype).eps)


def test_a_shared_table_takes_no_room_in_the_frame(programs):
    table, rows = np.arange(1e5).reshape(1, -1, 5), np.arange(COUNT, dtype=np.int32)
    found = interpreted(lambda table, row: table[row], (table, rows), alone=False)
    np.testing.assert_array_equal(found, table[0, :COUNT])
    assert programs[0].frame_length < 100


def test_a_frame_holds_only_what_is_needed_at_once(programs):
    def chain(x):
        for _ in range(200):
            x = jnp.sin(x)
        return x

    interpreted(chain, (np.ones((COUNT, 50)),), alone=False)
    assert programs[0].frame_length <= 2 * 50 + 1


@pytest.mark.parametrize("name", library.INSTRUCTION_SETS)
def test_each_instruction_set(name):
    with instruction_set(name):
        for dtype in ("float64", "float32"):
            check_functions(dtype, alone=False)
        check_functions("float64", alone=True)
        assert any(check_programs(range(200, 210)))


def test_the_width_of_the_vectors_changes_no_result():
    M, q = family("sufficient", 10, 50)
    found = []
    for name in ("AVX2", "AVX-512"):
        with instruction_set(name):
            solution = px.solve_lcp(jnp.array(M), q, method=px.WideNeighborhood())
            found.append(jax.block_until_ready(solution))
    assert_identical(*found)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_sparse_model_is_interpreted(dtype, caplog):
    def membrane(u, load):
        return 2 * u - jnp.pad(u[1:], (0, 1)) - jnp.pad(u[:-1], (1, 0)) + u**3 - load

    def solve(load):
        pattern = sp.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(40, 40))
        return px.solve_vi(membrane, 0 * load, args=(load,), sparsity=pattern)

    caplog.set_level("INFO", "perpax")
    loads = np.random.default_rng(0).normal(size=(5, 40)).astype(dtype)
    found = jax.jit(jax.vmap(solve))(loads)
    assert "by the native interpreter" in caplog.text and "does not take" not in caplog.text
    residual = np.minimum(found.x, jax.vmap(membrane)(found.x, loads))
    assert found.success.all() and abs(residual).max() < (1e-8 if dtype == "float64" else 1e-3)
