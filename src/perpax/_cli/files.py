"""What the commands that read a problem share."""

from __future__ import annotations

import argparse

import numpy as np

from perpax.io._contents import Contents


def add_files(parser: argparse.ArgumentParser) -> None:
    formats = ".npz, .npy, .mat, .mtx, .xlsx, Siconos .dat, FCLIB .hdf5 or a table [M | q]"
    parser.add_argument("file", help=f"the problem: {formats}; - is standard input")
    parser.add_argument(
        "q_file", nargs="?", help="q, if the first file holds only M (default: none)"
    )
    parser.add_argument(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="a table's decimal mark, . or , (default: the one that its numbers show)",
    )


def kind_of(contents: Contents) -> str:
    """Such as "LCP, n = 3, with weights w"."""
    arrays = contents.arrays
    if "mu" in arrays:
        planar = "planar " if arrays.get("dimension") == 2 else ""
        joints = f" and {arrays['joints']} joints" if "joints" in arrays else ""
        return f"{planar}Coulomb friction, {len(arrays['mu'])} contacts{joints}"
    present = {"weights w": "w" in arrays, "bounds": has_bounds(contents)}
    extras = [text for text, is_present in present.items() if is_present]
    for name, text in (("b", "inequalities"), ("b_eq", "equalities")):
        extras += [f"{len(arrays[name])} {text}"] if name in arrays else []
    extras += [f"a start {name}" for name in ("x0", "s0") if name in arrays]
    kind = "QP" if contents.offset is not None else "affine VI" if is_vi(contents) else "LCP"
    kind = kind if "q" in arrays else "matrix with no q"
    text = f"{kind}, n = {arrays['M'].shape[-1]}"
    return f"{text}, with {', '.join(extras)}" if extras else text


def account(contents: Contents) -> str:
    """What was read, how, and what was not."""
    skipped = [f"skipped {', '.join(contents.skipped)}"] if contents.skipped else []
    return "; ".join([kind_of(contents), *contents.remarks, *skipped])


def is_vi(contents: Contents) -> bool:
    return contents.offset is not None or bool({"b", "b_eq"} & contents.arrays.keys())


def has_bounds(contents: Contents) -> bool:
    usual = {"lower": 0 if contents.offset is None else -np.inf, "upper": np.inf}
    return any(np.any(contents.arrays.get(name, v) != v) for name, v in usual.items())
