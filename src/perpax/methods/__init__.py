"""The methods, and the parts from which to build one of your own."""

from perpax._arrays.control import if_any, while_any
from perpax._arrays.ops import (
    dot,
    every,
    greatest,
    least,
    max_norm,
    maximum,
    mean,
    minimum,
    namespace,
    norm,
    select,
    some,
    sqrt,
    static,
    total,
    where,
)
from perpax._auto.auto import Auto
from perpax._core.kappa import kappa_along
from perpax._core.loop import Iterate
from perpax._core.method import Method
from perpax._core.newton import Newton, max_step
from perpax._core.problem import Problem
from perpax._core.search import halve_until
from perpax.methods._composite_newton import CompositeNewton
from perpax.methods._directions import transformed
from perpax.methods._full_newton import FullNewton
from perpax.methods._kernel_weighted import KernelWeighted
from perpax.methods._mehrotra import Mehrotra
from perpax.methods._predictor_corrector import PredictorCorrector
from perpax.methods._wide_neighborhood import WideNeighborhood

__all__ = [
    "Auto",
    "CompositeNewton",
    "FullNewton",
    "Iterate",
    "KernelWeighted",
    "Mehrotra",
    "Method",
    "Newton",
    "PredictorCorrector",
    "Problem",
    "WideNeighborhood",
    "dot",
    "every",
    "greatest",
    "halve_until",
    "if_any",
    "kappa_along",
    "least",
    "max_norm",
    "max_step",
    "maximum",
    "mean",
    "minimum",
    "namespace",
    "norm",
    "select",
    "some",
    "sqrt",
    "static",
    "total",
    "transformed",
    "where",
    "while_any",
]
