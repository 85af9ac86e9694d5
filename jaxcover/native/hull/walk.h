// The loops over a batch of covering rows that separation and minimisation have in common: a range
// of rows for each thread, a block of rows at a time, and along each row one SIMD vector of terms
// at a time.
//
// A row is `sum_i delta_i x_i y_i >= r`, with positive constants delta and r, x integer in
// [lower, u] and y >= 0. Each product is a term. A facet of the row's convex hull says that a sum
// of one linear function for each term is at least 1. A term's index, an integer from lower + 1 to
// u + 1, selects which of its functions that is.
//
// All rows have n terms, and lie one after another in dense arrays. Each comes with a point (x, y)
// to separate from its hull by a cut, or with costs (c, d) to minimise. An input that all rows use
// is called broadcast. Data that is invalid is loaded as NaN, so that a kernel finds it by testing
// one sum.
//
// A kernel is a class that is built from its job, which holds the inputs and outputs of one call,
// and that has a method `Run(block)`. A RangeQueue hands each thread consecutive rows, as an
// ItemRange. A pass (EqualRowsPass) is one thread's copy of the kernel, which it runs on each range
// that it claims. kHasDelta and kHasLower say which inputs are present, so that rows without them
// pay nothing.
//
// EqualRows holds the inputs of rows of equal length. Each input has its `data`, which is null if
// it is absent, and `OfRow` and `Stride` say where a row's numbers start and how far apart rows
// lie. `x_or_c` and `y_or_d` are the point or the costs. PaddedRows copies the broadcast inputs,
// with spare space after them. A RowBlock is up to kBlockRows consecutive rows, a RowView points to
// the inputs of one row, and a slice (TermSlice) is the `count` terms from `offset` on that fill
// one vector.
//
// T is float or double, and V is a vector of `kLanes` of them. A slice's Extent says how it is
// loaded and stored: kInside if it is full, and at a row's end either whole (kSpills), which
// reaches into the next rows, or only up to that end (kStopsShort). `Limits<T>` has the largest
// index kMaxIndex that a kernel handles exactly in T, and the largest valid scale kMaxScale of r,
// delta and their ratio. NanWhere(mask, v) is v with NaN in the lanes of the mask.

// How a vector lies in its row. The last vector of a row may reach past the row's end.
enum class Extent {
  kInside,  // every lane is a term of the row
  // It reaches into later rows of the same range, and is still loaded and stored whole. What it
  // spills into those rows is overwritten when their turn comes.
  kSpills,
  kStopsShort  // only the lanes within the row are loaded and stored, which is slower
};

// The terms of a row that fill one vector: `count` of them, from the term at `offset` on.
template <class T, Extent kExtent>
struct TermSlice {
  using V = Vector<T>;
  int64_t offset;
  int64_t count;

  // Returns these terms' values in a row's array, with `padding` in the lanes past the row's end.
  INLINE V Load(const T* row, T padding = 0) const {
    return Pad(Simd<T>::Load(row + offset, LanesMoved()), padding);
  }

  // Returns these terms' indices in a row's array as floats, with zeros past the row's end. Each
  // selects the linear function that its term adds to a facet. The kernels store indices as int32,
  // but compute with them as floats.
  INLINE V Load(const int32_t* row) const {
    using Ints = typename Simd<T>::Ints;
    const Ints integers = Simd<T>::template Load<Ints>(row + offset, LanesMoved());
    return Pad(Convert<V>(integers), 0);
  }

  // Writes these terms' values into a row's array. A slice of Extent kSpills also writes into the
  // next rows, which are overwritten when their turn comes.
  template <class Item, class Source>
  INLINE void Store(Item* row, Source values) const {
    Simd<T>::Store(row + offset, values, LanesMoved());
  }

 private:
  // Returns how many lanes a load or a store touches in memory. That is a whole vector unless the
  // slice must stop at its row's end.
  INLINE int64_t LanesMoved() const {
    return kExtent == Extent::kStopsShort ? count : Simd<T>::kLanes;
  }

