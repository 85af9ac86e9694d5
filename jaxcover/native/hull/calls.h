// The entry points of the hull's kernels, for Python and for XLA's foreign function interface.
// These kernels work on covering rows `sum_i delta_i x_i y_i >= r`, with positive constants delta
// and r, x integer in [lower, u] and y >= 0. Each product is a term, and s = delta / r. They
// separate a point from each row's convex hull, or minimise a linear cost over it. A Rule says
// which facet separates: the most violated one (kViolation), or under the two deep rules one that
// is far from the point.
//
// Each entry point reads its arrays, packs them into a job (a struct of inputs and outputs, from
// rows.h), and runs that on several threads. Rows of equal length (EqualRows) have n terms each, in
// 2-D arrays, and come with a point (x, y) or costs (c, d). An input that all rows use is called
// broadcast. Ragged rows have any lengths. Their x and y are columns (variables) of one model, and
// the vector z is the point to cut off. They may come with the bounds at a node of a search tree,
// and a cut that uses those is local. A term has two entries in a cut, for its x and its y. The
// callers in `jaxcover.backends` have checked all shapes and dtypes, and pass an empty array for
// None. T is float or double throughout.
//
// A Buffer is the address and the length of one array, and TupleArrays holds those of a Python
// tuple. Enums such as SeparateArray and RaggedInput name the positions of a call's arrays.
// `threads` is our own pool (OwnThreads) or XLA's (XlaThreads). RunOnThreads(job, items, min_items,
// threads) divides the job's items among them, and returns false if memory ran out.
// A handler is a function that XLA calls. XlaOutcome turns a job's true or false into the status
// that a handler returns: success, or an out-of-memory error. ReadXlaArguments and ReadXlaResults
// fill Buffers with the arrays that XLA passes.
//
// XLA needs fixed shapes, so it gets the cuts of ragged rows in dense form (DenseOutput): a cut for
// every row, with both coefficients of every term, and zeros for a row that has no cut.
//
// For Python, a CutCollector first finds the cuts of ragged rows in oversized buffers, and then
// packs them into arrays of the right sizes. A segment (CutSegment) is the cuts from one range of
// rows, which lie side by side in those buffers.
//
// This file is a part of module.cc.

// Returns the fewest rows of `n` terms that are worth a thread's time. The deep rules search for
// their facet, which costs far more for each term. Entry points pass this to RunOnThreads as
// `min_items`.
int64_t MinRowsPerThread(Rule rule, int64_t n) {
  constexpr int64_t kMinTerms = 4096;
  constexpr int64_t kMinTermsOfDeepRules = 256;
  const int64_t min_terms = rule == Rule::kViolation ? kMinTerms : kMinTermsOfDeepRules;
  return min_terms / std::max<int64_t>(n, 1) + 1;
}

// Puts the memory of all of XLA's arguments into `buffers`, in order. From there on, calls from XLA
// and from Python take the same path.
void ReadXlaArguments(ffi::RemainingArgs arguments, Buffer* buffers) {
  for (size_t i = 0; i < arguments.size(); ++i) {
    const ffi::AnyBuffer array = *arguments.get<ffi::AnyBuffer>(i);
    buffers[i] = {.data = array.untyped_data(), .size = int64_t(array.element_count())};
  }
}

// Puts the memory of all of XLA's results into `buffers`, in order, and asks for huge pages for
// those that are large. That saves page faults when the kernel first writes them.
void ReadXlaResults(ffi::RemainingRets results, Buffer* buffers) {
  for (size_t i = 0; i < results.size(); ++i) {
    const ffi::AnyBuffer array = **results.get<ffi::AnyBuffer>(i);
    buffers[i] = {.data = array.untyped_data(), .size = int64_t(array.element_count())};
    AdviseHugePages(array.untyped_data(), array.size_bytes());
  }
}

// Returns whether an argument that is known to hold floats has float64, and not float32. A handler
// chooses the kernel's float type by this.
bool IsFloat64(ffi::RemainingArgs arguments, int position) {
  return arguments.get<ffi::AnyBuffer>(position)->element_type() == ffi::F64;
}

