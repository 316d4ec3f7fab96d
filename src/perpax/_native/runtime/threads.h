// Sharing a loop with helper threads, without ever waiting for one to start.
#pragma once

#include <pthread.h>
#include <sched.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cfenv>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <functional>
#include <memory>
#include <mutex>
#include <thread>
#include <vector>

namespace perpax {

// The caller works on its own job, and waits only for ranges that a helper has already begun. So
// helpers that are busy, or could not be started, make a job slower but cannot deadlock it.
class Job {
 public:
  using Body = std::function<void(int64_t, int64_t)>;

  // body(begin, end) is to run over [0, count) in ranges of `step`.
  Job(int64_t count, int64_t step, int64_t helpers, Body body)
      : count_(count),
        step_(step),
        ranges_((count + step - 1) / step),
        body_(std::move(body)),
        seats_(helpers) {
    std::fegetenv(&arithmetic_);
  }

  void Finish() {
    Work(/*from_end=*/false);
    while (done_.load() < ranges_) std::this_thread::yield();
    if (failed_) throw std::bad_alloc();
  }

  // A helper starts from the far end, so that a thread meets the same problems, in its own cache.
  // It rounds as the caller does: XLA flushes subnormal numbers, and NumPy does not.
  bool Join() {
    if (seats_-- <= 0) return false;
    std::fesetenv(&arithmetic_), Work(/*from_end=*/true);
    return true;
  }

 private:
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
  std::fenv_t arithmetic_;
  std::atomic<int64_t> seats_, claimed_{0}, front_{0}, back_{0}, done_{0};
  std::atomic<bool> failed_{false};
};

// The cores that the process may use now. XLA's threads keep an older set, so ask the main thread.
struct Cores {
  static inline std::atomic<int64_t> limit{INT64_MAX};
#ifdef __linux__
  cpu_set_t set{};
  const bool known = !sched_getaffinity(getpid(), sizeof set, &set);
  int64_t count() const { return known ? std::min<int64_t>(limit, CPU_COUNT(&set)) : limit.load(); }
#else
  int64_t count() const { return limit; }
#endif
};

// The process's helper threads. They start with the first job that is worth sharing.
class Helpers {
 public:
  // Helpers hold the job by shared pointer, because they may come to it after its call has ended.
  static void Offer(const std::shared_ptr<Job>& job, size_t wanted, const Cores& cores) {
    // Never destroyed, as a helper may still run at exit. A forked child has none of the threads.
    static Helpers* helpers;
    [[maybe_unused]] static const int once =
        (helpers = new Helpers, pthread_atfork(nullptr, nullptr, [] { helpers = new Helpers; }));
    helpers->Post(job, wanted, cores);
  }

 private:
  void Post(const std::shared_ptr<Job>& job, size_t wanted, const Cores& cores) {
    std::unique_lock lock(mutex_);
    while (threads_.size() < wanted && Start()) avoided_ = -1;
    Place(cores);
    job_ = job, posted_++;
    const size_t awake = threads_.size() - asleep_;
    lock.unlock();
    for (size_t i = awake; i < wanted; ++i) wake_.notify_one();
  }

  // False if the system has no room for another thread.
  bool Start() {
    // A helper may call LAPACK, which needs more than the 512 KB that macOS gives a new thread.
    constexpr size_t kStackBytes = 8 << 20;
    const auto help = [](void* self) -> void* { static_cast<Helpers*>(self)->Help(); };
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, kStackBytes);
    pthread_t thread;
    const bool started = !pthread_create(&thread, &attributes, help, this);
    pthread_attr_destroy(&attributes);
    if (started) threads_.push_back(thread);
    return started;
  }

  // Helpers follow the process's cores. The first few keep off the caller's: in a virtual machine,
  // Linux often queues a thread behind the one that woke it, while other cores idle.
  void Place(const Cores& cores) {
#ifdef __linux__
    if (!cores.known) return;
    const int core = sched_getcpu();
    const bool moved = avoided_ < 0 || !CPU_EQUAL(&cores.set, &placed_);
    if (core == avoided_ && !moved) return;
    cpu_set_t others = placed_ = cores.set;
    CPU_CLR(avoided_ = core, &others);
    for (size_t i = 0; i < threads_.size() && (moved || i < 4); ++i)
      pthread_setaffinity_np(threads_[i], sizeof others, i < 4 ? &others : &placed_);
#endif
  }

  // Waking a thread takes as long as a small job, so a helper stays a moment for the next one.
  [[noreturn]] void Help() {
    using Clock = std::chrono::steady_clock;
    constexpr auto kLinger = std::chrono::microseconds(500);
    auto last = Clock::now();
    for (int64_t seen = 0;;) {
      while (posted_ == seen && Clock::now() - last < kLinger) std::this_thread::yield();
      std::unique_lock lock(mutex_);
      ++asleep_, wake_.wait(lock, [&] { return posted_ != seen; }), --asleep_;
      const std::shared_ptr<Job> job = job_;
      seen = posted_, lock.unlock();
      if (job->Join()) last = Clock::now();
    }
  }

  std::mutex mutex_;
  std::condition_variable wake_;
  std::vector<pthread_t> threads_;
  std::shared_ptr<Job> job_;  // the latest
  std::atomic<int64_t> posted_{0};
  size_t asleep_ = 0;
  int avoided_ = -1;
#ifdef __linux__
  cpu_set_t placed_{};
#endif
};

}  // namespace perpax
