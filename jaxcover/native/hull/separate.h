// Separates a point from the convex hull of each row in a batch, in one pass over memory.
//
// A row is `sum_i delta_i x_i y_i >= r`, with x integer in [lower, u] and y >= 0. For each product,
// or term, write s = delta / r, w = s y and rise = x - lower. A piece is a linear function `a rise
// + b y` that is nowhere below min(1, s x y). A term's pieces have the indices k = lower + 1, ...,
// u + 1, and the last, s u y, is the cap. A term whose u is above the dtype's limit on indices has
// no cap. A facet takes one piece for each term, and says that their sum, its value, is at least 1.
// Its violation is 1 less that value. The most violated facet takes each term's lowest piece
// (Algorithm 1 of Rahman and Mahajan, 2017). The rules "deep" and "deepest" start from it, and look
// for a facet that is farther from the point.
//
// A row is valid if its point is finite, 0 <= lower <= u are integers with lower below the limit (u
// may be infinite), and r, delta and s are positive and far from overflow and underflow. A valid
// row is called plain if its point lies within the bounds, and no index reaches the limit. A
// vectorised pass treats every row as plain, and leaves a violation that is not finite in those
// that are not. Scalar code then does these again. It also deals with open terms, which have no cap
// and y = 0 < rise, and so no lowest piece (Algorithm 2).
//
// A `row` is a row's number or a view of its inputs, and a `slice` is one SIMD vector of its terms,
// of type V. A view's `first_term` is where the row starts in the batch's arrays, and its `Scale`
// is s. A `block` is a few dozen consecutive rows. CoefficientsOf(s, u, k, lower) gives the `a` and
// `b` of piece k, rounded up. T is float or double, and `Limits<T>` has its constants, such as the
// machine epsilon kEps, the least normal number kTiny and the limit kMaxIndex on indices.
//
// A SeparateKernel does the work of one thread, and with `kIsDeep` the rule is a deep one. Its
// `job_` holds the call's inputs `in`, where `x_or_c` is x and `y_or_d` is y, and the violation
// `tol` that counts as none. It also holds the outputs: each row's cut `a . x + b . y >= rhs`, its
// indices `k`, its `violation` and its `status`. A point outside its bounds gets the violated bound
// as its cut, which a negative index marks. `search_` is the deep rules' search, from deepest.h.

// Writes the coefficients `a` and `b` of a row's cut, given its `indices`. All three arrays are
// those of the whole batch. This serves the rows whose indices were chosen after the vectorised
// pass, by scalar code or by a deep rule.
//
// A positive index is a piece. A negative one marks the term whose bound is the cut, which is
// `x >= lower` (kXLowerMark), `-x >= -u` (kXUpperMark) or `y >= 0` (kYLowerMark). An index of 0
// gives zeros.
template <class T, class Row>
INLINE void WriteCoefficients(const Row& row, const int32_t* indices, T* a, T* b) {
  using V = Vector<T>;
  row.ForEachSlice([&](auto slice) INLINED {
    const V zero = {};
    const V one = zero + 1;
    const V k = slice.Load(indices + row.first_term);
    const V s = row.Scale(slice);
    const V u = slice.Load(row.u);
    const Coefficients<V> piece = Row::kHasLowerBounds
                                      ? CoefficientsOf<T>(s, u, k, slice.Load(row.lower))
                                      : CoefficientsOf<T>(s, u, k);
    const V upper_bound_a = k == T(kXUpperMark) ? -one : zero;
    const V bound_a = k == T(kXLowerMark) ? one : upper_bound_a;
    const V bound_b = k == T(kYLowerMark) ? one : zero;
    slice.Store(a + row.first_term, k > 0 ? piece.a : bound_a);
    slice.Store(b + row.first_term, k > 0 ? piece.b : bound_b);
  });
}

