"""Test problems.

Every LCP generator returns `(M, q)`. The fixed ones return NumPy arrays. The random ones take a JAX
key, and work under `jit` and `vmap`. A VI is a `VI` record: `px.solve_vi(**problem.arguments)`.
"""

from perpax.problems._classic import csizmadia, fathi, lcp01, lcp02, murty, obstacle
from perpax.problems._hock_schittkowski import HS_CONVEX, HS_NONCONVEX, hock_schittkowski
from perpax.problems._mcplib import MCP_NAMES, mcp
from perpax.problems._random import (
    FAMILIES,
    hard,
    lp,
    monotone,
    random_sufficient,
    singular,
    spd,
    sufficient,
    triangular,
    with_handicap,
)
from perpax.problems._vi import VI, kojima_shindo, nash_cournot

__all__ = [
    "FAMILIES",
    "HS_CONVEX",
    "HS_NONCONVEX",
    "MCP_NAMES",
    "VI",
    "csizmadia",
    "fathi",
    "hard",
    "hock_schittkowski",
    "kojima_shindo",
    "lcp01",
    "lcp02",
    "lp",
    "mcp",
    "monotone",
    "murty",
    "nash_cournot",
    "obstacle",
    "random_sufficient",
    "singular",
    "spd",
    "sufficient",
    "triangular",
    "with_handicap",
]