// Returns what a handler tells XLA after a job, which can fail only for want of memory.
ffi::Error XlaOutcome(bool has_succeeded) {
  return has_succeeded ? ffi::Error::Success() : ffi::Error::Internal("jaxcover: out of memory");
}

// Rows of equal length.

// What a call on rows of equal length computes. Python passes these numbers as `RowOperation.code`.
enum class RowOperation : int32_t {
  kSeparateByViolation = int32_t(Rule::kViolation),
  kSeparateDeep = int32_t(Rule::kDeep),
  kSeparateDeepest = int32_t(Rule::kDeepest),
  kMinimize = 3
};

// The positions of the arrays in such a call. Every operation starts with these inputs.
struct EqualRowsArray {
  enum { kR, kU, kDelta, kLower, kXOrC, kYOrD, kCount };
};
// Separation goes on with the tolerance, and then with its outputs.
struct SeparateArray {
  enum { kTol = EqualRowsArray::kCount, kK, kRhs, kViolation, kStatus, kA, kB, kCount };
};
// Minimisation goes on with its outputs.
struct MinimizeArray {
  enum { kValue = EqualRowsArray::kCount, kX, kY, kStatus, kCount };
};
constexpr int kMaxEqualRowsArrays = std::max<int>(SeparateArray::kCount, MinimizeArray::kCount);

// Returns a view of an input that has `full_size` numbers if each row has its own. With any other
// size, all rows use the same numbers. The view lets a kernel find any row's numbers in either
// case. Its `data` is null if the array is empty.
template <class T>
RowInput<T> ReadRowInput(Buffer array, int64_t full_size) {
  return {.data = array.AsOptional<T>(), .is_broadcast = array.size != full_size};
}

// Returns the batch of rows in `arrays`, which has `terms` terms in all, and `n` > 0 in each row.
// Separation and minimisation both start from this. `x_or_c` and `y_or_d` are the point for the
// one, and the costs for the other.
template <class T>
EqualRows<T> ReadEqualRows(const Buffer* arrays, int64_t terms, int64_t n) {
  const int64_t count = terms / n;
  return {.count = count,
          .n = n,
          .r = ReadRowInput<T>(arrays[EqualRowsArray::kR], count),
          .u = ReadRowInput<T>(arrays[EqualRowsArray::kU], terms),
          .delta = ReadRowInput<T>(arrays[EqualRowsArray::kDelta], terms),
          .lower = ReadRowInput<T>(arrays[EqualRowsArray::kLower], terms),
          .x_or_c = ReadRowInput<T>(arrays[EqualRowsArray::kXOrC], terms),
          .y_or_d = ReadRowInput<T>(arrays[EqualRowsArray::kYOrD], terms)};
}

// Writes a cut for each row in `arrays`, by this rule. Returns false if memory ran out. The cut is
// `a . x + b . y >= rhs`, and a facet is identified by an integer `k` for each term: its part of
// the left side is the same at the two points with s x y = 1 and x = k - 1 or k, or is s u y for
// k = u + 1. `status` says whether the point is in the hull, outside it, or out of bounds, or the
// input is invalid. A violation up to `tol` counts as none.
template <class T, class Threads>
bool SeparateEqualRows(Rule rule, int64_t n, const Buffer* arrays, Threads threads) {
  const int64_t terms = arrays[SeparateArray::kK].size;  // an output is never broadcast
  if (terms == 0) {
    return true;
  }
  const EqualRows<T> in = ReadEqualRows<T>(arrays, terms, n);
  const SeparateJob<T> job{.in = in,
                           .tol = ReadRowInput<T>(arrays[SeparateArray::kTol], in.count),
                           .rule = rule,
                           .k = arrays[SeparateArray::kK].As<int32_t>(),
                           .rhs = arrays[SeparateArray::kRhs].As<T>(),
                           .violation = arrays[SeparateArray::kViolation].As<T>(),
                           .status = arrays[SeparateArray::kStatus].As<int32_t>(),
                           .a = arrays[SeparateArray::kA].As<T>(),
                           .b = arrays[SeparateArray::kB].As<T>()};
  return RunOnThreads(job, in.count, MinRowsPerThread(rule, n), threads);
}

