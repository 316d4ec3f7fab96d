// The way in from JAX: handlers for XLA's foreign function interface. Each checks its arguments.
#include "analysis.h"
#include "interface.h"
#include "program.h"
#include "xla/ffi/api/ffi.h"

namespace perpax {
namespace {

namespace ffi = xla::ffi;
using Any = ffi::AnyBuffer;
using Flags = ffi::Buffer<ffi::PRED>;
using Integers = ffi::Buffer<ffi::S32>;

View ViewOf(const Any& buffer) {
  View view;
  const auto dims = buffer.dimensions();
  const auto type = buffer.element_type();
  view.type = type == ffi::F64   ? 'd'
              : type == ffi::F32 ? 'f'
              : type == ffi::S32 ? 'i'
              : type == ffi::S64 ? 'l'
                                 : '?';
  view.data = buffer.untyped_data(), view.rank = dims.size(), view.dims = dims.begin();
  return view;
}

ffi::Error Refusal(const char* fault) {
  return ffi::Error::InvalidArgument(std::string("perpax: ") + fault);
}

template <class Body>
ffi::Error Guarded(const Body& body) {
  try {
    body();
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "perpax: out of memory");
  }
  return ffi::Error::Success();
}

template <class Work>
ffi::Error Run(ffi::ThreadPool& pool, int64_t count, int64_t cycles, const Work& work,
               void (*routine)(const Work&, int64_t, int64_t)) {
  return Guarded([&] {
    Parallel(pool.num_threads(), count, cycles,
             [&](int64_t begin, int64_t end) { routine(work, begin, end); });
  });
}

// Bit i of `given` says whether input i is among the arguments.
ffi::Error FirstStage(ffi::ThreadPool pool, int64_t given, int64_t inequalities,
                      int64_t multipliers, bool variational, int64_t task,
                      ffi::RemainingArgs arguments, ffi::RemainingRets results) {
  if (given >> Stage::kInputs || __builtin_popcountll(given) != arguments.size() ||
      results.size() != Stage::kOutputs)
    return Refusal("a wrong number of arrays");
  Stage stage;
  for (int i = 0, next = 0; i < Stage::kInputs; ++i)
    if (given >> i & 1) stage.in[i] = ViewOf(*arguments.get<Any>(next++));
  for (int o = 0; o < Stage::kOutputs; ++o) stage.out[o] = ViewOf(**results.get<Any>(o));
  stage.inequalities = inequalities, stage.multipliers = multipliers;
  stage.variational = variational, stage.task = task, stage.cores = pool.num_threads();
  if (const char* fault = stage.Fault()) return Refusal(fault);
  return Run(pool, stage.batch(), stage.cycles(), stage, For(stage.in[Stage::M].type).stage);
}

// The vectors (batch, n) of an operation set the type and the shapes of all its other arrays.
struct Operation {
  Operation(Flags flags, const Any& array)
      : vectors(ViewOf(array)), live(flags.typed_data(), flags.element_count()) {
    work = {&live, vectors.last()};
    work.vectors = vectors.data;
    Require((vectors.type == 'd' || vectors.type == 'f') && vectors.rank == 2 &&
            vectors.dims[0] == int64_t(flags.element_count()));
  }

  void Require(bool holds) { sound &= holds; }

  void* Like(const Any& array) {
    const View view = ViewOf(array);
    Require(view.type == vectors.type && view.count() == vectors.count());
    return view.data;
  }

  // The output, with zeros for the problems that are skipped.
  void TakeResult(const Any& array) {
    work.result = Like(array);
    if (sound && !live.all() && array.size_bytes()) std::memset(work.result, 0, array.size_bytes());
  }

