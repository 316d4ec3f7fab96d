"""What to tell the caller about a problem that was not solved."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from perpax._arrays.kinds import Array
from perpax._core.status import Fault, Status

_ERROR_OF_ROUNDED_DATA = 1e-4, 1e-2  # for float64 and float32
_VERDICTS = {
    Status.INFEASIBLE: "no point satisfies the constraints; `certificate` proves it",
    Status.UNBOUNDED: "there is no solution: `certificate` is a ray along which F keeps pushing",
    Status.NOT_P0: "`certificate` shows that M is not P0; try method=Auto()",
    Status.NOT_SUFFICIENT: "`certificate` shows that M is not sufficient; try method=Auto()",
    Status.KAPPA_EXCEEDED: "`certificate` has a local kappa above kappa_max; raise kappa_max",
    Status.MAX_ITER: "x is the best point seen; raise max_iter or loosen tol",
}
_FAULTS = {
    Fault.MATRIX: "M holds NaN or inf in row {i}",
    Fault.VECTOR: "q holds NaN or inf at index {i}",
    Fault.BOUND: "at index {i} a bound is NaN, lower is +inf or upper is -inf",
    Fault.CROSSED: "upper is below lower at index {i}; lower is 0 unless you give it",
    Fault.WEIGHT: "w has a negative or non-finite entry at index {i}",
    Fault.X0: "x0 holds NaN or inf at index {i}",
    Fault.S0: "s0 holds NaN or inf at index {i}",
    Fault.UNDEFINED: "entry {i} of F is NaN or inf at x0, and at each point tried near it",
    Fault.PARAMETER: "tol, max_iter, smoothing or a parameter of the method is out of range",
    Fault.START: "the method cannot start: it needs x0 > 0 and s0 > 0, and full steps need w > 0",
    Fault.EQUATION: "Q, R or b holds NaN or inf in row {i}",
    Fault.PAIR: "no choice of one column from each pair (Qᵢ, Rᵢ) is invertible",
    Fault.FRICTION: "mu is negative, NaN or inf at the contact of row {i}",
    Fault.COMPLIANCE: "compliance is negative, NaN or inf at row {i}",
}


def advice(status: Status, residuals: Array, by_auto: bool) -> str:
    """For the problems with these residuals, and any status but `SOLVED` and `INVALID_INPUT`."""
    single = residuals.dtype == np.float32
    narrow = residuals[
        residuals < (_ERROR_OF_ROUNDED_DATA[1] if single else _ERROR_OF_ROUNDED_DATA[0])
    ]
    if status == Status.INFEASIBLE and narrow.size:
        who = "x misses" if residuals.size == 1 else f"{narrow.size} of them miss"
        return (
            f"{_VERDICTS[status]}. But {who} by only {narrow.max():.1e}, perhaps from rounding in "
            f"the data: tol={10.0 ** np.ceil(np.log10(2 * narrow.max())):g} would accept that"
        )
    if status != Status.STALLED:
        return _VERDICTS[status]
    applies = {"method=Auto()": not by_auto, "float64": single, "another x0": True}
    remedies = [remedy for remedy, helps in applies.items() if helps]
    return (
        "x is the best point seen; there may be no solution, or only an enormous one. "
        f"Try {', '.join(remedies)} or a looser tol"
    )


def cause(faults: Array, n: int, inequalities: int, name_of: Callable[[int], str | None]) -> str:
    """What is wrong with one problem's input, from its certificate. n is the length of x."""
    rows = np.flatnonzero(faults)
    if not len(rows) or faults[rows[0]] not in _FAULTS:
        return "the input is not valid"
    # A NaN in A also shows in the rows of x, through Aᵀy. So the constraints are looked at first.
    i = int(next((i for i in rows if i >= n and faults[i] <= Fault.VECTOR), rows[0]))
    if i < n:
        text, name = _FAULTS[Fault(int(faults[i]))], name_of(i)
        if name is not None:
            text = text.replace("at index {i}", "for {i}").replace("entry {i} of F", "F for {i}")
        return text.format(i=i if name is None else f"`{name}`")
    name, in_qp = ("A", "G") if faults[i] == Fault.MATRIX else ("b", "h")
    if (row := i - n) >= inequalities:
        name, in_qp, row = f"{name}_eq", name, row - inequalities
    return f"{name} holds NaN or a misplaced inf in row {row} (`solve_qp` calls it {in_qp})"
