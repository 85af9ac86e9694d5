// A pool of worker threads for calls on NumPy arrays. Under JAX the C++ routines use XLA's pool
// instead.
//
// The calling thread counts as thread 0. It posts its work here and then starts on that work
// itself, so it never depends on a worker: the workers only speed it up. A `Work` is a function
// that takes a thread's number. `round_` counts the postings, or rounds, and a worker acts on the
// latest that it sees.
#pragma once

#if !defined(_WIN32)
#include <pthread.h>
#endif

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <system_error>
#include <thread>

namespace jaxcover {

class WorkerPool {
 public:
  using Work = std::function<void(int64_t)>;

  // Asks workers 1 to `count` to call `work` with their number, and returns at once. They may come
  // late, or never.
  static void Post(int64_t count, Work work) {
    WorkerPool& pool = *Instance().load();
    {
      const std::lock_guard<std::mutex> lock(pool.mutex_);
      pool.StartWorkers(count);
      pool.work_ = std::move(work);
      pool.wanted_workers_ = count;
    }
    ++pool.round_;  // outside the lock, or a worker that is awake would go to sleep on it
    if (pool.sleeping_workers_ > 0) {
      const std::lock_guard<std::mutex> lock(pool.mutex_);
      pool.wake_.notify_all();
    }
  }

 private:
  // Waking a thread takes as long as a small batch, so a worker spins this long for the next call.
  static constexpr std::chrono::microseconds kSpinTime{200};

  // Returns the process's one pool, by a pointer that a forked child can replace. It is never
  // freed, since its threads outlive the interpreter.
  static std::atomic<WorkerPool*>& Instance() {
    static std::atomic<WorkerPool*> instance{CreateFirstPool()};
    return instance;
  }

  // Returns a new pool, and arranges that a forked child gets another. The child has none of the
  // parent's threads, and the mutex that it inherits may be locked.
  static WorkerPool* CreateFirstPool() {
#if !defined(_WIN32)
    const auto replace_in_child = [] { Instance() = new WorkerPool; };
    pthread_atfork(nullptr, nullptr, replace_in_child);
#endif
    return new WorkerPool;
  }

  // Starts threads until there are `count`, or the system refuses. The mutex must be held. Each
  // runs Serve, the loop that waits for work, with its number from 1 on. Workers are started only
  // once a call asks for them.
  void StartWorkers(int64_t count) {
    try {
      for (; started_workers_ < count; ++started_workers_) {
        std::thread(&WorkerPool::Serve, this, started_workers_ + 1).detach();
      }
    } catch (const std::system_error&) {
      // The calling thread does the part of those that are missing.
    }
  }

  // Runs the worker with this number for ever. It waits for a new round, first by spinning and then
  // asleep, and does that round's work if its number is among those that the round asks for.
  void Serve(int64_t number) {
    int64_t seen_round = 0;
    while (true) {
      // Waking a thread is slow, so it spins for a fraction of a millisecond in case a call
      // follows.
      const auto spin_until = std::chrono::steady_clock::now() + kSpinTime;
      while (round_ == seen_round && std::chrono::steady_clock::now() < spin_until) {
        std::this_thread::yield();
      }
      std::unique_lock<std::mutex> lock(mutex_);
      if (round_ == seen_round) {
        ++sleeping_workers_;
        wake_.wait(lock, [&] { return round_ != seen_round; });
        --sleeping_workers_;
      }
      seen_round = round_;
      const Work work = number <= wanted_workers_ ? work_ : nullptr;
      lock.unlock();
      if (work) {
        work(number);
      }
    }
  }

  std::mutex mutex_;
  std::condition_variable wake_;
  Work work_;
  std::atomic<int64_t> round_{0};
  std::atomic<int64_t> sleeping_workers_{0};
  int64_t started_workers_ = 0;
  int64_t wanted_workers_ = 0;
};

}  // namespace jaxcover
