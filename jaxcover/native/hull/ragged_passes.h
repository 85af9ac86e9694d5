// The passes over ragged rows that find the violated ones and write out their cuts.
//
// Ragged rows are covering rows `sum s x y >= 1` of any lengths, with constants s > 0 and integer
// x. Each product, or term, takes its x and y from two columns of a vector z, and so has two
// entries in its row's cut, with coefficients a and b. A piece is a linear function that is nowhere
// below a term's min(1, s x y). The point z violates a row if its terms' lowest pieces sum to less
// than 1 - tol. A term, and with it its row, is invalid if its x or y is not finite, or its s could
// make a coefficient overflow or underflow. A run is a stretch of consecutive terms with their
// data, and `first_term` is the number of its first among the terms of all rows. With
// kSimpleBounds, the only bounds are 0 <= x <= u and y >= 0.
//
// Each thread builds a pass from the job, which holds the inputs and outputs of one call, and runs
// it on each range of consecutive rows (an ItemRange) that it claims from a RangeQueue. RunPass is
// that loop. For NumPy arrays there are two passes. The first, FindCutsPass, writes the sparse cuts
// of each range side by side into oversized buffers, as a segment. A CutSegment says where its cuts
// and entries start, and how many there are. The second, PackCutsPass, packs the segments into a
// CSR matrix. XLA needs fixed shapes, so there a DenseCutsPass writes a dense cut, with all its
// entries even if they are zero, for every row.
//
// The inputs are `job_.in` or `in_`, where `starts` has each row's first term and `columns` each
// entry's column. A RunGatherer (`gatherer_`) makes runs, a ViolationScreen (`screen_`) finds the
// violated rows in them, and a CutBuilder (`builder_`) builds their cuts. A RowCut is `a . x + b .
// y >= rhs`, with its distance `depth` from z. It `is_local` if it holds only at the current node
// of a search tree. T is float or double, and V is a SIMD vector of `kLanes` of them.

// Finds the rows that the point violates.
template <class T, bool kSimpleBounds>
class ViolationScreen {
  using V = Vector<T>;
  using Run = TermRun<T, kSimpleBounds>;
  static constexpr int64_t kLanes = Simd<T>::kLanes;

 public:
  explicit ViolationScreen(const RaggedRows<T>& in) : in_(in), gatherer_(in) {}

  // Goes over a range of rows, one run at a time, and calls `visit(rows, count, run, first_term)`
  // with the `count` rows of each run that are violated or may be invalid.
  //
  // Here a run consists of whole rows with a few hundred terms in all, so that short rows fill the
  // SIMD vectors too, and the visitor finds their data still in the cache.
  template <class Visit>
  INLINE void ForEachRun(ItemRange range, Visit visit) {
    constexpr int64_t kRunTerms = 512;
    const int32_t* starts = in_.starts;
    const T tol = in_.tol;
    int64_t row = range.begin;
    while (row < range.end) {
      const int64_t first_term = starts[row];
      int64_t end_row = row + 1;
      while (end_row < range.end && starts[end_row] - first_term < kRunTerms) {
        ++end_row;
      }
      const int64_t terms = starts[end_row] - first_term;
      const Run run = gatherer_.Gather(first_term, terms);
      // These are the values at z of the terms' lowest pieces, with NaN for an invalid term.
      const T* values = LowestValues(run, first_term, terms);

      // Every row is written to the list, and only a violated one is counted. That spares a branch
      // that would be hard to predict.
      int32_t violated_rows[kRunTerms + 1];
      int64_t count = 0;
      for (; row < end_row; ++row) {
        const T total = SumOf(values + (starts[row] - first_term), starts[row + 1] - starts[row]);
        const bool is_satisfied = 1 - total <= tol;  // false for NaN
        violated_rows[count] = int32_t(row);
        count += is_satisfied ? 0 : 1;
      }
      visit(violated_rows, count, run, first_term);
    }
  }

