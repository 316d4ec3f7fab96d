// Running the problems of a batch through a program, so that no lane waits for another.
//
// There are three frames. Problems are prepared together in the first, and finished together in the
// last. The main loop runs in the middle one, where a problem that ends gives its lane to the next.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <functional>
#include <numeric>

#include "../runtime/interface.h"
#include "../runtime/memory.h"
#include "../runtime/vectors.h"
#include "interpreter.h"
#include "layouts.h"
#include "program.h"

namespace perpax {
namespace {

template <class T, class Layout>
class Scheduler : Vectors<T> {
  PERPAX_USE_VECTORS;
  using Machine = Interpreter<T, Layout>;
  static constexpr int kLanes = Layout::kLanes;

 public:
  explicit Scheduler(const ProgramBatch& batch)
      : batch_(batch),
        header_(*batch.program.header),
        interpreter_(batch),
        memory_(frames() * size_t(header_.frame) * kLanes * sizeof(T), Scratch::kFrames) {
    T* numbers = reinterpret_cast<T*>(memory_.get());
    for (Frame* frame : {&arriving_, &running_, &leaving_}) {
      frame->at = numbers;
      numbers += frames() > 1 ? size_t(header_.frame) * kLanes : 0;
      std::fill_n(frame->problems, kLanes, kNone);
    }
    SetUp(arriving_);
  }

  void Run() {
    if (frames() == 1) return RunInPlace();
    for (const Frame* frame : {&running_, &leaving_})
      std::copy_n(arriving_.at, size_t(header_.fixed) * kLanes, frame->at);
    for (int l = 0; l < kLanes; ++l) Admit(l);
    for (T* f = running_.at; Base::Any(Machine::Truths(f, header_.mask));) {
      interpreter_.Run(Program::kTest, f);
      const Mask ended = Machine::Truths(f, header_.mask) & ~Machine::Truths(f, header_.goes_on);
      if (!Base::Any(ended)) {
        interpreter_.Run(Program::kBody, f);
        continue;
      }
      for (int l = 0; l < kLanes; ++l) {
        if (!ended[l]) continue;
        Retire(l);
        Admit(l);
      }
    }
    if (retired_) Finish(leaving_);
  }

 private:
  static constexpr int64_t kNone = -1;
  struct Frame {
    T* at;
    int64_t problems[kLanes];
  };

  bool has_loop() const { return header_.starts[Program::kTest] < header_.starts[Program::kAfter]; }
  int frames() const { return has_loop() && kLanes > 1 ? 3 : 1; }

  // For a program with no loop, or a frame with one lane.
  void RunInPlace() {
    T* f = arriving_.at;
    while (Prepare()) {
      while (has_loop()) {
        interpreter_.Run(Program::kTest, f);
        if (!Base::Any(Machine::Truths(f, header_.goes_on))) break;
        interpreter_.Run(Program::kBody, f);
      }
      Finish(arriving_);
    }
  }

  void SetUp(Frame& frame) {
    for (int64_t c = 0; c < batch_.program.constant_count; ++c)
      Layout::Set(frame.at, c, (V)(Mask{} + Bits(batch_.program.constants[c])));
    interpreter_.Run(Program::kSetUp, frame.at);
  }

  // A lane without a problem computes on whatever it holds, but keeps no loop going.
  void Mark(Frame& frame) const {
    Mask mask{};
    for (int l = 0; l < kLanes; ++l) mask[l] = -(frame.problems[l] != kNone);
    Layout::Set(frame.at, header_.mask, (V)mask);
  }

  // Claims the next problems of the batch. False if there are none.
  bool Prepare() {
    const int64_t first = batch_.next.fetch_add(kLanes);
    if (first >= batch_.count) return false;
    for (int l = 0; l < kLanes; ++l) {
      const int64_t i = first + l < batch_.count ? first + l : first;
      const int64_t problem = batch_.chosen ? batch_.chosen[i] : i;
      arriving_.problems[l] = first + l < batch_.count ? problem : kNone;
      for (size_t k = 0; k < batch_.in.size(); ++k)
        if (batch_.program.table[k] >= 0) Load(k, problem, l);
    }
    Mark(arriving_);
    interpreter_.Run(Program::kBefore, arriving_.at);
    admitted_ = 0;
    return true;
  }

