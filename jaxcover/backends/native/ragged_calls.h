// The ways into the passes over ragged rows, for backends/ragged. This is a part of module.cc.

constexpr int kRaggedInputs = 11;
constexpr int kPointInput = 8;  // z, whose dtype is that of all floats

// `input(i)` is array `i` of `operands` in in_native.py.
template <class T, class Input>
RaggedRows<T> ReadRaggedRows(Input input, double tol, int32_t rule) {
  const auto whole = [&](int i) { return input(i).size ? input(i).template As<int32_t>() : nullptr; };
  const auto real = [&](int i) { return input(i).size ? input(i).template As<T>() : nullptr; };
  return {input(0).size - 1, input(3).size, whole(0), whole(1), whole(2), real(3),  real(4), real(5),
          real(6),           real(7),       real(8),  real(9),  real(10), T(tol),   Rule(rule)};
}

// Call `work(rows)` without the interpreter's lock, and return the count that it gives.
template <int kCount, class Work>
PyObject* WithRaggedRows(const Buffers<kCount>& arrays, double tol, int32_t rule, Work work) {
  if (PyErr_Occurred()) return nullptr;
  const auto input = [&](int i) { return Buffer{arrays.template As<void>(i), arrays.Length(i)}; };
  int64_t count = 0;
  PyObject* none = Unlocked([&] {
    count = arrays.ItemSize(kPointInput) == 8 ? work(ReadRaggedRows<double>(input, tol, rule))
                                              : work(ReadRaggedRows<float>(input, tol, rule));
  });
  if (!none) return nullptr;
  Py_DECREF(none);
  return PyLong_FromLongLong(count);
}

// Share `rows` rows, with `terms` terms among them, between the caller and its helpers.
template <class Job>
void RunOnHost(const Job& job, int64_t rows, int64_t terms, int64_t threads) {
  if (rows && !RunShared(job, rows, LeastRows(job.in.rule, terms / rows), threads, Helpers::Offer))
    throw std::bad_alloc();
}

template <class T>
int64_t ListViolatedRows(const RaggedRows<T>& in, int64_t threads, int64_t* rows) {
  const std::unique_ptr<uint8_t[]> is_marked(new uint8_t[in.count]);
  RunOnHost(ScreenJob<T>{in, is_marked.get()}, in.count, in.terms, threads);
  int64_t count = 0;
  for (int64_t row = 0; row < in.count; ++row) {
    rows[count] = row;
    count += is_marked[row];
  }
  return count;
}

// violated_rows(threads, tol, *inputs, rows) lists them in `rows`, and returns their number.
PyObject* ViolatedRows(PyObject*, PyObject* args) {
  const Buffers<kRaggedInputs + 1> arrays(args, 2);
  if (PyErr_Occurred()) return nullptr;
  const int64_t threads = PyLong_AsLongLong(PyTuple_GetItem(args, 0));
  const double tol = PyFloat_AsDouble(PyTuple_GetItem(args, 1));
  return WithRaggedRows(arrays, tol, kViolation, [&](const auto& in) {
    return ListViolatedRows(in, threads, arrays.As<int64_t>(kRaggedInputs));
  });
}

// count_terms(starts, rows) returns the number of terms in these rows.
PyObject* CountTerms(PyObject*, PyObject* args) {
  const Buffers<2> arrays(args, 0);
  if (PyErr_Occurred()) return nullptr;
  const int32_t* starts = arrays.As<int32_t>(0);
  const int64_t* rows = arrays.As<int64_t>(1);
  int64_t terms = 0;
  for (int64_t j = 0, count = arrays.Length(1); j < count; ++j)
    terms += starts[rows[j] + 1] - starts[rows[j]];
  return PyLong_FromLongLong(terms);
}

// Close the gaps between the cuts' entries, and leave out the rows that have no cut. `begins`
// becomes the matrix's `indptr`. Returns the number of cuts, or -1 if a row is unsound.
template <class T>
int64_t Compress(const ListedCutsJob<T>& job, int64_t* rows, int64_t count) {
  int64_t kept = 0, size = 0;
  int64_t run_begin = 0, run_size = 0;  // adjacent entries that have yet to move
  const auto move_run = [&] {
    const int64_t to = size - run_size;
    if (!run_size || to == run_begin) return;
    std::memmove(job.data + to, job.data + run_begin, run_size * sizeof(T));
    std::memmove(job.indices + to, job.indices + run_begin, run_size * sizeof(int32_t));
  };
  for (int64_t j = 0; j < count; ++j) {
    if (std::isnan(job.rhs[j])) return -1;
    if (job.rhs[j] == 0) continue;
    if (job.begins[j] != run_begin + run_size) {
      move_run();
      run_begin = job.begins[j];
      run_size = 0;
    }
    rows[kept] = rows[j];
    job.rhs[kept] = job.rhs[j];
    job.depth[kept] = job.depth[j];
    job.is_local[kept] = job.is_local[j];
    job.begins[kept++] = int32_t(size);
    size += job.sizes[j];
    run_size += job.sizes[j];
  }
  move_run();
  job.begins[kept] = int32_t(size);
  return kept;
}

