"""Every primitive in the translator's table, with every dtype, in both layouts and precisions."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from perpax._interpreter.table import RULES
from perpax._jaxprs.walk import all_equations
from tests.helpers import needs_kernel
from tests.interpreter.engines import awkward, compare

pytestmark = needs_kernel

DTYPES = "float64 float32 float16 bool int8 int16 int32 int64 uint8 uint16 uint32 uint64".split()  # noqa: SIM905
MODES = ("clip", "fill", "promise_in_bounds")


def unary(operation):
    return lambda x, y, A, i: operation(x)


def binary(operation):
    return lambda x, y, A, i: (operation(x, y), operation(x[0], y), operation(A, A[::-1]))


def reduction(operation):
    return lambda x, y, A, i: [
        *(operation(A, axes) for axes in ((0,), (1,), (0, 1), ())),
        operation(A[:1], (0,)),
        operation(A[:0], (0,)),
        operation(A[:0], (1,)),
    ]


def position(operation):
    return lambda x, y, A, i: (
        operation(A, 0, "int32"),
        operation(A, 1, "int64"),
        operation(x[:1], 0, "int8"),
    )


def running(operation):
    return lambda x, y, A, i: (operation(A, 1), operation(A, 0, reverse=True), operation(x[:0]))


def conversion(dtype):
    """Some values overflow every integer."""
    return lambda x, y, A, i: lax.convert_element_type(
        x * x.dtype.type(2**36) if x.dtype.kind == "f" and x.dtype.itemsize > 2 else x, dtype
    )


def with_rule(x):
    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (x * x, x), lambda x, g: (2 * x * g,))
    return square(x)


def regular(A):
    """Finite and well conditioned, with its largest entries off the diagonal."""
    return (
        jnp.clip(jnp.nan_to_num(A[:, :4]), -2, 2) + jnp.diag(jnp.arange(9, 13, dtype=A.dtype))[::-1]
    )


def triangular(x, y, A, i):
    L, B = regular(A)[::-1], regular(A[:, ::-1])
    solve, both = lax.linalg.triangular_solve, (False, True)
    return [
        solve(
            L,
            B[:, :3] if left else B[:3],
            left_side=left,
            lower=lower,
            transpose_a=t,
            unit_diagonal=unit,
        )
        for left, lower, t, unit in itertools.product(both, repeat=4)
    ]


def scanned(length, reverse):
    def step(carry, row):
        return (carry[1], jnp.maximum(carry[0], row)), (jnp.minimum(*carry), row[::-1], row[:0])

    return lambda x, y, A, i: lax.scan(step, (x, y), jnp.tile(A, (10, 1))[:length], reverse=reverse)


def counted(x, y, A, i):
    return lax.while_loop(
        lambda s: s[0] > 0, lambda s: (s[0] - 1, s[2], jnp.roll(s[1], 1)), (i[0] % 5, x, y)
    )


def indexed_by(dtype):
    def function(x, y, A, i):
        k = i.astype(dtype)
        return x[k], x.at[k[0]].set(y[0], mode="drop"), lax.dynamic_slice(x, (k[0],), (2,))

    return function


_UNARY = """sqrt cbrt exp exp2 expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh
    acosh atanh erf erfc lgamma digamma floor ceil is_finite neg abs sign square rsqrt logistic
    stop_gradient"""
_BINARY = "sub mul div rem pow atan2 max min lt le gt ge eq ne"
# Each takes two vectors of 6 and a 4 × 6 matrix, all of one dtype, and 6 indices of type int32.
EXAMPLES = {
    **{name: [unary(getattr(lax, name))] for name in _UNARY.split()},
    **{name: [binary(getattr(lax, name))] for name in _BINARY.split()},
    **{name: [binary(getattr(lax, f"bitwise_{name}"))] for name in ("and", "or", "xor")},
    **{
        f"reduce_{n}": [reduction(getattr(lax, f"reduce_{n}"))]
        for n in ("sum", "prod", "max", "min", "and", "or")
    },
    **{name: [running(getattr(lax, name))] for name in ("cumsum", "cumprod", "cummax", "cummin")},
    "argmax": [position(lax.argmax)],
    "argmin": [position(lax.argmin)],
    "not": [unary(lax.bitwise_not)],
    "log2": [unary(jnp.log2)],
    "copy": [unary(jnp.copy)],
    "lt_to": [lambda x, y, A, i: jnp.searchsorted(jnp.sort(x), y, "right")],
    "le_to": [lambda x, y, A, i: jnp.searchsorted(jnp.sort(x), y)],
    "call_hi_primitive": [lambda x, y, A, i: jnp.searchsorted(jnp.sort(x), y)],
    "add_any": [lambda x, y, A, i: jax.jvp(lambda x: x * x, (x,), (y,))],
    "round": [unary(partial(lax.round, rounding_method=method)) for method in lax.RoundingMethod],
    "integer_pow": [unary(partial(lax.integer_pow, y=y)) for y in (0, 1, 2, 5, -3)],
    "polynomial": [
        lambda x, y, A, i: jnp.polyval(x[:3], y),
        lambda x, y, A, i: lax.polynomial(x, [*A]),
    ],
    "one_minus_square": [lambda x, y, A, i: jax.jvp(jnp.tanh, (x,), (y,))],
    "bitcast_convert_type": [
        unary(partial(lax.bitcast_convert_type, new_dtype=dtype))
        for dtype in ("int64", "int32", "uint64", "float64", "float32")
    ],
    "add": [binary(lax.add), lambda x, y, A, i: lax.add(x, y) < x],  # it wraps before it compares
    "clamp": [lambda x, y, A, i: (lax.clamp(y, x, A[0]), lax.clamp(y[0], x, y[1]))],
    "select_n": [lambda x, y, A, i: (lax.select(i > 0, x, y), lax.select_n(i % 3, x, y, A[0]))],
    "convert_element_type": [
        *map(conversion, DTYPES),
        *(unary(partial(jnp.astype, dtype=d)) for d in DTYPES),
    ],
    "broadcast_in_dim": [unary(lambda x: lax.broadcast_in_dim(x, (2, 6, 3), (1,)))],
    "reshape": [lambda x, y, A, i: (A.reshape(3, 8), lax.reshape(A, (8, 3), (1, 0)))],
    "squeeze": [unary(lambda x: lax.squeeze(x[None, :1], (0, 1)))],
    "slice": [lambda x, y, A, i: (lax.slice(A, (1, 0), (4, 5), (2, 3)), x[2:2])],
    "pad": [lambda x, y, A, i: (lax.pad(A, x[0], [(-1, 2, 1), (2, -3, 0)]), jnp.pad(x[:0], 2))],
    "transpose": [lambda x, y, A, i: A.reshape(2, 3, 4).transpose(2, 0, 1)],
    "rev": [lambda x, y, A, i: A[::-1, ::-1]],
    "tile": [lambda x, y, A, i: jnp.tile(A, (2, 1))],
    "concatenate": [lambda x, y, A, i: lax.concatenate([x, x[:0], jnp.ones(2, x.dtype), y], 0)],
    "stack": [lambda x, y, A, i: jnp.stack([x, jnp.zeros_like(x), y], 1)],
    "split": [lambda x, y, A, i: lax.split(A, (2, 0, 4), 1)],
    "unstack": [lambda x, y, A, i: jnp.unstack(A, axis=1)],
    "iota": [unary(lambda x: lax.broadcasted_iota(x.dtype, (2, 300), 1))],
    "empty": [unary(lambda x: lax.empty((6,), x.dtype).at[:].set(x))],
    "gather": [
        *(
            lambda x, y, A, i, m=m: (x.at[i].get(mode=m), A.at[i[:2], 1:3].get(mode=m))
            for m in MODES
        ),
        lambda x, y, A, i: (jnp.take_along_axis(A, i[:4, None], 1), x[i[:0]]),
        *map(indexed_by, ("int8", "int64", "uint8", "uint32")),
    ],
    "scatter": [
        *(
            lambda x, y, A, i, m=m: (x.at[i].set(y, mode=m), A.at[i[0]].set(x, mode=m))
            for m in MODES
        ),
        lambda x, y, A, i: (x.at[i[:0]].set(y[:0]), jax.jvp(lambda y: x.at[i].set(y), (y,), (x,))),
        lambda x, y, A, i: x.at[0].apply(jnp.abs),
    ],
    "scatter-add": [lambda x, y, A, i, m=m: A.at[:, i].add(x, mode=m) for m in MODES],
    "dynamic_slice": [lambda x, y, A, i: lax.dynamic_slice(A, (i[0], i[1]), (2, 3))],
    "dynamic_update_slice": [
        lambda x, y, A, i: lax.dynamic_update_slice(A, x[None, :2], (i[0], i[1]))
    ],
    "sort": [
        lambda x, y, A, i: (jnp.sort(A, 0), lax.sort_key_val(x, i)),
        lambda x, y, A, i: lax.sort((x, y), num_keys=2),
    ],
    "dot_general": [
        lambda x, y, A, i: (A @ x, x @ y, A @ A.T, jnp.einsum("ij,ij->i", A, A), A[:, :0] @ x[:0]),
        lambda x, y, A, i: lax.dot(A, x, preferred_element_type=jnp.float64),
    ],
    "lu": [lambda x, y, A, i: lax.linalg.lu(jnp.stack([regular(A), regular(A).T]))],
    "triangular_solve": [triangular],
    "custom_linear_solve": [
        lambda x, y, A, i: jax.grad(lambda A: jnp.linalg.solve(A, A[0] ** 2)[1])(regular(A))
    ],
    "jit": [unary(jax.jit(jnp.flip))],
    "closed_call": [],  # JAX makes it only as it lowers
    "remat2": [unary(jax.checkpoint(jnp.flip))],
    "custom_jvp_call": [unary(jax.nn.relu)],
    "custom_vjp_call": [unary(with_rule)],
    "platform_index": [lambda x, y, A, i: (jnp.diag(A[:, :4]), jnp.diag(x))],
    "cond": [
        lambda x, y, A, i: lax.switch(i[0], [lambda: (x, y), lambda: (y, A[0]), lambda: (A[1], x)])
    ],
    "while": [counted],
    "scan": [scanned(length, reverse) for length in (0, 2, 37) for reverse in (False, True)],
}
OF_THE_SOLVERS = {
    "perpax_factor",
    "perpax_substitute",
    "ffi_call",
}  # every interpreted solve has them
OF_SOME_VERSIONS = {"call_hi_primitive", "lt_to", "le_to", "log2", "polynomial", "closed_call"}
OF_SOME_VERSIONS |= {"one_minus_square"}
# Their results are rounded, so the order of operations shows in the last digits.
ROUNDED = {*_UNARY.split()[:24], "rsqrt", "logistic", "log2", "pow", "atan2", "div", "integer_pow"}
ROUNDED |= {"reduce_prod", "cumprod"}
ROUNDED |= {"one_minus_square", "lu", "triangular_solve", "custom_linear_solve"}


def test_every_rule_has_an_example():
    assert EXAMPLES.keys() | OF_THE_SOLVERS == RULES.keys()


def primitives_of(function, arrays):
    """None if JAX itself refuses the function for this dtype."""
    try:
        program = jax.make_jaxpr(function)(*(a[0] for a in arrays))
    except (TypeError, ValueError, AttributeError, NotImplementedError):
        return None
    return {equation.primitive.name for equation in all_equations(program)}


def check_primitive(name, dtypes, precisions=("float64", "float32")):
    rng, taken = np.random.default_rng(0), []
    for dtype in dtypes:
        arrays = [awkward(rng, dtype, *shape) for shape in ((6,), (6,), (4, 6))]
        arrays.append(awkward(rng, "int32", 6))
        functions = {
            f: used for f in EXAMPLES[name] if (used := primitives_of(f, arrays)) is not None
        }
        for precision in precisions if functions else ():
            took = compare(list(functions), arrays, precision, 200 * (name in ROUNDED))
            taken += [
                name in used for used, yes in zip(functions.values(), took, strict=True) if yes
            ]
    return any(taken)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_primitive(name):
    assert check_primitive(name, DTYPES) or name in OF_SOME_VERSIONS


@pytest.mark.parametrize(
    "name", ["convert_element_type", "reduce_sum", "reduce_min", "div", "scatter", "scan"]
)
def test_some_primitives_quickly(name):
    assert check_primitive(name, ["float64", "int8", "int64", "bool"], ["float64"])