// Minimises `c . x + d . y` over each row in `arrays`, and writes the least `value`, a minimiser
// `x` and `y`, and a `status`: optimal, unbounded, not attained, infeasible or invalid input.
// Returns false if memory ran out.
template <class T, class Threads>
bool MinimizeEqualRows(int64_t n, const Buffer* arrays, Threads threads) {
  const int64_t terms = arrays[MinimizeArray::kX].size;  // an output is never broadcast
  if (terms == 0) {
    return true;
  }
  const MinimizeJob<T> job{.in = ReadEqualRows<T>(arrays, terms, n),
                           .value = arrays[MinimizeArray::kValue].As<T>(),
                           .x = arrays[MinimizeArray::kX].As<T>(),
                           .y = arrays[MinimizeArray::kY].As<T>(),
                           .status = arrays[MinimizeArray::kStatus].As<int32_t>()};
  // A term takes about as long as it does in separation by the most violated facet, so the same
  // number of rows is worth a thread.
  return RunOnThreads(job, job.in.count, MinRowsPerThread(Rule::kViolation, n), threads);
}

// Separates or minimises over the rows of `n` terms in `arrays`, in their dtype. Calls from Python
// and from XLA both come here. An `operation` other than kMinimize has the number of the Rule to
// separate by. Returns false if memory ran out.
template <class Threads>
bool RunRowOperation(RowOperation operation, bool is_float64, int64_t n, const Buffer* arrays,
                     Threads threads) {
  if (operation == RowOperation::kMinimize) {
    return is_float64 ? MinimizeEqualRows<double>(n, arrays, threads)
                      : MinimizeEqualRows<float>(n, arrays, threads);
  }
  const Rule rule = Rule(operation);
  return is_float64 ? SeparateEqualRows<double>(rule, n, arrays, threads)
                    : SeparateEqualRows<float>(rule, n, arrays, threads);
}

// Serves a compiled JAX program's call on rows of `n` terms each. `operation` is the number of a
// RowOperation, which says whether to minimise, or else by which rule to separate. Returns success,
// or an error if memory ran out.
ffi::Error EqualRowsFromXla(ffi::ThreadPool pool, int32_t operation, int64_t n,
                            ffi::RemainingArgs arguments, ffi::RemainingRets results) {
  Buffer arrays[kMaxEqualRowsArrays] = {};
  ReadXlaArguments(arguments, arrays);
  ReadXlaResults(results, arrays + arguments.size());
  // All float arrays have the dtype of r.
  const bool is_float64 = IsFloat64(arguments, EqualRowsArray::kR);
  return XlaOutcome(
      RunRowOperation(RowOperation(operation), is_float64, n, arrays, XlaThreads(pool)));
}

XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxcoverRows, EqualRowsFromXla,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Attr<int32_t>("operation")
                                  .Attr<int64_t>("n")
                                  .RemainingArgs()
                                  .RemainingRets());

// Python's `run(operation, n, threads, *inputs, *outputs)`, for rows of `n` terms each in NumPy
// arrays. `operation` says whether to minimise, or else by which rule to separate. It fills the
// outputs and returns True. It returns False, with nothing done, unless every array is contiguous
// and aligned, and the caller then tries again with copies.
PyObject* EqualRowsFromPython(PyObject*, PyObject* args) {
  enum { kOperation, kN, kThreads, kFirstArray };
  if (PyTuple_Size(args) < kFirstArray) {
    return PyErr_Format(PyExc_TypeError, "wrong number of arrays");
  }
  const auto operation = RowOperation(PyLong_AsLong(PyTuple_GetItem(args, kOperation)));
  const int64_t n = PyLong_AsLongLong(PyTuple_GetItem(args, kN));
  const OwnThreads threads{.count = PyLong_AsLongLong(PyTuple_GetItem(args, kThreads))};

  const int count = operation == RowOperation::kMinimize ? int(MinimizeArray::kCount)
                                                         : int(SeparateArray::kCount);
  TupleArrays<kMaxEqualRowsArrays> arrays;
  // This acquires the buffers of `count` arrays, or else sets a Python exception.
  if (!arrays.Hold(args, kFirstArray, count, PyBUF_STRIDES)) {
    return nullptr;
  }
  if (!arrays.AreContiguousAndAligned()) {
    Py_RETURN_FALSE;
  }

  const bool is_float64 = arrays.IsFloat64(EqualRowsArray::kR);
  bool has_succeeded;
  Py_BEGIN_ALLOW_THREADS;
  has_succeeded = RunRowOperation(operation, is_float64, n, arrays.buffers(), threads);
  Py_END_ALLOW_THREADS;
  if (!has_succeeded) {
    return PyErr_NoMemory();
  }
  Py_RETURN_TRUE;
}

