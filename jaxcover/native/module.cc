// The extension module `jaxcover.native._native`: the table of its entry points, and what they need
// to run a kernel.
//
// A kernel is a SIMD routine, which finds cuts for covering rows `sum_i delta_i x_i y_i >= r` with
// integer x, minimises a cost over such rows, or takes steps of PDHG. It is called from Python on
// NumPy arrays, or by a compiled JAX program through XLA's foreign function interface (FFI). Its
// entry point packs the arguments into a struct, called a job, and passes that to RunHere or
// RunOnThreads. These choose the vector width for this CPU, and call the overload of `Run` for that
// type of job.
//
// A job for several threads consists of independent items, such as rows. A RangeQueue hands them to
// the threads in ranges of consecutive ones. OwnThreads and XlaThreads start those threads, from
// our own WorkerPool or from XLA's pool, and the calling thread is number 0.
//
// A Buffer is the address and the length of one array. TupleArrays holds a Python tuple's arrays by
// the buffer protocol, so that a kernel can use their memory. It has `held_` of them, each as
// Python's view in `views_` and as a Buffer in `buffers_`.
#include <Python.h>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include <atomic>
#include <memory>
#include <new>

#include "hull/rows.h"
#include "named_arrays.h"
#include "pdhg/job.h"
#include "range_queue.h"
#include "thread_pool.h"
#include "xla/ffi/api/ffi.h"

// The kernels are compiled once for each vector width, and one is picked at run time. Library
// headers come first, so that no shared inline function is built for a wider CPU.
#define VECTOR_BYTES 16
namespace jaxcover::baseline {
#include "kernels.h"
}

#if defined(__x86_64__)
#include <immintrin.h>

// The functions between BEGIN_TARGET and END_TARGET may use the named instruction sets.
#define PRAGMA(text) _Pragma(#text)
#if defined(__clang__)
#define BEGIN_TARGET(names) \
  PRAGMA(clang attribute push(__attribute__((target(names))), apply_to = function))
#define END_TARGET PRAGMA(clang attribute pop)
#else
#define BEGIN_TARGET(names) PRAGMA(GCC push_options) PRAGMA(GCC target(names))
#define END_TARGET PRAGMA(GCC pop_options)
#endif

// Compiles a copy of the kernels for CPUs with AVX2, which RunHere may choose at run time.
BEGIN_TARGET("avx2,fma")
#define VECTOR_BYTES 32
namespace jaxcover::avx2 {
#include "kernels.h"
}
END_TARGET

// Compiles a copy of the kernels for CPUs with AVX-512, which RunHere may choose at run time.
BEGIN_TARGET("fma,avx512f,avx512dq,avx512vl,avx512bw")
#define VECTOR_BYTES 64
namespace jaxcover::avx512 {
#include "kernels.h"
}
END_TARGET
#endif

namespace jaxcover {

// The entry points that are compiled on their own.
void* SimplexHandler();                          // in simplex/
PyObject* Anneal(PyObject*, PyObject*);          // in annealing/
PyObject* MinimizeBlocks(PyObject*, PyObject*);  // in decomposition/

namespace {

namespace ffi = xla::ffi;

enum VectorWidth { kBaseline, kAvx2, kAvx512 };
const char* const kVectorWidthNames[] = {"baseline", "avx2", "avx512"};

// Returns the widest SIMD instruction set that this CPU has, of those for which the kernels are
// compiled. One binary thus runs on every CPU, and uses AVX2 or AVX-512 where it can.
VectorWidth WidestSupported() {
#if defined(__x86_64__)
  __builtin_cpu_init();
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
    return kAvx512;
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    return kAvx2;
  }
#endif
  return kBaseline;
}

std::atomic<VectorWidth> width_in_use{WidestSupported()};

// Calls `Run(arguments...)` on this thread, in the variant for the vector width in use, which is
// normally the widest that the CPU has. Each width's copy of the kernels has a namespace of its
// own, and `baseline` has 16-byte vectors.
template <class... Arguments>
void RunHere(Arguments&&... arguments) {
#if defined(__x86_64__)
  if (width_in_use == kAvx512) {
    return avx512::Run(arguments...);
  }
  if (width_in_use == kAvx2) {
    return avx2::Run(arguments...);
  }
#endif
  baseline::Run(arguments...);
}

// The threads that a call may use. `count` includes the calling thread, and `Start(workers, work)`
// asks that many others to call `work(1)`, `work(2)` and so on. Calls from Python use our own pool.
struct OwnThreads {
  int64_t count;

