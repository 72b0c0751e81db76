// Runs numbered items on worker threads, while the calling thread watches for an interruption.
#pragma once

#include <atomic>
#include <chrono>
#include <functional>
#include <future>
#include <vector>

class ThreadPool {
 public:
  // `check_interrupt` throws to stop the work.
  ThreadPool(int threads, std::function<void()> check_interrupt)
      : threads_(threads), check_interrupt_(std::move(check_interrupt)) {}

  int threads() const { return threads_; }
  bool stopping() const { return stopping_.load(std::memory_order_relaxed); }

  void run(int items, const std::function<void(int item, int worker)>& work) {
    std::atomic<int> next{0};
    std::vector<std::future<void>> workers;  // their destructors join
    try {
      for (int worker = 0; worker < threads_ && worker < items; worker++)
        workers.push_back(std::async(std::launch::async, [&, worker] {
          for (int item; !stopping() && (item = next++) < items;) work(item, worker);
        }));
      for (auto& worker : workers) {
        while (worker.wait_for(std::chrono::milliseconds(50)) != std::future_status::ready) check_interrupt_();
        worker.get();
      }
      check_interrupt_();
    } catch (...) {
      stopping_ = true;
      throw;
    }
  }

 private:
  int threads_;
  std::function<void()> check_interrupt_;
  std::atomic<bool> stopping_{false};
};
