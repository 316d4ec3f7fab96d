// The handlers of XLA's foreign function interface, through which JAX calls native code. Each turns
// XLA's buffers into `View`s, checks them, and runs a routine or the interpreter.
#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <new>
#include <string>
#include <vector>

#include "../interpreter/program.h"
#include "../runtime/interface.h"
#include "../runtime/threads.h"
#include "call.h"
#include "xla/ffi/api/ffi.h"

namespace perpax {
namespace {

namespace ffi = xla::ffi;
using Any = ffi::AnyBuffer;

View ViewOf(const Any& buffer) {
  View view;
  const auto dims = buffer.dimensions();
  const auto type = buffer.element_type();
  view.type = type == ffi::F64   ? 'd'
              : type == ffi::F32 ? 'f'
              : type == ffi::S32 ? 'i'
              : type == ffi::S64 ? 'l'
                                 : '?';
  view.data = buffer.untyped_data();
  view.rank = dims.size();
  view.dims = dims.begin();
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

// Bit i of `given` says whether input i is among the arguments.
ffi::Error RunCall(ffi::ThreadPool pool, int64_t routine, ffi::Span<const int64_t> settings,
                   int64_t given, ffi::RemainingArgs arguments, ffi::RemainingRets results) {
  if (given >> Call::kInputs || size_t(__builtin_popcountll(given)) != arguments.size() ||
      results.size() > Call::kOutputs || settings.size() > Call::kSettings)
    return Refusal("a wrong number of arrays");
  Call call;
  call.routine = routine;
  call.cores = pool.num_threads();
  std::copy(settings.begin(), settings.end(), call.settings);
  for (size_t i = 0, next = 0; i < Call::kInputs; ++i)
    if (given >> i & 1) call.in[i] = ViewOf(*arguments.get<Any>(next++));
  for (size_t o = 0; o < results.size(); ++o) call.out[o] = ViewOf(**results.get<Any>(o));
  const char* fault = nullptr;
  const ffi::Error error = Guarded([&] { fault = call.Run([] { return false; }); });
  return fault ? Refusal(fault) : error;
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
      if (left.type == 'i' ? IsLeft(left.as<int32_t>()[b]) : left.as<bool>()[b])
        chosen.push_back(b);
    if (chosen.empty()) return ffi::Error::Success();
  }
  ProgramBatch batch{{reinterpret_cast<const Program::Header*>(header.begin()),
                      reinterpret_cast<const Instruction*>(code.begin()), table.begin(),
                      constants.begin(), int64_t(constants.size())}};
  batch.in.reserve(arguments.size());
  batch.out.reserve(results.size());
  for (size_t i = 0; i + chooses < arguments.size(); ++i)
    batch.in.push_back(ViewOf(*arguments.get<Any>(i)));
  for (size_t i = 0; i < results.size(); ++i) batch.out.push_back(ViewOf(**results.get<Any>(i)));
  batch.depth = depth;
  batch.count = batch.out[0].count(batch.out[0].rank - depth);
  if (chooses) {
    batch.chosen = chosen.data();
    batch.count = chosen.size();
  }
  constexpr int64_t kTurnCycles = 1 << 20;  // always worth a thread
  const Interpreting& interpreter = InstructionSetInUse()->interpreter.of(wide ? 'd' : 'f');
  const bool alone = batch.count <= alone_up_to;
  const auto run = alone ? interpreter.alone : interpreter.in_lanes;
  const int64_t lanes = alone ? 1 : interpreter.lanes;
  const int64_t groups = (batch.count + lanes - 1) / lanes;
  const int64_t turns = std::min(groups, std::max<int64_t>(pool.num_threads(), 1));
  const ffi::Error error = Guarded([&] {
    Parallel(pool.num_threads(), turns, kTurnCycles, [&](int64_t, int64_t) { run(batch); });
  });
  return batch.fault ? Refusal(batch.fault) : error;
}

auto OnPool() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>(); }

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(perpax_call, RunCall,
                              OnPool()
                                  .Attr<int64_t>("routine")
                                  .Attr<ffi::Span<const int64_t>>("settings")
                                  .Attr<int64_t>("given")
                                  .RemainingArgs()
                                  .RemainingRets());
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

}  // namespace perpax
