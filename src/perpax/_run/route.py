"""Every choice of how a call is run, and the sizes at which each choice changes.

`choose` is a pure function of a few facts about a batch, and docs/architecture.md draws its
decisions. The functions at the end make the choices that come before the batch is known.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

import jax
import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import is_traced, is_vmapped
from perpax._auto.auto import Auto, FirstStage
from perpax._auto.first_stage import PIVOTS_FIRST_UP_TO, PIVOTS_UP_TO
from perpax._core.data import Data
from perpax._core.horizontal import Horizontal
from perpax._core.method import Method
from perpax._core.problem import Execution
from perpax._jaxprs.cost import Cost
from perpax._linalg.blocks import Blocks, working_rows
from perpax._linalg.dense import Dense, NumpyDense
from perpax._linalg.matrix import Matrix
from perpax._linalg.native import EMPTY_LANES_UP_TO, LANES_UP_TO, NativeDense, lanes_for
from perpax._linalg.sparse import Sparse
from perpax._run.chunks import Schedule, batch_shape
from perpax._run.platform import Platform
from perpax._run.request import Request

log = logging.getLogger("perpax")

# A size is the number of unknowns and constraints. Each threshold was measured on two x86-64 cores.
# With more matrix entries in a batch, the overhead of the general path is negligible.
DIRECT_UP_TO = 300**2
TALL_FROM = 300  # a smaller problem is solved faster as a whole than on a working set
# Under a transformation a working set has no second pass. So it is used only at sizes that are too
# large for Lemke's method.
TRACED_TALL_FROM = PIVOTS_FIRST_UP_TO + 1
SPARSE_FROM = 600  # below this size, a dense factorisation is as fast as a sparse one
SPARSE_SHARE = 0.02  # with a larger share of nonzero entries, the factors fill in
# Without lanes, XLA's fused loops over a larger matrix repay the time that they take to compile.
INTERPRETS_ALONE_UP_TO = 200
INTERPRETS_SPARSE_UP_TO = 20_000  # translating takes time and memory in proportion to the size
# A derivative solves one system. For a larger one, copying the matrix into lanes costs more than
# the lanes save.
DERIVATIVE_LANES_UP_TO = 24
# In lanes, the interpreter multiplies faster than XLA does. Without lanes, XLA is faster once a
# Jacobian takes this many multiplications.
HEAVY_FROM = 10**7
_FILLS_LANES_FROM = 4  # a batch of fewer problems does not run in lanes
_WIDEST_IN_LANES = 2**18  # nor does one whose Jacobian has a product with more entries than this
_NO_COST = Cost()
_SAMPLED_ROW = 64  # to rule out a sparse matrix quickly, every such row is counted first

# The sizes of chunks.
_CACHED_ENTRIES = 2**18  # matrix entries that fit in the cache of one core
_LARGEST_CHUNK = 4096  # a CPU gains nothing from a chunk of more problems
_VECTORS_OF_A_SOLVE = 32  # the memory that a problem needs besides its matrix, in vectors
_LANES = 4  # problems for each core, so that its vector registers are full
_SPARSE_ENTRIES = 2**22  # in a chunk, as native code keeps the factors of all its problems
_MOST_SPARSE_GROUPS = 16  # groups of `_LANES` problems, for each core
_PYTHON_DERIVATIVE_CHUNKS = 8  # outside JAX a derivative's chunk is this many times as large
_ACCELERATOR_BYTES = 3 * 2**30  # the memory for one chunk on an accelerator
_ACCELERATOR_MATRICES, _ACCELERATOR_VECTORS = 12, 200  # what one problem needs there at once
_ACCELERATOR_GROUPS = 16  # the problems that pivoting leaves are solved in this many groups

# The widths in `Execution`. From a chunk to the common width, and from there to the rare width,
# each is narrower by this factor, within these limits.
_NARROWING = 4
_MOST_COMMON_WIDTH, _MOST_REGROUP_WIDTH = 512, 128
_LEAST_RARE_WIDTH, _MOST_RARE_WIDTH = 8, 32


class Form(Enum):
    """The form in which a problem is solved."""

    AS_GIVEN = "as given"
    STANDARD = "as a standard LCP"
    WORKING_SET = "on a working set of its rows"
    SPARSE = "as a sparse matrix"


class Engine(Enum):
    """What runs the first pass."""

    NATIVE_STAGE = "the native first stage"
    INTERPRETER = "the native interpreter"
    ARRAYS = "array operations"


class Batch(NamedTuple):
    """What the sizes of chunks and the use of the interpreter depend on."""

    platform: Platform
    problems: int
    size: int
    entries: int  # of one problem's matrices, as they are stored
    dtype: Any
    dense: bool = True
    sparse: bool = False
    one_at_a_time: bool = False  # whether its problems cannot share a chunk


class Facts(NamedTuple):
    """What the route of a solve depends on."""

    batch: Batch
    auto: bool = True  # whether the method is `Auto` itself
    first_stage: bool = False  # whether it is `Auto`'s first stage alone
    horizontal: bool = False
    weighted: bool = False
    nonlinear: bool = False
    cost: Cost = _NO_COST  # of one evaluation of F
    tall: bool = False  # see `is_tall`
    mostly_zeros: bool = False
    has_trace: bool = False
    in_two_calls: bool = False  # whether each pass is a call of its own, as JAX's are outside `jit`
    reducible: bool = True

    @property
    def is_one_program(self) -> bool:
        """Whether JAX compiles both passes together, as it does under `jit`."""
        return self.batch.platform.is_jax and not self.in_two_calls


class Route(NamedTuple):
    """A first pass works on every problem, and a second on those that the first leaves undecided.

    After a reduction, the second pass solves the problem as given. Otherwise it is `Auto`'s later
    stages, and the first pass is its first stage.
    """

    form: Form
    engine: Engine
    has_second_pass: bool
    first: Schedule
    second: Schedule
    execution: Execution
    reason: str


def choose(facts: Facts) -> Route:
    batch, (form, why_form) = facts.batch, _form(facts)
    execution = _execution(batch)
    if form is not Form.AS_GIVEN:
        # A tall problem as a whole would take long to compile and to run, so under `jit` it has no
        # second pass.
        again = facts.auto and not (form is Form.WORKING_SET and facts.is_one_program)
        chunks = Schedule(Dense, False, _chunk_size(batch))
        return Route(form, Engine.ARRAYS, again, chunks, chunks, execution, why_form)

    first, second = _schedule(batch), _schedule(batch, is_rare=True)
    if facts.has_trace:  # the interpreter would copy the whole trace at each step
        first, second = first._replace(interpret=False), second._replace(interpret=False)
    if _is_heavy(facts):
        first = first._replace(interpret=False)
    if not (facts.auto or facts.first_stage) and batch.size <= EMPTY_LANES_UP_TO:
        # Always use lanes, so that an iteration count does not depend on the size of the batch.
        first = first._replace(alone_up_to=0)
    engine, reason = _engine(facts, first)
    gains = engine is Engine.NATIVE_STAGE or second.interpret or facts.in_two_calls
    splits = facts.auto and not facts.weighted and gains
    return Route(form, engine, splits, first, second, execution, reason)


def _form(facts: Facts) -> tuple[Form, str]:
    if facts.reducible and facts.horizontal:
        return Form.STANDARD, "every method takes that form"
    if not (facts.reducible and facts.auto):
        return Form.AS_GIVEN, ""
    if facts.tall and (facts.batch.size >= TRACED_TALL_FROM or not facts.is_one_program):
        return Form.WORKING_SET, "few of so many inequalities can be active"
    if facts.mostly_zeros:
        return Form.SPARSE, f"at most {SPARSE_SHARE:.0%} of the entries are not zero"
    return Form.AS_GIVEN, ""


def _engine(facts: Facts, first: Schedule) -> tuple[Engine, str]:
    batch = facts.batch
    if not batch.platform.native:
        return Engine.ARRAYS, "there is no native code for this library and device"
    if not (batch.dense or first.interpret):
        return Engine.ARRAYS, "the matrix is not dense"
    if facts.has_trace:
        return Engine.ARRAYS, "native code records no trace"
    pivots = (facts.auto or facts.first_stage) and not (facts.weighted or facts.nonlinear)
    if pivots and batch.dense and batch.size:
        return Engine.NATIVE_STAGE, "pivoting finishes most dense affine problems"
    if first.interpret:
        return Engine.INTERPRETER, "XLA is slow to compile and to run small steps"
    if not batch.platform.is_jax:
        return Engine.ARRAYS, "the native interpreter needs a function that JAX has traced"
    if not batch.platform.interprets:
        return Engine.ARRAYS, "PERPAX_INTERPRETER turns the native interpreter off"
    if _is_heavy(facts):
        return Engine.ARRAYS, "XLA is quicker at the large products in F"
    return Engine.ARRAYS, "XLA and LAPACK are quicker at this size"


def _is_heavy(facts: Facts) -> bool:
    """Whether products dominate F, and the interpreter could not do them in lanes.

    A Jacobian repeats each product for every unknown.
    """
    cost, batch = facts.cost, facts.batch
    is_few = facts.auto and batch.problems < _FILLS_LANES_FROM  # other methods always use lanes
    too_wide = batch.size * cost.largest_product > _WIDEST_IN_LANES
    return batch.size * cost.multiplications >= HEAVY_FROM and (is_few or too_wide)


def derivative_schedules(batch: Batch) -> tuple[Schedule, Schedule]:
    """The schedules for the work that every problem needs, and for the work that only degenerate
    ones need.

    Degenerate problems cluster in a batch, so the second has wide chunks.
    """
    first, second = _schedule(batch), _schedule(batch, is_rare=True)
    if not batch.platform.is_jax:  # wider chunks and native algebra both reduce Python's overhead
        dense = NativeDense if batch.platform.native else first.dense
        first = first._replace(dense=dense, size=_PYTHON_DERIVATIVE_CHUNKS * first.size)
    repays = batch.size <= DERIVATIVE_LANES_UP_TO or batch.problems == 1
    first = first._replace(interpret=first.interpret and repays)
    return first, second._replace(size=1 if batch.one_at_a_time else _execution(batch).common_width)


def _schedule(batch: Batch, is_rare: bool = False) -> Schedule:
    """How to go through a batch or, if `is_rare`, through the few problems that need more work."""
    platform = batch.platform
    narrow = is_rare and not (platform.accelerator or batch.one_at_a_time)
    size = _execution(batch).rare_width if narrow else _chunk_size(batch)
    # XLA would take long to compile such a model, and would not run it faster.
    if batch.sparse and batch.one_at_a_time:
        interpret = platform.interprets and 0 < batch.size <= INTERPRETS_SPARSE_UP_TO
        return Schedule(platform.dense, interpret, size, alone_up_to=batch.problems)
    if not (platform.interprets and batch.dense and batch.size):
        return Schedule(platform.dense, False, size)
    in_lanes = not is_rare and lanes_for(batch.problems, batch.size, batch.dtype) > 1
    interpret = in_lanes or batch.size <= INTERPRETS_ALONE_UP_TO
    return Schedule(platform.dense, interpret, size, 1 if batch.size <= EMPTY_LANES_UP_TO else 2)


def _chunk_size(batch: Batch) -> int:
    """On a CPU a chunk should stay in the cache. On an accelerator only memory limits it."""
    platform, full_lanes = batch.platform, _LANES * batch.platform.cores
    if batch.one_at_a_time:
        return 1
    if batch.sparse:
        fitting = _SPARSE_ENTRIES // (batch.entries + _VECTORS_OF_A_SOLVE * batch.size + 1)
        return min(fitting // full_lanes, _MOST_SPARSE_GROUPS) * full_lanes or 1
    entries = max(batch.entries, 1)
    if platform.accelerator:
        numbers = _ACCELERATOR_MATRICES * entries + _ACCELERATOR_VECTORS * (batch.size + 1)
        return max(1, _ACCELERATOR_BYTES // (8 * numbers))
    least = full_lanes if entries <= LANES_UP_TO**2 else 1
    return min(_LARGEST_CHUNK, max(least, _CACHED_ENTRIES * platform.cores // entries))


def _execution(batch: Batch) -> Execution:
    chunk, platform = _chunk_size(batch), batch.platform
    if platform.accelerator:
        # A narrow group leaves most of the device unused. But a wide one waits for its hardest
        # problem, which may take a thousand steps. Each stage takes seconds to compile there, so
        # pivoting is compiled only once.
        chunk = min(chunk, batch.problems)
        rare = -(-chunk // _ACCELERATOR_GROUPS) if batch.dense else chunk
        return Execution(chunk, chunk, rare, second_pass_width=rare, all_covers_first=True)
    common = max(min(chunk // _NARROWING, _MOST_COMMON_WIDTH), _LANES * platform.cores)
    rare = max(min(common // _NARROWING, _MOST_RARE_WIDTH), _LEAST_RARE_WIDTH)
    regroup = min(common, _MOST_REGROUP_WIDTH)
    return Execution(common, regroup, rare, native=platform.native and batch.dense)


# The facts.


def batch_of(platform: Platform, M: Matrix, size: int, count: int) -> Batch:
    """For `count` problems with this kind of matrix, which has `size` rows with its constraints."""
    dtype = jax.tree.leaves(M)[0].dtype
    if isinstance(M, Sparse):
        alone = not platform.native or _has_many_patterns(M)
        return Batch(platform, count, size, M.rows.shape[-1], dtype, False, True, alone)
    if isinstance(M, Blocks):
        return Batch(platform, count, size, size * M.M.values.shape[-1], dtype, dense=False)
    dense = isinstance(M, Dense)
    return Batch(
        platform, count, size, size * (size if dense else _VECTORS_OF_A_SOLVE), dtype, dense
    )


def facts_of(platform: Platform, request: Request, depth: int) -> Facts:
    data, method = request.data, request.method
    batch = batch_of(platform, data.M, data.size, math.prod(batch_shape(request, depth)))
    # The Jacobian of a sparse model may have another pattern in each problem.
    differ = batch.sparse and (data.field is not None or _has_many_patterns(data.A))
    if differ or method._takes_one_problem():
        batch = batch._replace(one_at_a_time=True)
    facts = Facts(
        batch,
        auto=type(method) is Auto,
        first_stage=type(method) is FirstStage,
        horizontal=isinstance(data, Horizontal),
        weighted=data.w is not None,
        nonlinear=data.field is not None,
        cost=_NO_COST if data.field is None else data.field.cost,
        tall=is_tall(data),
        mostly_zeros=platform.dense is NumpyDense and _is_mostly_zeros(data),
        has_trace=request.trace_length is not None,
        in_two_calls=request.first_pass_only or request.begun is not None,
        reducible=request.reducible,
    )
    if _form(facts)[0] is Form.WORKING_SET:  # the whole matrix is never formed
        return facts._replace(batch=batch._replace(entries=data.size * data.q.shape[-1]))
    return facts


def is_tall(data: Data) -> bool:
    """Whether it is dense and affine, with more than twice the inequalities of a working set."""
    affine = isinstance(data.M, Dense) and data.field is None and data.w is None
    return (
        affine and data.size >= TALL_FROM and data.inequalities > 2 * working_rows(data.q.shape[-1])
    )


def _has_many_patterns(A: Sparse | None) -> bool:
    return A is not None and any(math.prod(a.shape[:-1]) > 1 for a in (A.rows, A.columns))


def _shared_matrices(data: Data) -> list[Array]:
    """M and A, if they are dense, NumPy's, and the same for the whole batch."""
    if type(data) is not Data or not isinstance(data.M, Dense) or data.field is not None:
        return []
    matrices = [a for a in (data.M.values, data.A) if a is not None]
    shared = all(type(a) is np.ndarray and math.prod(a.shape[:-2]) == 1 for a in matrices)
    return [a.reshape(a.shape[-2:]) for a in matrices] if shared else []


