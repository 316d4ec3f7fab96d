"""Say what kind of matrix a file holds, and which methods apply."""

from __future__ import annotations

import argparse
import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import perpax as px
from perpax._cli import files, options
from perpax.io._read import load

# For a larger matrix, the search for its handicap takes too long.
_LARGEST_SEARCH = 600


def add_arguments(parser: argparse.ArgumentParser) -> None:
    files.add_files(parser)


def run(arguments: argparse.Namespace) -> int:
    contents = load(arguments.file, arguments.q_file, arguments.decimal, need_q=False)
    if "mu" in contents.arrays:
        raise px.io.ReadError(arguments.file, "is a friction problem, which only `solve` takes")
    problem = contents.arrays
    M = problem["M"]
    sparse = sp.issparse(M)
    if M.ndim > 2:
        raise px.io.ReadError(arguments.file, f"holds a batch {M.shape[:-2]}; inspect takes one M")
    if not np.isfinite(M.data if sparse else M).all():
        raise px.io.ReadError(arguments.file, "M holds NaN or inf")
    boxed = np.any(problem.get("lower", 0) != 0) or np.any(problem.get("upper", np.inf) != np.inf)
    features = {
        "weights": "w" in problem,
        "bounds": boxed,
        "constraints": {"b", "b_eq"} & {*problem},
    }
    needs = {name for name, has in features.items() if has}

    monotone = _is_monotone(M)
    sufficient, kappa = (True, "0") if monotone else _sufficiency(M)
    theory = {"FullNewton": monotone, "WideNeighborhood": monotone, "CompositeNewton": monotone}
    theory["KernelWeighted"] = bool(sufficient)
    able = [name for name, method in options.METHODS.items() if needs <= method.handles]
    report = {
        "problem": files.account(contents),
        "matrix": f"sparse, {M.nnz:,} entries" if sparse else "dense",
        "symmetric": "no" if (M != M.T).sum() else "yes",
        "monotone": "yes" if monotone else "no",
        "sufficient": {
            True: "yes",
            False: "no",
            None: f"unknown (the exact test takes n up to {px.matrices.MAX_EXACT_SIZE})",
        }[sufficient],
        "kappa": kappa,
        "methods": ", ".join(name for name in able if theory.get(name, True)),
        "no guarantee": ", ".join(name for name in able if not theory.get(name, True)),
    }
    print("\n".join(f"{key + ':':<14}{value}" for key, value in report.items() if value))
    return 0


def _is_monotone(M: Any) -> bool:
    if not sp.issparse(M):
        return bool(px.matrices.is_monotone(M))
    # Elimination without exchanges has positive pivots exactly for a positive definite matrix.
    S = (M + M.T).astype(float)
    if not S.count_nonzero():
        return True
    S = S + 1e-13 * abs(S).sum(axis=1).max() * sp.eye_array(S.shape[0])
    try:
        lu = splu(S.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((lu.U.diagonal() > 0).all() and (lu.perm_r == lu.perm_c).all())


def _sufficiency(M: Any) -> tuple[bool | None, str]:
    """Whether M is sufficient, if that can be told, and what is known of its handicap."""
    n = M.shape[0]
    sufficient = px.matrices.is_sufficient(M) if n <= px.matrices.MAX_EXACT_SIZE else None
    if sufficient is False or (M.diagonal() < 0).any():
        return False, "infinite"
    if n > _LARGEST_SEARCH:
        return None, f"not estimated for n above {_LARGEST_SEARCH}"
    bound, _, exact = px.matrices.handicap(M, starts=256 if n < 100 else 32)
    if bound == math.inf:
        return False, "infinite"
    return (
        sufficient,
        f"{bound:.6g}" if exact else f"at least {bound:.6g} (a lower bound, by search)",
    )
