"""Matrix Market files."""

from __future__ import annotations

import io
import re

import numpy as np
import scipy.io

from perpax._arrays.kinds import Array
from perpax.io._binary import as_read_error
from perpax.io._errors import ReadError, check_size
from perpax.io._source import Source
from perpax.io._text import NUMBER, read_lines


def read_matrix_market(path: Source) -> Array:
    """SciPy reads "1,5" and "1D-3" as 1, so every line is checked before it sees them."""
    lines = [line.strip().lower() for line in read_lines(path)]
    numbered = [(i, line) for i, line in enumerate(lines, 1) if line]
    banner = numbered[0][1].split() if numbered else []
    if banner[:1] != ["%%matrixmarket"] or len(banner) != 5:
        raise ReadError(path, "does not start with a %%MatrixMarket line", 1)
    _, _, layout, field, symmetry = banner
    if field not in ("real", "double", "integer", "unsigned-integer", "pattern"):
        raise ReadError(path, f"holds {field} entries; they must be real", 1)
    body = [(i, line) for i, line in numbered[1:] if not line.startswith("%")]
    sparse = layout == "coordinate"
    sizes = r"\d+\s+\d+\s+\d+" if sparse else r"\d+\s+\d+"
    if not body or not re.fullmatch(sizes, body[0][1]):
        raise ReadError(path, "has no valid line of sizes", body[0][0] if body else len(lines))
    rows, columns, *stored = map(int, body[0][1].split())
    check_size(path, (rows, columns), stored[0] if sparse else None, body[0][0])

    position = [r"\d+", r"\d+"] if sparse else []
    entry = position if field == "pattern" else [*position, NUMBER]
    valid = re.compile(r"\s+".join(entry)).fullmatch
    for i, line in body[1:]:
        if not valid(line):
            raise ReadError(path, f"{line[:40]!r} is not an entry of {len(entry)} numbers", i)
        if sparse and not all(
            0 < int(k) <= n for k, n in zip(line.split(), (rows, columns), strict=False)
        ):
            raise ReadError(path, f"{line[:40]!r} lies outside a {rows} x {columns} matrix", i)
    if sparse and symmetry != "general":
        sides = {np.sign(int(i) - int(j)) for i, j, *_ in (line.split() for _, line in body[1:])}
        if {-1, 1} <= sides:
            raise ReadError(path, f"is called {symmetry} but has entries in both triangles", 1)
    triangle = {"general": rows * columns, "skew-symmetric": rows * (rows - 1) // 2}
    expected = stored[0] if sparse else triangle.get(symmetry, rows * (rows + 1) // 2)
    if len(body) - 1 != expected:
        cause = f"has {len(body) - 1} entries but declares {expected}: truncated or miscounted"
        raise ReadError(path, cause, body[-1][0])
    if not rows * columns:
        return np.zeros((rows, columns))
    kind = "pattern" if field == "pattern" else "real"
    text = "".join(f"{line}\n" for _, line in body).replace("d", "e").replace("+", "")
    text = f"%%MatrixMarket matrix {layout} {kind} {symmetry}\n{text}"
    with as_read_error(path, "Matrix Market"):
        return scipy.io.mmread(io.BytesIO(text.encode()), spmatrix=False)