  // Asks `workers` threads of our own pool to call `work` with their numbers, from 1 on, and
  // returns at once. They help the calling thread with a job from Python.
  template <class Work>
  void Start(int64_t workers, Work work) const {
    WorkerPool::Post(workers, std::move(work));
  }
};

// The same for a call from XLA, which lends its pool.
struct XlaThreads {
  // Borrows XLA's pool for one call. `count` is the most threads that the call may use.
  explicit XlaThreads(ffi::ThreadPool& pool) : count(pool.num_threads()), pool(pool) {}

  // Asks `workers` threads of XLA's pool to call `work` with their numbers, from 1 on, and returns
  // at once. They help the calling thread with a job from JAX.
  template <class Work>
  void Start(int64_t workers, Work work) const {
    for (int64_t number = 1; number <= workers; ++number) {
      pool.Schedule([=] { work(number); });
    }
  }

  int64_t count;
  ffi::ThreadPool& pool;
};

// Runs a job over `items` > 0 independent items, such as rows, on this thread and as many others as
// are worth it. A thread takes at least `min_items` at a time, except in the last range.
//
// Returns false if a thread ran out of memory.
template <class Job, class Threads>
bool RunOnThreads(const Job& job, int64_t items, int64_t min_items, Threads threads) {
  // A worker may start after this call has returned, so it has its own copy of the job and shares
  // ownership of the queue.
  const auto queue = std::make_shared<RangeQueue>(items, min_items, threads.count);
  if (queue->threads > 1) {
    threads.Start(queue->threads - 1,
                  [job, queue](int64_t thread) { RunHere(job, *queue, thread); });
  }
  // This thread works too, as number 0, and then waits for the ranges of items that others have
  // claimed.
  RunHere(job, *queue, 0);
  queue->Wait();
  return !queue->failed;
}

// The memory of one array from Python or XLA. The Python caller has checked its shape and dtype.
struct Buffer {
  void* data;
  int64_t size;  // in elements

  // Returns the data as elements of type T, which must be the array's dtype.
  template <class T>
  T* As() const {
    return static_cast<T*>(data);
  }

  // Returns the data as elements of type T, or null for an empty array. That is how Python passes
  // an optional input that is None.
  template <class T>
  T* AsOptional() const {
    return size > 0 ? As<T>() : nullptr;
  }
};

// Holds the buffers of up to `kCapacity` arrays from a Python tuple, for as long as it lives. The
// thread must hold the GIL when it calls Hold, and when the object is destroyed.
//
// Unlike NamedArrays it neither allocates nor looks up names, which a call on a single row would
// notice. Its users name the positions with an enum.
template <int kCapacity>
class TupleArrays {
 public:
  TupleArrays() = default;
  TupleArrays(const TupleArrays&) = delete;
  // Releases the arrays, so that Python may free or resize them again.
  ~TupleArrays() {
    for (int i = 0; i < held_; ++i) {
      PyBuffer_Release(&views_[i]);
    }
  }

  // Acquires the buffers of the tuple's elements from `first` on, by the buffer protocol with these
  // `flags`. Returns false, with a Python exception set, unless they are exactly `count` such
  // arrays. `count` must be at most kCapacity, the length of `views_`.
  bool Hold(PyObject* tuple, int first, int count, int flags) {
    if (PyTuple_Size(tuple) != first + count) {
      PyErr_Format(PyExc_TypeError, "wrong number of arrays");
      return false;
    }
    for (; held_ < count; ++held_) {
      Py_buffer& view = views_[held_];
      if (PyObject_GetBuffer(PyTuple_GetItem(tuple, first + held_), &view, flags) != 0) {
        return false;
      }
      buffers_[held_] = {.data = view.buf, .size = view.len / view.itemsize};
    }
    return true;
  }

  // Returns whether a kernel can read every array as a plain C array. If not, the Python caller has
  // to copy them first.
  bool AreContiguousAndAligned() const {
    for (int i = 0; i < held_; ++i) {
      const Py_buffer& view = views_[i];
      if (!PyBuffer_IsContiguous(&view, 'C') || uintptr_t(view.buf) % view.itemsize != 0) {
        return false;
      }
    }
    return true;
  }

