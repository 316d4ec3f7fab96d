"""Arithmetic on the interpreter's values, with the types and the wrap-around that XLA gives them.

A lane has the width of the program's floats, 64 or 32 bits, and holds one of these kinds:

    "f"  a float of the program's precision
    "b"  a boolean, with all bits set or none
    "i"  an integer, extended to the width of the lane
    "u"  an unsigned integer that is as wide as the lane

Each integer carries the span of values that it can take. A result is wrapped to its dtype only if
its span says that it may overflow. An int64 fits a lane of 32 bits only if its span does.
"""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from perpax._interpreter.assembly import Assembly, Unsupported, Value

Span = tuple[int, int]
_COMPARISONS = ("lt", "le", "eq", "ne")
_RING = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}
# For an operation and a kind, the constant that changes nothing, and the sides on which it may be.
# Adding 0 to a float is not among them, as it turns −0 into 0.
_NEUTRAL = {
    ("mul", "f"): (1, (0, 1)),
    ("div", "f"): (1, (1,)),
    ("sub", "f"): (0, (1,)),
    ("mul", "i"): (1, (0, 1)),
    ("add", "i"): (0, (0, 1)),
    ("and", "b"): (True, (0, 1)),
    ("or", "b"): (False, (0, 1)),
}


def hull(values: Iterable[Value]) -> Span:
    """The span of anything that is picked from these values."""
    lows, highs = zip(*(a.span for a in values), strict=True)
    return min(lows), max(highs)


def span_of(dtype: Any) -> Span:
    return int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)


def _is_within(inner: Span, outer: Span) -> bool:
    return outer[0] <= inner[0] and inner[1] <= outer[1]


