"""Making a problem of a file's named variables."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from perpax._arrays.kinds import Array
from perpax.io._contact import contact_problem
from perpax.io._contents import Contents, Variables
from perpax.io._errors import ReadError
from perpax.io._unused import bound_named

_LCP = {
    "M": "m",
    "q": "q",
    "w": "w",
    "lower": "lower lb",
    "upper": "upper ub",
    "x0": "x0",
    "s0": "s0",
}
_CONTACT = ("W", "q", "mu")
_ROWS = (("A", "b"), ("G", "h"), ("A_eq", "b_eq"), ("Aeq", "beq"))
_INFINITY = 1e20  # in the layout of Maros and Mészáros's QPs


def choose(path: object, file: Variables, wanted: str, n: int = 0) -> Contents:
    """`wanted` is "Mq", "M" or "q", for which n is known."""
    shapes = {
        name: shape
        for name, shape in file.shapes.items()
        if shape is None or 0 not in shape or name in "Mq"
    }
    if len(shapes) == 1:
        (name,) = shapes
        return Contents(
            _from_one_array(path, real(path, name or "the array", file.load(name)), wanted)
        )
    if wanted == "Mq" and "M" not in shapes and all(shapes.get(k) is not None for k in _CONTACT):
        return _contact(path, file, shapes)
    square = [k for k in "PHQ" if len(shapes.get(k) or ()) == 2 and "M" not in shapes]
    square = [k for k in square if k == "P" or (wanted == "Mq" and {"q", "f"} & shapes.keys())]
    is_qp, others = bool(square), {"m", "M", "w", "W", "s0", "S0", *square[:1]} if square else ()
    names = _by_argument(path, [k for k in shapes if k not in others])
    if is_qp:  # PIQP calls the objective P and c, and MATLAB's quadprog calls it H and f
        linear = "c" if square[0] == "P" else "f"
        names = ({"q": linear} if linear in shapes else {}) | names | {"M": square[0]}
    if wanted == "q":
        names.pop("M", None)
    if missing := [argument for argument in wanted if argument not in names]:
        found = ", ".join(list(shapes)[:12]) or "nothing"
        raise ReadError(path, f"has no variable {' or '.join(missing)}; it holds {found}")
    Q = (shapes["Q"] or ()) if names.get("q") == "Q" else ()
    if len(Q) > 1 and len(set(Q)) == 1 and Q[0] > 1:
        raise ReadError(path, "has no vector q: Q is a square matrix")
    arrays = {argument: real(path, name, file.load(name)) for argument, name in names.items()}
    if file.from_matlab:
        arrays = _batch_first(path, arrays, n)
    n = arrays["M"].shape[-1] if "M" in arrays and arrays["M"].ndim else n
    used = set(names.values())
    contents = Contents(arrays)
    for name in ("A", "G", "A_eq", "Aeq") if is_qp else ():
        if name in shapes and shapes[name] is None:  # this raises the reason
            real(path, name, file.load(name))
    _add_constraints(path, file, shapes, n, is_qp, contents, used)
    _add_bounds(path, file, {k: shapes[k] for k in shapes if k not in used}, n, contents, used)
    if is_qp:
        _as_qp(path, file, contents, used)
    contents.unused = file.unused(used)
    return contents


def _contact(path: object, file: Variables, shapes: dict[str, Any]) -> Contents:
    counts = [k for k in ("joints", "dimension") if shapes.get(k) in ((), (1,), (1, 1))]
    names = [*_CONTACT, *counts, *({"compliance"} & shapes.keys())]
    contents = contact_problem(path, **{name: real(path, name, file.load(name)) for name in names})
    contents.unused = file.unused(names)
    return contents


def _add_bounds(
    path: object, file: Variables, left: dict[str, Any], n: int, contents: Contents, used: set[str]
) -> None:
    """Add bounds that have other names than lower and upper. l and u count only as a pair, as
    either alone may be anything.
    """
    vectors = [k for k, shape in left.items() if shape in ((n,), (n, 1), (1, n))]
    numbers = [k for k, shape in left.items() if shape is not None and math.prod(shape) == 1]
    pair = {"l": "lower", "u": "upper"} if {"l", "u"} <= {*vectors} else {}
    named = {k: bound for k in vectors + numbers if (bound := pair.get(k) or bound_named(k))}
    for name, bound in named.items():
        if bound not in contents.arrays and [*named.values()].count(bound) == 1:
            contents.arrays[bound] = real(path, name, file.load(name))
            contents.remarks.append(f"{bound} from {name}")
            used.add(name)


def _by_argument(path: object, names: list[str]) -> dict[str, str]:
    """Case matters only between, say, the matrix M and a count m."""
    chosen: dict[str, str] = {}
    for argument, spellings in _LCP.items():
        matches = [name for name in names if name.lower() in spellings.split()]
        if len({name.lower() for name in matches}) == 1:
            matches = [name for name in matches if name == argument] or matches
        if len(matches) > 1:
            raise ReadError(path, f"{' and '.join(matches)} could both be {argument}")
        if matches:
            chosen[argument] = matches[0]
    return chosen


def _from_one_array(path: object, array: Any, wanted: str) -> dict[str, Array]:
    if wanted != "Mq":
        return {wanted: array}
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] + 1:
        cause = f"holds one array of shape {array.shape}, not [M | q]; q is missing"
        raise ReadError(path, f"{cause}, and may come in a second file")
    return {"M": array[..., :-1], "q": array[:, -1:] if sp.issparse(array) else array[..., -1]}


def _batch_first(path: object, arrays: dict[str, Array], n: int) -> dict[str, Array]:
    """MATLAB puts a batch last, as M(:, :, k) and q(:, k). SciPy's savemat may leave it first."""
    M = arrays["M"] if "M" in arrays else sp.coo_array((n, n))
    pages = M.ndim == 3 and M.shape[0] == M.shape[1]
    n = M.shape[1] if M.ndim > 1 else 0
    for name, a in arrays.items():
        if n > 1 and a.shape == (n,) * (3 if name == "M" else 2):
            raise ReadError(
                path,
                f"{name} has shape {a.shape}, so its batch could be the first axis or the last; "
                f"save it as .npz",
            )

    def has_batch_last(name: str, a: Array) -> bool:
        columns = a.ndim == 2 and a.shape[0] == n > 1 < a.shape[1] and not sp.issparse(a)
        return bool(pages if name == "M" else columns)

    return {k: np.moveaxis(a, -1, 0) if has_batch_last(k, a) else a for k, a in arrays.items()}