// Ragged rows.

// The positions of the inputs in a call on ragged rows, as `RaggedQuery.native_inputs` lists them.
struct RaggedInput {
  enum {
    kStarts,
    kColumns,
    kMergeSteps,
    kS,
    kLower,
    kU,
    kYLower,
    kYUpper,
    kZ,
    kNodeLower,
    kNodeUpper,
    kCallersOwn,  // the listed rows from Python, or the tolerance from XLA
    kCount
  };
};
// The positions of the outputs for Python, which are the fields of `CompressedCuts`.
struct PackedOutput {
  enum { kRows, kRhs, kDepth, kIsLocal, kData, kIndices, kIndptr, kCount };
};
// The positions of the outputs for XLA.
struct DenseOutput {
  enum { kEntries, kRhs, kDepth, kIsLocal, kCount };
};

// Returns the rows, the point and the node's bounds in `inputs`, with null for what is absent.
// Calls from Python and from XLA both start from this.
//
// `starts` has each row's first term, and `columns` each entry's column. If a column occurs twice
// in a row, its coefficients in the cut are added up in one of its entries, and `merge_steps` has
// each entry's offset to that one. A violation up to `tol` counts as none.
template <class T>
RaggedRows<T> ReadRaggedRows(const Buffer* inputs, double tol, Rule rule) {
  return {.count = inputs[RaggedInput::kStarts].size - 1,
          .terms = inputs[RaggedInput::kS].size,
          .starts = inputs[RaggedInput::kStarts].AsOptional<int32_t>(),
          .columns = inputs[RaggedInput::kColumns].AsOptional<int32_t>(),
          .merge_steps = inputs[RaggedInput::kMergeSteps].AsOptional<int32_t>(),
          .s = inputs[RaggedInput::kS].AsOptional<T>(),
          .lower = inputs[RaggedInput::kLower].AsOptional<T>(),
          .u = inputs[RaggedInput::kU].AsOptional<T>(),
          .y_lower = inputs[RaggedInput::kYLower].AsOptional<T>(),
          .y_upper = inputs[RaggedInput::kYUpper].AsOptional<T>(),
          .z = inputs[RaggedInput::kZ].AsOptional<T>(),
          .node_lower = inputs[RaggedInput::kNodeLower].AsOptional<T>(),
          .node_upper = inputs[RaggedInput::kNodeUpper].AsOptional<T>(),
          .tol = T(tol),
          .rule = rule};
}

// Returns an array that is not initialised, so that the pages which are never written cost nothing.
// The buffers for cuts have space for a cut from every row, and most of that is never used.
template <class T>
std::unique_ptr<T[]> AllocateUninitialized(int64_t size) {
  std::unique_ptr<T[]> array(new T[size]);
  AdviseHugePages(array.get(), size * sizeof(T));
  return array;
}

// Holds the cuts of one call from Python, between their search and their copy into NumPy's arrays.
// Those arrays can be allocated only once the number of cuts is known.
//
// Find and Pack do not need the GIL, and throw std::bad_alloc if memory runs out.
template <class T>
class CutCollector {
 public:
  // Prepares to separate the rows `in` on these threads. No work is done until Find is called.
  CutCollector(const RaggedRows<T>& in, OwnThreads threads) : in_(in), threads_(threads) {}

