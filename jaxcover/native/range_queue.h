// Divides a batch of independent items, such as rows or LPs, among threads, with work stealing.
//
// The batch is cut into ranges of consecutive items. Each thread has a queue of neighbouring
// ranges, so that two threads seldom touch the same page of memory. When its own queue is empty, it
// takes from those of the others. A RangeQueue holds all these queues for one call. Its ranges are
// numbered, and have `range_size_` items, but for the last. An ItemRange gives a range's first item
// and the one past its last.
//
// A thread repeats Claim, its work and Finish, and the calling thread then calls Wait. That waits
// only for ranges that have been claimed, so a thread that starts late cannot hold the caller up:
// it finds nothing to claim, and touches none of the caller's buffers.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <thread>
#include <vector>

namespace jaxcover {

// The items from `begin` up to, but not including, `end`.
struct ItemRange {
  int64_t begin;
  int64_t end;
};

class RangeQueue {
 public:
  // Divides `items` > 0 items among at most `max_threads` threads. A range of fewer than
  // `min_items` is not worth a thread's time.
  RangeQueue(int64_t items, int64_t min_items, int64_t max_threads)
      : threads(ChooseThreadCount(items, min_items, max_threads)),
        items_(items),
        range_size_(ChooseRangeSize(items, min_items, threads)),
        queues_(threads) {
    const int64_t ranges = (items + range_size_ - 1) / range_size_;
    for (int64_t thread = 0; thread < threads; ++thread) {
      // Each thread's queue is an equal part of the ranges' numbers, from `next` up to `end`.
      queues_[thread].next = ranges * thread / threads;
      queues_[thread].end = ranges * (thread + 1) / threads;
    }
  }

  // Takes the next range for this thread, from its own queue if it can, and puts it in `range`.
  // Returns false if every range has been claimed.
  bool Claim(int64_t thread, ItemRange& range) {
    for (int64_t offset = 0; offset < threads; ++offset) {
      // A queue's unclaimed ranges are those from the atomic counter `next` up to `end`.
      Queue& queue = queues_[(thread + offset) % threads];
      if (queue.next >= queue.end) {
        continue;
      }
      const int64_t number = queue.next++;
      if (number < queue.end) {  // or else another thread was quicker
        range.begin = number * range_size_;
        range.end = std::min(items_, (number + 1) * range_size_);
        return true;
      }
    }
    return false;
  }

  // Counts a claimed range as done. Wait returns once all items have been counted.
  void Finish(ItemRange range) { finished_items_ += range.end - range.begin; }

  // Marks the batch as failed. It counts this claimed range and all unclaimed ones as done, so that
  // Wait returns. A thread that has run out of memory calls this.
  void GiveUp(int64_t thread, ItemRange range) {
    failed = true;
    do {
      Finish(range);
    } while (Claim(thread, range));
  }

  // Returns once every item is done. Only then may the calling thread hand back the results.
  void Wait() const {
    while (finished_items_ < items_) {
      std::this_thread::yield();
    }
  }

  const int64_t threads;  // how many are worth using, with the calling thread
  std::atomic<bool> failed{false};

 private:
  // The numbers of the ranges that one thread has yet to claim, on a cache line of their own.
  struct alignas(64) Queue {
    std::atomic<int64_t> next;
    int64_t end;
  };

  // Returns how many threads to use: from 1 to `max_threads`, and few enough that each gets two
  // ranges of `min_items`. That is the fewest items that are worth handing to a thread.
  static int64_t ChooseThreadCount(int64_t items, int64_t min_items, int64_t max_threads) {
    return std::clamp<int64_t>(items / (2 * min_items), 1, std::max<int64_t>(max_threads, 1));
  }

  // Returns the number of items in a range. Each thread gets several ranges, so that stealing can
  // even out their work, but none is cut shorter than `min_items`. A single thread takes the batch
  // as one range.
  static int64_t ChooseRangeSize(int64_t items, int64_t min_items, int64_t threads) {
    constexpr int64_t kRangesPerThread = 16;
    constexpr int64_t kItemsPerCacheLine = 16;  // of an output with 4 bytes for each item
    constexpr int64_t kLeastRoundedSize = 64;
    if (threads == 1) {
      return items;
    }
    const int64_t size = std::max(min_items, items / (kRangesPerThread * threads));
    if (size < kLeastRoundedSize) {
      return size;
    }
    // A long range comes in whole cache lines, so that two threads do not write to one.
    return (size + kItemsPerCacheLine - 1) / kItemsPerCacheLine * kItemsPerCacheLine;
  }

  const int64_t items_;
  const int64_t range_size_;
  std::vector<Queue> queues_;
  std::atomic<int64_t> finished_items_{0};
};

}  // namespace jaxcover
