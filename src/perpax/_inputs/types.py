"""The types of the arguments that the solvers share."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

import jax
import numpy as np
import numpy.typing as npt

from perpax._arrays.ops import is_traced
from perpax._core.method import Method
from perpax._linalg.tridiagonal import Tridiagonal


class ForeignArray(Protocol):
    """An array of PyTorch or another array API library, or a pandas Series or DataFrame."""

    @property
    def shape(self) -> tuple[int | None, ...]: ...


#: An array of any supported library, nested lists of numbers, or one number.
ArrayLike: TypeAlias = jax.Array | npt.ArrayLike | ForeignArray
#: A dense array, a SciPy sparse matrix, a BCOO or BCSR, or a `Tridiagonal`.
MatrixLike: TypeAlias = ArrayLike | Tridiagonal
#: A number, or an array of them with the batch axes.
Number: TypeAlias = float | jax.Array | npt.NDArray[np.number[Any]] | ForeignArray
TraceOption: TypeAlias = bool | Literal["iterates"]
StopOption: TypeAlias = Literal["method", "error"]


class Options(NamedTuple):
    """How to solve, as the caller gave it."""

    method: Method
    tol: Any
    max_iter: Any
    smoothing: Any
    trace: TraceOption
    stop: StopOption

    def arrays(self) -> Any:
        """The options that take part in choosing the array library.

        They have no say in the dtype.
        """
        if not isinstance(self.method, Method):
            raise TypeError(f"method must be an instance such as px.Auto(), not {self.method!r}")
        closure = self.method._closure()
        return self[:4], closure if is_traced(closure) else None