// Returns a facet's right-hand side `1 + a . lower`, rounded down by only a few ulps however long
// the row is. The array `a` is that of the whole batch. Rounding down keeps the cut valid in exact
// arithmetic.
//
// Each product `a_i lower_i` is at most about 1. It is split into a multiple of a small power of
// two, the unit, and a remainder. The multiples sum with no error, in any order. The remainders are
// so small that the error of their sum does not show.
template <class T, class Row>
INLINE T FacetRhs(const Row& row, const T* a) {
  using V = Vector<T>;
  const int bits_of_n = 64 - __builtin_clzll(row.n);
  const T unit = Limits<T>::kEps * T(uint64_t(1) << bits_of_n);
  const T inverse_unit = 1 / unit;
  V multiples = {};
  V remainders = {};
  row.ForEachSlice([&](auto slice) INLINED {
    const V in_units = slice.Load(a + row.first_term) * slice.Load(row.lower) * inverse_unit;
    multiples += Floor(in_units);
    remainders += in_units - Floor(in_units);
  });
  const T round_down_sum = Max(1 - row.n * Limits<T>::kEps, T(0));
  const T remainder = Simd<T>::Sum(remainders) * round_down_sum;
  const T total = (Simd<T>::Sum(multiples) + remainder) * unit;
  return total > 0 ? (1 + total) * Limits<T>::kRoundDownRhs : 1;
}

// With `kIsDeep` the rule is "deep" or "deepest", and the coefficients are written only once the
// search has chosen the indices. Without it, the pass that finds the indices writes them too.
template <class T, bool kIsDeep>
class SeparateKernel {
  using V = Vector<T>;

 public:
  // Only a deep rule needs the search's work space, for a row of `n` terms.
  explicit SeparateKernel(const SeparateJob<T>& job) : job_(job), search_(kIsDeep ? job.in.n : 0) {}

  // Writes all outputs for a block of consecutive rows: the most violated facet or a violated
  // bound, then under a deep rule a facet that is farther from the point, and last the part of the
  // right-hand side that comes from lower bounds.
  template <class Block>
  INLINE void Run(const Block& block) {
    // Local copies stay in registers, whereas any store might change `job_`.
    int32_t* const k = job_.k;
    T* const a = job_.a;
    T* const b = job_.b;

    // For each row, by its `position` in the block, lanes that add up to its facet's value.
    V values[kBlockRows];
    block.ForEachRow([&](const auto& row) INLINED {
      if constexpr (Block::kHasLowerBounds) {
        values[row.position] = SeparatePlainRowWithLower(row, k, a, b);
      } else {
        values[row.position] = SeparatePlainRow(row, k, a, b);
      }
    });
    const bool are_all_plain = WriteViolations(values, block.first_row, block.count);

    if (!are_all_plain) {
      for (int64_t position = 0; position < block.count; ++position) {
        const int64_t row = block.first_row + position;
        if (IsFinite(job_.violation[row])) {
          continue;
        }
        // The scalar code does this row again, and writes all but the coefficients.
        SeparateAnyRow(row);
        if constexpr (!kIsDeep) {
          WriteCoefficients(block.RowAt(position), k, a, b);
        }
      }
    }

    if constexpr (kIsDeep) {
      for (int64_t row = block.first_row; row < block.first_row + block.count; ++row) {
        if (job_.status[row] == kViolated) {
          // This replaces the row's indices if the search finds a facet that is farther away.
          Deepen(row);
        }
      }
      block.ForEachRow([=](const auto& row) INLINED { WriteCoefficients(row, k, a, b); });
    }

    if constexpr (Block::kHasLowerBounds) {
      block.ForEachRow([&](const auto& row) INLINED {
        const int64_t number = block.first_row + row.position;
        const bool is_facet = job_.status[number] == kSatisfied || job_.status[number] == kViolated;
        if (is_facet) {
          // That is 1 + a . lower, rounded down.
          job_.rhs[number] = FacetRhs(row, a);
        }
      });
    }
  }

 private:
  // Returns each term's least slack in its bounds x >= lower, x <= u and y >= 0. It is negative
  // where the point violates one, or u is not an integer. The vectorised pass finds by this that a
  // row is not plain.
  static INLINE V LeastSlack(V u, V x, V rise, V y) {
    const V lower_slack = Min(rise, y);
    const V upper_slack = Min(Floor(u) - u, u - x);  // Min ignores the NaN from u = inf
    return Min(lower_slack, upper_slack);
  }

