"""Arrays written out by name: Octave's text format, JSON, and MATLAB or Python literals."""

from __future__ import annotations

import json
import math
import re
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from perpax._arrays.kinds import Array
from perpax.io._binary import as_read_error
from perpax.io._cells import NO_BOUND, parse
from perpax.io._contents import Variables, in_memory, lone_container, with_fields
from perpax.io._errors import ReadError, check_size
from perpax.io._source import Source
from perpax.io._text import numbered_lines, read_lines
from perpax.io._unused import bound_named

_STATEMENT = re.compile(
    r"""[\s;,]*+(?:(?P<name>[A-Za-z_]\w*+)\s*+=\s*+(?:\.\.\.\s*+)?)?
    (?:(?P<function>[A-Za-z_][\w.]*+)\(\s*+)?
    (?P<value>\[(?:[^=()[\]]++|\[[^=()[\]]*+\])*+\](?![^\n;,.')\s])|\[[^=()]*\]|(?(name)[-+./\w]++|(?!)))
    (?(function)(?:\s*+,\s*+(?:(?:dtype|device|requires_grad|weak_type)\s*+=\s*+[\w.:'"]++
        |(?:np\.)?float\d*+))*+[\s,]*+\))
    (?P<transposed>\.?'|\.T\b)?[ \t]*+(?=[;,\n]|\Z)""",
    re.VERBOSE,
)
# The functions that leave their argument's numbers as they are.
_MAKES_ARRAY = re.compile(
    r"(\w+\.)*((as_?|c[so][cor]_)?(array|matrix|tensor)|dataframe|series|sparse|double|float\d+)",
    re.IGNORECASE,
).fullmatch
_NO_DATA = re.compile(
    r"^[ \t]*[#%]\{[ \t]*\n(?s:.*?)(?:^[ \t]*[#%]\}|\Z)|[#%].*"
    r"|^[ \t]*(?:import |from [\w.]+ import |(?:clear|clc|close|format)\b)[^=\n]*(?:;|$)",
    re.MULTILINE,
)
_OPENING = re.compile(
    r"^[ \t]*(?:[A-Za-z_]\w*\s*=[\s.]*(?:[A-Za-z_][\w.]*\(\s*)?\[|[A-Za-z_.]+\(\["
    r"|\[\s*\[|\[\s*[-+.\d][^]]*?(?:[ ,;]\s*[-+.\d]|\Z))",
    re.MULTILINE,
)
# As Octave and MATLAB show a variable: its name, and then lines that hold only numbers.
_DISPLAYED = re.compile(
    r"^[ \t]*([A-Za-z_]\w*) =[ \t]*"
    r"((?:\s*\n(?:[ \t]*+[-+]?(?:[\d.][-+\d.eE]*+|Inf)(?!\S))++[ \t]*$)+)",
    re.MULTILINE,
)
_SINGLE = re.compile(r"\s*\[[^][]*\][\s;']*").fullmatch


def looks_like_literal(head: str) -> bool:
    """Whether a text starts like an array literal.

    R's labels, such as [1,], and titles such as [M | q] do not count.
    """
    head = _only_data(head)
    return bool(_OPENING.search(head) or (_SINGLE(head) and re.search(r"\d", head)))


def looks_displayed(path: Source, head: str) -> bool:
    """Whether it holds arrays as MATLAB displays them.

    One could be a table under a title, so there must be two.
    """
    return (
        bool(_DISPLAYED.search(head)) and len(_DISPLAYED.findall("\n".join(read_lines(path)))) > 1
    )


def _is_square(a: Array) -> bool:
    return bool(a.ndim == 2 and len(a) == len(a.T))


def read_json(path: Source) -> Variables:
    """An object of nested lists. Among bounds, null is no bound."""
    with as_read_error(path, "JSON"):
        found = json.loads("\n".join(read_lines(path)), object_pairs_hook=partial(_unique, path))
    variables = _json_variables(found)
    if inner := lone_container({k: isinstance(v, dict) for k, v in found.items()}):
        return with_fields(variables, inner, _json_variables(found[inner]))
    return variables