constexpr int kCutsOfArrays = kRaggedInputs + 7;

template <class T>
int64_t CutRows(const RaggedRows<T>& in, int64_t threads, const Buffers<kCutsOfArrays>& arrays) {
  enum { kRows = kRaggedInputs, kRhs, kDepth, kIsLocal, kData, kIndices, kIndptr };
  const int64_t count = arrays.Length(kRows);
  int64_t* const rows = arrays.As<int64_t>(kRows);
  int32_t* const begins = arrays.As<int32_t>(kIndptr);
  int64_t terms = 0;
  for (int64_t j = 0; j < count; ++j) {
    begins[j] = int32_t(2 * terms);
    terms += in.Length(rows[j]);
  }
  const std::unique_ptr<int32_t[]> sizes(new int32_t[count]);
  const ListedCutsJob<T> job{in,
                             rows,
                             arrays.As<T>(kRhs),
                             arrays.As<T>(kDepth),
                             arrays.As<bool>(kIsLocal),
                             arrays.Length(kData) ? arrays.As<T>(kData) : nullptr,
                             arrays.As<int32_t>(kIndices),
                             begins,
                             sizes.get()};
  // Writing a cut takes about four times as long as screening its row.
  RunOnHost(job, count, 4 * terms, threads);
  return Compress(job, rows, count);
}

// cuts_of(threads, tol, rule, *inputs, rows, rhs, depth, is_local, data, indices, indptr) returns
// what `Compress` does. `data` is empty, or has two places for each term of the rows.
PyObject* CutsOf(PyObject*, PyObject* args) {
  const Buffers<kCutsOfArrays> arrays(args, 3);
  if (PyErr_Occurred()) return nullptr;
  const int64_t threads = PyLong_AsLongLong(PyTuple_GetItem(args, 0));
  const double tol = PyFloat_AsDouble(PyTuple_GetItem(args, 1));
  const auto rule = int32_t(PyLong_AsLong(PyTuple_GetItem(args, 2)));
  return WithRaggedRows(arrays, tol, rule,
                        [&](const auto& in) { return CutRows(in, threads, arrays); });
}

// The arguments are the inputs and then tol, and the results are the fields of `RowCuts`.
template <class T>
bool CutAllRowsInXla(ffi::ThreadPool& pool, int32_t rule, ffi::RemainingArgs args,
                     ffi::RemainingRets results) {
  const auto input = [&](int i) {
    const ffi::AnyBuffer buffer = *args.get<ffi::AnyBuffer>(i);
    return Buffer{buffer.untyped_data(), int64_t(buffer.element_count())};
  };
  const auto output = [&](int i) { return (*results.get<ffi::AnyBuffer>(i))->untyped_data(); };
  AdviseHugePages(**results.get<ffi::AnyBuffer>(0));
  const T tol = *input(kRaggedInputs).template As<T>();
  const RaggedRows<T> in = ReadRaggedRows<T>(input, tol, rule);
  const AllCutsJob<T> job{in, static_cast<T*>(output(0)), static_cast<T*>(output(1)),
                          static_cast<T*>(output(2)), static_cast<bool*>(output(3))};
  const int64_t least_rows = LeastRows(rule, in.terms / in.count);
  return RunShared(job, in.count, least_rows, pool.num_threads(), AskXla(pool));
}

ffi::Error RaggedRowsFromXla(ffi::ThreadPool pool, int32_t rule, ffi::RemainingArgs args,
                             ffi::RemainingRets results) {
  const bool wide = args.get<ffi::AnyBuffer>(kPointInput)->element_type() == ffi::F64;
  const bool done = wide ? CutAllRowsInXla<double>(pool, rule, args, results)
                         : CutAllRowsInXla<float>(pool, rule, args, results);
  return done ? ffi::Error::Success() : ffi::Error::Internal("jaxcover: out of memory");
}

XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxcoverRaggedRows, RaggedRowsFromXla,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Attr<int32_t>("rule")
                                  .RemainingArgs()
                                  .RemainingRets());

PyObject* ForRaggedRows(PyObject*, PyObject*) {
  return PyCapsule_New(reinterpret_cast<void*>(JaxcoverRaggedRows), nullptr, nullptr);
}
