// The entry point from Python into the PDHG steps of halpern.h. This file is a part of module.cc,
// and its caller is relax/dual/pdhg.py.
//
// Those steps, of the primal-dual hybrid gradient method with Halpern's iteration, solve a conic
// relaxation of a model with covering rows `sum delta x y >= r`. Each product x y is a term, and
// its share w is the fraction of its row that it covers. A ConicProgram points to the data of
//
//   minimise c . z  subject to  A_lower <= A z + W w <= A_upper,  lower <= z <= upper,
//                               sum of w over the terms of each row >= required_share,
//                               (z[x], scale z[y], w) in the cone of each term,
//
// where a term's `x` and `y` are column numbers, `row` is its row, and `u` bounds its x. With
// scale = delta / r and v = scale y, its cone is a polyhedral relaxation of w <= x v. A row's
// `required_share` is 1, or 0 if the row only pads the arrays. A and W are sparse, as triplets, and
// only RLT constraints have entries in W.
//
// A PdhgIterate points to a number for each variable and multiplier: z, w, the `duals` of the
// constraints, the `row_duals`, and each cone's multipliers of x, v and w, which are `on_x`, `on_v`
// and `on_w`. A HalpernJob holds all the inputs of one call, among them the `current` iterate and
// the `anchor`, a fixed earlier iterate that each step pulls it towards. With a `relaxation` of 1 a
// step first goes from `old` to PDHG's `new` point, and with 2 to the reflection, 2 new - old.
//
// Python passes dicts of NumPy arrays, which HalpernArguments collects. NamedArrays looks an array
// up by name, and gives a Span, which is its address and length. T is float or double.

// Returns the program whose fields are these arrays. If one is missing, a Python exception is set.
// The steps read the arrays in place, so nothing is copied.
template <class T>
ConicProgram<T> ReadConicProgram(NamedArrays& arrays) {
  ConicProgram<T> program;

  const Span<T> c = arrays.Get<T>("c");
  program.column_count = c.size;
  program.c = c.data;
  program.lower = arrays.Get<T>("lower").data;
  program.upper = arrays.Get<T>("upper").data;

  const Span<T> A_value = arrays.Get<T>("A_value");
  program.A_entry_count = A_value.size;
  program.A_row = arrays.Get<int32_t>("A_row").data;
  program.A_column = arrays.Get<int32_t>("A_column").data;
  program.A_value = A_value.data;

  const Span<T> A_lower = arrays.Get<T>("A_lower");
  program.constraint_count = A_lower.size;
  program.A_lower = A_lower.data;
  program.A_upper = arrays.Get<T>("A_upper").data;

  const Span<int32_t> x = arrays.Get<int32_t>("x");
  program.term_count = x.size;
  program.x = x.data;
  program.y = arrays.Get<int32_t>("y").data;
  program.row = arrays.Get<int32_t>("row").data;
  program.scale = arrays.Get<T>("scale").data;
  program.u = arrays.Get<T>("u").data;

  const Span<T> required_share = arrays.Get<T>("required_share");
  program.row_count = required_share.size;
  program.required_share = required_share.data;

  const Span<T> W_value = arrays.Get<T>("W_value");
  program.W_entry_count = W_value.size;
  program.W_row = arrays.Get<int32_t>("W_row").data;
  program.W_term = arrays.Get<int32_t>("W_term").data;
  program.W_value = W_value.data;
  return program;
}

// Returns the iterate whose fields are these arrays. If one is missing, a Python exception is set.
// The current point, the anchor and the step sizes all come in this form.
template <class T>
PdhgIterate<T> ReadPdhgIterate(NamedArrays& arrays) {
  PdhgIterate<T> iterate;
  iterate.z = arrays.Get<T>("z").data;
  iterate.w = arrays.Get<T>("w").data;
  iterate.duals = arrays.Get<T>("duals").data;
  iterate.row_duals = arrays.Get<T>("row_duals").data;
  iterate.on_x = arrays.Get<T>("on_x").data;
  iterate.on_v = arrays.Get<T>("on_v").data;
  iterate.on_w = arrays.Get<T>("on_w").data;
  return iterate;
}

// The arguments of one call from Python. Each object is a dict of arrays.
struct HalpernArguments {
  PyObject* program;
  PyObject* step_sizes;
  PyObject* anchor;
  PyObject* current;
  PyObject* others;  // "anchor_weights", and the working memory
  double relaxation;
};

// Takes one PDHG step for each of the `anchor_weights`, in the float type T and without the GIL.
// The dict `others` holds those weights and the working memory. Returns None, or raises if an array
// is missing. The arrays' lengths and the indices in them are not checked.
template <class T>
PyObject* RunHalpern(const HalpernArguments& arguments) {
  NamedArrays program(arguments.program);
  NamedArrays step_sizes(arguments.step_sizes);
  NamedArrays anchor(arguments.anchor);
  NamedArrays current(arguments.current);
  NamedArrays others(arguments.others);

  HalpernJob<T> job;
  job.program = ReadConicProgram<T>(program);
  job.step_sizes = ReadPdhgIterate<T>(step_sizes);
  job.anchor = ReadPdhgIterate<T>(anchor);
  job.current = ReadPdhgIterate<T>(current);
  // Each step ends in a convex combination, in which the anchor has that step's weight.
  const Span<T> anchor_weights = others.Get<T>("anchor_weights");
  job.step_count = anchor_weights.size;
  job.anchor_weights = anchor_weights.data;
  job.relaxation = T(arguments.relaxation);
  // Working memory for the sparse products, which Python has filled with zeros: a pair of numbers
  // for each column and each constraint, and the sum of each row's shares.
  job.columns = others.Get<ValueAndSum<T>>("columns").data;
  job.constraints = others.Get<ValueAndSum<T>>("constraints").data;
  job.row_sums = others.Get<T>("row_sums").data;
  if (PyErr_Occurred()) {
    return nullptr;
  }

  // The steps allocate nothing, so they cannot throw while the lock is released.
  Py_BEGIN_ALLOW_THREADS;
  // This takes the steps on this thread, in the SIMD variant that suits the CPU.
  RunHere(job);
  Py_END_ALLOW_THREADS;
  Py_RETURN_NONE;
}

// Python's `halpern(program, step_sizes, anchor, current, others, relaxation)`, which takes PDHG
// steps and moves `current` in place.
//
// `others` holds the anchor's weight in each step's convex combination, and the working memory.
// All float arrays must have the dtype of the program's costs, which is float32 or float64.
PyObject* HalpernFromPython(PyObject*, PyObject* args) {
  HalpernArguments arguments;
  if (!PyArg_ParseTuple(args, "OOOOOd", &arguments.program, &arguments.step_sizes,
                        &arguments.anchor, &arguments.current, &arguments.others,
                        &arguments.relaxation)) {
    return nullptr;
  }
  const bool is_double = NamedArrays(arguments.program).ItemSize("c") == sizeof(double);
  return is_double ? RunHalpern<double>(arguments) : RunHalpern<float>(arguments);
}