def _json_variables(found: dict[str, Any]) -> Variables:
    def array(name: str, value: Any) -> Array | None:
        try:
            a = np.array([] if value is None else value, float)
        except (TypeError, ValueError, OverflowError):
            return None
        return np.where(np.isnan(a), NO_BOUND.get(bound_named(name) or "", np.nan), a)

    def holds_arrays(value: Any) -> bool:
        parts = value.items() if isinstance(value, dict) else ()
        return any(isinstance(v, list) or bound_named(k) or holds_arrays(v) for k, v in parts)

    arrays = {name: array(name, value) for name, value in found.items()}
    return in_memory(arrays, containers=[k for k, value in found.items() if holds_arrays(value)])


def _unique(path: Source, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ReadError(path, "holds a name twice")
    return dict(pairs)


def _only_data(text: str) -> str:
    """Without comments and imports, but with every line still in its place."""
    text = _NO_DATA.sub(lambda match: "\n" * match[0].count("\n"), text)
    return re.sub(r"\bnp\.(?:float\d\d|int\d\d)\(([-+.\w]+)\)", r"\1", text)  # as NumPy 2 prints


def read_literals(path: Source, unnamed: str) -> Variables:
    """`unnamed` is what an array with no name is expected to be."""
    whole = "\n".join(read_lines(path))
    text = _DISPLAYED.sub(r"\1 = [\2]", _only_data(whole))
    text, by_columns = text.rstrip("; \t\n"), "cvxopt" in whole
    arrays: dict[str, Array] = {}
    position, line = 0, 1
    while position < len(text):
        match = _STATEMENT.match(text, position)
        rest = text[position : match.end() if match else position + 200]
        first = line + rest.count("\n", 0, len(rest) - len(rest.lstrip("; \t\n")))
        if not match:
            shown = rest.lstrip("; \t\n").partition("\n")[0][:30]
            raise ReadError(path, f"{shown!r} is not a plain array of numbers", first)
        if (function := match["function"]) and not _MAKES_ARRAY(function):
            raise ReadError(path, f"calls {function}, which is not run; save its result", first)
        if function and by_columns and not function.endswith("array"):
            raise ReadError(path, "has CVXOPT's matrices, which list columns; use arrays", first)
        if not match["name"] and unnamed == "Mq" and [*arrays] == [""] and _is_square(arrays[""]):
            arrays = {"M": arrays[""]}  # two arrays with no names are M and then q
        follows = unnamed == "Mq" and [*arrays] == ["M"]
        if (name := match["name"] or ("q" if follows else "")) in arrays:
            raise ReadError(path, f"holds a second array {name or 'with no name'}", first)
        value = "[]" if match["value"] == "None" else match["value"]  # both mean absent
        array = _literal(path, name or unnamed, value, first)
        arrays[name] = array.T if match["transposed"] else array
        position, line = match.end(), line + rest.count("\n")
    return in_memory(arrays)


def _literal(path: Source, name: str, text: str, line: int) -> Array:
    inner = re.sub(r"\.\.\.[ \t]*\n(?!\s*\[)", " ", text.removeprefix("[").removesuffix("]"))
    if "..." in inner:
        raise ReadError(path, "was printed with ... in place of some entries; save it whole", line)
    if nested := inner.lstrip().startswith("["):
        rows = re.findall(r"\[([^][]*)\]", inner)
        if re.sub(r"\[[^][]*\]|[\s,;]", "", inner):
            raise ReadError(path, "has brackets that do not make a matrix", line)
        if "," in inner and re.search(r"\][ \t]+\[", inner):
            raise ReadError(path, "has lists side by side, which may be rows or columns", line)
    else:
        rows = [row for row in re.split(r"[;\n]", inner) if row.strip()]
    cells = [re.sub(r"\b(?:np|numpy|math)\.", "", row).replace(",", " ").split() for row in rows]
    if any(re.search(r",\s*,", row) for row in rows):
        raise ReadError(path, "has an empty entry", line)
    values = [_numbers(path, row, line) for row in cells]
    wrapped = not nested and ";" not in inner and name in ("q", "w", "lb", "ub", "lower", "upper")
    if len(set(map(len, values))) <= 1 and not (wrapped and values):
        return np.array(values, float)
    if nested or ";" in inner:
        raise ReadError(path, "has rows of different lengths", line)
    return np.concatenate(values)  # a long vector, broken over lines


def _numbers(path: Source, cells: list[str], line: int) -> list[Any]:
    numbers = parse(cells, ".")
    if None in numbers:
        raise ReadError(path, f"{cells[numbers.index(None)][:30]!r} is not a number", line)
    return numbers


def looks_like_octave(head: str) -> bool:
    return bool(re.search(r"^[#%] name: .+\n[#%] type: ", head, re.MULTILINE))


def read_octave(path: Source) -> Variables:
    """Each variable is a run of `# key: value` lines and then its numbers."""
    blocks: list[tuple[int, dict[str, str], list[str]]] = []
    for number, line in numbered_lines(path):
        key = re.match(r"[#%] (\w+): ?(.*)", line)
        if key and key[1] == "name":
            blocks.append((number, {}, []))
        if key and blocks:
            blocks[-1][1][key[1]] = key[2].strip()
        elif line.strip() and not line.startswith(("#", "%")):
            if not blocks:
                raise ReadError(path, "has data before its first variable", number)
            blocks[-1][2].append(line)
    arrays: dict[str, Array | None] = {}
    if blocks and lone_container({blocks[0][1]["name"]: "struct" in blocks[0][1].get("type", "")}):
        only = blocks[0][1].get("length") == str(len(blocks) - 1)
        blocks = blocks[1:] if only else blocks
    parts = 0  # of a struct or a cell, which follow it as if they were variables
    for number, keys, lines in blocks:
        with as_read_error(path, "whole Octave"):
            kind, inside = keys["type"].removeprefix("global "), parts > 0
            if not inside:
                arrays[keys["name"]] = _octave_array(
                    path, kind, keys, " ".join(lines).split(), number
                )
            parts += int(keys["length"]) if "struct" in kind else 0
            parts += int(keys["rows"]) * int(keys["columns"]) if kind == "cell" else 0
            parts -= inside
    structs = [keys["name"] for _, keys, _ in blocks if "struct" in keys["type"]]
    return in_memory(arrays, from_matlab=True, containers=structs)


def _octave_array(
    path: Source, kind: str, keys: dict[str, str], words: list[str], line: int
) -> Any:
    if not re.fullmatch(
        r"bool|null_matrix|((float|bool|u?int\d+) )?(sparse (bool )?|diagonal )?(scalar|matrix)",
        kind,
    ):
        return None
    numbers = np.array(_numbers(path, words, line), float)
    if "ndims" in keys:
        shape = tuple(map(int, numbers[: int(keys["ndims"])]))
        numbers = numbers[int(keys["ndims"]) :]
    else:
        shape = int(keys.get("rows", 1)), int(keys.get("columns", 1))
    check_size(path, shape, int(keys["nnz"]) if "sparse" in kind else None, line)
    count = min(shape) if "diagonal" in kind else math.prod(shape)
    count = 3 * int(keys["nnz"]) if "sparse" in kind else count
    if len(numbers) != count:
        raise ReadError(
            path,
            f"{keys['name']} has {len(numbers)} of {count} numbers: truncated or miscounted",
            line,
        )
    if "sparse" in kind:
        rows, columns, values = numbers.reshape(-1, 3).T
        return sp.coo_array((values, (rows.astype(int) - 1, columns.astype(int) - 1)), shape)
    if "diagonal" in kind:
        return sp.diags_array(numbers, shape=shape).toarray()
    return numbers.reshape(shape, order="F" if "ndims" in keys else "C")