  // Finds the cuts of the `count` rows whose numbers are in `listed_rows`, or of all rows if that
  // is null. It keeps them in buffers that are large enough for a cut from every one, with two
  // coefficients for each term. Without `with_matrix`, it keeps no coefficients.
  void Find(const int64_t* listed_rows, int64_t count, bool with_matrix) {
    // For each of these rows, the number of terms in those before it, which says where its space
    // in the buffers starts.
    const int32_t* terms_before = in_.starts;
    if (listed_rows != nullptr) {
      terms_before = CountTermsBefore(listed_rows, count);
    }
    const int64_t terms = terms_before[count];
    cuts_ = AllocateUninitialized<FoundCut<T>>(count);
    if (with_matrix) {
      data_ = AllocateUninitialized<T>(2 * terms);
      indices_ = AllocateUninitialized<int32_t>(2 * terms);
    }
    // The threads write a record for each cut into `cuts`, its coefficients into `data` and their
    // columns into `indices`. They add a segment to the list for each range of rows.
    find_job_ = {.in = in_,
                 .listed_rows = listed_rows,
                 .terms_before = terms_before,
                 .cuts = cuts_.get(),
                 .data = data_.get(),
                 .indices = indices_.get(),
                 .segments = &segments_,
                 .segments_mutex = &segments_mutex_};
    if (count > 0) {
      RunOrThrow(find_job_, count, MinRowsPerThread(in_.rule, terms / count));
    }
    // This puts the segments in the order of the rows, and adds up their sizes.
    PlanPacking();
  }

  // Copies the cuts that Find has found into the `outputs`, which have the sizes in `total()`. They
  // hold the cuts' matrix in CSR form.
  void Pack(const Buffer* outputs) const {
    // `sources` says where each segment lies in Find's buffers, and `targets` where it goes. Each
    // cut comes with its row's number, its right-hand side, its distance `depth` from the point,
    // and whether it is local.
    const PackCutsJob<T> job{.found = find_job_,
                             .sources = segments_.data(),
                             .targets = targets_.data(),
                             .rows = outputs[PackedOutput::kRows].As<int64_t>(),
                             .rhs = outputs[PackedOutput::kRhs].As<T>(),
                             .depth = outputs[PackedOutput::kDepth].As<T>(),
                             .is_local = outputs[PackedOutput::kIsLocal].As<bool>(),
                             .data = outputs[PackedOutput::kData].As<T>(),
                             .indices = outputs[PackedOutput::kIndices].As<int32_t>(),
                             .indptr = outputs[PackedOutput::kIndptr].As<int32_t>()};
    job.indptr[0] = 0;
    const int64_t segments = segments_.size();
    if (segments > 0) {
      constexpr int64_t kMinEntriesPerThread = 4096;  // fewer are not worth a thread's time to copy
      const int64_t min_segments =
          kMinEntriesPerThread * segments / (total_.entries + total_.cuts) + 1;
      RunOrThrow(job, segments, min_segments);
    }
  }

  // Returns the totals over all the cuts that have been found, in the form of one segment. Its
  // numbers of cuts and entries are the sizes of the arrays that Python must allocate.
  const CutSegment& total() const { return total_; }

 private:
  // Returns the running total of the listed rows' lengths: `count` + 1 numbers that start at 0.
  // When the caller wants the cuts of only these rows, this says where each one's space in the
  // buffers starts.
  const int32_t* CountTermsBefore(const int64_t* listed_rows, int64_t count) {
    terms_before_.assign(count + 1, 0);
    for (int64_t j = 0; j < count; ++j) {
      terms_before_[j + 1] = int32_t(terms_before_[j] + in_.Length(listed_rows[j]));
    }
    return terms_before_.data();
  }

  // Works out where each segment goes in the packed outputs, and adds up their sizes. Threads
  // finish the segments in any order, so they are sorted first. The positions go into `targets_`,
  // and the sums into `total_`. A segment is invalid if one of its rows reads a value of z that is
  // not finite, or has an s near the dtype's overflow or underflow. It is then kept even if it has
  // no cuts, so that the call can report that.
  void PlanPacking() {
    const auto has_nothing_to_report = [](const CutSegment& segment) {
      return segment.is_valid && segment.cuts == 0;
    };
    const auto comes_first = [](const CutSegment& one, const CutSegment& other) {
      return one.first_cut < other.first_cut;
    };
    segments_.erase(std::remove_if(segments_.begin(), segments_.end(), has_nothing_to_report),
                    segments_.end());
    std::sort(segments_.begin(), segments_.end(), comes_first);
    for (const CutSegment& segment : segments_) {
      targets_.push_back({.first_cut = total_.cuts,
                          .cuts = segment.cuts,
                          .first_entry = total_.entries,
                          .entries = segment.entries});
      total_.cuts += segment.cuts;
      total_.entries += segment.entries;
      total_.is_valid &= segment.is_valid;
    }
  }