 private:
  // Returns an array with the value of each term's lowest piece, or NaN for an invalid term. The
  // run has `count` terms, from `first_term` on. The array lasts until the next call. The sum of
  // a row's values tells whether it is violated, with no need to build its cut.
  INLINE const T* LowestValues(const Run run, int64_t first_term, int64_t count) {
    // `values_` holds one work array, which grows as needed.
    values_.Reserve(count);
    T* const values = values_[0];
    const auto evaluate = [=](int64_t offset) INLINED {
      const auto terms = run.Load(offset);
      Simd<T>::Store(values + offset, terms.LowestValue() + terms.nan_if_invalid);
    };

    // Prefetching pays only if the inputs, of `in_.terms` terms, are too large for the caches.
    const bool has_two_more_runs = first_term + 3 * count + kLanes <= in_.terms;
    if (!in_.IsWorthPrefetching() || !has_two_more_runs) {
      for (int64_t offset = 0; offset < count; offset += kLanes) {
        evaluate(offset);
      }
      return values;
    }
    // While the CPU is busy computing this run's pieces, it prefetches the next run's values in z,
    // and the columns, s and u of the run after that.
    const RaggedRows<T> in = in_;
    for (int64_t offset = 0; offset < count; offset += kLanes) {
      in.PrefetchData(first_term + 2 * count + offset);
      in.PrefetchPoint(first_term + count + offset);
      evaluate(offset);
    }
    return values;
  }

  // Returns the sum of `count` values. It reads up to a whole vector past their end. The array must
  // have space for that. The sum of a row's lowest pieces tells whether it is violated.
  static INLINE T SumOf(const T* values, int64_t count) {
    V sum = {};
    while (count > kLanes) {
      sum += Simd<T>::Load(values);
      values += kLanes;
      count -= kLanes;
    }
    const V last = Simd<T>::LaneNumbers() < T(count) ? Simd<T>::Load(values) : V{};
    return Simd<T>::Sum(sum + last);
  }

  const RaggedRows<T> in_;
  RunGatherer<T, kSimpleBounds> gatherer_;
  ScratchArrays<T, 1> values_;
};

// The first pass for NumPy arrays. It writes the cut of each violated row while its terms are still
// in the cache.
template <class T, bool kSimpleBounds>
class FindCutsPass {
  static constexpr int64_t kLanes = Simd<T>::kLanes;

 public:
  explicit FindCutsPass(const FindCutsJob<T>& job)
      : job_(job), screen_(job.in), gatherer_(job.in), builder_(job.in) {}

  // Writes the cuts of a range of rows as one segment, and adds that to `job_.segments`. The caller
  // may list the rows whose cuts it wants, in `listed_rows`. The range is then one of positions in
  // that list, and those rows are not first tested for a violation.
  void Run(ItemRange range) {
    StartSegment(range);
    if (job_.listed_rows != nullptr) {
      for (int64_t position = range.begin; position < range.end; ++position) {
        const auto row = int32_t(job_.listed_rows[position]);
        const int64_t first_term = job_.in.starts[row];
        AddCuts(&row, 1, gatherer_.Gather(first_term, job_.in.Length(row)), first_term);
      }
    } else {
      screen_.ForEachRun(
          range, [&](const int32_t* rows, int64_t count, const auto& run, int64_t first_term)
                     INLINED { AddCuts(rows, count, run, first_term); });
    }
    const std::lock_guard<std::mutex> lock(*job_.segments_mutex);
    job_.segments->push_back(segment_);
  }

 private:
  // Begins an empty segment for this range of rows. The buffers reserve one cut for each row and
  // two entries for each term, and a segment starts at the part reserved for its first row. But if
  // the range follows this thread's previous one, the segment starts right behind the previous
  // segment, and so touches fewer pages of memory.
  INLINE void StartSegment(ItemRange range) {
    CutSegment next;
    if (range.begin == previous_range_end_) {
      next.first_cut = segment_.first_cut + segment_.cuts;
      next.first_entry = segment_.first_entry + segment_.entries;
    } else {
      next.first_cut = range.begin;
      // `terms_before[j]` counts the terms in the first j of the rows that this call examines.
      next.first_entry = 2 * int64_t(job_.terms_before[range.begin]);
    }
    segment_ = next;
    // No write may go past this entry, where the part reserved for the next range begins.
    end_of_own_entries_ = 2 * int64_t(job_.terms_before[range.end]);
    previous_range_end_ = range.end;
  }

  // Builds the cuts of `count` rows and adds them to the current segment. The builder calls `add`
  // with each row's cut. The `run` holds their terms, and starts at `first_term`.
  NOT_INLINED void AddCuts(const int32_t* rows, int64_t count, const TermRun<T, kSimpleBounds>& run,
                           int64_t first_term) {
    const auto add = [&](int64_t row, const RowCut<T>& cut) INLINED { AddCut(row, cut); };
    builder_.BuildCuts(rows, count, run, first_term, add);
  }

