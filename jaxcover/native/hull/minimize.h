// Minimises a linear cost `c . x + d . y` over each row in a batch, in one pass over memory.
//
// A row is `sum_i delta_i x_i y_i >= r`, with positive constants delta and r, x integer in
// [lower, u] and y >= 0. Each product is a term. At an extreme point one term, the active one,
// covers the row alone: it has `x = k` and `y = need / k`, where need = r / delta. Every other term
// is at rest, which means that it has y = 0 and x at its cheaper bound. So the minimum is the cost
// with every term at rest, plus the least extra cost of making one active. For c > 0, a term's best
// k is the least with `k (k + 1) >= need d / c`, clipped to its bounds.
//
// A row is called plain if its data is valid, its minimum is attained, and no k is very large. A
// vectorised pass treats every row as plain, and finds a cost that is not finite in those that are
// not. Scalar code then does these again, and gives them their status.
//
// A `row` is a row's number or a view of its inputs, and a `slice` is one SIMD vector of its terms,
// of type V. A view's `first_term` is where the row starts in the batch's arrays, and its
// `position` is its number within its block. A `block` is a few dozen consecutive rows. T is float
// or double, and `Limits<T>` has its constants: the largest finite number kHuge, the least normal
// one kTiny, the largest k that counts as exact (kMaxIndex), and a factor kRoundUpY a few ulps
// above 1. Min and Max return their second argument if either is NaN.
//
// A MinimizeKernel does the work of one thread. Its `job_` holds the call's inputs `in`, where
// `x_or_c` is c and `y_or_d` is d, and the outputs `value`, `x`, `y` and `status`. An ActiveTerm is
// a term's number with its k and its need. LaneCandidates has, for the terms that fall into each
// lane of a vector, their cost at rest and the one that is cheapest to make active. This is the
// native form of the linear minimisation in the Python package `jaxcover.hull`.

template <class T>
class MinimizeKernel {
  using V = Vector<T>;

 public:
  explicit MinimizeKernel(const MinimizeJob<T>& job) : job_(job) {}

  // Writes the minimum, a minimiser and the status of each row in a block of consecutive rows. It
  // first writes y = 0 and the cheaper bound of x for every term, and then makes one term of each
  // row active: the one that adds least to the cost.
  template <class Block>
  INLINE void Run(const Block& block) const {
    T* const x = job_.x;
    T* const y = job_.y;
    LaneCandidates candidates[kBlockRows];
    block.ForEachRow([&](const auto& row) INLINED {
      candidates[row.position] = RestAllTerms(row, x + row.first_term, y + row.first_term);
    });

    // The candidates hold the terms' numbers as floats, which must be exact.
    const bool are_term_numbers_exact = block.in.n <= Limits<T>::kMaxIndex;
    for (int64_t position = 0; position < block.count; ++position) {
      const int64_t row = block.first_row + position;
      const LaneCandidates& found = candidates[position];
      const V least_extra_cost = Simd<T>::Least(found.extra_cost);
      const T value = Simd<T>::Sum(found.resting_cost) + least_extra_cost[0];
      if (!IsFinite(value) || !are_term_numbers_exact) {
        MinimizeAnyRow(row);  // the scalar code
        continue;
      }
      // Of the terms that tie, the first becomes active.
      const V tied_terms =
          found.extra_cost == least_extra_cost ? found.term : Simd<T>::Broadcast(Limits<T>::kInf);
      const int64_t term = int64_t(Simd<T>::Least(tied_terms)[0]);
      // This points to the row's n coefficients delta, and is null if all of them are 1.
      const T* delta = block.in.delta.OfRow(row, block.in.n);
      const T need = delta != nullptr ? block.r[position] / delta[term] : block.r[position];
      const T k = found.k[term % Simd<T>::kLanes];
      WriteMinimum(row, {.term = term, .k = k, .need = need}, value, kOptimal);
    }
  }

 private:
  // What the terms that fall into each lane of a vector cost at rest, and which of them is the
  // first that costs least to make active.
  struct LaneCandidates {
    V resting_cost;
    V extra_cost;  // of making that term active
    V term;        // its number in the row
    V k;           // its best x
  };

  // The term that covers a row, with x = k and y = need / k.
  struct ActiveTerm {
    int64_t term;
    T k;
    T need;
  };

