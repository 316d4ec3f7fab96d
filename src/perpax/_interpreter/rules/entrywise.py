"""Operations on each entry by itself."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from perpax._interpreter.assembly import Unsupported, Value
from perpax._interpreter.table import (
    ANY_TYPE,
    FLOATS,
    INTEGERS,
    LAYOUT,
    NUMBERS,
    ORDERED,
    TRUTHS,
    rule,
)
from perpax._interpreter.translation import Translation

_FUNCTIONS = """sqrt cbrt exp2 expm1 log log2 log1p sin cos tan asin acos atan atan2 sinh
    cosh tanh asinh acosh atanh erf erfc lgamma floor ceil is_finite"""
_DEFAULT_ACCURACY = {"accuracy": None}


@rule(_FUNCTIONS, FLOATS, _DEFAULT_ACCURACY)
@rule("add sub mul", NUMBERS, {"out_dtype": None})
@rule("and or xor", INTEGERS + TRUTHS)
@rule("lt le eq ne max min", ORDERED)
def _instruction(to: Translation, equation: Any, *operands: Value) -> Value:
    return to.apply(equation.primitive.name, *operands)


@rule("gt ge", ORDERED)
def _swapped_comparison(to: Translation, equation: Any, a: Value, b: Value) -> Value:
    return to.apply({"gt": "lt", "ge": "le"}[equation.primitive.name], b, a)


def in_total_order(to: Translation, a: Value) -> Value:
    """An integer that orders floats as sorting does: −NaN < −inf < −0 < 0 < inf < NaN."""
    if a.kind != "f":
        return a
    bits = a._replace(kind="i", span=to.lane_span)
    flipped = to.apply("xor", bits, to.integer(to.lane_span[1]))
    return to.select(to.apply("lt", bits, to.integer(0)), flipped, bits)


@rule("lt_to le_to", ORDERED)
def _total_comparison(to: Translation, equation: Any, a: Value, b: Value) -> Value:
    return to.apply(equation.primitive.name[:2], in_total_order(to, a), in_total_order(to, b))


@rule("add_any", NUMBERS)
def _add_any(to: Translation, _: Any, a: Value, b: Value) -> Value:
    return to.apply("add", a, b)


@rule("not", INTEGERS + TRUTHS)
def _not(to: Translation, _: Any, a: Value) -> Value:
    return (
        to.apply("xor", a, to.like(a, True))
        if a.kind == "b"
        else to.apply("sub", to.like(a, -1), a)
    )


@rule("neg", NUMBERS)
def _neg(to: Translation, _: Any, a: Value) -> Value:
    return to.negated(a)


@rule("abs", NUMBERS)
def _abs(to: Translation, _: Any, a: Value) -> Value:
    if a.kind == "f":
        return to.apply("abs", a)
    return to.select(to.apply("lt", a, to.like(a, 0)), to.negated(a), a)


@rule("sign", NUMBERS)
def _sign(to: Translation, _: Any, a: Value) -> Value:
    zero = to.like(a, 0)
    at_most_zero = to.select(to.apply("lt", a, zero), to.like(a, -1), a)
    return to.select(to.apply("lt", zero, a), to.like(a, 1), at_most_zero)._replace(span=(-1, 1))


@rule("div", NUMBERS)
def _div(to: Translation, _: Any, a: Value, b: Value) -> Value:
    """As in XLA, an integer that is divided by zero gives all bits set."""
    if a.kind == "f":
        return to.apply("div", a, b)
    most = max(-a.span[0], a.span[1], 1)
    quotient = to.out.entrywise("unsigned_div" if a.kind == "u" else "int_div", a.kind, a, b)
    return quotient._replace(span=a.span if a.span[0] == 0 < b.span[0] else (-most, most))


@rule("rem", NUMBERS)
def _rem(to: Translation, _: Any, a: Value, b: Value) -> Value:
    if a.kind == "f":
        return to.apply("rem", a, b)
    remainder = to.apply("sub", a, to.apply("mul", _div(to, None, a, b), b))
    low, high = min(a.span[0], 0), max(a.span[1], 0)
    if b.span[0] > 0:
        low, high = max(low, 1 - b.span[1]), min(high, b.span[1] - 1)
    return remainder._replace(span=(low, high))


@rule("square", NUMBERS)
def _square(to: Translation, _: Any, a: Value) -> Value:
    return to.apply("mul", a, a)


@rule("one_minus_square", FLOATS)
def _one_minus_square(to: Translation, _: Any, a: Value) -> Value:
    one = to.like(a, 1)
    return to.apply("mul", to.apply("add", one, a), to.apply("sub", one, a))


@rule("rsqrt", FLOATS, _DEFAULT_ACCURACY)
def _rsqrt(to: Translation, _: Any, a: Value) -> Value:
    return to.apply("div", to.like(a, 1), to.apply("sqrt", a))


@rule("logistic", FLOATS, _DEFAULT_ACCURACY)
def _logistic(to: Translation, _: Any, a: Value) -> Value:
    one = to.like(a, 1)
    return to.apply("div", one, to.apply("add", one, to.apply("exp", to.negated(a))))


@rule("round", FLOATS)
def _round(to: Translation, _: Any, a: Value, *, rounding_method: Any) -> Value:
    to_even = rounding_method == jax.lax.RoundingMethod.TO_NEAREST_EVEN
    return to.apply("round_to_even" if to_even else "round_away", a)


@rule("pow", NUMBERS)
def _pow(to: Translation, _: Any, a: Value, b: Value) -> Value:
    """The base is a float, and the exponent may be an integer."""
    return to.apply("pow", a, to.as_float(b))


@rule("integer_pow", NUMBERS)
def _integer_pow(to: Translation, _: Any, a: Value, *, y: int) -> Value:
    if y < 0:
        return to.apply("div", to.like(a, 1), _integer_pow(to, None, a, y=-y))
    if y < 2:
        return a if y else to.broadcast(to.like(a, 1), a.at.shape)
    even = _square(to, None, _integer_pow(to, None, a, y=y // 2))
    return to.apply("mul", even, a) if y % 2 else even


@rule("polynomial", FLOATS, ignores=["unroll"])
def _polynomial(to: Translation, equation: Any, x: Value, *coefficients: Value) -> Value:
    """By Horner's rule. The constant term comes first."""
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = to.apply("add", to.apply("mul", value, x), coefficient)
    return to.broadcast(value, equation.outvars[0].aval.shape)


