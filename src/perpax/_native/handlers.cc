// perpax's CPU kernel: batched multiply, factor and solve, as XLA FFI handlers (see kernel.py).
#include <cstring>
#include <memory>
#include <numeric>
#include <vector>

#include "lanes.h"
#include "lapack.h"
#include "threads.h"
#include "xla/ffi/api/ffi.h"

namespace perpax {
namespace {

namespace ffi = xla::ffi;
using Any = ffi::AnyBuffer;
using Flags = ffi::Buffer<ffi::PRED>;
using Integers = ffi::Buffer<ffi::S32>;

// `Vectorised` compiles its argument once for each instruction set and chooses at run time.
#if defined(__x86_64__) && !defined(PERPAX_BASELINE)
bool HasAvx2() { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }

template <class F>
__attribute__((target("avx2,fma"), flatten)) void WithAvx2(const F& f) {
  f();
}

template <class F>
void Vectorised(const F& f) {
  HasAvx2() ? WithAvx2(f) : f();
}
#else
bool HasAvx2() { return false; }

template <class F>
void Vectorised(const F& f) {
  f();
}
#endif

// Runs body(begin, end) over [0, count), where an item takes about `cycles`.
template <class F>
void Parallel(ffi::ThreadPool& pool, int64_t count, int64_t cycles, const F& body) {
  constexpr int64_t kRangeCycles = 8000;
  const auto run = [&](int64_t begin, int64_t end) { Vectorised([&] { body(begin, end); }); };
  const int64_t worthwhile = std::min(count, count * cycles / (2 * kRangeCycles));
  const int64_t threads = worthwhile > 1 ? std::min(pool.num_threads(), worthwhile) : 1;
  if (threads <= 1) return run(0, count);
  const int64_t step = std::max({int64_t{1}, kRangeCycles / cycles, count / (8 * threads)});
  Job::Run(pool, threads, count, step, run);
}

// Uninitialised memory that starts on a cache line.
template <class T>
class Scratch {
 public:
  explicit Scratch(size_t size) : memory_(new T[size + 64 / sizeof(T)]) {}
  T* get() const {
    return memory_.get() + (-reinterpret_cast<uintptr_t>(memory_.get()) % 64) / sizeof(T);
  }

 private:
  std::unique_ptr<T[]> memory_;
};

// The unfinished problems, packed into groups that fill the lanes.
class Live {
 public:
  explicit Live(Flags live) : batch_(live.element_count()), rows_(new int32_t[batch_]) {
    const bool* flags = live.typed_data();
    int64_t size = 0;
    for (int64_t b = 0; b < batch_; ++b) {
      rows_[size] = b;
      size += flags[b];
    }
    size_ = size;
  }
  bool all() const { return size_ == batch_; }
  int64_t groups(int width) const { return (size_ + width - 1) / width; }
  // Spare lanes repeat the last problem.
  int64_t operator[](int64_t i) const { return rows_[std::min(i, size_ - 1)]; }

 private:
  int64_t batch_, size_;
  std::unique_ptr<int32_t[]> rows_;
};

template <class T>
struct Matrices {
  Matrices(Any M, Integers index)
      : values(M.typed_data<T>()),
        index(index.typed_data()),
        n(M.dimensions().back()),
        shared(index.element_count() == 1) {}
  const T* operator[](int64_t b) const { return values + index[shared ? 0 : b] * n * n; }