  // Returns whether an array that is known to hold floats has float64, and not float32. An entry
  // point chooses the kernel's float type by this.
  bool IsFloat64(int position) const { return views_[position].itemsize == sizeof(double); }

  // Returns the held arrays in their order, from which an entry point builds its job.
  const Buffer* buffers() const { return buffers_; }

 private:
  Py_buffer views_[kCapacity];
  Buffer buffers_[kCapacity];
  int held_ = 0;
};

// Asks Linux to back the memory with 2 MiB pages, if it spans at least two whole ones.
//
// A large output is fresh from the system, and faulting it in 4 KiB at a time would cost more than
// the kernel. NumPy gives its own large arrays the same advice.
void AdviseHugePages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr uintptr_t kPageBytes = 1 << 21;
  const uintptr_t address = reinterpret_cast<uintptr_t>(data);
  const uintptr_t begin = (address + kPageBytes - 1) / kPageBytes * kPageBytes;
  const uintptr_t end = (address + bytes) / kPageBytes * kPageBytes;
  if (begin + kPageBytes < end) {
    madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
  }
#endif
}

#include "hull/calls.h"
#include "pdhg/calls.h"

// Returns the FFI handler that finds cuts for, or minimises a cost over, covering rows that all
// have the same number of products `x y`. It comes from hull/calls.h, and is returned in the
// capsule that `jax.ffi.register_ffi_target` takes.
PyObject* EqualRowsCapsule(PyObject*, PyObject*) {
  return PyCapsule_New(reinterpret_cast<void*>(JaxcoverRows), nullptr, nullptr);
}
// Returns the FFI handler that finds cuts for covering rows whose numbers of products `x y` may
// differ, from hull/calls.h, in the capsule that `jax.ffi.register_ffi_target` takes.
PyObject* RaggedRowsCapsule(PyObject*, PyObject*) {
  return PyCapsule_New(reinterpret_cast<void*>(JaxcoverRaggedRows), nullptr, nullptr);
}
// Returns the FFI handler that solves a batch of small LPs, from simplex/, in the capsule that
// `jax.ffi.register_ffi_target` takes.
PyObject* SimplexCapsule(PyObject*, PyObject*) {
  return PyCapsule_New(SimplexHandler(), nullptr, nullptr);
}

// Python's `vector_width([widest])`, which returns the name of the vector width in use.
//
// Given 0 (16-byte vectors), 1 (AVX2) or 2 (AVX-512), it first switches to that width, or to the
// widest that the CPU has if that is narrower. Tests run every variant of the kernels in this way.
PyObject* VectorWidthFromPython(PyObject*, PyObject* args) {
  int widest = -1;
  if (!PyArg_ParseTuple(args, "|i", &widest)) {
    return nullptr;
  }
  if (widest >= 0) {
    width_in_use = VectorWidth(std::min<int>(widest, WidestSupported()));
  }
  return PyUnicode_FromString(kVectorWidthNames[width_in_use]);
}

PyMethodDef methods[] = {{"run", EqualRowsFromPython, METH_VARARGS, nullptr},
                         {"ragged_cuts", RaggedRowsFromPython, METH_VARARGS, nullptr},
                         {"halpern", HalpernFromPython, METH_VARARGS, nullptr},
                         {"anneal", Anneal, METH_VARARGS, nullptr},
                         {"minimize_blocks", MinimizeBlocks, METH_VARARGS, nullptr},
                         {"handler", EqualRowsCapsule, METH_NOARGS, nullptr},
                         {"ragged_handler", RaggedRowsCapsule, METH_NOARGS, nullptr},
                         {"simplex_handler", SimplexCapsule, METH_NOARGS, nullptr},
                         {"vector_width", VectorWidthFromPython, METH_VARARGS, nullptr},
                         {nullptr, nullptr, 0, nullptr}};

PyModuleDef definition = {.m_base = PyModuleDef_HEAD_INIT,
                          .m_name = "_native",
                          .m_doc = nullptr,
                          .m_size = -1,
                          .m_methods = methods};

}  // namespace
}  // namespace jaxcover

// Creates the module with its table of entry points. Python calls this on import.
PyMODINIT_FUNC PyInit__native() { return PyModule_Create(&jaxcover::definition); }