def _add_constraints(
    path: object,
    file: Variables,
    shapes: dict[str, Any],
    n: int,
    is_qp: bool,
    contents: Contents,
    used: set[str],
) -> None:
    """Ax ≤ b, Gx ≤ h, equalities, and rows with two sides. Beside G, A and b are equalities."""
    blocks: dict[str, list[tuple[Any, Array]]] = {"A": [], "A_eq": []}

    def load(left: str, *sides: str) -> list[Any] | None:
        shape: tuple[int, ...] = shapes.get(left) or ()
        rows = shape[0] if len(shape) == 2 else 1
        if (
            shape[-1:] != (n,)
            or len(shape) > 2
            or any(shapes.get(s) is None or math.prod(shapes[s]) != rows for s in sides)
        ):
            return None
        used.update((left, *sides))
        A, *vectors = (real(path, name, file.load(name)) for name in (left, *sides))
        return [
            A.reshape(rows, n),
            *((v.toarray() if sp.issparse(v) else v).ravel() for v in vectors),
        ]

    def add_ranges(A: Any, low: Array, high: Array, may_end_with_bounds: bool) -> None:
        low = np.where(low <= -0.9 * _INFINITY, -np.inf, low)
        high = np.where(high >= 0.9 * _INFINITY, np.inf, high)
        if np.isnan(low).any() or np.isnan(high).any():
            raise ReadError(path, "a side of the constraints holds NaN")
        A = sp.csr_array(A)
        if (
            may_end_with_bounds
            and not {"lower", "upper"} & contents.arrays.keys()
            and A.shape[0] >= n
            and not (A[-n:] != sp.eye_array(n)).nnz
        ):
            contents.arrays |= {"lower": low[-n:], "upper": high[-n:]}
            A, low, high = A[:-n], low[:-n], high[:-n]
        equal = low == high
        above, below = ~equal & (high < np.inf), ~equal & (low > -np.inf)
        blocks["A"] += [(A[above], high[above]), (-A[below], -low[below])]
        blocks["A_eq"] += [(A[equal], high[equal])]

    if ranged := load("A", "l", "u"):
        add_ranges(ranged[0], ranged[1], ranged[2], may_end_with_bounds=is_qp)
    limits = [side for side in ("h_l", "h_u") if side in shapes]  # as PIQP saves them
    if limits and (ranged := load("G", *limits)):
        given, far = dict(zip(limits, ranged[1:], strict=True)), np.full(len(ranged[1]), np.inf)
        add_ranges(ranged[0], given.get("h_l", -far), given.get("h_u", far), False)
    for left, right in _ROWS:
        if left not in used and (pair := load(left, right)):
            told = {"G", "A_eq", "Aeq"} & file.shapes.keys() or {"H", "f"} <= used
            if left == "A" and is_qp and not told:
                raise ReadError(
                    path,
                    "A and b of a QP could be equalities or inequalities; "
                    "name them A_eq and b_eq, or G and h",
                )
            has_G = "G" in file.shapes and {"h", "h_l", "h_u"} & file.shapes.keys()
            equalities = "eq" in left or (left == "A" and has_G)
            blocks["A_eq" if equalities else "A"].append((pair[0], pair[1]))
    for left, pairs in blocks.items():
        if sum(len(b) for _, b in pairs):
            matrices, sides = zip(*pairs, strict=True)
            stack = (
                partial(sp.vstack, format="csr") if any(map(sp.issparse, matrices)) else np.vstack
            )
            contents.arrays |= {
                left: stack(matrices),
                left.replace("A", "b"): np.concatenate(sides),
            }
    if {"A", "A_eq"} & contents.arrays.keys() and (extra := {"w", "s0"} & contents.arrays.keys()):
        raise ReadError(path, f"has constraints and {', '.join(extra)}, which cannot go together")