  // Adds a row's cut to the current segment. A right-hand side of 0 says that the row has no cut.
  // One of NaN says that the row is invalid, which is noted in the segment. `job_.cuts` is the
  // buffer for all of a cut but its coefficients, which go into `job_.data`.
  INLINE void AddCut(int64_t row, const RowCut<T>& cut) {
    segment_.is_valid &= !std::isnan(cut.rhs);
    if (!(cut.rhs > 0)) {
      return;
    }
    // A caller that only ranks the cuts by depth passes no buffer for the coefficients.
    const bool is_matrix_wanted = job_.data != nullptr;
    // This appends the nonzero coefficients and their columns, and returns how many there are.
    const int32_t entries = is_matrix_wanted ? WriteNonzeros(row, cut.a, cut.b) : 0;
    job_.cuts[segment_.first_cut + segment_.cuts] = {.row = int32_t(row),
                                                     .entries = entries,
                                                     .rhs = cut.rhs,
                                                     .depth = cut.depth,
                                                     .is_local = cut.is_local};
    segment_.cuts += 1;
    segment_.entries += entries;
  }

  // Writes the positive coefficients of a row's cut, with their columns, behind the current
  // segment's entries, and returns their number. They come in the order a[0], b[0], a[1], and so
  // on. `a` and `b` must be padded with zeros to whole SIMD vectors. They go into the buffers
  // `data` and `indices`, which become those of the CSR matrix.
  INLINE int32_t WriteNonzeros(int64_t row, const T* a, const T* b) const {
    const int64_t first_entry = segment_.first_entry + segment_.entries;
    const int64_t n = job_.in.Length(row);
    const int32_t* columns = job_.in.columns + job_.in.FirstEntry(row);
    T* const data = job_.data + first_entry;
    int32_t* const indices = job_.indices + first_entry;
    int64_t size = 0;

    // Whole vectors reach past the row. They must not read past the last term's columns, nor write
    // from `end_of_own_entries_` on, where the buffers are reserved for the next range of rows.
    const bool can_move_whole_vectors = first_entry + 2 * n + kLanes <= end_of_own_entries_ &&
                                        job_.in.starts[row + 1] + kLanes <= job_.in.terms;
    if (can_move_whole_vectors) {
      for (int64_t i = 0; i < n; i += kLanes) {
        const Vector<T> some_a = Simd<T>::Load(a + i);
        const Vector<T> some_b = Simd<T>::Load(b + i);
        const Vector<T> first_half = InterleaveFirstHalves(some_a, some_b);
        const Vector<T> second_half = InterleaveSecondHalves(some_a, some_b);
        // Each of these appends a vector's positive lanes and their columns, and returns their
        // number.
        size += StorePositive(first_half, columns + 2 * i, data + size, indices + size);
        size += StorePositive(second_half, columns + 2 * i + kLanes, data + size, indices + size);
      }
      return int32_t(size);
    }

    for (int64_t entry = 0; entry < 2 * n; ++entry) {
      const T* coefficients = entry % 2 == 0 ? a : b;
      data[size] = coefficients[entry / 2];
      indices[size] = columns[entry];
      size += data[size] > 0 ? 1 : 0;  // a zero is overwritten by the next entry
    }
    return int32_t(size);
  }

  const FindCutsJob<T> job_;
  ViolationScreen<T, kSimpleBounds> screen_;
  RunGatherer<T, kSimpleBounds> gatherer_;
  CutBuilder<T, kSimpleBounds> builder_;
  CutSegment segment_;  // the current one
  int64_t previous_range_end_ = -1;
  int64_t end_of_own_entries_ = 0;  // where the space of the current range ends in the buffers
};

// The second pass for NumPy arrays.
template <class T>
class PackCutsPass {
 public:
  explicit PackCutsPass(const PackCutsJob<T>& job) : job_(job) {}

  // Copies segments into the CSR matrix. Here the `range` counts segments, and not rows. `sources`
  // says where each lies in the first pass's buffers, and `targets` where it goes in the outputs.
  void Run(ItemRange range) const {
    for (int64_t i = range.begin; i < range.end; ++i) {
      CopySegment(job_.sources[i], job_.targets[i]);
    }
  }

 private:
  // Copies the cuts and entries of one segment from the first pass's buffers to the position
  // `target` in the outputs, and writes the end of each cut into the CSR matrix's `indptr`.
  void CopySegment(const CutSegment& source, const CutSegment& target) const {
    // This is the first pass's job. Its buffers have the coefficients (`data`), their columns
    // (`indices`), and a record for each cut with its row and its number of `entries`.
    const FindCutsJob<T>& found = job_.found;
    std::copy_n(found.data + source.first_entry, source.entries, job_.data + target.first_entry);
    std::copy_n(found.indices + source.first_entry, source.entries,
                job_.indices + target.first_entry);
    int64_t end_entry = target.first_entry;
    for (int64_t i = 0; i < source.cuts; ++i) {
      const FoundCut<T>& cut = found.cuts[source.first_cut + i];
      const int64_t position = target.first_cut + i;
      end_entry += cut.entries;
      job_.rows[position] = cut.row;
      job_.rhs[position] = cut.rhs;
      job_.depth[position] = cut.depth;
      job_.is_local[position] = cut.is_local;
      job_.indptr[position + 1] = int32_t(end_entry);
    }
  }

