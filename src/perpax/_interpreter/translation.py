"""From the jaxpr of a function of one problem to instructions for the interpreter."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from perpax._interpreter import indexing
from perpax._interpreter.assembly import Assembly, Unsupported, Value, operations
from perpax._jaxprs.walk import CALLS, called, evaluate
from perpax._native.call import Routine

_COMPARISONS = {"lt", "le", "eq", "ne"}
_SWAPPED = {"gt": "lt", "ge": "le"}
_REDUCTIONS = {"reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or"}
_MOST_PRODUCTS = 64  # in one `dot_general`; each takes an instruction


class Translation:
    """A method whose name is that of a JAX primitive, after an underscore, translates it."""

    def __init__(self, dtype: Any) -> None:
        self.out = Assembly(dtype)
        self._truths: dict[int, Value] = {}  # by the address of the number that each was made into

    def kind(self, aval: Any) -> str:
        """Python's own numbers take the program's precision. No other float may differ from it."""
        kind = getattr(aval.dtype, "kind", "")
        if kind in ("b", "i") or aval.dtype == self.out.dtype or (kind == "f" and aval.weak_type):
            return kind
        raise Unsupported(f"the type {aval.dtype}")

    def run(self, program: Any, inputs: Sequence[Value]) -> list[Value]:
        def constant(array: Any, aval: Any) -> Value:
            return self.out.constant(array, self.kind(aval))

        def rule(equation: Any, operands: list[Value]) -> list[Value]:
            results = self._equation(equation, operands)
            return results if equation.primitive.multiple_results else [results]

        return evaluate(program, inputs, constant, rule)

    def _equation(self, equation: Any, operands: list[Value]) -> Any:
        name, parameters = equation.primitive.name, equation.params
        results = [variable.aval for variable in equation.outvars]
        kinds = [self.kind(aval) for aval in results]
        if name in CALLS:
            return self.run(called(equation), operands)
        if name in indexing.MOVES:
            at = indexing.MOVES[name](results[0].shape, *(a.at for a in operands), **parameters)
            level = max(a.level for a in operands)
            if equation.primitive.multiple_results:
                return [Value(np.asarray(part), kinds[0], level) for part in at]
            return Value(np.asarray(at), kinds[0], level)
        if name in indexing.LOOK_UPS:
            return indexing.LOOK_UPS[name](self, results[0], *operands, **parameters)
        if name in _REDUCTIONS:
            return self._reduced(name, operands[0], parameters["axes"])
        if name == "convert_element_type":
            return self.converted(operands[0], kinds[0])
        if rule := getattr(self, f"_on_{name}", None):
            return rule(*operands, **parameters)
        return self.apply(name, *operands)

    def apply(self, name: str, *operands: Value) -> Value:
        """An entrywise operation, by its name in JAX."""
        if name in _SWAPPED:
            name, operands = _SWAPPED[name], operands[::-1]
        kind = operands[0].kind
        if kind == "b" and name in ("add", "mul", "max", "min", "lt", "le"):
            raise Unsupported(f"{name} of truth values")
        if kind == "i" and name in ("max", "min"):
            first, second = operands if name == "max" else operands[::-1]
            return self.select(self.apply("lt", *operands), second, first)
        own = name if kind == "f" or name in ("and", "or", "xor") else f"int_{name}"
        if own not in operations() or len(operands) > 2:
            raise Unsupported(name)
        operands = tuple(self.converted(a, kind) for a in operands)  # `pow` may mix them
        is_test = name in _COMPARISONS or name == "is_finite"
        return self.out.entrywise(own, "b" if is_test else kind, *operands)

    def select(self, mask: Value, yes: Value, no: Value) -> Value:
        return self.out.entrywise("select", yes.kind, mask, yes, no)

    def like(self, a: Value, number: float) -> Value:
        return self.out.constant(number, a.kind)

    def converted(self, a: Value, kind: str) -> Value:
        if kind == a.kind:
            return a
        if kind == "b":
            return self.apply("ne", a, self.like(a, 0))
        if a.kind == "b":
            number = self.out.entrywise("and", kind, a, self.out.constant(1, kind))
            if number.at.size == 1:
                self._truths[number.at.item()] = a
            return number
        return self.out.entrywise("to_float" if kind == "f" else "to_int", kind, a)

    # Entrywise operations that are made of others.

    def _on_not(self, a: Value) -> Value:
        return self.apply("xor", a, self.like(a, True if a.kind == "b" else -1))

    def _on_neg(self, a: Value) -> Value:
        return self.apply("neg", a) if a.kind == "f" else self.apply("sub", self.like(a, 0), a)

    def _on_abs(self, a: Value) -> Value:
        return self.apply("abs", a) if a.kind == "f" else self.apply("max", a, self._on_neg(a))

    def _on_sign(self, a: Value) -> Value:
        zero, one = self.like(a, 0), self.like(a, 1)
        below = self.select(self.apply("lt", a, zero), self._on_neg(one), a)
        return self.select(self.apply("lt", zero, a), one, below)

    def _on_div(self, a: Value, b: Value) -> Value:
        if a.kind == "f":
            return self.apply("div", a, b)
        return self.apply("mul", self.apply("div", a, self._on_abs(b)), self._on_sign(b))

    def _on_rem(self, a: Value, b: Value) -> Value:
        if a.kind == "f":
            return self.apply("rem", a, b)
        return self.apply("sub", a, self.apply("mul", self._on_div(a, b), b))

    def _on_mul(self, a: Value, b: Value, **_: Any) -> Value:
        one = self.like(a, 1).at
        for factor, other in ((a, b), (b, a)):
            if factor.at.shape == () and factor.at == one and a.kind == b.kind:
                return other
        return self.apply("mul", a, b)

    def _on_add_any(self, a: Value, b: Value) -> Value:
        return self.apply("add", a, b)

    def _on_square(self, a: Value) -> Value:
        return self.apply("mul", a, a)

    def _on_rsqrt(self, a: Value, **_: Any) -> Value:
        return self.apply("div", self.like(a, 1), self.apply("sqrt", a))

    def _on_logistic(self, a: Value, **_: Any) -> Value:
        one = self.like(a, 1)
        return self.apply("div", one, self.apply("add", one, self.apply("exp", self._on_neg(a))))

    def _on_pow(self, a: Value, b: Value) -> Value:
        is_root = b.at.size and (b.at == self.out.constant(0.5, "f").at).all() and b.kind == "f"
        return self.apply("sqrt", a) if is_root and b.at.size == 1 else self.apply("pow", a, b)

    def _on_integer_pow(self, a: Value, y: int) -> Value:
        if y < 0:
            return self.apply("div", self.like(a, 1), self._on_integer_pow(a, -y))
        if y < 2:
            one = self.like(a, 1)
            return a if y else one._replace(at=np.broadcast_to(one.at, a.at.shape))
        even = self._on_square(self._on_integer_pow(a, y // 2))
        return self.apply("mul", even, a) if y % 2 else even

    def _on_clamp(self, low: Value, a: Value, high: Value) -> Value:
        return self.apply("min", self.apply("max", a, low), high)

    def _on_select_n(self, which: Value, *cases: Value) -> Value:
        if which.kind == "b":
            return self.select(which, cases[1], cases[0])
        chosen = cases[0]
        for number, case in enumerate(cases[1:], 1):
            chosen = self.select(self.apply("eq", which, self.like(which, number)), case, chosen)
        return chosen

    def _on_iota(self, dtype: Any, shape: Sequence[int], dimension: int, **_: Any) -> Value:
        counts = self.out.constant(np.arange(shape[dimension]), np.dtype(dtype).kind)
        lined_up = np.expand_dims(counts.at, [i for i in range(len(shape)) if i != dimension])
        return counts._replace(at=np.broadcast_to(lined_up, shape))

    # Reductions and linear algebra.

    def _rows(self, a: Value, across: Sequence[int]) -> tuple[Value, tuple[int, ...]]:
        """`a` as a matrix whose columns are the axes `across`, and the shape of the others."""
        moved = np.moveaxis(a.at, across, range(-len(across), 0))
        others = moved.shape[: moved.ndim - len(across)]
        shape = math.prod(others), math.prod(moved.shape[len(others) :])
        return self.out.strided(a._replace(at=moved), shape), others

    def _reduced(self, name: str, a: Value, axes: Sequence[int], kind: str = "") -> Value:
        if a.kind == "i":  # counts and indices, which a float holds exactly
            return self.converted(self._reduced(name, self.converted(a, "f"), axes, kind), "i")
        matrix, shape = self._rows(a, axes)
        rows, columns = matrix.at.shape
        if not columns:
            raise Unsupported("an empty reduction")
        if columns == 1 and not kind:
            return matrix._replace(at=matrix.at.reshape(shape))
        return self.out.emit(name, shape, kind or a.kind, (rows, columns), [matrix])

    def _on_argmax(self, a: Value, axes: Sequence[int], **_: Any) -> Value:
        return self._reduced("argmax", self.converted(a, "f"), axes, "i")

    def _on_argmin(self, a: Value, axes: Sequence[int], **_: Any) -> Value:
        return self._on_argmax(self._on_neg(self.converted(a, "f")), axes)

    def _on_cumsum(self, a: Value, axis: int, reverse: bool) -> Value:
        order = slice(None, None, -1 if reverse else 1)
        parts = [a._replace(at=np.asarray(at)) for at in np.moveaxis(a.at, axis, 0)][order]
        sums = list(itertools.accumulate(parts, functools.partial(self.apply, "add")))[order]
        return Value(np.stack([b.at for b in sums], axis), a.kind, max(b.level for b in sums))

    def _on_dot_general(self, a: Value, b: Value, dimension_numbers: Any, **_: Any) -> Value:
        summed, batched = dimension_numbers
        batch = [a.at.shape[axis] for axis in batched[0]]
        if not (a.kind == b.kind == "f" and 0 < math.prod(batch) <= _MOST_PRODUCTS):
            raise Unsupported("this product")
        stacks = [
            np.moveaxis(v.at, [*own, *across], [*range(len(own)), *range(-len(across), 0)])
            for v, own, across in zip((a, b), batched, summed, strict=True)
        ]
        products = []
        for index in np.ndindex(*batch):
            (left, rows), (right, columns) = (
                self._rows(v._replace(at=stack[(*index, ...)]), range(-len(summed[0]), 0))
                for v, stack in zip((a, b), stacks, strict=True)
            )
            loops, depth = (len(left.at), len(right.at)), left.at.shape[1]
            if self.out.is_identity(left) or self.out.is_identity(right):  # a Jacobian's seeds
                other = right._replace(at=right.at.T) if self.out.is_identity(left) else left
                products.append(other._replace(at=other.at.reshape(rows + columns)))
                continue
            products.append(self.out.emit("dot", rows + columns, "f", loops, [left, right], depth))
        at = np.stack([product.at for product in products])
        return Value(at.reshape((*batch, *at.shape[1:])), "f", max(p.level for p in products))

    def _on_perpax_factor(self, M: Value, d: Value, keep: Value, length: int) -> Value:
        operands = list(map(self.out.contiguous, (M, d, keep)))
        return self.out.emit("factor", (1, length), "f", (1, 1), operands, d.at.size)

    def _on_perpax_substitute(self, factors: Value, rhs: Value) -> Value:
        operands = list(map(self.out.contiguous, (factors, rhs)))
        return self.out.emit("substitute", rhs.at.shape, "f", (1, 1), operands, rhs.at.size)

    def _on_ffi_call(
        self, *arrays: Value, target_name: str, attributes: Any, **_: Any
    ) -> list[Value]:
        """`Auto`'s native stage, for a problem whose M holds its constraints."""
        settings = dict(attributes)
        if target_name != "perpax_call" or settings["routine"] != Routine.STAGE:
            raise Unsupported(target_name)
        n = arrays[1].at.size
        table: list[Value | int] = [n, *map(int, settings["settings"].val[1:])]
        given = map(self.out.contiguous, arrays)
        table += [next(given) if settings["given"] >> i & 1 else -1 for i in range(9)]
        mask = self.out.contiguous(self.out.scopes[-1].mask)
        mask = mask._replace(level=len(self.out.scopes) - 1)
        out = self.out.emit("stage", (1, 3 * n + 3), "f", (1, 1), [mask], table=table)
        ends = [n, 2 * n, 3 * n, 3 * n + 1, 3 * n + 2]
        *floats, status, count = (out._replace(at=at) for at in np.split(out.at, ends, axis=1))
        return [*floats, self.converted(status, "i"), self.converted(count, "i")]

    # Control flow. Each lane goes its own way, by masks.

    def _on_cond(self, index: Value, *operands: Value, branches: Any, **more: Any) -> list[Value]:
        if more.get("branches_platforms"):
            raise Unsupported("a choice by platform")
        results = [self.out.variable(a.shape, self.kind(a)) for a in branches[0].out_avals]
        for number, branch in enumerate(branches):
            if number == 0 and not branch.jaxpr.eqns:  # passing values on is not worth a jump
                for result, value in zip(results, self.run(branch, operands), strict=True):
                    self.out.assign(result, value)
                continue
            chosen = self._truths.get(index.at.item()) if number == 1 else None
            chosen = chosen or self.apply("eq", index, self.like(index, number))
            mask = self.apply("and", self.out.scopes[-1].mask, chosen)
            with self.out.scope(mask, is_loop=False):
                self.out.leave_if_none(mask)
                for result, value in zip(results, self.run(branch, operands), strict=True):
                    self.out.assign(result, value, mask if number else None)
        return results

    def _on_while(
        self,
        *operands: Value,
        cond_jaxpr: Any,
        body_jaxpr: Any,
        cond_nconsts: int,
        body_nconsts: int,
    ) -> list[Value]:
        out, fixed = self.out, cond_nconsts + body_nconsts
        starts = [out.scopes[-1].mask, *operands[fixed:]]
        variables = [out.variable(a.at.shape, a.kind) for a in starts]
        for variable, start in zip(variables, starts, strict=True):
            out.assign(variable, start)
        mask, *state = (a._replace(level=a.level + 1) for a in variables)
        with out.scope(mask, is_loop=True):
            (goes_on,) = self.run(cond_jaxpr, [*operands[:cond_nconsts], *state])
            if goes_on.at.size != 1:
                raise Unsupported("a loop under vmap")
            out.assign(mask, goes_on, mask)
            out.leave_if_none(mask)
            self._advance(
                state, self.run(body_jaxpr, [*operands[cond_nconsts:fixed], *state]), mask
            )
        return variables[1:]

    def _advance(self, state: list[Value], values: list[Value], mask: Value) -> None:
        changes = [(a, b) for a, b in zip(state, values, strict=True) if (a.at != b.at).any()]
        overwritten = np.concatenate([np.empty(0, int), *(a.at.ravel() for a, _ in changes)])
        keep: Callable[[Value], Value] = functools.partial(self.out.entrywise, "copy", "f")
        # One part of the state may move to another, and must be read before it is overwritten.
        changes = [(a, keep(b) if np.isin(b.at, overwritten).any() else b) for a, b in changes]
        for variable, value in changes:
            self.out.assign(variable, value, mask)