  void TakeMatrices(const Any& array, Integers index) {
    const View M = ViewOf(array);
    work.matrices = M.data, work.index = index.typed_data(),
    work.shared = index.element_count() == 1;
    Require(M.type == vectors.type && M.rank == 3 && M.last() == work.n && M.last(2) == work.n);
    Require(work.shared || int64_t(index.element_count()) == vectors.last(2));
    for (size_t b = 0; b < index.element_count(); ++b)
      Require(work.index[b] >= 0 && work.index[b] < M.last(3));
  }

  void TakeFactors(const Any& array, Integers orders) {
    const View factors = ViewOf(array);
    const int64_t n = work.n, lanes = work.lanes = factors.last(), groups = factors.last(3);
    work.factors = factors.data, work.orders = orders.typed_data();
    Require(factors.type == vectors.type &&
            (lanes == 1 || lanes * (factors.type == 'd' ? 8 : 4) == kVectorBytes));
    Require(factors.last(2) == n * (n + 1) && groups * lanes >= vectors.last(2));
    Require(int64_t(orders.element_count()) == groups * lanes * (2 * n + 2));
  }

  // LAPACK has its own threads, so its problems count as free and stay on this one.
  ffi::Error Finish(ffi::ThreadPool& pool, int64_t cycles,
                    decltype(Routines::factor) Routines::* routine) {
    if (!sound) return Refusal("the arrays of an operation differ in type or shape");
    const int64_t count = work.n ? live.groups(std::max<int64_t>(work.lanes, 1)) : 0;
    return Run(pool, count, work.lanes == 1 ? 0 : cycles, work, For(vectors.type).*routine);
  }

