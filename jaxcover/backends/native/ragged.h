// The passes over ragged rows, each of which a thread runs on its shares of the rows.

// Finds the rows that the point violates. It takes a few hundred terms at a time, of as many rows
// as that is, so that short rows fill the vectors too.
template <class T, bool kPlain>
class Screen {
  using W = Wide<T>;
  using V = typename W::V;

 public:
  explicit Screen(const RaggedRows<T>& in) : in_(in), run_(in) {}

  // Call `report(row, is_marked)` for each row. An unsound row is marked too.
  template <class Report>
  INLINE void Run(Share share, Report report) {
    const int32_t* starts = in_.starts;
    for (int64_t row = share.begin; row < share.end;) {
      const int64_t first = starts[row];
      int64_t end = row + 1;
      while (end < share.end && starts[end] - first < kBlockTerms) ++end;
      const T* values = LowestValues(first, starts[end] - first);
      for (; row < end; ++row) {
        const T total = Sum(values + (starts[row] - first), in_.Length(row));
        report(row, !(1 - total <= in_.tol));
      }
    }
  }

 private:
  static constexpr int64_t kBlockTerms = 512;

  INLINE const T* LowestValues(int64_t first, int64_t count) {
    run_.Gather(first, count);
    values_.Reserve(count);
    T* const values = values_[0];
    for (int64_t at = 0; at < count; at += W::lanes) {
      const auto terms = run_.At(at);
      Pieces<T> pieces = terms.HullPieces(terms.LowestHullIndex());
      terms.TryMcCormick(pieces);
      W::Store(values + at, pieces.value + terms.unsound);
    }
    return values;
  }

  static INLINE T Sum(const T* values, int64_t count) {
    V sum = {};
    for (; count > W::lanes; count -= W::lanes, values += W::lanes) sum += W::Load(values);
    return W::Total(sum + (W::Places() < T(count) ? W::Load(values) : V{}));
  }

  const RaggedRows<T> in_;
  TermRun<T, kPlain> run_;
  Scratch<T, 1> values_;
};

template <class T, bool kPlain>
class MarkRows {
 public:
  explicit MarkRows(const ScreenJob<T>& job) : is_marked_(job.is_marked), screen_(job.in) {}

  void Run(Share share) {
    uint8_t* const marks = is_marked_;
    screen_.Run(share, [=](int64_t row, bool is_marked) INLINED { marks[row] = is_marked; });
  }

 private:
  uint8_t* const is_marked_;
  Screen<T, kPlain> screen_;
};

template <class T, bool kPlain>
class CutListedRows {
 public:
  explicit CutListedRows(const ListedCutsJob<T>& job) : job_(job), cutter_(job.in) {}

  void Run(Share share) {
    // A share that follows this thread's last one is packed behind it, so that less has to move.
    if (share.begin != next_cut_) next_entry_ = job_.begins[share.begin];
    next_cut_ = share.end;
    for (int64_t j = share.begin; j < share.end; ++j) {
      const int64_t row = job_.rows[j];
      const auto cut = cutter_.Find(row);
      job_.rhs[j] = cut.rhs;
      job_.depth[j] = cut.depth;
      job_.is_local[j] = cut.is_local;
      job_.begins[j] = int32_t(next_entry_);
      job_.sizes[j] = job_.data && cut.rhs > 0 ? WriteNonzeros(row, cut.a, cut.b) : 0;
      next_entry_ += job_.sizes[j];
    }
  }

 private:
  INLINE int32_t WriteNonzeros(int64_t row, const T* a, const T* b) const {
    const int32_t* columns = job_.in.columns + 2 * int64_t(job_.in.starts[row]);
    T* const data = job_.data + next_entry_;
    int32_t* const indices = job_.indices + next_entry_;
    int64_t size = 0;
    for (int64_t i = 0, n = job_.in.Length(row); i < n; ++i) {
      // A zero is written too, and then overwritten, since a branch would be hard to predict.
      const T on_x = a[i], on_y = b[i];
      data[size] = on_x;
      indices[size] = columns[2 * i];
      size += on_x > 0;
      data[size] = on_y;
      indices[size] = columns[2 * i + 1];
      size += on_y > 0;
    }
    return int32_t(size);
  }

  const ListedCutsJob<T> job_;
  RowCutter<T, kPlain> cutter_;
  int64_t next_cut_ = -1, next_entry_ = 0;
};

template <class T, bool kPlain>
class CutAllRows {
 public:
  explicit CutAllRows(const AllCutsJob<T>& job) : job_(job), screen_(job.in), cutter_(job.in) {}

  void Run(Share share) {
    const int32_t* starts = job_.in.starts;
    std::fill(Entries(share.begin), job_.entries + 2 * int64_t(starts[share.end]), T(0));
    screen_.Run(share, [&](int64_t row, bool is_marked) INLINED {
      job_.rhs[row] = job_.depth[row] = 0;
      job_.is_local[row] = false;
      if (is_marked) Write(row);
    });
  }

 private:
  INLINE T* Entries(int64_t row) const { return job_.entries + 2 * int64_t(job_.in.starts[row]); }

  __attribute__((noinline)) void Write(int64_t row) {
    const auto cut = cutter_.Find(row);
    if (!(cut.rhs > 0)) return;
    job_.rhs[row] = cut.rhs;
    job_.depth[row] = cut.depth;
    job_.is_local[row] = cut.is_local;
    T* const entries = Entries(row);
    const int64_t n = job_.in.Length(row);
    INDEPENDENT for (int64_t i = 0; i < n; ++i) {
      entries[2 * i] = cut.a[i];
      entries[2 * i + 1] = cut.b[i];
    }
  }

  const AllCutsJob<T> job_;
  Screen<T, kPlain> screen_;
  RowCutter<T, kPlain> cutter_;
};

// Run a pass over the shares that this thread can claim.
template <class Pass, class Job>
void RunPass(const Job& job, Shares& shares, int64_t thread) {
  Share share;
  if (!shares.Claim(thread, share)) return;
  try {
    Pass pass(job);
    do {
      pass.Run(share);
      shares.Finish(share);
    } while (shares.Claim(thread, share));
  } catch (const std::bad_alloc&) {
    shares.GiveUp(thread, share);
  }
}

template <template <class, bool> class Pass, class T, class Job>
void RunPass(const Job& job, Shares& shares, int64_t thread) {
  job.in.IsPlain() ? RunPass<Pass<T, true>>(job, shares, thread)
                   : RunPass<Pass<T, false>>(job, shares, thread);
}

template <class T>
void Run(const ScreenJob<T>& job, Shares& shares, int64_t thread) {
  RunPass<MarkRows, T>(job, shares, thread);
}
template <class T>
void Run(const ListedCutsJob<T>& job, Shares& shares, int64_t thread) {
  RunPass<CutListedRows, T>(job, shares, thread);
}
template <class T>
void Run(const AllCutsJob<T>& job, Shares& shares, int64_t thread) {
  RunPass<CutAllRows, T>(job, shares, thread);
}