  // Returns `values` with `padding` in the lanes past the row's end. Those lanes may hold the next
  // row's numbers, which must not count in this row's sums.
  INLINE V Pad(V values, T padding) const {
    if constexpr (kExtent == Extent::kInside) {
      return values;
    }
    return Simd<T>::LaneNumbers() < T(count) ? values : Simd<T>::Broadcast(padding);
  }
};

// The inputs of one row. `kTail` says how its last vector is loaded and stored, if that is not
// full.
template <class T, bool kHasDelta, bool kHasLower, Extent kTail>
struct RowView {
  using V = Vector<T>;
  static constexpr bool kHasLowerBounds = kHasLower;

  int64_t position;    // in its block
  int64_t n;           // its number of terms
  int64_t first_term;  // where it starts in an output that has a number for each term
  T r;                 // NaN if it is invalid
  T inverse_r;
  const T* u;
  const T* delta;
  const T* lower;
  const T* x_or_c;
  const T* y_or_d;

  // Calls `visit(slice)` for each vector of the row's terms, in order. Lanes past the row's end
  // load as a term with u = 0 and zeros for the point or the costs, which adds nothing to the row.
  // kTail is the Extent of a last slice that is not full.
  template <class Visit>
  INLINE void ForEachSlice(Visit visit) const {
    constexpr int64_t kLanes = Simd<T>::kLanes;
    int64_t offset = 0;
    for (; offset + kLanes <= n; offset += kLanes) {
      visit(TermSlice<T, Extent::kInside>{.offset = offset, .count = kLanes});
    }
    if (offset < n) {
      visit(TermSlice<T, kTail>{.offset = offset, .count = n - offset});
    }
  }

  // Returns each term's lower bound on x, or NaN unless that is an integer in [0, u] and below
  // kMaxIndex. A kernel loads the bounds through this, so that a bad one marks its row as invalid.
  template <class Slice>
  INLINE V Lower(Slice slice) const {
    const V bound = slice.Load(lower);
    const auto is_in_range =
        (bound >= 0) & (bound <= slice.Load(u)) & (bound < Limits<T>::kMaxIndex);
    const auto is_valid = is_in_range & (bound == Floor(bound));
    return NanWhere(~is_valid, bound);
  }

  // Returns each term's s = delta / r, or NaN where that is invalid. It is the term's coefficient
  // once the row is scaled to a right-hand side of 1, from which a cut's coefficients follow.
  template <class Slice>
  INLINE V Scale(Slice slice) const {
    if constexpr (!kHasDelta) {
      return Simd<T>::Broadcast(inverse_r);
    }
    const V weight = slice.Load(delta, delta[0]);  // lanes past the row's end get a valid delta
    // NaN marks a delta or a ratio outside [1 / kMaxScale, kMaxScale].
    return NanUnlessInRange(weight, weight * inverse_r);
  }

  // Returns each term's r / delta, or NaN where that is invalid. It is the product x y with which
  // the term alone reaches r. Minimisation finds the term's cheapest x and y from it.
  template <class Slice>
  INLINE V NeededProduct(Slice slice) const {
    if constexpr (!kHasDelta) {
      return Simd<T>::Broadcast(r);
    }
    const V weight = slice.Load(delta, delta[0]);  // lanes past the row's end get a valid delta
    // NaN marks a delta or a ratio outside [1 / kMaxScale, kMaxScale].
    return NanUnlessInRange(weight, r / weight);
  }

 private:
  // Returns `ratio`, with NaN where it or the term's coefficient delta (`weight`) is so large or
  // small that a cut's coefficient could overflow or be subnormal. `ratio` is delta / r or its
  // inverse.
  static INLINE V NanUnlessInRange(V weight, V ratio) {
    constexpr T kMaxScale = Limits<T>::kMaxScale;
    const auto is_too_small = Min(weight, ratio) < 1 / kMaxScale;
    const auto is_too_large = Max(weight, ratio) > kMaxScale;
    return NanWhere(is_too_small | is_too_large, ratio);
  }
};