  // Writes every term at rest, with y = 0 and x at its cheaper bound, into the row's `x` and `y`.
  // Returns, for each lane, the cost of its terms at rest and its cheapest term to make active.
  //
  // These costs do not add up to a finite number unless the row is plain.
  template <class Row>
  static INLINE LaneCandidates RestAllTerms(const Row& row, T* x, T* y) {
    const V zero = {};
    const V one = zero + 1;
    const V infinity = zero + Limits<T>::kInf;
    V resting_cost = {};
    // The least slack in the conditions d >= 0, u >= 0 and floor(u) >= u. A plain row meets them.
    V least_slack = {};
    V sum_of_k = {};
    V best_extra_cost = infinity;
    V best_term = {};
    V best_k = {};
    V term = Simd<T>::LaneNumbers();
    row.ForEachSlice([&](auto slice) INLINED {
      const V u = slice.Load(row.u);
      const V c = slice.Load(row.x_or_c);
      const V d = slice.Load(row.y_or_d);
      // An active term costs c k + d_need / k. Where c < 0 its x is u, whether it is active or not.
      // NeededProduct is r / delta.
      const V d_need = d * row.NeededProduct(slice);
      const V positive_c = Max(c, zero);
      V resting_x = c < 0 ? u : zero;
      // The least k with k (k + 1) >= q is the integer nearest to sqrt(q + 1 / 4).
      const V unclipped_k = Round(Sqrt(d_need / positive_c + T(0.25)));
      V k = Max(one, Min(unclipped_k, u));  // NaN if u is
      V k_above_lower = k;
      if constexpr (Row::kHasLowerBounds) {
        const V lower = row.Lower(slice);   // NaN where it is invalid
        resting_x = Max(resting_x, lower);  // NaN if the lower bound is
        k = Max(lower, k);
        k_above_lower = k - lower;
      }
      // A term with u = 0, here called empty, covers nothing and so must never become active.
      const V infinite_if_empty = u > 0 ? zero : infinity;
      const V extra_cost = MulAdd(positive_c, k_above_lower, infinite_if_empty) + d_need / k;

      // This adds 0, or NaN if d or need is invalid.
      const V nan_unless_finite = d_need * zero;
      resting_cost += MulAdd(c, resting_x, nan_unless_finite);
      // Min ignores a NaN in its first argument, as from u = inf.
      least_slack = Min(Min(Floor(u) - u, Min(d, u)), least_slack);
      sum_of_k += k;

      const auto is_better = extra_cost < best_extra_cost;
      best_term = is_better ? term : best_term;
      best_k = is_better ? k : best_k;
      best_extra_cost = Min(extra_cost, best_extra_cost);
      term += T(Simd<T>::kLanes);

      slice.Store(x, resting_x);
      slice.Store(y, zero);
    });
    const auto is_not_plain = (least_slack < 0) | !(sum_of_k <= Limits<T>::kMaxIndex);
    return {.resting_cost = NanWhere(is_not_plain, resting_cost),
            .extra_cost = best_extra_cost,
            .term = best_term,
            .k = best_k};
  }

  // Writes a row's value and status, and the point of its active term. The other terms must have
  // been written at rest. The y is rounded up and kept from being subnormal, so that the point
  // satisfies the row in exact arithmetic.
  INLINE void WriteMinimum(int64_t row, ActiveTerm active, T value, RowStatus status) const {
    const int64_t position = row * job_.in.n + active.term;
    const T y = active.need / active.k * Limits<T>::kRoundUpY;
    job_.x[position] = active.k;
    job_.y[position] = Max(y, 2 * Limits<T>::kTiny);
    job_.value[row] = value;
    job_.status[row] = status;
  }

  // Writes the status and value of a row that has no minimiser, since it is invalid, infeasible or
  // unbounded, and zeros for its x. Its y is zero already, from the vectorised pass.
  INLINE void WriteNoMinimum(int64_t row, RowStatus status, T value) const {
    job_.status[row] = status;
    job_.value[row] = value;
    std::fill_n(job_.x + row * job_.in.n, job_.in.n, T(0));
  }