  // Writes the most violated facet of a row that has no lower bounds: its `indices`, and unless the
  // rule is a deep one its coefficients `a` and `b`. These arrays are those of the whole batch.
  //
  // Returns lanes that add up to the facet's value if the row is plain. Otherwise their sum is not
  // finite, and what was written is of no use.
  template <class Row>
  static INLINE V SeparatePlainRow(const Row& row, int32_t* indices, T* a, T* b) {
    V value = {};
    V least_slack = {};
    V largest_j = {};
    row.ForEachSlice([&](auto slice) INLINED {
      const V u = slice.Load(row.u);
      const V x = slice.Load(row.x_or_c);
      const V y = slice.Load(row.y_or_d);
      const V s = row.Scale(slice);
      // The lowest piece has the index j + 1, with j = floor(sqrt(x / w)). CoefficientsAfter gives
      // its `a` and `b` from j.
      const V j = Min(LowestIndexLessOne<T>(s, x, y), u);  // u where the square root is NaN
      const Coefficients<V> piece = CoefficientsAfter<T>(s, u, j);
      value = MulAdd(piece.a, x, MulAdd(piece.b, y, value));  // NaN if x is, even at the cap
      // This turns negative if a point is outside its bounds, or a u is not an integer.
      least_slack = Min(LeastSlack(u, x, x, y), least_slack);
      largest_j = Max(j, largest_j);
      slice.Store(indices + row.first_term, Convert<typename Simd<T>::Ints>(j) + 1);
      if constexpr (!kIsDeep) {
        slice.Store(a + row.first_term, piece.a);
        slice.Store(b + row.first_term, piece.b);
      }
    });
    return NanWhere((least_slack < 0) | (largest_j >= Limits<T>::kMaxIndex), value);
  }

  // Writes the most violated facet of a row that has lower bounds: its `indices`, and unless the
  // rule is a deep one its coefficients `a` and `b`. These arrays are those of the whole batch.
  //
  // Returns lanes that add up to the facet's value if the row is plain. Otherwise their sum is not
  // finite, and what was written is of no use.
  template <class Row>
  static INLINE V SeparatePlainRowWithLower(const Row& row, int32_t* indices, T* a, T* b) {
    V value = {};
    V least_slack = {};
    V largest_k = {};
    row.ForEachSlice([&](auto slice) INLINED {
      const V lower = row.Lower(slice);  // NaN where it is invalid
      const V u = slice.Load(row.u);
      const V s = row.Scale(slice);
      const V x = slice.Load(row.x_or_c);
      const V y = slice.Load(row.y_or_d);
      const V rise = x - lower;
      const V w = s * y;
      const V k = LowestIndex<T>(lower, u, rise, w);  // of each term's lowest piece
      const Coefficients<V> piece = CoefficientsOf<T>(s, u, k, lower);
      value = MulAdd(piece.a, rise, MulAdd(piece.b, y, value));
      // This turns negative if a point is outside its bounds, or a u is not an integer.
      least_slack = Min(LeastSlack(u, x, rise, y), least_slack);
      const auto may_be_open = (w == 0) & (u > Limits<T>::kMaxIndex);
      largest_k = Max(may_be_open ? Simd<T>::Broadcast(Limits<T>::kInf) : k, largest_k);
      slice.Store(indices + row.first_term, Convert<typename Simd<T>::Ints>(k));
      if constexpr (!kIsDeep) {
        slice.Store(a + row.first_term, piece.a);
        slice.Store(b + row.first_term, piece.b);
      }
    });
    return NanWhere((least_slack < 0) | (largest_k >= Limits<T>::kMaxIndex), value);
  }