// A batch in which each broadcast input has been copied, with space for a whole vector after it.
// The last vector of a row can then reach past the row's end in every input.
template <class T>
class PaddedRows {
 public:
  // Copies each broadcast input with spare space after it, so that a row's last vector can be
  // loaded whole from every input.
  explicit PaddedRows(const EqualRows<T>& in) : rows_(in) {
    PadIfBroadcast(rows_.u, u_);
    PadIfBroadcast(rows_.delta, delta_);
    PadIfBroadcast(rows_.lower, lower_);
    PadIfBroadcast(rows_.x_or_c, x_or_c_);
    PadIfBroadcast(rows_.y_or_d, y_or_d_);
  }

  // Returns the batch's inputs for a kernel to read. The broadcast ones point to the copies.
  const EqualRows<T>& rows() const { return rows_; }

 private:
  // Points a broadcast input at a copy of its n numbers, after which a whole vector can be read. A
  // row's last vector is loaded whole, and would otherwise reach past the caller's array.
  void PadIfBroadcast(RowInput<T>& input, std::vector<T>& copy) {
    if (input.data == nullptr || !input.is_broadcast) {
      return;
    }
    copy.resize(rows_.n + Simd<T>::kLanes);
    std::copy_n(input.data, rows_.n, copy.data());
    input.data = copy.data();
  }

  EqualRows<T> rows_;
  std::vector<T> u_;
  std::vector<T> delta_;
  std::vector<T> lower_;
  std::vector<T> x_or_c_;
  std::vector<T> y_or_d_;
};

constexpr int64_t kBlockRows = 32;

// Up to kBlockRows consecutive rows.
//
// The steps that a row needs once are taken for the whole block, in loops of their own. That keeps
// the loop over the terms free of calls, and of steps that wait for one another.
template <class T, bool kHasDelta, bool kHasLower, Extent kTail>
struct RowBlock {
  static constexpr bool kHasLowerBounds = kHasLower;

  // Takes `count` rows from `first_row` on, and computes each one's 1 / r. An r outside
  // [1 / kMaxScale, kMaxScale] becomes NaN. Done for the whole block at once, these divisions stay
  // out of the loop over the terms.
  INLINE RowBlock(const EqualRows<T>& in, int64_t first_row, int64_t count)
      : in(in), first_row(first_row), count(count) {
    if (in.r.is_broadcast) {
      std::fill_n(r, count, *in.r.data);
    } else {
      std::copy_n(in.r.data + first_row, count, r);
    }
    constexpr T kMaxScale = Limits<T>::kMaxScale;
    for (int64_t j = 0; j < count; ++j) {
      const bool is_valid = (r[j] >= 1 / kMaxScale) & (r[j] <= kMaxScale);
      r[j] = is_valid ? r[j] : Limits<T>::kNan;
      inverse_r[j] = 1 / r[j];
    }
  }

  // Calls `visit(row)` with a view of each row of the block, in order. A kernel does its work on
  // the terms in `visit`. The view's pointers move on from row to row, which is quicker than
  // computing them anew.
  template <class Visit>
  INLINE void ForEachRow(Visit visit) const {
    const int64_t n = in.n;
    const int64_t end = count;
    const int64_t u_stride = in.u.Stride(n);
    const int64_t delta_stride = in.delta.Stride(n);
    const int64_t x_stride = in.x_or_c.Stride(n);
    const int64_t y_stride = in.y_or_d.Stride(n);
    // This starts from a view of the block's first row. kTail is the Extent of each row's last
    // slice, `position` is a row's number within the block, and `first_term` is where the row
    // starts in an output that has a number for each term.
    for (auto row = RowAt<kTail>(0); row.position < end; ++row.position) {
      row.r = r[row.position];
      row.inverse_r = inverse_r[row.position];
      visit(row);
      row.first_term += n;
      row.u += u_stride;
      row.delta += delta_stride;
      row.x_or_c += x_stride;
      row.y_or_d += y_stride;
      if constexpr (kHasLower) {
        row.lower += in.lower.Stride(n);
      }
    }
  }

