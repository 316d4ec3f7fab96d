// A parallel loop on helper threads. The caller never waits for a helper to start.
//
// A `Job` is a range of items, cut into pieces that threads claim through atomic counters.
// `Helpers` is the pool, and `Parallel` is the only function that other files call.
#pragma once

#include <pthread.h>
#include <sched.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cfenv>
#include <chrono>
#include <condition_variable>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <mutex>
#include <new>
#include <thread>
#include <utility>
#include <vector>

namespace perpax {

// The caller works on the job too, and waits only for pieces that a helper has already begun. So a
// helper that is busy, or could not be started, makes a job slower but cannot deadlock it.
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

  // A helper starts from the far end. Over repeated calls each thread then gets the same problems,
  // which are still in its cache. It copies the caller's floating-point mode, as XLA flushes
  // subnormal numbers to zero and NumPy does not.
  bool Join() {
    if (seats_-- <= 0) return false;
    std::fesetenv(&arithmetic_);
    Work(/*from_end=*/true);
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
    static Helpers* helpers = new Helpers;
    [[maybe_unused]] static const int registered =
        pthread_atfork(nullptr, nullptr, [] { helpers = new Helpers; });
    helpers->Post(job, wanted, cores);
  }

 private:
  void Post(const std::shared_ptr<Job>& job, size_t wanted, const Cores& cores) {
    std::unique_lock lock(mutex_);
    while (threads_.size() < wanted && Start()) avoided_ = -1;
    Place(cores);
    job_ = job;
    posted_++;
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

  // Helpers may run on any core of the process. The first few avoid the caller's core, because in a
  // virtual machine Linux often queues a thread behind the one that woke it while other cores are
  // free.
  void Place(const Cores& cores) {
#ifdef __linux__
    if (!cores.known) return;
    const int core = sched_getcpu();
    const bool moved = avoided_ < 0 || !CPU_EQUAL(&cores.set, &placed_);
    if (core == avoided_ && !moved) return;
    constexpr size_t kAvoiding = 4;
    placed_ = cores.set;
    avoided_ = core;
    cpu_set_t others = placed_;
    CPU_CLR(core, &others);
    for (size_t i = 0; i < threads_.size() && (moved || i < kAvoiding); ++i)
      pthread_setaffinity_np(threads_[i], sizeof others, i < kAvoiding ? &others : &placed_);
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
      ++asleep_;
      wake_.wait(lock, [&] { return posted_ != seen; });
      --asleep_;
      const std::shared_ptr<Job> job = job_;
      seen = posted_;
      lock.unlock();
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

// Callers on several threads, as in a sweep, already have a core each and need fewer helpers.
struct Caller {
  static inline std::atomic<int64_t> count{0};
  const int64_t others = count++;
  ~Caller() { --count; }
};

// Runs body(begin, end) over [0, count), where an item takes about `cycles`.
template <class Body>
void Parallel(int64_t cores, int64_t count, int64_t cycles, const Body& body) {
  constexpr int64_t kRangeCycles = 8000;    // a smaller piece is not worth claiming
  constexpr int64_t kRangesPerThread = 16;  // enough to even out problems of unequal cost
  int64_t threads = std::min({cores, count, count * cycles / (2 * kRangeCycles)});
  if (threads <= 1) return body(0, count);
  const Caller caller;
  const Cores allowed;
  threads = std::min(threads, std::min(cores, allowed.count()) - caller.others);
  if (threads <= 1) return body(0, count);
  const int64_t step =
      std::max({int64_t{1}, kRangeCycles / cycles, count / (kRangesPerThread * threads)});
  const auto job = std::make_shared<Job>(count, step, threads - 1, std::cref(body));
  Helpers::Offer(job, threads - 1, allowed);
  job->Finish();
}

}  // namespace perpax