def _is_mostly_zeros(data: Data) -> bool:
    if data.size < SPARSE_FROM or not (matrices := _shared_matrices(data)):
        return False
    # A sample of the rows rules out most dense matrices, without a pass over all of them.
    return all(
        sum(np.count_nonzero(A[::step]) for A in matrices) * step <= SPARSE_SHARE * data.size**2
        for step in (_SAMPLED_ROW, 1)
    )


# Choices before the batch is known, and after the first pass.


def retries_as_sparse(data: Data) -> bool:
    """Whether a tall problem that its working set leaves is too large to be solved dense."""
    too_large = data.size > max(PIVOTS_UP_TO, 4 * data.q.shape[-1])
    return too_large and bool(_shared_matrices(data))


def runs_in_two_calls(request: Request) -> bool:
    """Whether JAX should compile the second pass only once a problem needs it.

    That requires concrete statuses. They are concrete under a plain `grad`, but not under `jit` or
    `vmap`.
    """
    if type(request.method) is not Auto or request.data.w is not None:
        return False
    leaves = jax.tree.leaves(request)
    values = jax.lax.stop_gradient([leaves[0], *filter(is_traced, leaves)])
    return not is_traced(values) and all(getattr(a, "is_fully_addressable", True) for a in values)


def after_failed_trace(platform: Platform, request: Request) -> Platform | None:
    """The platform on which to try again after tracing has raised an error, if there is one.

    A user's method may apply `vmap` or `jvp` to its Newton solves. Native algebra has no rules for
    those, but plain JAX does.
    """
    may_transform = platform.is_jax and platform.native and not request.method._is_built_in()
    return Platform.of_jax(cpu=True, plain=True) if may_transform else None