@rule("clamp", NUMBERS)
def _clamp(to: Translation, _: Any, low: Value, a: Value, high: Value) -> Value:
    return to.apply("min", to.apply("max", a, low), high)


@rule("select_n", ANY_TYPE)
def _select_n(to: Translation, _: Any, which: Value, *cases: Value) -> Value:
    if which.kind == "b":
        return to.select(which, cases[-1], cases[0])
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = to.select(to.apply("le", to.like(which, number), which), case, chosen)
    return chosen


@rule("convert_element_type", ANY_TYPE, ignores=["new_dtype", "weak_type", *LAYOUT])
def _convert(to: Translation, equation: Any, a: Value) -> Value:
    source, target = equation.invars[0].aval, equation.outvars[0].aval
    classes = to.class_of(source) + to.class_of(target)
    # Python's numbers are already rounded to the program's precision. A float32 that is made in a
    # float64 program would need rounding, which the interpreter cannot do.
    widens = classes == "fg" and target.dtype == np.float64
    if "g" in classes and not (classes in ("gf", "gg", "bg") or widens):
        raise Unsupported(
            f"converting {source.dtype} to {target.dtype} in a solve in {to.out.dtype}"
        )
    return to.converted(a, target)


@rule("bitcast_convert_type", NUMBERS, ignores=["new_dtype"])
def _bitcast(to: Translation, equation: Any, a: Value) -> Value:
    source, target = equation.invars[0].aval, equation.outvars[0].aval
    if {source.dtype, target.dtype} != {to.out.dtype, to.lane}:
        raise Unsupported(f"reading the bits of {source.dtype} as {target.dtype}")
    return to.out.entrywise("or", to.kind_of(target), a, a)._replace(span=to.lane_span)


@rule("exp", FLOATS)
def _exp(to: Translation, _: Any, a: Value, *, accuracy: Any = None) -> Value:
    """The C library's exp satisfies every accuracy mode, but does not guarantee a given
    tolerance.
    """
    if not (accuracy is None or isinstance(accuracy, jax.lax.AccuracyMode)):
        raise Unsupported("exp with this `accuracy`")
    return to.apply("exp", a)


@rule("digamma", FLOATS)
def _digamma(to: Translation, _: Any, a: Value) -> Value:
    """At ±0, some versions of JAX give NaN and others ∓inf."""
    with jax.core.eval_context():
        is_nan = bool(np.isnan(jax.lax.digamma(np.float32(0))))
    at_zero = to.apply("div", to.like(a, np.nan if is_nan else -1), a)
    return to.select(to.apply("eq", a, to.like(a, 0)), at_zero, to.apply("digamma", a))