  // Returns a view of the row at this position in the block. `kRowTail` is the Extent of its last
  // slice. By default its stores stay within the row, so that it can be written after the rows that
  // follow it.
  template <Extent kRowTail = Extent::kStopsShort>
  INLINE RowView<T, kHasDelta, kHasLower, kRowTail> RowAt(int64_t position) const {
    const int64_t row = first_row + position;
    const int64_t n = in.n;
    return {.position = position,
            .n = n,
            // This is where the row starts in an output that has a number for each term.
            .first_term = row * n,
            .r = r[position],
            .inverse_r = inverse_r[position],
            .u = in.u.OfRow(row, n),
            .delta = in.delta.OfRow(row, n),
            .lower = in.lower.OfRow(row, n),
            .x_or_c = in.x_or_c.OfRow(row, n),
            .y_or_d = in.y_or_d.OfRow(row, n)};
  }

  const EqualRows<T>& in;
  const int64_t first_row;
  const int64_t count;
  T r[kBlockRows];
  T inverse_r[kBlockRows];
};

// Calls `kernel.Run` on each block of a range of rows.
//
// It is quickest to load and store a row's last vector whole, though that reaches into the next
// rows. The last few rows of the range must not, since what follows them is another thread's, or
// past the arrays.
template <bool kHasDelta, bool kHasLower, class T, class Kernel>
INLINE void RunBlocks(Kernel& kernel, const EqualRows<T>& in, ItemRange range) {
  constexpr int64_t kLanes = Simd<T>::kLanes;
  int64_t spilling_end = range.end;  // the rows before this one get the Extent kSpills
  if (in.n % kLanes != 0) {
    const int64_t rows_per_vector = (kLanes + in.n - 1) / in.n;
    spilling_end -= rows_per_vector;
  }
  int64_t row = range.begin;
  while (row < spilling_end) {
    const int64_t count = std::min(kBlockRows, spilling_end - row);
    kernel.Run(RowBlock<T, kHasDelta, kHasLower, Extent::kSpills>(in, row, count));
    row += count;
  }
  if (row < range.end) {
    kernel.Run(RowBlock<T, kHasDelta, kHasLower, Extent::kStopsShort>(in, row, range.end - row));
  }
}

// Runs the kernel on a range of rows that have lower bounds. It is kept out of line, so that its
// code does not take registers from the loops without lower bounds.
template <class T, class Kernel>
NOT_INLINED void RunBlocksWithLower(Kernel& kernel, const EqualRows<T>& in, ItemRange range) {
  if (in.delta.data != nullptr) {
    RunBlocks</*kHasDelta=*/true, /*kHasLower=*/true>(kernel, in, range);
  } else {
    RunBlocks</*kHasDelta=*/false, /*kHasLower=*/true>(kernel, in, range);
  }
}

// One thread's pass over rows of equal length, with this kernel.
template <class T, class Kernel>
class EqualRowsPass {
 public:
  // Builds this thread's kernel, and its padded copies of the broadcast inputs in `job.in`.
  template <class Job>
  INLINE explicit EqualRowsPass(const Job& job) : kernel_(job), padded_(job.in) {}

  // Runs the kernel on a range of rows, a block at a time, in the variant for the inputs that are
  // present. `padded_` is this thread's PaddedRows.
  INLINE void Run(ItemRange range) {
    const EqualRows<T>& in = padded_.rows();
    if (in.lower.data != nullptr) {
      RunBlocksWithLower(kernel_, in, range);
    } else if (in.delta.data != nullptr) {
      RunBlocks</*kHasDelta=*/true, /*kHasLower=*/false>(kernel_, in, range);
    } else {
      RunBlocks</*kHasDelta=*/false, /*kHasLower=*/false>(kernel_, in, range);
    }
  }

 private:
  Kernel kernel_;
  const PaddedRows<T> padded_;
};

// Does one thread's part of a call on a batch of rows. It builds a `Pass` from the job, and calls
// its `Run` on every range that this thread can claim. If memory runs out, it marks the whole job
// as failed.
//
// It claims a range before it reads any input. A thread that comes late gets none, and by then the
// caller's arrays may be gone.
template <class Pass, class Job>
INLINE void RunPass(const Job& job, RangeQueue& queue, int64_t thread) {
  ItemRange range;
  if (!queue.Claim(thread, range)) {
    return;
  }
  try {
    Pass pass(job);
    do {
      pass.Run(range);
      queue.Finish(range);
    } while (queue.Claim(thread, range));
  } catch (const std::bad_alloc&) {
    queue.GiveUp(thread, range);
  }
}