def _as_qp(path: object, file: Variables, contents: Contents, used: set[str]) -> None:
    """Minimise ½xᵀPx + qᵀx + r, with free variables unless they have bounds."""
    P = contents.arrays["M"]
    if "c" in used and P.shape[0] == P.shape[1] and not sp.tril(P, -1).count_nonzero():
        above = sp.triu(P, 1, "csr")  # PIQP reads only this triangle
        P = contents.arrays["M"] = P + (above if sp.issparse(P) else above.toarray()).T
    if P.shape[0] == P.shape[1] and P.shape[0] and abs(P - P.T).max() > 1e-6 * abs(P).max():
        raise ReadError(path, "P is not symmetric; if it is one triangle, save both")
    contents.arrays.setdefault("lower", np.full(1, -np.inf))
    contents.offset = 0.0
    used.update("nm")  # the counts of variables and rows
    if (shape := file.shapes.get("r")) is not None and math.prod(shape) == 1:
        contents.offset = float(real(path, "r", file.load("r")).sum())
        used.add("r")


def real(path: object, name: str, array: Any) -> Any:
    if array is None or array.dtype.kind not in "biuf":
        raise ReadError(
            path,
            f"{name} must hold real numbers" + ("" if array is None else f", not {array.dtype}"),
        )
    dtype = np.float32 if array.dtype == np.float32 else np.float64
    return sp.csr_array(array, dtype=dtype) if sp.issparse(array) else np.asarray(array, dtype)
