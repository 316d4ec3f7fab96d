// Memory that is aligned for vector loads.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <new>
#include <vector>

namespace perpax {

constexpr size_t kCacheLine = 64;

// std::allocator is compiled for the oldest processor, and so does not align wider vectors.
template <class T>
struct OnCacheLine {
  using value_type = T;
  static constexpr std::align_val_t kLine{kCacheLine};
  T* allocate(size_t count) { return static_cast<T*>(::operator new(count * sizeof(T), kLine)); }
  void deallocate(T* memory, size_t) { ::operator delete(memory, kLine); }
  bool operator==(OnCacheLine) const { return true; }
  bool operator!=(OnCacheLine) const { return false; }
};
template <class T>
using Aligned = std::vector<T, OnCacheLine<T>>;

// Uninitialised memory that starts on a cache line. A thread keeps it for its next call, unless it
// is large, because fresh pages cost more than a small solve.
class Scratch {
 public:
  enum Use { kWork, kFrames, kUses };  // a thread may hold one of each at a time

  explicit Scratch(size_t bytes, Use use = kWork) : kept_(Kept(use)) {
    const size_t needed = bytes + kCacheLine;
    if (needed <= kept_.size) return;
    kept_ = {};  // free the old memory before taking the new
    kept_ = {std::unique_ptr<char[]>(new char[needed]), needed};
  }
  ~Scratch() {
    if (kept_.size > kMostKept) kept_ = {};
  }
  char* get() const {
    const uintptr_t to_next_line = -reinterpret_cast<uintptr_t>(kept_.bytes.get()) % kCacheLine;
    return kept_.bytes.get() + to_next_line;
  }

 private:
  static constexpr size_t kMostKept = 32 << 20;
  struct Memory {
    std::unique_ptr<char[]> bytes;
    size_t size = 0;
  };
  static Memory& Kept(Use use) {
    static thread_local Memory memory[kUses];
    return memory[use];
  }
  Memory& kept_;
};

}  // namespace perpax