  // Writes the violation, the status and a right-hand side of 1 for `count` rows from `first_row`
  // on. The lanes of `values[j]` add up to the value of the facet of the j-th of them.
  //
  // Returns true only if every violation is finite, which says that every row is plain.
  INLINE bool WriteViolations(const V* values, int64_t first_row, int64_t count) const {
    // There is one tolerance for each row, or with a stride of 0 one for all.
    const T* tol = job_.tol.OfRow(first_row, 1);
    const int64_t tol_stride = job_.tol.Stride(1);
    T* rhs = job_.rhs + first_row;
    T* violations = job_.violation + first_row;
    int32_t* status = job_.status + first_row;
    T total = 0;
    for (int64_t j = 0; j < count; ++j) {
      const T violation = 1 - Simd<T>::Sum(values[j]);
      rhs[j] = 1;
      violations[j] = violation;
      status[j] = violation > tol[j * tol_stride] ? kViolated : kSatisfied;
      total += violation;
    }
    return IsFinite(total);
  }

  // Returns the index of one term's lowest piece where lower = 0, which is ceil(sqrt(x / w))
  // clipped to the term's indices. Its x and w may be a little below zero, as an LP solver leaves
  // them.
  //
  // If w is negative, zero or subnormal, a term takes its cap. A term with no cap uses |w| in the
  // formula. That makes its piece about zero, whereas a larger index would magnify a negative w
  // into a violation. The scalar code uses this for rows that are not plain.
  static INLINE T LowestIndexOfTerm(T u, T x, T w) {
    if (HasCap(u) & (w < Limits<T>::kTiny)) {
      return Max(u + 1, T(1));
    }
    const T ratio = Max(x, T(0)) / Max(std::abs(w), Limits<T>::kTiny);
    const T k = std::ceil(std::sqrt(ratio));
    // The last index is u + 1, or kMaxIndex if the term has no cap.
    return Max(Min(k, LastIndex(u)), T(1));
  }

  // Returns the index of the lowest piece of one term that has a lower bound on x. Its rise and w
  // may be a little below zero, as an LP solver leaves them. A term with no cap then uses |w|,
  // since a larger index would magnify a negative w into a violation. The scalar code uses this for
  // rows that are not plain.
  static INLINE T LowestIndexOfTerm(T u, T rise, T w, T lower) {
    const T usable_w = HasCap(u) ? w : std::abs(w);
    // LowestIndex takes only SIMD vectors, so every lane gets this term.
    const V k = LowestIndex<T>(Simd<T>::Broadcast(lower), Simd<T>::Broadcast(u),
                               Simd<T>::Broadcast(Max(rise, T(0))), Simd<T>::Broadcast(usable_w));
    return k[0];
  }

  // Returns u, raised a little if it is above kMaxIndex. So large a bound may have been rounded
  // down when the input was converted to T, and the cut x <= u must hold for the original bound.
  static INLINE T SafeUpperBound(T u) { return HasCap(u) ? u : u * (1 + 2 * Limits<T>::kEps); }

  // Returns s = delta / r for term i of a row. It rounds as the vectorised pass does, for the
  // scalar code and the deep search.
  INLINE T ScaleOfTerm(int64_t row, int64_t i) const {
    const T inverse_r = 1 / job_.in.r.Scalar(row);
    const T* delta = job_.in.delta.OfRowIfPresent(row, job_.in.n);
    return delta != nullptr ? delta[i] * inverse_r : inverse_r;
  }

  // What one scalar pass over a row's terms finds.
  struct RowSummary {
    bool is_valid;       // whether the data is in range, and the point finite
    T value;             // the sum of the lowest pieces of the terms that are not open
    T open_rise;         // the sum of x - lower over the open terms
    T worst_excess;      // the farthest that a term lies outside its bounds
    int64_t worst_term;  // the first that lies so far
  };

  // Writes the indices, right-hand side, violation and status of any row, plain or not. The cut is
  // 0 >= 0 if the row is invalid, else a bound if the point violates one by more than the
  // tolerance, and else the most violated facet. The caller writes the coefficients.
  NOT_INLINED void SeparateAnyRow(int64_t row) const {
    // This writes the indices of the terms that are not open. The summary has the `value` of their
    // pieces, the open terms' total x - lower, and the term that lies farthest outside its bounds,
    // with that distance as `worst_excess`.
    const RowSummary summary = WriteLowestIndices(row);
    if (!summary.is_valid) {
      WriteInvalid(row);
    } else if (summary.worst_excess > job_.tol.Scalar(row)) {
      WriteViolatedBound(row, summary.worst_term, summary.worst_excess);
    } else {
      const T violation = WriteOpenIndices(row, summary.value, summary.open_rise);
      job_.rhs[row] = 1;
      job_.violation[row] = violation;
      job_.status[row] = violation > job_.tol.Scalar(row) ? kViolated : kSatisfied;
    }
  }

