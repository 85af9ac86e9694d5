// Solve a batch of small LPs as a foreign call of XLA, shared among XLA's threads.
//
// Each LP is `min c . z` subject to `A z >= b` and `0 <= z <= upper`, and comes with a *basis* from
// which the dual simplex method in simplex.h starts: the numbers of its `tight` constraints (one
// for each column), the inverse of their matrix (the `edges`), the vertex `z` and the `duals`. Its
// results are the final basis, a `status` (optimal, infeasible or failed), and a `bound`, which is
// the LP's value as its duals prove it.
//
// All arrays have the same leading batch axes. An LpBatch holds the untyped addresses and the sizes
// of all of them, and BasisBuffers those of the bases. DenseLp and BasisArrays point to the arrays
// of one LP and one basis. A *range* (an ItemRange) is a set of consecutively numbered LPs that one
// thread solves. A RangeQueue cuts the batch into ranges, and hands them to the threads.
//
// The caller is `_call_native_simplex` in jaxcover/learn/lp/solving.py, which solves the LPs on
// which networks learn to choose cutting planes.
#include "simplex/simplex.h"

#include <memory>
#include <new>

#include "range_queue.h"
#include "xla/ffi/api/ffi.h"

namespace jaxcover {
namespace simplex {
namespace {

namespace ffi = xla::ffi;

// A range with fewer entries of `A` and of the edges than this is not worth a thread.
constexpr int64_t kLeastEntriesPerRange = 1 << 14;

// The arrays of a batch of bases. Their floating-point type is known only at run time.
struct BasisBuffers {
  void* tight;
  void* edges;
  void* z;
  void* duals;
};

// All the arrays and sizes of one call.
struct LpBatch {
  int64_t columns;
  int64_t constraints;  // of `A`
  SimplexOptions options;

  // The inputs.
  void* c;
  void* A;
  void* b;
  void* upper;
  BasisBuffers start;

