"""The result of every solver call."""

from __future__ import annotations

import weakref
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from perpax._arrays.ops import is_traced, record, to_numpy
from perpax._core.status import Status
from perpax._results.advice import advice, cause
from perpax._results.conditions import name_of, worst_conditions

#: An array of the library that the problem came in. The last case is PyTorch's and the others'.
Result: TypeAlias = jax.Array | np.ndarray | Any
#: Such an array or, for named unknowns, the structure of `x0`.
Unknowns: TypeAlias = Result


class Trace(NamedTuple):
    """Entry k describes the point after iteration k + 1. Entries after the last are NaN.

    Attributes:
        gap: The complementarity gap, which is xᵀs for a plain LCP.
        residual: The error that was compared with `tol`.
        step_length: The length of the step, as the method reports it.
    """

    gap: Result
    residual: Result
    step_length: Result


class Iterates(NamedTuple):
    """Row k of `x` and of `s` is the point after iteration k + 1. Rows after the last are NaN."""

    x: Unknowns
    s: Unknowns


class Origin(NamedTuple):
    """Facts about the call that help to print a solution.

    They are kept outside the pytree, in `ORIGINS`.
    """

    by_auto: bool = True
    bounds: tuple[Result, Result] | None = None
    contacts: bool = False


ORIGINS: weakref.WeakKeyDictionary[Solution, Origin] = weakref.WeakKeyDictionary()


@record
class Solution:
    """A pytree whose fields all start with the batch axes.

    Attributes:
        x: The solution or, after a failure, the best finite point seen. Named unknowns come back in
            the structure of `x0`, as does `s`.
        s: Mx + q. For a VI, F(x) + Aᵀy + A_eqᵀy_eq: the multipliers of the bounds.
        y: The multipliers of Ax ≤ b. Empty if there are none.
        y_eq: The multipliers of A_eq x = b_eq. Empty if there are none.
        status: A `Status` code.
        iterations: Of all stages together. One is a Newton step, or n/8 pivots rounded up.
        residual: The error that was compared with `tol`.
        certificate: The vector behind a negative verdict, otherwise zero. With `INVALID_INPUT`, it
            is nonzero in the rows at fault.
        kappa: The largest local κ seen. Zero for methods that do not measure it.
        trace: A `Trace` if one was asked for, otherwise None.
        iterates: With `trace="iterates"`, the x and s of each iteration. Otherwise None.
        factorizations: The Newton matrices factored. An iteration of pivots counts as one.
            None in a solution that was stored without it.
        records: With a trace, what the method has recorded, by name. Otherwise None.
    """

    x: Unknowns
    s: Unknowns
    y: Result
    y_eq: Result
    status: Result
    iterations: Result
    residual: Result
    certificate: Result
    kappa: Result
    trace: Trace | None
    iterates: Iterates | None = None
    factorizations: Result | None = None
    records: dict[str, Result] | None = None

    @property
    def success(self) -> Result:
        """Whether `status` is `SOLVED`."""
        return self.status == int(Status.SOLVED)

    def __repr__(self) -> str:
        fields = (self.certificate, self.status, self.iterations, self.residual)
        if is_traced(fields) or not all(hasattr(field, "device") for field in fields):
            return f"Solution(x={self.x}, status={self.status}, ...)"
        _, status, iterations, residual = map(to_numpy, fields)
        if status.dtype.kind != "i":  # a tangent, or the result of a tree map
            return f"Solution(x={self.x}, ...)"
        codes, counts = np.unique(status, return_counts=True)
        found = {Status(code): count for code, count in zip(codes, counts, strict=True)}
        if status.ndim == 0:
            verdict = Status(int(status)).name
            lines = [f"{verdict} after {iterations} iterations, residual {residual:.1e}"]
            for path, x in jax.tree.leaves_with_path(self.x):
                name = f"x{jax.tree_util.keystr(path)} = "
                lines.append(
                    name + np.array2string(to_numpy(x), precision=6, threshold=12, prefix=name)
                )
        else:
            tally = ", ".join(f"{count} {code.name}" for code, count in found.items())
            lines = [
                f"{status.size} problems of size {self._size()}, batch {status.shape}: {tally}"
            ]
            if (solved := status == Status.SOLVED).any():
                lines.append(
                    f"solved: median {np.median(iterations[solved]):g} iterations, "
                    f"most {iterations[solved].max()}, worst residual {residual[solved].max():.1e}"
                )
        failures = [code for code in found if code != Status.SOLVED]
        return "\n".join(lines + [f"{code.name}: {self._explain(code)}" for code in failures])

    def _size(self) -> int:
        return int(self.certificate.shape[-1] - self.y.shape[-1] - self.y_eq.shape[-1])

    def _explain(self, status: Status) -> str:
        here, origin = to_numpy(self.status) == status, ORIGINS.get(self, Origin())
        first = tuple(np.argwhere(here)[0].tolist())
        place = f"in problem {', '.join(map(str, first))}, " if first else ""
        if status == Status.INVALID_INPUT:
            faults, name = to_numpy(self.certificate)[first], partial(name_of, self.x, len(first))
            text = cause(faults, self._size(), self.y.shape[-1], name)
            return place + (text.replace("M holds", "W holds") if origin.contacts else text)
        text = advice(status, to_numpy(self.residual)[here], origin.by_auto)
        if status < Status.MAX_ITER or origin.contacts:
            return text
        lines = worst_conditions(self.x, self.s, first, origin.bounds)
        return "\n".join([text, f"{place}the worst conditions are:", *lines]) if lines else text