  const T* values;
  const int32_t* index;
  int64_t n;
  bool shared;
};

template <class Engine, class T, class Rows>
void FactorGroup(Matrices<T> M, const T* d, const bool* keep, const Rows& live, int64_t group,
                 Order order, T* factors) {
  Block<T> blocks[Engine::kWidth];
  for (int l = 0; l < Engine::kWidth; ++l) {
    const int64_t b = live[group * Engine::kWidth + l];
    blocks[l] = {M[b], d + b * M.n, keep + b * M.n};
  }
  Engine::Factor(blocks, order, factors);
}

template <class Engine, class T, class Rows>
void SubstituteGroup(const T* factors, Order order, const Rows& live, int64_t group, const T* rhs,
                     T* x, T* work) {
  const T* from[Engine::kWidth];
  T* to[Engine::kWidth];
  for (int l = 0; l < Engine::kWidth; ++l) {
    const int64_t start = live[group * Engine::kWidth + l] * order.n;
    from[l] = rhs + start, to[l] = x + start;
    std::fill_n(to[l], order.n, T{0});
  }
  Engine::Substitute(factors, order, from, to, work);
}

// Calls f(a number of the right type, the engine for `lanes`).
template <class F>
ffi::Error Dispatch(Any like, int64_t lanes, const F& f) {
  auto with = [&](auto zero) {
    using T = decltype(zero);
    lanes == 1 ? f(zero, Lapack<T>{}) : f(zero, Lanes<T>{});
    return ffi::Error::Success();
  };
  try {
    if (like.element_type() == ffi::F64) return with(0.0);
    if (like.element_type() == ffi::F32) return with(0.0f);
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "perpax: out of memory");
  }
  return ffi::Error::InvalidArgument("perpax: the kernel takes float32 or float64");
}

// LAPACK has its own threads, so its problems count as free and stay on this one.
int64_t FactorCycles(int64_t n, int64_t lanes) {
  return lanes == 1 ? 0 : n * n * (n / 8 + 12) + 200;
}

// The output, with zeros for the problems that are skipped.
template <class T>
T* Result(ffi::Result<Any> out, const Live& live) {
  if (!live.all() && out->size_bytes()) std::memset(out->untyped_data(), 0, out->size_bytes());
  return out->typed_data<T>();
}

int32_t CountKept(const bool* keep, int64_t n) {
  int32_t count = 0;
  int64_t i = 0;
  for (uint64_t eight; i + 8 <= n; i += 8) {
    std::memcpy(&eight, keep + i, 8);
    count += eight * 0x0101010101010101 >> 56;  // the top byte collects the sum of all eight
  }
  for (; i < n; ++i) count += keep[i];
  return count;
}

// Mx + offset, where an empty offset is zero.
ffi::Error Multiply(ffi::ThreadPool pool, Any values, Integers index, Flags flags, Any vectors,
                    Any offset, bool transposed, bool absolute, ffi::Result<Any> out) {
  return Dispatch(values, 0, [&](auto zero, auto) {
    using T = decltype(zero);
    using L = Lanes<T>;
    const Matrices<T> M(values, index);
    const Live live(flags);
    const T* x = vectors.typed_data<T>();
    const T* q = offset.element_count() ? offset.typed_data<T>() : nullptr;
    T* y = Result<T>(out, live);
    const int64_t n = M.n;
    Parallel(pool, live.groups(1), n * n / 2 + 30, [&](int64_t begin, int64_t end) {
      for (int64_t i = begin; i < end; ++i) {
        const int64_t b = live[i], at = b * n;
        const T* add = q ? q + at : nullptr;
        if (transposed && absolute)
          L::template MultiplyTransposed<true>(M[b], x + at, add, y + at, n);
        else if (transposed)
          L::template MultiplyTransposed<false>(M[b], x + at, add, y + at, n);
        else if (absolute)
          L::template Multiply<true>(M[b], x + at, add, y + at, n);
        else
          L::template Multiply<false>(M[b], x + at, add, y + at, n);
      }
    });
  });
}

ffi::Error Factor(ffi::ThreadPool pool, Any values, Integers index, Flags flags, Any d, Flags keep,
                  ffi::Result<Any> factors, ffi::Result<Integers> orders) {
  return Dispatch(values, factors->dimensions().back(), [&](auto zero, auto engine) {
    using T = decltype(zero);
    constexpr int W = decltype(engine)::kWidth;
    const Matrices<T> M(values, index);
    const Live live(flags);
    const Order order{orders->typed_data(), int(M.n)};
    Parallel(pool, live.groups(W), FactorCycles(M.n, W), [&](int64_t begin, int64_t end) {
      for (int64_t g = begin; g < end; ++g) {
        FactorGroup<decltype(engine)>(M, d.typed_data<T>(), keep.typed_data(), live, g,
                                      order[g * W],
                                      factors->typed_data<T>() + g * M.n * (M.n + 1) * W);
      }
    });
  });
}

// `flags` must be those that the factors were made with.
ffi::Error Substitute(ffi::ThreadPool pool, Any factors, Integers orders, Flags flags, Any rhs,
                      ffi::Result<Any> out) {
  return Dispatch(rhs, factors.dimensions().back(), [&](auto zero, auto engine) {
    using T = decltype(zero);
    constexpr int W = decltype(engine)::kWidth;
    const int64_t n = rhs.dimensions().back();
    const Live live(flags);
    const Order order{orders.typed_data(), int(n)};
    T* x = Result<T>(out, live);
    Parallel(pool, live.groups(W), W == 1 ? 0 : 4 * n * n + 100, [&](int64_t begin, int64_t end) {
      const Scratch<T> work(n * W);
      for (int64_t g = begin; g < end; ++g) {
        SubstituteGroup<decltype(engine)>(factors.typed_data<T>() + g * n * (n + 1) * W,
                                          order[g * W], live, g, rhs.typed_data<T>(), x,
                                          work.get());
      }
    });
  });
}

// The problems `first` to `last` of `live`, by the size of their kept block. Lanes that share a
// size waste no work on padding.
std::vector<int32_t> BySize(const Live& live, int64_t first, int64_t last, const bool* keep,
                            int64_t n) {
  std::vector<int32_t> sizes(last - first), start(n + 2), sorted(last - first);
  for (int64_t i = first; i < last; ++i) {
    const int32_t size = sizes[i - first] = CountKept(keep + live[i] * n, n);
    ++start[size + 1];
  }
  std::partial_sum(start.begin(), start.end(), start.begin());
  for (int64_t i = first; i < last; ++i) sorted[start[sizes[i - first]]++] = live[i];
  return sorted;
}

// Factor, Substitute and, unless `offset` is empty, Multiply in one pass, all within the cache.
ffi::Error Solve(ffi::ThreadPool pool, Any values, Integers index, Flags flags, Any d, Flags keep,
                 Any rhs, Any offset, int64_t lanes, ffi::Result<Any> out, ffi::Result<Any> image) {
  return Dispatch(values, lanes, [&](auto zero, auto engine) {
    using T = decltype(zero);
    using Engine = decltype(engine);
    constexpr int W = Engine::kWidth;
    const Matrices<T> M(values, index);
    const int64_t n = M.n;
    const Live live(flags);
    T *x = Result<T>(out, live), *y = Result<T>(image, live);
    const T* q = offset.element_count() ? offset.typed_data<T>() : nullptr;
    Parallel(pool, live.groups(W), FactorCycles(n, W), [&](int64_t begin, int64_t end) {
      const Scratch<T> factors(n * (n + 1) * W), work(n * W);
      const Scratch<int32_t> integers(W * (2 * n + 2));
      const Order order{integers.get(), int(n)};
      const auto rows = BySize(live, begin * W, end * W, keep.typed_data(), n);
      for (int64_t g = 0; g < end - begin; ++g) {
        FactorGroup<Engine>(M, d.typed_data<T>(), keep.typed_data(), rows, g, order, factors.get());
        SubstituteGroup<Engine>(factors.get(), order, rows, g, rhs.typed_data<T>(), x, work.get());
        for (int l = 0; q && l < W; ++l) {
          const int64_t b = rows[g * W + l];
          Lanes<T>::template Multiply<false>(M[b], x + b * n, q + b * n, y + b * n, n);
        }
      }
    });
  });
}

auto OnMatrices() {
  return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Any>().Arg<Integers>().Arg<Flags>().Arg<Any>();
}

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    perpax_multiply, Multiply,
    OnMatrices().Arg<Any>().Attr<bool>("transposed").Attr<bool>("absolute").Ret<Any>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(perpax_factor, Factor,
                              OnMatrices().Arg<Flags>().Ret<Any>().Ret<Integers>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(perpax_substitute, Substitute, OnMatrices().Ret<Any>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    perpax_solve, Solve,
    OnMatrices().Arg<Flags>().Arg<Any>().Arg<Any>().Attr<int64_t>("lanes").Ret<Any>().Ret<Any>());

extern "C" int perpax_uses_avx2() { return HasAvx2(); }

extern "C" void perpax_use_lapack(void* sgetrf, void* sgetrs, void* spotrf, void* spotrs,
                                  void* dgetrf, void* dgetrs, void* dpotrf, void* dpotrs) {
  Lapack<float>::Use(sgetrf, sgetrs, spotrf, spotrs);
  Lapack<double>::Use(dgetrf, dgetrs, dpotrf, dpotrs);
}

}  // namespace perpax