  // Runs a job over its items on this call's threads, and throws if one ran out of memory. A thread
  // takes at least `min_items` at a time, unless fewer are left. The exception becomes Python's
  // MemoryError.
  template <class Job>
  void RunOrThrow(const Job& job, int64_t items, int64_t min_items) const {
    if (!RunOnThreads(job, items, min_items, threads_)) {
      throw std::bad_alloc();
    }
  }

  const RaggedRows<T> in_;
  const OwnThreads threads_;
  FindCutsJob<T> find_job_{};
  std::vector<int32_t> terms_before_;
  std::unique_ptr<FoundCut<T>[]> cuts_;
  std::unique_ptr<T[]> data_;
  std::unique_ptr<int32_t[]> indices_;
  std::vector<CutSegment> segments_;
  std::mutex segments_mutex_;
  std::vector<CutSegment> targets_;
  CutSegment total_;
};

// Calls `work` without the GIL. Returns false, with Python's MemoryError set, if it ran out of
// memory. Other Python threads can thus run in the meantime, and no C++ exception reaches the
// interpreter.
template <class Work>
bool SucceedsWithoutLock(Work work) {
  bool has_memory = true;
  Py_BEGIN_ALLOW_THREADS;
  try {
    work();
  } catch (const std::bad_alloc&) {
    has_memory = false;
  }
  Py_END_ALLOW_THREADS;
  if (!has_memory) {
    PyErr_NoMemory();
  }
  return has_memory;
}

// The arguments of Python's `ragged_cuts` that are not arrays.
struct RaggedCallOptions {
  PyObject* allocate;  // (cuts, entries) -> a tuple of output arrays of those sizes
  OwnThreads threads;
  double tol;
  Rule rule;
  bool with_matrix;
};

// Finds the cuts of the rows in `inputs`, has Python allocate arrays of the right sizes, and
// returns those filled. Returns None if a row reads a value of z that is not finite, or has an s
// near the dtype's overflow or underflow. Returns null if a Python exception is set.
template <class T>
PyObject* FindCutsForPython(const RaggedCallOptions& options, const Buffer* inputs) {
  // A violation up to `tol` counts as none. Without `with_matrix`, the cuts come with no
  // coefficients, for a caller that first ranks them by their distance from the point.
  const RaggedRows<T> in = ReadRaggedRows<T>(inputs, options.tol, options.rule);
  // The last input, kCallersOwn, differs between Python and XLA. Python's has the numbers of the
  // rows whose cuts are wanted, or is empty to ask for all.
  const Buffer listed = inputs[RaggedInput::kCallersOwn];
  const int64_t* listed_rows = listed.AsOptional<int64_t>();
  const int64_t count = listed_rows != nullptr ? listed.size : in.count;

  CutCollector<T> collector(in, options.threads);
  if (!SucceedsWithoutLock([&] { collector.Find(listed_rows, count, options.with_matrix); })) {
    return nullptr;
  }
  if (!collector.total().is_valid) {
    Py_RETURN_NONE;
  }

  const long long cuts = collector.total().cuts;
  const long long entries = collector.total().entries;
  // This Python function returns a tuple of output arrays for so many cuts and nonzeros.
  PyObject* const result = PyObject_CallFunction(options.allocate, "LL", cuts, entries);
  if (result == nullptr) {
    return nullptr;
  }
  TupleArrays<PackedOutput::kCount> outputs;
  if (!outputs.Hold(result, 0, PackedOutput::kCount, PyBUF_C_CONTIGUOUS) ||
      !SucceedsWithoutLock([&] { collector.Pack(outputs.buffers()); })) {
    Py_DECREF(result);
    return nullptr;
  }
  return result;
}