  // The results.
  BasisBuffers result;
  void* status;
  void* bound;
};

// Returns where the data of the LP with this `number` begins, in an array that has `size` entries
// for each LP of the batch. XLA's buffers are flat and untyped, and the solver takes one LP at a
// time.
template <class Element>
Element* MemberOf(void* array, int64_t number, int64_t size) {
  return static_cast<Element*>(array) + number * size;
}

// Returns the arrays of the basis with this number in a batch of them. The solver reads its
// starting basis and writes its final one through these. T and Index are const for the former.
template <class T, class Index>
BasisArrays<T, Index> BasisOf(const BasisBuffers& buffers, int64_t number, int64_t columns) {
  BasisArrays<T, Index> basis;
  // MemberOf points into a flat array. Its last argument is the number of entries for each LP.
  basis.tight = MemberOf<Index>(buffers.tight, number, columns);
  basis.edges = MemberOf<T>(buffers.edges, number, columns * columns);
  basis.z = MemberOf<T>(buffers.z, number, columns);
  basis.duals = MemberOf<T>(buffers.duals, number, columns);
  return basis;
}

// Solves the LPs of one range in turn, and writes each one's basis, status and bound.
template <class T>
void SolveRange(const LpBatch& batch, ItemRange range) {
  const int64_t columns = batch.columns;
  const int64_t constraints = batch.constraints;
  // One solver, from simplex.h, keeps its work arrays for the whole range. The `options` are its
  // tolerance and limits on pivots. MemberOf and BasisOf point to one LP's part of a batch's
  // arrays.
  DualSimplex<T> solver(columns, constraints, batch.options);
  for (int64_t number = range.begin; number < range.end; ++number) {
    DenseLp<T> lp;
    lp.c = MemberOf<T>(batch.c, number, columns);
    lp.A = MemberOf<T>(batch.A, number, constraints * columns);
    lp.b = MemberOf<T>(batch.b, number, constraints);
    lp.upper = MemberOf<T>(batch.upper, number, columns);
    const auto start = BasisOf<const T, const int32_t>(batch.start, number, columns);
    const auto result = BasisOf<T, int32_t>(batch.result, number, columns);

    const auto outcome = solver.Solve(lp, start, result);
    *MemberOf<int32_t>(batch.status, number, 1) = outcome.status;
    *MemberOf<T>(batch.bound, number, 1) = outcome.bound;
  }
}

// Solves all `count` LPs of the batch on this thread and the pool's, and waits for them.
//
// Returns false if a thread ran out of memory.
bool SolveOnThreads(const LpBatch& batch, int64_t count, bool is_float64, ffi::ThreadPool& pool) {
  const auto solve_range = is_float64 ? SolveRange<double> : SolveRange<float>;
  const int64_t entries_per_lp = (batch.constraints + batch.columns) * batch.columns;
  // A range with fewer matrix entries than kLeastEntriesPerRange is not worth a thread.
  const int64_t least_lps_per_range = kLeastEntriesPerRange / entries_per_lp + 1;
  // A thread may start after this call has returned, so it holds its own copies of all this.
  const auto queue = std::make_shared<RangeQueue>(count, least_lps_per_range, pool.num_threads());
  const auto work = [batch, solve_range, queue](int64_t thread) {
    // Claim takes a range that no thread has taken yet, and Finish counts it as done for Wait.
    ItemRange range;
    while (queue->Claim(thread, range)) {
      try {
        solve_range(batch, range);
      } catch (const std::bad_alloc&) {
        queue->failed = true;
      }
      queue->Finish(range);
    }
  };
  for (int64_t thread = 1; thread < queue->threads; ++thread) {
    pool.Schedule([work, thread] { work(thread); });
  }
  work(0);
  queue->Wait();
  return !queue->failed;
}

// Receives XLA's buffers, and solves every LP in them from its basis.
//
// The simplex method takes at most `max_pivots` pivots on an LP, and uses Bland's rule after
// `bland_after` of them. If it fails or is inaccurate, it restarts up to three times, each time
// with the same limits. A constraint's relative violation up to `tolerance` counts as none. The
// floating-point arrays must be all float32 or all float64, and `tight` and `status` int32. The
// parameters must be in the order in which they are declared to XLA and passed by Python.
ffi::Error SolveBatch(ffi::ThreadPool pool, int64_t max_pivots, int64_t bland_after,
                      double tolerance, ffi::AnyBuffer c, ffi::AnyBuffer A, ffi::AnyBuffer b,
                      ffi::AnyBuffer upper, ffi::AnyBuffer tight, ffi::AnyBuffer edges,
                      ffi::AnyBuffer z, ffi::AnyBuffer duals, ffi::Result<ffi::AnyBuffer> new_tight,
                      ffi::Result<ffi::AnyBuffer> new_edges, ffi::Result<ffi::AnyBuffer> new_z,
                      ffi::Result<ffi::AnyBuffer> new_duals, ffi::Result<ffi::AnyBuffer> status,
                      ffi::Result<ffi::AnyBuffer> bound) {
  const int64_t count = status->element_count();
  if (count == 0) {
    return ffi::Error::Success();
  }
  LpBatch batch;
  const auto shape = A.dimensions();
  batch.constraints = shape[shape.size() - 2];
  batch.columns = shape[shape.size() - 1];
  batch.options.max_pivots = max_pivots;
  batch.options.bland_after = bland_after;
  batch.options.tolerance = tolerance;

  batch.c = c.untyped_data();
  batch.A = A.untyped_data();
  batch.b = b.untyped_data();
  batch.upper = upper.untyped_data();
  batch.start.tight = tight.untyped_data();
  batch.start.edges = edges.untyped_data();
  batch.start.z = z.untyped_data();
  batch.start.duals = duals.untyped_data();

  batch.result.tight = new_tight->untyped_data();
  batch.result.edges = new_edges->untyped_data();
  batch.result.z = new_z->untyped_data();
  batch.result.duals = new_duals->untyped_data();
  batch.status = status->untyped_data();
  batch.bound = bound->untyped_data();

  const bool is_float64 = A.element_type() == ffi::F64;
  if (!SolveOnThreads(batch, count, is_float64, pool)) {
    return ffi::Error::Internal("jaxcover: out of memory");
  }
  return ffi::Error::Success();
}

XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxcoverSimplex, SolveBatch,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Attr<int64_t>("max_pivots")
                                  .Attr<int64_t>("bland_after")
                                  .Attr<double>("tolerance")
                                  .Arg<ffi::AnyBuffer>()    // c
                                  .Arg<ffi::AnyBuffer>()    // A
                                  .Arg<ffi::AnyBuffer>()    // b
                                  .Arg<ffi::AnyBuffer>()    // upper
                                  .Arg<ffi::AnyBuffer>()    // tight
                                  .Arg<ffi::AnyBuffer>()    // edges
                                  .Arg<ffi::AnyBuffer>()    // z
                                  .Arg<ffi::AnyBuffer>()    // duals
                                  .Ret<ffi::AnyBuffer>()    // new_tight
                                  .Ret<ffi::AnyBuffer>()    // new_edges
                                  .Ret<ffi::AnyBuffer>()    // new_z
                                  .Ret<ffi::AnyBuffer>()    // new_duals
                                  .Ret<ffi::AnyBuffer>()    // status
                                  .Ret<ffi::AnyBuffer>());  // bound

}  // namespace
}  // namespace simplex

// Returns the handler that Python registers with XLA as the simplex method's foreign call. XLA's
// macro has defined it as JaxcoverSimplex, around the function that solves a batch.
void* SimplexHandler() { return reinterpret_cast<void*>(simplex::JaxcoverSimplex); }

}  // namespace jaxcover