  // Writes the index of each term's lowest piece, or 0 if the term is open. This is the first step
  // for a row that is not plain. The summary that it returns decides which cut the row gets. It has
  // the `value` of those pieces, the open terms' total rise, whether the row is valid, and the term
  // that lies farthest outside its bounds, with that distance as `worst_excess`.
  INLINE RowSummary WriteLowestIndices(int64_t row) const {
    const EqualRows<T>& in = job_.in;
    const T* u = in.u.OfRow(row, in.n);
    const T* x = in.x_or_c.OfRow(row, in.n);
    const T* y = in.y_or_d.OfRow(row, in.n);
    const T* delta = in.delta.OfRowIfPresent(row, in.n);
    const T* lowers = in.lower.OfRowIfPresent(row, in.n);
    int32_t* indices = job_.k + row * in.n;

    RowSummary summary{.is_valid = IsValidScale(in.r.Scalar(row)),
                       .value = 0,
                       .open_rise = 0,
                       .worst_excess = -Limits<T>::kInf,
                       .worst_term = 0};
    for (int64_t i = 0; i < in.n; ++i) {
      const T lower = lowers != nullptr ? lowers[i] : 0;
      const T s = ScaleOfTerm(row, i);
      const T w = s * y[i];
      const T rise = x[i] - lower;

      summary.is_valid &= IsNonnegativeInteger(u[i]) & IsValidLowerBound(lower, u[i]);
      summary.is_valid &= IsFinite(x[i]) & IsFinite(y[i]);
      if (delta != nullptr) {
        summary.is_valid &= IsValidScale(delta[i]) & IsValidScale(s);
      }

      // SafeUpperBound is u, raised a little if the input's conversion to T may have lowered it.
      const T excess = Max(Max(-rise, -y[i]), x[i] - SafeUpperBound(u[i]));
      if (excess > summary.worst_excess) {
        summary.worst_excess = excess;
        summary.worst_term = i;
      }

      const T k = lowers != nullptr ? LowestIndexOfTerm(u[i], rise, w, lower)
                                    : LowestIndexOfTerm(u[i], x[i], w);
      const Coefficients<T> piece =
          lowers != nullptr ? CoefficientsOf<T>(s, u[i], k, lower) : CoefficientsOf<T>(s, u[i], k);
      const bool is_open = !HasCap(u[i]) & (w == 0) & (rise > 0);
      if (is_open) {
        summary.open_rise += rise;
        indices[i] = 0;
      } else {
        summary.value += piece.a * rise + piece.b * y[i];
        indices[i] = int32_t(k);
      }
    }
    return summary;
  }

  // Gives a row with invalid input that status, and the cut 0 >= 0. That cut is harmless, so one
  // bad row need not fail the whole batch.
  INLINE void WriteInvalid(int64_t row) const {
    std::fill_n(job_.k + row * job_.in.n, job_.in.n, 0);
    job_.rhs[row] = 0;
    job_.violation[row] = 0;
    job_.status[row] = kInvalid;
  }

  // Sets a row's cut to the variable bound that its term i violates by the amount `excess`, since a
  // point outside its bounds needs no facet. That term's index becomes the negative number that
  // marks the bound, and all other indices become 0.
  INLINE void WriteViolatedBound(int64_t row, int64_t i, T excess) const {
    const EqualRows<T>& in = job_.in;
    const T* lowers = in.lower.OfRowIfPresent(row, in.n);
    const T lower = lowers != nullptr ? lowers[i] : 0;
    int32_t* indices = job_.k + row * in.n;
    std::fill_n(indices, in.n, 0);
    if (lower - in.x_or_c.OfRow(row, in.n)[i] == excess) {
      indices[i] = kXLowerMark;
      job_.rhs[row] = lower;
    } else if (-in.y_or_d.OfRow(row, in.n)[i] == excess) {
      indices[i] = kYLowerMark;
      job_.rhs[row] = 0;
    } else {
      indices[i] = kXUpperMark;
      // The cut is -x >= -u, with u raised a little if its conversion to T may have lowered it.
      job_.rhs[row] = -SafeUpperBound(in.u.OfRow(row, in.n)[i]);
    }
    job_.violation[row] = excess;
    job_.status[row] = kOutOfBounds;
  }