  const PackCutsJob<T> job_;
};

// The pass for XLA.
template <class T, bool kSimpleBounds>
class DenseCutsPass {
 public:
  explicit DenseCutsPass(const DenseCutsJob<T>& job)
      : job_(job), screen_(job.in), builder_(job.in) {}

  // Writes zeros into all outputs of a range of rows, and then the cuts of those that are violated.
  void Run(ItemRange range) {
    // EntriesOf gives where a row's coefficients start in the output.
    std::fill(EntriesOf(range.begin), EntriesOf(range.end), T(0));
    std::fill(job_.rhs + range.begin, job_.rhs + range.end, T(0));
    std::fill(job_.depth + range.begin, job_.depth + range.end, T(0));
    std::fill(job_.is_local + range.begin, job_.is_local + range.end, false);
    screen_.ForEachRun(range,
                       [&](const int32_t* rows, int64_t count, const auto& run, int64_t first_term)
                           INLINED { WriteCuts(rows, count, run, first_term); });
  }

 private:
  // Returns where a row's coefficients start in the output. That array, `job_.entries`, has the a
  // and the b of every term of every row, so that its shape is fixed.
  INLINE T* EntriesOf(int64_t row) const { return job_.entries + job_.in.FirstEntry(row); }

  // Builds the cuts of `count` rows and writes them to the outputs. The `run` holds their terms,
  // and starts at `first_term`.
  NOT_INLINED void WriteCuts(const int32_t* rows, int64_t count,
                             const TermRun<T, kSimpleBounds>& run, int64_t first_term) {
    const auto write = [&](int64_t row, const RowCut<T>& cut) INLINED { WriteCut(row, cut); };
    builder_.BuildCuts(rows, count, run, first_term, write);
  }

  // Writes a row's cut into the dense outputs for XLA, with each term's a and then its b. A
  // right-hand side of 0 says that the row has no cut, and one of NaN that it is invalid. Such rows
  // keep their zeros.
  INLINE void WriteCut(int64_t row, const RowCut<T>& cut) const {
    if (!(cut.rhs > 0)) {
      return;
    }
    job_.rhs[row] = cut.rhs;
    job_.depth[row] = cut.depth;
    job_.is_local[row] = cut.is_local;
    T* const entries = EntriesOf(row);
    const int64_t n = job_.in.Length(row);
    // This tells the compiler that the arrays do not overlap, so that it may vectorise the loop.
    INDEPENDENT
    for (int64_t i = 0; i < n; ++i) {
      entries[2 * i] = cut.a[i];
      entries[2 * i + 1] = cut.b[i];
    }
  }

  const DenseCutsJob<T> job_;
  ViolationScreen<T, kSimpleBounds> screen_;
  CutBuilder<T, kSimpleBounds> builder_;
};

// Finds the sparse cuts for a call on NumPy arrays, which is the first of its two passes, for all
// the rows that this thread can claim from the queue.
template <class T>
void Run(const FindCutsJob<T>& job, RangeQueue& queue, int64_t thread) {
  if (job.in.HasSimpleBounds()) {
    RunPass<FindCutsPass<T, /*kSimpleBounds=*/true>>(job, queue, thread);
  } else {
    RunPass<FindCutsPass<T, /*kSimpleBounds=*/false>>(job, queue, thread);
  }
}

// Copies into the CSR matrix all the segments that this thread can claim from the queue. This is
// the second pass of a call on NumPy arrays.
template <class T>
void Run(const PackCutsJob<T>& job, RangeQueue& queue, int64_t thread) {
  RunPass<PackCutsPass<T>>(job, queue, thread);
}

// Writes the dense cuts for a call from XLA, for all the rows that this thread can claim from the
// queue.
template <class T>
void Run(const DenseCutsJob<T>& job, RangeQueue& queue, int64_t thread) {
  if (job.in.HasSimpleBounds()) {
    RunPass<DenseCutsPass<T, /*kSimpleBounds=*/true>>(job, queue, thread);
  } else {
    RunPass<DenseCutsPass<T, /*kSimpleBounds=*/false>>(job, queue, thread);
  }
}
