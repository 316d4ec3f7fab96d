"""One call's data and options."""

from __future__ import annotations

import jax

from perpax._arrays.kinds import Array
from perpax._arrays.ops import record, static
from perpax._core.data import Data
from perpax._core.loop import TRACE_COLUMNS, Answer
from perpax._core.method import Method


@record
class Request:
    """Numbers such as `tol` have a last axis of length 1, so that they batch as vectors do."""

    data: Data
    method: Method
    x0: Array | None = None
    s0: Array | None = None
    tol: Array | None = None
    max_iter: Array | None = None
    smoothing: Array | None = None
    begun: Answer | None = None  # the answer of the first pass, if only the second is to run
    trace_length: int | None = static(default=None)  # None if there is no trace
    trace_iterates: bool = static(default=False)
    ignores_stop_rule: bool = static(default=False)  # whether to ignore the method's own stop rule
    first_pass_only: bool = static(default=False)  # `path.py` calls the second pass if it is needed
    reducible: bool = static(default=True)  # whether the problem may be solved in another form

    @property
    def trace_shape(self) -> tuple[int, int] | None:
        if self.trace_length is None:
            return None
        iterates = 2 * self.data.q.shape[-1] if self.trace_iterates else 0
        return self.trace_length, TRACE_COLUMNS + len(self.method.recorded) + iterates

    def blank_answer(self) -> Answer:
        """The shapes and dtypes of the answer for one problem."""
        like = jax.ShapeDtypeStruct((1, self.data.size), self.data.q.dtype)
        blank: Answer = jax.eval_shape(lambda like: Answer.blank(like, self.trace_shape), like)
        return blank
