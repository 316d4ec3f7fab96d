// Sharing a loop with XLA's thread pool, without ever waiting for the pool.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <thread>

namespace perpax {

// The caller works on its own job, and waits only for ranges that a helper has already begun. So a
// pool that is busy, even with the caller itself, makes a job slower but cannot deadlock it.
class Job {
 public:
  using Body = std::function<void(int64_t, int64_t)>;

  // Runs body(begin, end) over [0, count) in ranges of `step`, on up to `threads` threads.
  template <class Pool>
  static void Run(Pool& pool, int64_t threads, int64_t count, int64_t step, Body body) {
    const auto job = std::make_shared<Job>(count, step, std::move(body));
    Board& board = TheBoard();
    board.Post(job);
    for (int64_t idle = threads - 1 - board.helpers.load(); idle > 0; --idle) {
      board.helpers++;
      pool.Schedule([] { Help(); });
    }
    job->Work(/*from_end=*/false);
    while (job->done_.load() < job->ranges_) std::this_thread::yield();
    if (job->failed_) throw std::bad_alloc();
  }

  Job(int64_t count, int64_t step, Body body)
      : count_(count), step_(step), ranges_((count + step - 1) / step), body_(std::move(body)) {}

 private:
  // The latest job. Helpers hold it by shared pointer, because they may outlive its call.
  struct Board {
    std::atomic<int64_t> helpers{0}, posted{0};
    std::atomic<bool> locked{false};
    std::shared_ptr<Job> job;

    void Post(const std::shared_ptr<Job>& next) {
      Locked([&] { job = next; });
      posted++;
    }
    template <class F>
    void Locked(const F& f) {
      while (locked.exchange(true, std::memory_order_acquire)) std::this_thread::yield();
      f();
      locked.store(false, std::memory_order_release);
    }
  };

  static Board& TheBoard() {
    static Board& board = *new Board;  // never destroyed: a helper may still run at exit
    return board;
  }

  // Waking a thread takes as long as a small job, so a helper stays a moment for the next one.
  static void Help() {
    using Clock = std::chrono::steady_clock;
    constexpr auto kLinger = std::chrono::microseconds(100);
    Board& board = TheBoard();
    int64_t seen = 0;
    for (auto last = Clock::now(); Clock::now() - last < kLinger;) {
      if (board.posted.load() == seen) continue;
      seen = board.posted.load();
      std::shared_ptr<Job> job;
      board.Locked([&] { job = board.job; });
      job->Work(/*from_end=*/true);
      last = Clock::now();
    }
    board.helpers--;
  }

  // Helpers start from the far end, so that a thread meets the same problems, in its own cache.
  void Work(bool from_end) {
    while (claimed_++ < ranges_) {
      const int64_t begin = step_ * (from_end ? ranges_ - ++back_ : front_++);
      try {
        body_(begin, std::min(count_, begin + step_));
      } catch (const std::bad_alloc&) {
        failed_ = true;
      }
      done_++;
    }
  }

  const int64_t count_, step_, ranges_;
  const Body body_;
  std::atomic<int64_t> claimed_{0}, front_{0}, back_{0}, done_{0};
  std::atomic<bool> failed_{false};
};

}  // namespace perpax