  // Puts the next waiting problem, if there is one, into lane l of the main loop.
  void Admit(int l) {
    const bool waiting = admitted_ < kLanes || Prepare();
    running_.problems[l] = kNone;
    if (waiting) Move(header_.admitted, arriving_, admitted_++, running_, l);
    Mark(running_);
  }

  // Takes the problem out of lane l. Problems are finished once there are enough to fill a frame.
  void Retire(int l) {
    Move(header_.retired, running_, l, leaving_, retired_++);
    if (retired_ == kLanes) {
      Finish(leaving_);
      retired_ = 0;
    }
  }

  void Finish(Frame& frame) {
    Mark(frame);
    interpreter_.Run(Program::kAfter, frame.at);
    for (int l = 0; l < kLanes; ++l) {
      for (size_t k = 0; k < batch_.out.size() && frame.problems[l] != kNone; ++k)
        Store(k, frame, l);
      frame.problems[l] = kNone;
    }
  }

  // Copies one lane of the blocks that are listed at `list` in the program's table.
  void Move(int32_t list, const Frame& from, int source, Frame& to, int target) const {
    const int32_t count = batch_.program.table[list], *block = batch_.program.table + list + 1;
    for (const int32_t* end = block + 2 * count; block != end; block += 2) {
      const T* in = from.at + int64_t(block[0]) * kLanes + source;
      T* out = to.at + int64_t(block[0]) * kLanes + target;
      for (int64_t e = 0, length = block[1]; e < length; ++e)
        std::memcpy(out + e * kLanes, in + e * kLanes, sizeof(T));
    }
    to.problems[target] = from.problems[source];
  }

  T* Place(const Frame& frame, size_t k) const {
    return frame.at + int64_t(batch_.program.table[k]) * kLanes;
  }

  int64_t Size(const View& view) const {
    return std::accumulate(view.dims + batch_.depth, view.dims + view.rank, int64_t{1},
                           std::multiplies());
  }

  void Load(size_t k, int64_t problem, int l) {
    const View& view = batch_.in[k];
    const int64_t size = Size(view);
    int64_t start = 0, stride = size;
    for (int axis = batch_.depth - 1; axis >= 0; --axis) {
      const int64_t length = batch_.out[0].dims[axis];
      if (view.dims[axis] > 1) {
        start += problem % length * stride;
        stride *= length;
      }
      problem /= length;
    }
    T* to = Place(arriving_, k) + l;
    WithEntries<T>(view, [&](const auto& entry) {
      for (int64_t e = 0; e < size; ++e) {
        const auto value = entry(start + e);
        std::memcpy(to + e * kLanes, &value, sizeof(T));
      }
    });
  }

  void Store(size_t k, const Frame& frame, int l) const {
    const View& view = batch_.out[k];
    const int64_t size = Size(view), start = frame.problems[l] * size;
    const T* from = Place(frame, batch_.in.size() + k);
    for (int64_t e = 0; e < size; ++e) {
      if (view.type == 'i')
        view.as<int32_t>()[start + e] = Machine::Truths(from, e)[l];
      else if (view.type == 'l')
        view.as<int64_t>()[start + e] = Machine::Truths(from, e)[l];
      else if (view.type == '?')
        view.as<bool>()[start + e] = Machine::Truths(from, e)[l];
      else
        view.as<T>()[start + e] = from[e * kLanes + l];
    }
  }

  const ProgramBatch& batch_;
  const Program::Header& header_;
  Machine interpreter_;
  const Scratch memory_;
  Frame arriving_, running_, leaving_;
  int admitted_ = kLanes, retired_ = 0;
};

// The work of one thread, which goes on until the batch is empty.
template <class T, class Layout>
void RunProgram(const ProgramBatch& batch) {
  if (batch.next < batch.count) Scheduler<T, Layout>(batch).Run();
}

template <class T>
constexpr Interpreting kInterpreting{RunProgram<T, Alone<T>>, RunProgram<T, InLanes<T>>,
                                     InLanes<T>::kLanes};

}  // namespace
}  // namespace perpax