class Numbers:
    def __init__(self, dtype: Any) -> None:
        self.out = Assembly(dtype)
        self.lane = np.dtype(f"i{self.out.dtype.itemsize}")
        self.lane_span = span_of(self.lane)
        self.truths: dict[int, Value] = {}  # the boolean that each number was converted from

    # Types.

    def class_of(self, aval: Any) -> str:
        """The class of a type, as the rules list them: "f", "b", "i" for any integer, or "g" for
        another float.

        Another float is a float32 in a float64 program, or a Python number in a float32 program. It
        can be moved and converted, but arithmetic on it would round differently from XLA's.
        """
        dtype = aval.dtype
        kind = dtype.kind if isinstance(dtype, np.dtype) else ""
        if kind in ("i", "u", "b") or dtype == self.out.dtype:
            return "i" if kind == "u" else kind
        if dtype == np.float32 or (dtype == np.float64 and aval.weak_type):
            return "g"
        raise Unsupported(f"the type {dtype} in a solve in {self.out.dtype}")

    def kind_of(self, aval: Any) -> str:
        is_full_unsigned = aval.dtype == np.dtype(f"u{self.lane.itemsize}")
        return "u" if is_full_unsigned else self.class_of(aval).replace("g", "f")

    def constant(self, array: Any, aval: Any) -> Value:
        kind, array = self.kind_of(aval), np.asarray(array, aval.dtype)
        value = self.out.constant(array, kind)
        if kind in "fb" or not array.size:
            return value
        return self.typed(value._replace(span=(int(array.min()), int(array.max()))), aval)

    def integer(self, number: Any) -> Value:
        """An integer constant that the translator needs, which fits any lane."""
        array = np.asarray(number)
        span = (int(array.min()), int(array.max())) if array.size else (0, 0)
        return self.out.constant(array, "i")._replace(span=span)

    def like(self, a: Value, number: Any) -> Value:
        if a.kind in "fb":
            return self.out.constant(number, a.kind)
        return self.integer(number)._replace(kind=a.kind)

    def variable(self, aval: Any) -> Value:
        """A variable that can hold any value of this type that fits a lane."""
        value = self.out.variable(aval.shape, self.kind_of(aval))
        if value.kind in "fb":
            return value
        low, high = span_of(aval.dtype)
        is_wide = aval.dtype.itemsize > self.lane.itemsize
        span = (max(low, self.lane_span[0]), self.lane_span[1]) if is_wide else (low, high)
        return value._replace(span=span)

    def typed(self, a: Value, aval: Any) -> Value:
        """A result in its dtype. An integer that may have overflowed is wrapped around."""
        kind = self.kind_of(aval)
        if kind in "fb":
            return a
        span, width = span_of(aval.dtype), aval.dtype.itemsize
        if width > self.lane.itemsize and not (
            _is_within(a.span, span) and _is_within(a.span, self.lane_span)
        ):
            raise Unsupported(f"an {aval.dtype} that may not fit 32 bits, in a solve in float32")
        if _is_within(a.span, span):
            return a._replace(kind=kind)
        if width < self.lane.itemsize:
            low, ones = self.integer(span[0]), self.integer(span[1] - span[0])
            a = self.out.entrywise("wrap", "i", a, low, ones)
        return a._replace(kind=kind, span=span)

    def converted(self, a: Value, aval: Any) -> Value:
        kind = self.kind_of(aval)
        if kind == "b":
            return a if a.kind == "b" else self.apply("ne", a, self.like(a, 0))
        if a.kind == "b":
            return self.as_number(a, "f" if kind == "f" else "i")
        if kind == "f":
            return self.as_float(a)
        if a.kind != "f":
            return a
        low, high = span_of(aval.dtype)
        if not _is_within((low, high), self.lane_span):
            raise Unsupported(f"converting a float to {aval.dtype}")
        whole = self.as_integer(a)  # it saturates, as XLA's conversion does
        if (low, high) == self.lane_span:
            return whole
        return self.apply("min", self.apply("max", whole, self.integer(low)), self.integer(high))

    def as_number(self, truth: Value, kind: str) -> Value:
        number = self.out.entrywise("and", kind, truth, self.out.constant(1, kind))
        if number.at.size == 1:
            self.truths[number.at.item()] = truth
        return number._replace(span=(0, 1))

    def as_float(self, a: Value) -> Value:
        if a.kind == "f":
            return a
        if not _is_within(a.span, self.lane_span):
            raise Unsupported("converting so large an unsigned integer to a float")
        return self.out.entrywise("to_float", "f", a)

    def as_integer(self, a: Value) -> Value:
        return self.out.entrywise("to_int", "i", a)._replace(span=self.lane_span)

    def in_signed_order(self, a: Value) -> Value:
        """A value that compares as a signed integer in the order in which `a` does.

        Applied to its own result, it gives `a` back.
        """
        if a.kind == "b":
            return self.as_number(a, "i")
        if a.kind != "u":
            return a
        return self.out.entrywise("xor", "u", a, self.integer(self.lane_span[0]))

    # Entrywise operations, by their names in JAX. Operands have one kind.

    def apply(self, name: str, *operands: Value) -> Value:
        kind = operands[0].kind
        if (unchanged := self._left_unchanged(name, operands)) is not None:
            return unchanged
        if kind == "f" or (kind == "b" and name in ("and", "or", "xor")):
            is_test = name in _COMPARISONS or name == "is_finite"
            return self.out.entrywise(name, "b" if is_test else kind, *operands)
        a, b = operands
        if name in _COMPARISONS:
            a, b = map(self.in_signed_order, operands) if name in ("lt", "le") else operands
            return self.out.entrywise(f"int_{name}", "b", a, b)
        if name in ("max", "min"):
            choose = max if name == "max" else min
            if kind == "i":
                chosen = self.out.entrywise(f"int_{name}", kind, a, b)
            else:
                chosen = self.select(self.apply("lt", a, b), *((b, a) if name == "max" else (a, b)))
            return chosen._replace(
                span=(choose(a.span[0], b.span[0]), choose(a.span[1], b.span[1]))
            )
        if name in _RING:
            ends = list(itertools.starmap(_RING[name], itertools.product(a.span, b.span)))
            result = self.out.entrywise(f"int_{name}", kind, a, b)
            return result._replace(span=(min(ends), max(ends)))
        low, high = hull(operands)
        limit = 2 ** max(high.bit_length(), (-low).bit_length())
        result = self.out.entrywise(name, kind, a, b)  # and, or, xor
        return result._replace(span=(-limit if low < 0 else 0, limit - 1))

    def _left_unchanged(self, name: str, operands: Sequence[Value]) -> Value | None:
        """The operand that is the result, if the other is a constant such as the 1 in x · 1."""
        neutral, sides = _NEUTRAL.get((name, operands[0].kind), (None, ()))
        for side in sides:
            if self.out.is_constant(operands[side], neutral):
                return self._broadcast_to_all(operands[1 - side], operands)
        return None

    def _broadcast_to_all(self, a: Value, operands: Sequence[Value]) -> Value:
        return self.broadcast(a, np.broadcast_shapes(*(other.at.shape for other in operands)))

    def select(self, mask: Value, yes: Value, no: Value) -> Value:
        for truth, chosen in ((True, yes), (False, no)):
            if self.out.is_constant(mask, truth):
                return self._broadcast_to_all(chosen, (mask, yes, no))
        return self.out.entrywise("select", yes.kind, mask, yes, no)._replace(span=hull((yes, no)))

    def negated(self, a: Value) -> Value:
        return self.apply("neg", a) if a.kind == "f" else self.apply("sub", self.like(a, 0), a)

    def broadcast(self, a: Value, shape: Sequence[int]) -> Value:
        return a._replace(at=np.broadcast_to(a.at, shape))

    def stacked(self, parts: Sequence[Value], axis: int = 0) -> Value:
        at = np.stack([part.at for part in parts], axis)
        return Value(at, parts[0].kind, max(part.level for part in parts), hull(parts))
