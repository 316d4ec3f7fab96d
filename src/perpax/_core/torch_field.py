"""A function F that is written in PyTorch, evaluated over a batch."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch

from perpax._arrays.kinds import Array
from perpax._arrays.ops import record, static
from perpax._core.field import Field


@record
class TorchField(Field):
    """Its arrays are the tensors in `args` that `torch.func` has wrapped.

    On a CPU the solver runs on NumPy's views of the tensors, so x may be either.
    """

    # The functions that `vmap` has failed on, as it does on an `if` that depends on x.
    unmappable: set[Callable[..., Array]] = static()

    def _over_batch(self, function: Callable[..., Array], x: Array) -> Array:
        if not isinstance(x, np.ndarray):
            return self._on_tensors(function, x, self.arrays)
        with torch.no_grad():
            x, *arrays = (torch.from_numpy(np.array(a)) for a in (x, *self.arrays))
            return self._on_tensors(function, x, tuple(arrays)).detach().numpy()

    def _on_tensors(
        self, function: Callable[..., Array], x: Array, arrays: tuple[Array, ...]
    ) -> Array:
        if len(x) > 1 and function not in self.unmappable:
            axes = [None if len(a) == 1 else 0 for a in arrays]
            try:
                mapped = torch.func.vmap(function, (0, *axes))
                return mapped(x, *(a[0] if len(a) == 1 else a for a in arrays))
            except RuntimeError:  # if F itself is at fault, the loop below raises the error again
                self.unmappable.add(function)
        return torch.stack(
            [function(x[b], *(a[b % len(a)] for a in arrays)) for b in range(len(x))]
        )