def has_custom_rules(data: Data) -> bool:
    """Whether F has custom derivative rules, and so must be traced at each call.

    A cached program would keep the first rules that it saw.
    """
    return data.field is not None and getattr(data.field.function, "has_rules", False)


class TorchRoute(Enum):
    NUMPY = "on NumPy's views of tensors that are on a CPU, where native code can take them"
    TENSORS = "on tensors, as a method of one's own expects"
    IN_PLACE = "inside `torch.func.grad` or `jvp`, whose tensors the caller's code may close over"


def _is_inside_torch_func(a: Array) -> bool:
    """Inside `torch.func.grad` or `jvp`, the result of any operation on a tensor is wrapped."""
    return is_traced(a.clone())


def torch_route(request: Request) -> TorchRoute:
    built_in = request.method._is_built_in() and not request.method._functions()
    calls_user = request.data.field is not None or not built_in
    if calls_user and _is_inside_torch_func(request.data.q) and not is_vmapped(request):
        return TorchRoute.IN_PLACE
    return TorchRoute.NUMPY if built_in else TorchRoute.TENSORS


def runs_on_host(has_jacobian: bool, F: Callable[[Array], Any], x0: Array) -> bool:
    """Whether a model with no JAX arrays is solved in the library of its arrays, and not in JAX.

    It needs JAX if it has no Jacobian, or if F closes over a JAX tracer.
    """
    if not (has_jacobian and isinstance(x0, np.ndarray) and x0.ndim and x0.size):
        return has_jacobian
    with np.errstate(all="ignore"):
        return not is_traced(F(x0.reshape(-1, x0.shape[-1])[0]))


def as_auto(method: Method) -> Method:
    """`Auto()` in place of a subclass that changes nothing, so that it takes the same routes."""
    if type(method) is Auto or not isinstance(method, Auto) or vars(method):
        return method
    parts = ("solve", "default_max_iter", "default_tol", "requirements", "handles", "trace_length")
    same = all(getattr(type(method), name) == getattr(Auto, name) for name in (*parts, "recorded"))
    return Auto() if same else method


def report(facts: Facts, route: Route) -> None:
    """Say which route a batch takes, and why."""
    batch, form = facts.batch, route.form.value
    how = f"{form}, by {route.engine.value}" if route.form is Form.AS_GIVEN else form
    log.info("Solving %d of size %d %s, because %s", batch.problems, batch.size, how, route.reason)