// Python's `ragged_cuts(allocate, threads, tol, rule, with_matrix, *inputs, rows)`.
//
// It finds the cuts of these rows, or of all if `rows` is empty, where z violates them by more than
// `tol`. It calls `allocate(cuts, entries)` with the numbers of cuts and of nonzeros, and fills and
// returns the arrays that this gives. Without `with_matrix` it leaves out the coefficients, for a
// caller that first ranks the cuts by their distance from z. It returns None if a row reads a value
// of z that is not finite, or has an s near the dtype's overflow or underflow.
PyObject* RaggedRowsFromPython(PyObject*, PyObject* args) {
  enum { kAllocate, kThreads, kTol, kRule, kWithMatrix, kFirstArray };
  TupleArrays<RaggedInput::kCount> inputs;
  if (!inputs.Hold(args, kFirstArray, RaggedInput::kCount, PyBUF_C_CONTIGUOUS)) {
    return nullptr;
  }
  const RaggedCallOptions options{
      .allocate = PyTuple_GetItem(args, kAllocate),
      .threads = {.count = PyLong_AsLongLong(PyTuple_GetItem(args, kThreads))},
      .tol = PyFloat_AsDouble(PyTuple_GetItem(args, kTol)),
      .rule = Rule(PyLong_AsLong(PyTuple_GetItem(args, kRule))),
      .with_matrix = PyTuple_GetItem(args, kWithMatrix) == Py_True};
  if (PyErr_Occurred()) {
    return nullptr;
  }
  if (inputs.IsFloat64(RaggedInput::kZ)) {
    return FindCutsForPython<double>(options, inputs.buffers());
  }
  return FindCutsForPython<float>(options, inputs.buffers());
}

// Writes a cut for every row in `inputs` into the `outputs`, with zeros for a row that has none.
// XLA needs fixed shapes, so `entries` has both coefficients of every term. A cut's `depth` is its
// distance from the point. There must be at least one row. Returns false if memory ran out.
template <class T>
bool FindCutsForXla(Rule rule, const Buffer* inputs, const Buffer* outputs, XlaThreads threads) {
  // The last input, kCallersOwn, differs between Python and XLA. XLA's is the violation that counts
  // as none.
  const T tol = *inputs[RaggedInput::kCallersOwn].As<T>();
  const RaggedRows<T> in = ReadRaggedRows<T>(inputs, tol, rule);
  const DenseCutsJob<T> job{.in = in,
                            .entries = outputs[DenseOutput::kEntries].As<T>(),
                            .rhs = outputs[DenseOutput::kRhs].As<T>(),
                            .depth = outputs[DenseOutput::kDepth].As<T>(),
                            .is_local = outputs[DenseOutput::kIsLocal].As<bool>()};
  const int64_t mean_length = in.terms / in.count;
  return RunOnThreads(job, in.count, MinRowsPerThread(rule, mean_length), threads);
}

// Serves a compiled JAX program's call for the cuts that separate the point z from ragged rows.
// XLA needs fixed shapes, so `results` gets two coefficients for every term of every row, which are
// zero if the row has no cut. `rule` is the number of a Rule. Returns success, or an error if
// memory ran out.
ffi::Error RaggedRowsFromXla(ffi::ThreadPool pool, int32_t rule, ffi::RemainingArgs arguments,
                             ffi::RemainingRets results) {
  Buffer inputs[RaggedInput::kCount] = {};
  Buffer outputs[DenseOutput::kCount] = {};
  ReadXlaArguments(arguments, inputs);
  ReadXlaResults(results, outputs);
  const XlaThreads threads(pool);
  // FindCutsForXla does the work in the dtype of z. XlaOutcome turns its bool into XLA's status.
  if (IsFloat64(arguments, RaggedInput::kZ)) {
    return XlaOutcome(FindCutsForXla<double>(Rule(rule), inputs, outputs, threads));
  }
  return XlaOutcome(FindCutsForXla<float>(Rule(rule), inputs, outputs, threads));
}

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    JaxcoverRaggedRows, RaggedRowsFromXla,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attr<int32_t>("rule").RemainingArgs().RemainingRets());
