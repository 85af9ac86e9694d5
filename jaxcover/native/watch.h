// Keeps a long native call to its budget, and lets Python answer Ctrl-C in the middle of it.
//
// The budget is a number of seconds and a number of steps. A step is the routine's own small unit
// of work, so a limit on steps gives the same result on every machine. `call_within` in __init__.py
// passes both limits, and deducts the steps that were taken from what the Python caller has left.
//
// A Watch holds the budget of one call. The routine counts its steps there, and returns soon after
// IsOver() turns true. While a Watch exists, the calling thread does not hold the GIL, and
// `thread_` is its saved Python state.
#pragma once

#include <Python.h>

#include <chrono>
#include <cstdint>
#include <new>

namespace jaxcover {

// The budget of one call, and how much of it has been used.
class Watch {
 public:
  // Starts the clock and releases the GIL, so that other Python threads can run.
  Watch(double seconds, double max_steps)
      : seconds_(seconds), max_steps_(max_steps), thread_(PyEval_SaveThread()) {}
  Watch(const Watch&) = delete;

  // Reacquires the GIL. This is not done in a destructor, since Python ends a daemon thread that
  // asks for the GIL during the interpreter's exit by unwinding its stack. Unwinding out of a
  // destructor would abort the process.
  void Finish() { PyEval_RestoreThread(thread_); }

  // Adds to the steps that have been taken, which IsOver compares with the budget.
  void Count(int64_t steps) { steps_ += steps; }
  // Returns the steps so far, which the Python caller deducts from its budget.
  int64_t steps() const { return steps_; }

  // Returns whether the steps or the seconds are used up, or a signal handler has raised an
  // exception. It checks only once in many steps, so it is cheap enough for an inner loop.
  bool IsOver() {
    if (!is_over_ && steps_ >= next_check_) {
      is_over_ = Check();
    }
    return is_over_;
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr int64_t kStepsBetweenChecks = 1 << 17;
  static constexpr double kSecondsBetweenSignalChecks = 0.1;  // taking the GIL can cost 5 ms

  // Returns whether the routine must stop: its steps or seconds are used up, or a signal handler
  // has raised. Running the handlers needs the GIL, so that is done less often.
  bool Check() {
    next_check_ = steps_ + kStepsBetweenChecks;
    const double spent = std::chrono::duration<double>(Clock::now() - start_).count();
    if (steps_ > max_steps_ || spent > seconds_) {
      return true;
    }
    if (spent < next_signal_check_) {
      return false;
    }
    next_signal_check_ = spent + kSecondsBetweenSignalChecks;
    PyEval_RestoreThread(thread_);
    const bool has_raised = PyErr_CheckSignals() != 0;
    thread_ = PyEval_SaveThread();
    return has_raised;
  }

  const Clock::time_point start_ = Clock::now();
  const double seconds_;
  const double max_steps_;
  PyThreadState* thread_;  // saved while the GIL is released
  int64_t steps_ = 0;
  int64_t next_check_ = kStepsBetweenChecks;  // in steps. A very short call is always finished
  double next_signal_check_ = kSecondsBetweenSignalChecks;  // in seconds
  bool is_over_ = false;
};

// Calls `work(watch)` under the budget in the first two of Python's `args`: the seconds, and then
// the steps. Returns the steps that it took, or null with a Python exception set. Every long
// routine's entry point runs through this, so that it releases the GIL and turns a lack of memory
// into a MemoryError.
template <class Work>
PyObject* Watched(PyObject* args, Work work) {
  const double seconds = PyFloat_AsDouble(PyTuple_GetItem(args, 0));
  const double max_steps = PyFloat_AsDouble(PyTuple_GetItem(args, 1));
  if (PyErr_Occurred()) {
    return nullptr;
  }
  bool has_memory = true;
  Watch watch(seconds, max_steps);
  try {
    work(watch);
  } catch (const std::bad_alloc&) {
    has_memory = false;
  }
  // This reacquires the GIL.
  watch.Finish();
  if (!has_memory) {
    return PyErr_NoMemory();
  }
  return PyErr_Occurred() ? nullptr : PyLong_FromLongLong(watch.steps());
}

}  // namespace jaxcover