  // Gives an index to each open term of a row, which is so far marked by the index 0, and returns
  // the violation of the finished facet. The other terms' pieces sum to `value`, and the open
  // terms' x - lower to `open_rise`.
  //
  // All open terms take one index t. A term with a lower bound takes t + lower, which only makes
  // its `a` smaller. Since its y is 0, its piece is `a rise`, and `a` depends on neither s nor u.
  INLINE T WriteOpenIndices(int64_t row, T value, T open_rise) const {
    const EqualRows<T>& in = job_.in;
    const T* lower = in.lower.OfRowIfPresent(row, in.n);
    int32_t* indices = job_.k + row * in.n;
    // An open term's piece falls as its index grows. This t is so large that the facet is violated
    // by more than the tolerance, if any t does that.
    const T t = IndexOfOpenTerms(1 - value, open_rise, job_.tol.Scalar(row));
    if (lower == nullptr) {
      std::replace(indices, indices + in.n, 0, int32_t(t));
      return 1 - value - open_rise * CoefficientsOf<T>(T(1), Limits<T>::kInf, t).a;
    }

    const T* x = in.x_or_c.OfRow(row, in.n);
    for (int64_t i = 0; i < in.n; ++i) {
      if (indices[i] != 0) {
        continue;
      }
      const T k = Min(t + lower[i], Limits<T>::kMaxIndex);
      indices[i] = int32_t(k);
      value += (x[i] - lower[i]) * CoefficientsOf<T>(T(1), Limits<T>::kInf, k, lower[i]).a;
    }
    // With a positive lower bound every piece has b > 0, so a huge y can make the sum overflow.
    // kHuge is the largest finite number.
    return Max(1 - value, -Limits<T>::kHuge);
  }

  // Replaces the indices and the violation of a violated row's facet with those of a facet that is
  // farther from the point, if the job's deep rule finds one.
  NOT_INLINED void Deepen(int64_t row) {
    const EqualRows<T>& in = job_.in;
    const int64_t n = in.n;
    int32_t* indices = job_.k + row * n;
    // The search has arrays of its own. They get the row's s, u, point and current indices.
    for (int64_t i = 0; i < n; ++i) {
      search_.s()[i] = ScaleOfTerm(row, i);
    }
    std::copy_n(in.u.OfRow(row, n), n, search_.u());
    std::copy_n(in.x_or_c.OfRow(row, n), n, search_.x());
    std::copy_n(in.y_or_d.OfRow(row, n), n, search_.y());
    std::copy_n(indices, n, search_.indices());
    if (in.lower.data != nullptr) {
      search_.SetLowerBounds(in.lower.OfRow(row, n));
    }
    // If this succeeds, it also overwrites the violation.
    if (search_.FindDeeperFacet(job_.rule, job_.violation[row])) {
      std::copy_n(search_.indices(), n, indices);
    }
  }

  const SeparateJob<T> job_;
  DeepFacetSearch<T> search_;
};

// Separates all the rows of the job that this thread can claim from the queue. Each thread of a
// call runs this. The queue hands out ranges of rows, RunPass claims them, and an EqualRowsPass
// splits each into blocks for a SeparateKernel. The rule kViolation asks for the most violated
// facet.
template <class T>
void Run(const SeparateJob<T>& job, RangeQueue& queue, int64_t thread) {
  if (job.rule == Rule::kViolation) {
    RunPass<EqualRowsPass<T, SeparateKernel<T, /*kIsDeep=*/false>>>(job, queue, thread);
  } else {
    RunPass<EqualRowsPass<T, SeparateKernel<T, /*kIsDeep=*/true>>>(job, queue, thread);
  }
}