  // Returns the integer k in [max(lower, 1), u] at which an active term's cost c k + d need / k is
  // least. Where that keeps decreasing in k because c = 0 and u is infinite, it returns a very
  // large k. The scalar code compares the terms by their costs at this k.
  static INLINE T CheapestK(T need, T lower, T u, T c, T d) {
    T k;
    if (c > 0) {
      // The ratio need d / c may overflow, but its square root does not. The best k is one of the
      // two integers around that root, and the test k (k + 1) c >= need d decides between them.
      const T root = std::sqrt(need) * std::sqrt(d) / std::sqrt(c);
      const T below = std::floor(Min(root, Limits<T>::kHuge));
      k = below * c * (below + 1) < need * d ? below + 1 : below;
    } else if (u != Limits<T>::kInf) {
      k = u;
    } else {
      k = d > 0 ? Limits<T>::kMaxIndex : 1;
    }
    return Max(lower, Max(Min(k, u), T(1)));
  }

  // Writes the minimum of any row, plain or not, whose terms have been written at rest.
  //
  // Each term gets a sort key, `rank`, and the first with the least key becomes active. The key is
  // the extra cost of making the term active, but for two cases. A term that costs nothing extra
  // has kFreeRank. It comes before one whose extra cost only tends to 0 as k grows
  // (kVanishingRank), so that a minimum is attained if it can be.
  NOT_INLINED void MinimizeAnyRow(int64_t row) const {
    constexpr T kFreeRank = -2;
    constexpr T kVanishingRank = -1;
    const EqualRows<T>& in = job_.in;  // a batch of rows that all have n terms
    const T r = in.r.Scalar(row);
    const T* u = in.u.OfRow(row, in.n);
    const T* c = in.x_or_c.OfRow(row, in.n);
    const T* d = in.y_or_d.OfRow(row, in.n);
    const T* deltas = in.delta.OfRowIfPresent(row, in.n);
    const T* lowers = in.lower.OfRowIfPresent(row, in.n);

    bool is_valid = IsValidScale(r);
    bool is_unbounded = false;
    T resting_cost = 0;
    T best_rank = Limits<T>::kInf;
    ActiveTerm best = {};
    for (int64_t i = 0; i < in.n; ++i) {
      const T delta = deltas != nullptr ? deltas[i] : 1;
      const T lower = lowers != nullptr ? lowers[i] : 0;
      const T need = r / delta;
      const bool has_no_upper_bound = u[i] == Limits<T>::kInf;
      // IsValidScale asks that a number be positive, and far from overflow and underflow.
      is_valid &= IsValidScale(delta) && IsValidScale(need) && IsFinite(c[i]) && IsFinite(d[i]);
      is_valid &= IsNonnegativeInteger(u[i]) && IsValidLowerBound(lower, u[i]);
      is_unbounded |= d[i] < 0 || (c[i] < 0 && has_no_upper_bound);

      const T resting_x = c[i] < 0 ? u[i] : lower;
      resting_cost += c[i] * resting_x;

      // This is the term's best x if it becomes active.
      const T k = CheapestK(need, lower, u[i], c[i], d[i]);
      T rank = Min(c[i] * (k - resting_x) + d[i] * (need / k), Limits<T>::kHuge);
      if ((c[i] <= 0 || lower > 0) && d[i] == 0) {
        rank = kFreeRank;
      } else if (has_no_upper_bound && c[i] == 0) {
        rank = kVanishingRank;
      }
      if (u[i] > 0 && rank < best_rank) {
        best_rank = rank;
        best = {.term = i, .k = k, .need = need};
      }
    }

    const T value = resting_cost + Max(best_rank, T(0));
    const bool has_overflowed = !IsFinite(value) || best_rank == Limits<T>::kHuge;
    if (!is_valid) {
      WriteNoMinimum(row, kInvalid, Limits<T>::kNan);
    } else if (best_rank == Limits<T>::kInf) {  // every u is 0
      WriteNoMinimum(row, kInfeasible, Limits<T>::kInf);
    } else if (is_unbounded) {
      WriteNoMinimum(row, kUnbounded, -Limits<T>::kInf);
    } else if (has_overflowed) {
      WriteNoMinimum(row, kInvalid, Limits<T>::kNan);
    } else {
      WriteMinimum(row, best, value, best_rank == kVanishingRank ? kNotAttained : kOptimal);
    }
  }

  const MinimizeJob<T> job_;
};

// Minimises over all the rows that this thread can claim from the queue. Each thread of a call runs
// this, and `job` holds the call's inputs and outputs. The queue hands out ranges of rows, RunPass
// claims them, and an EqualRowsPass, for rows of equal length, splits each into blocks.
template <class T>
void Run(const MinimizeJob<T>& job, RangeQueue& queue, int64_t thread) {
  RunPass<EqualRowsPass<T, MinimizeKernel<T>>>(job, queue, thread);
}