  const View vectors;
  const Live live;
  Algebra work;
  bool sound = true;
};

// Mx + offset, where an empty offset is zero.
ffi::Error Multiply(ffi::ThreadPool pool, Any M, Integers index, Flags live, Any x, Any offset,
                    bool transposed, bool absolute, ffi::Result<Any> out) {
  Operation operation(live, x);
  Algebra& work = operation.work;
  operation.TakeMatrices(M, index), operation.TakeResult(*out);
  if (offset.element_count()) work.offsets = operation.Like(offset);
  work.transposed = transposed, work.absolute = absolute;
  return operation.Finish(pool, work.n * work.n / 2 + 30, &Routines::multiply);
}

ffi::Error Factor(ffi::ThreadPool pool, Any M, Integers index, Flags live, Any d, Flags keep,
                  ffi::Result<Any> factors, ffi::Result<Integers> orders) {
  Operation operation(live, d);
  const int64_t n = operation.work.n;
  operation.TakeMatrices(M, index), operation.TakeFactors(*factors, *orders);
  operation.Require(keep.element_count() == d.element_count());
  operation.work.keep = keep.typed_data();
  return operation.Finish(pool, n * n * (n / 8 + 12) + 200, &Routines::factor);
}

// `live` must be what the factors were made with.
ffi::Error Substitute(ffi::ThreadPool pool, Any factors, Integers orders, Flags live, Any rhs,
                      ffi::Result<Any> out) {
  Operation operation(live, rhs);
  const int64_t n = operation.work.n;
  operation.TakeFactors(factors, orders), operation.TakeResult(*out);
  return operation.Finish(pool, 4 * n * n + 100, &Routines::substitute);
}

// With `chooses`, the last argument says which problems to run, as a mask or as their statuses. The
// others keep the results that they have.
ffi::Error Interpret(ffi::ThreadPool pool, ffi::Span<const int32_t> header,
                     ffi::Span<const int32_t> code, ffi::Span<const int32_t> table,
                     ffi::Span<const int64_t> constants, int64_t depth, bool wide, bool chooses,
                     int64_t alone_up_to, ffi::RemainingArgs arguments,
                     ffi::RemainingRets results) {
  if (header.size() * sizeof(int32_t) != sizeof(Program::Header) || results.empty())
    return Refusal("the program is from another version");
  std::vector<int32_t> chosen;
  if (chooses) {
    const View left = ViewOf(*arguments.get<Any>(arguments.size() - 1));
    for (int64_t b = 0, count = left.count(); b < count; ++b)
      if (left.type == 'i' ? left.as<int32_t>()[b] >= kStalled : left.as<bool>()[b])
        chosen.push_back(b);
    if (chosen.empty()) return ffi::Error::Success();
  }
  ProgramBatch batch{{reinterpret_cast<const Program::Header*>(header.begin()),
                      reinterpret_cast<const Instruction*>(code.begin()), table.begin(),
                      constants.begin(), int64_t(constants.size())}};
  for (size_t i = 0; i + chooses < arguments.size(); ++i)
    batch.in.push_back(ViewOf(*arguments.get<Any>(i)));
  for (size_t i = 0; i < results.size(); ++i) batch.out.push_back(ViewOf(**results.get<Any>(i)));
  batch.depth = depth, batch.count = batch.out[0].count(batch.out[0].rank - depth);
  if (chooses) batch.chosen = chosen.data(), batch.count = chosen.size();
  constexpr int64_t kTurnCycles = 1 << 20;  // always worth a thread
  batch.alone = batch.count <= alone_up_to;
  const int64_t lanes = batch.alone ? 1 : kVectorBytes / (wide ? 8 : 4),
                groups = (batch.count + lanes - 1) / lanes;
  return Run(pool, std::min<int64_t>(groups, std::max<int64_t>(pool.num_threads(), 1)), kTurnCycles,
             batch, For(wide ? 'd' : 'f').program);
}

ffi::Error Sparse(ffi::ThreadPool pool, int64_t task, bool transposed, bool absolute,
                  ffi::RemainingArgs arguments, ffi::Result<Any> out) {
  SparseBatch batch{{}, ViewOf(*out), task, pool.num_threads(), transposed, absolute};
  for (size_t i = 0; i < std::min<size_t>(arguments.size(), SparseBatch::kInputs); ++i)
    batch.in[i] = ViewOf(*arguments.get<Any>(i));
  if (const char* fault = batch.Fault()) return Refusal(fault);
  return Guarded([&] { For(batch.out.type).sparse(batch); });
}

auto OnPool() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>(); }
auto OnMatrices() { return OnPool().Arg<Any>().Arg<Integers>().Arg<Flags>().Arg<Any>(); }

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(perpax_stage, FirstStage,
                              OnPool()
                                  .Attr<int64_t>("given")
                                  .Attr<int64_t>("inequalities")
                                  .Attr<int64_t>("multipliers")
                                  .Attr<bool>("variational")
                                  .Attr<int64_t>("task")
                                  .RemainingArgs()
                                  .RemainingRets());
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    perpax_multiply, Multiply,
    OnMatrices().Arg<Any>().Attr<bool>("transposed").Attr<bool>("absolute").Ret<Any>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(perpax_factor, Factor,
                              OnMatrices().Arg<Flags>().Ret<Any>().Ret<Integers>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(perpax_substitute, Substitute, OnMatrices().Ret<Any>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(perpax_program, Interpret,
                              OnPool()
                                  .Attr<ffi::Span<const int32_t>>("header")
                                  .Attr<ffi::Span<const int32_t>>("code")
                                  .Attr<ffi::Span<const int32_t>>("table")
                                  .Attr<ffi::Span<const int64_t>>("constants")
                                  .Attr<int64_t>("depth")
                                  .Attr<bool>("wide")
                                  .Attr<bool>("chooses")
                                  .Attr<int64_t>("alone_up_to")
                                  .RemainingArgs()
                                  .RemainingRets());
XLA_FFI_DEFINE_HANDLER_SYMBOL(perpax_sparse, Sparse,
                              OnPool()
                                  .Attr<int64_t>("task")
                                  .Attr<bool>("transposed")
                                  .Attr<bool>("absolute")
                                  .RemainingArgs()
                                  .Ret<Any>());

}  // namespace perpax
