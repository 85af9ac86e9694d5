// Searches one covering row's hull for the facet that cuts off a given point (x, y) by the greatest
// distance. The rule "deepest" finds that facet, and the rule "deep" one that is nearly as far.
//
// A row is `sum_i delta_i x_i y_i >= r`, with positive constants delta and r, x integer in
// [lower, u] and y >= 0. For each product, or term, write s = delta / r, w = s y and
// rise = x - lower. A facet of the row's convex hull gives each term an index k in
// lower + 1, ..., u + 1, and with it a piece `a rise + b y`, where a = 1 / (2k - 1 - lower) and
// b = s k (k - 1) a. The last piece, the cap, has a = 0 and b = s u. "The point" is always the one
// to be cut off. With V the sum of the pieces there and Q the sum of a^2 + b^2, the facet is
// V >= 1, its violation is 1 - V, and its depth, or distance from the point, is
// D = (1 - V) / sqrt(Q).
//
// The search is over one number, the penalty weight t on Q. For each t, the facet of least V + t Q
// is found term by term. Its gain is G(t) = 1 - V - t Q, and the greatest D^2 is the maximum of
// `4 t G(t)`. A probe is the result for one t. Its aim is the weight (1 - V) / (2 Q), which
// maximises `4 t (1 - V - t Q)` for its facet. Two facts narrow the interval between two probes:
//
// - The aim grows with t, and the deepest facet is the one chosen at its own aim. So its weight
//   lies between the aims of the two probes.
// - G is convex, so it lies under its chord. A deeper facet needs 4 t times the chord to exceed the
//   best D^2 so far.
//
// Without lower bounds, a term's best index for weight t lies next to the positive root of the
// quartic `t s^2 k^4 + w k^3 - x k - t`, which is estimated and then refined by Newton steps.
//
// "deepest" bisects the remaining intervals until none is left, and "deep" bisects twice. The
// proofs are in docs/mathematics.md. The search runs in double for both dtypes T, so that squares
// cannot overflow. It works at the clipped point, the nearest with rise >= 0 and y >= 0.
//
// A DeepFacetSearch holds one row at a time. Its arrays have a number for each term, are padded to
// `padded_n_`, and are named by an enum: kS, kU, kLower, kRise, kY, kIndex (the current indices),
// kLastIndex (the largest), and kClippedRise and kClippedW. `Get(array, i)` and `Set` move a SIMD
// vector of `kLanes` terms, from term i on. In the code, V is the type of those vectors, and
// FacetSums has the two sums as `value` and `squares`. A Probe has its `t`, `gain`, `aim` and
// `squared_depth`, an Interval is two probes, and `best_` is the deepest so far.
//
// CoefficientsOf(s, u, k, lower) gives a piece's a and b. kEps is the machine epsilon of T, and
// kMaxIndex its limit on indices: a term with a larger u has no cap. The quartic's coefficients
// t s^2, w, x (or rise) and t are clipped to kMaxFactor, so that no product with them overflows.

// To search a row, call Resize, and fill s(), u(), x(), y() and indices(), the last with the most
// violated facet. Then call SetLowerBounds if there are any, and FindDeeperFacet.
template <class T>
class DeepFacetSearch {
 public:
  // Makes space for a row of `n` terms.
  explicit DeepFacetSearch(int64_t n) { Resize(n); }

  // Makes space for a row of `n` terms, with no lower bounds, before the caller fills it in. All
  // kArrayCount arrays lie in `memory_`. The lanes past the row's end hold padding terms with u =
  // 0, whose only piece is the cap a = b = 0.
  INLINE void Resize(int64_t n) {
    n_ = n;
    padded_n_ = Simd<double>::RoundUpToVectors(n);
    has_lower_ = false;
    if (int64_t(memory_.size()) < kArrayCount * padded_n_) {
      memory_.resize(kArrayCount * padded_n_);
    }
    if (n == 0) {
      return;
    }
    const int64_t last_vector = padded_n_ - kLanes;
    for (Array array : {kS, kRise, kY, kIndex}) {
      Set(array, last_vector, Broadcast(1));
    }
    for (Array array : {kU, kLower}) {
      Set(array, last_vector, V{});
    }
  }

  // Returns the array into which the caller writes the terms' s.
  INLINE double* s() { return Data(kS); }
  // Returns the array into which the caller writes the terms' u.
  INLINE double* u() { return Data(kU); }
  // Returns the array into which the caller writes the point's x. The search reads it as x - lower,
  // so SetLowerBounds must follow if there are lower bounds.
  INLINE double* x() { return Data(kRise); }
  // Returns the array into which the caller writes the point's y.
  INLINE double* y() { return Data(kY); }
  // Returns the array of indices, which the caller fills with those of the most violated facet
  // before the search, and reads after it.
  INLINE double* indices() { return Data(kIndex); }

  // Gives the terms lower bounds, and turns the x that has been filled in into rise = x - lower, in
  // which the search works. If all are 0, it keeps to its quicker formulas for that case.
  INLINE void SetLowerBounds(const T* lower) {
    std::copy_n(lower, n_, Data(kLower));
    has_lower_ = false;
    for (int64_t i = 0; i < n_; ++i) {
      has_lower_ |= lower[i] > 0;
      Data(kRise)[i] -= lower[i];
    }
  }

  // Searches for a facet that cuts off the point by a greater distance than the starting facet. The
  // starting facet is the most violated one, whose indices the caller has written into indices().
  // Returns whether the facet found is deeper, and only then sets `violation` to its 1 - V.
  //
  // Either way, indices() is overwritten with the facet found. After false, that is valid but may
  // be shallower, so the caller must discard it, or compare the depths itself.
  INLINE bool FindDeeperFacet(Rule rule, T& violation) {
    // The sums V and Q of the starting facet, at the point as it was given.
    const FacetSums before = SumFacet</*kAtClippedPoint=*/false>();
    // This interval holds the deepest facet's weight. Its left end is the probe of the starting
    // facet.
    const Interval weights = PrepareSearch();
    best_ = weights.left;
    if (rule == Rule::kDeepest) {
      SearchExactly(weights);
    } else {
      SearchRoughly(weights);
    }
    // A probe does not keep its indices, so they are chosen again, for the weight that is the best
    // probe's aim. The best facet for that weight is at least as deep as the probe's. The second
    // argument is the number of Newton steps: enough to find each term's best index, or just one.
    ChooseIndices(best_.aim, rule == Rule::kDeepest ? kExactNewtonSteps : 1);

    const FacetSums after = SumFacet</*kAtClippedPoint=*/false>();
    if (!(after.Depth() > before.Depth())) {
      return false;
    }
    violation = T(1 - after.value);
    return true;
  }

 private:
  using V = Vector<double>;
  static constexpr int64_t kLanes = Simd<double>::kLanes;
  static constexpr double kEps = Limits<T>::kEps;
  // A coefficient of a term's quartic that is larger than this decides its index alone. With the
  // coefficients clipped to it, no product below overflows.
  static constexpr double kMaxFactor = 0x1p511;
  // This many Newton steps make the indices exact. Each squares an error that is 0.25 at first.
  static constexpr int kExactNewtonSteps = Limits<T>::kIsFloat32 ? 3 : 4;

  enum Array {
    kS,
    kU,
    kRise,
    kY,
    kIndex,
    kLower,
    kClippedRise,  // in [0, kMaxFactor]
    kClippedW,     // likewise
    kLastIndex,
    kArrayCount
  };

  struct FacetSums {
    double value;    // V
    double squares;  // Q

    // Returns the facet's distance from the point, by which facets are compared.
    INLINE double Depth() const { return (1 - value) / std::sqrt(squares); }
  };

  struct Probe {
    double t;
    double gain;
    double aim;
    double squared_depth;
  };

  struct Interval {
    Probe left;
    Probe right;
  };

  static INLINE V Broadcast(double value) { return Simd<double>::Broadcast(value); }
  // Returns where this array starts in `memory_`, which holds all of them.
  INLINE double* Data(Array array) { return memory_.data() + array * padded_n_; }
  INLINE V Get(Array array, int64_t i) { return Simd<double>::Load(Data(array) + i); }
  INLINE void Set(Array array, int64_t i, V values) {
    Simd<double>::Store(Data(array) + i, values);
  }

  // Returns V and Q for the facet with the current indices, at the clipped point or the given one.
  // The probes use the former, and the test of whether the search found a deeper facet the latter.
  template <bool kAtClippedPoint>
  INLINE FacetSums SumFacet() {
    V value = {};
    V squares = {};
    for (int64_t i = 0; i < padded_n_; i += kLanes) {
      const V one = Broadcast(1);
      const V u = Get(kU, i);
      const V k = Get(kIndex, i);
      const auto [a, b_over_s] =
          has_lower_ ? CoefficientsOf<T>(one, u, k, Get(kLower, i)) : CoefficientsOf<T>(one, u, k);
      const V b = b_over_s * Get(kS, i);
      if constexpr (kAtClippedPoint) {
        value += a * Get(kClippedRise, i) + b_over_s * Get(kClippedW, i);
      } else {
        value += a * Get(kRise, i) + b * Get(kY, i);
      }
      squares += a * a + b * b;
    }
    return {.value = Simd<double>::Sum(value), .squares = Simd<double>::Sum(squares)};
  }

  // Returns the probe at weight t, whose facet has these sums V and Q.
  //
  // It measures the violation against a right-hand side just below 1. At 1, rounding alone could
  // make a facet with a tiny Q the deepest.
  static INLINE Probe MakeProbe(double t, FacetSums facet) {
    constexpr double kRhs = 1 - 4 * kEps;
    const double violation = kRhs - facet.value;
    const double aim = Max(violation, 0.0) / (2 * facet.squares);
    return {.t = t,
            .gain = violation - t * facet.squares,
            .aim = aim,
            .squared_depth = 2 * aim * violation};
  }

  // Stores the clipped point and each term's largest index, and returns the interval of weights to
  // search. The current indices must be those of the most violated facet.
  //
  // That facet is the probe at the left end, t = 0. The right end has no facet. It is a weight
  // above every facet's aim, with an upper bound on the gain there.
  INLINE Interval PrepareSearch() {
    const V max_index = Broadcast(Limits<T>::kMaxIndex);
    V least_lengths = {};
    for (int64_t i = 0; i < padded_n_; i += kLanes) {
      const V s = Get(kS, i);
      const V u = Get(kU, i);
      const V rise = Max(Get(kRise, i), V{});
      const V w = Min(s * Max(Get(kY, i), V{}), Broadcast(kMaxFactor));
      Set(kClippedRise, i, Min(rise, Broadcast(kMaxFactor)));
      Set(kClippedW, i, w);
      Set(kLastIndex, i, u <= max_index ? u + 1 : max_index);  // a larger u has no cap

      // A term is called open if it has no cap and y = 0 < rise. Its pieces keep decreasing in k,
      // so at weight 0 it takes the largest index. A w below kTiny, the least normal number of T,
      // counts as 0, since it may have been flushed to zero when its index was chosen.
      const auto is_open = (u > max_index) & (w < Broadcast(Limits<T>::kTiny)) & (rise > 0);
      Set(kIndex, i, is_open ? max_index : Get(kIndex, i));

      // This is a lower bound on the Euclidean norm, or length, of any piece's (a, b). The norm is
      // s u at the cap and 1 at k = 1, and in between a^2 + b^2 >= 2 a b >= 4 s / 9.
      least_lengths += Min(Min(s * u, Broadcast(1)), Sqrt(s) * (2.0 / 3));
    }
    // The probe at t = 0, from the sums of the current indices at the clipped point.
    const Probe left = MakeProbe(0, SumFacet</*kAtClippedPoint=*/true>());

    // No facet has 1 - V above the gain at t = 0, nor by Cauchy-Schwarz a Q below length^2 / n.
    const double length = Simd<double>::Sum(least_lengths);
    const double max_aim = left.gain * n_ / (2 * length * length) * (1 + 32 * kEps);
    const Probe right{.t = max_aim, .gain = left.gain / 2, .aim = max_aim, .squared_depth = 0};
    return {.left = left, .right = right};
  }

  // Returns the next weight to try between two probes, or 0 if no facet between them can be deeper
  // than the best so far. It is the geometric mean of the least and the greatest weight at which
  // one still could be.
  INLINE double NextWeight(const Probe& left, const Probe& right) const {
    // Between the probes, the chord of the gain G is `intercept - fall * t / right.t`, lowered by a
    // few ulps. So `fall` is how much it drops from t = 0 to the right probe.
    const double ratio = left.t / right.t;
    const double fall = Max(left.gain - right.gain, 0.0) / (1 - ratio);
    const double intercept = left.gain + fall * ratio - 4 * kEps;

    // 4 t times the chord exceeds the best D^2 between the two roots of a quadratic in t.
    const double discriminant = intercept * intercept - fall * (best_.squared_depth / right.t);
    if (!(left.gain > 0 && intercept > 0 && discriminant > 0)) {
      return 0;
    }
    const double root_factor = 2 * (intercept + std::sqrt(discriminant));
    const double lower_root = best_.squared_depth / root_factor;
    const double upper_root_over_right = root_factor / (4 * fall);

    const double low = Max(Max(left.t, left.aim), lower_root);
    double high = right.t * Min(upper_root_over_right, 1.0);
    if (right.gain > 0) {  // the aim grows with t only as long as the gain is positive
      high = Min(high, right.aim);
    }
    constexpr double kLeastRelativeWidth = 1e-14;
    return high > low * (1 + kLeastRelativeWidth) ? std::sqrt(low) * std::sqrt(high) : 0;
  }

  // Chooses the facet for weight t, and returns its probe, which it keeps as the best if it is the
  // deepest so far. The root of each term's quartic is refined by `newton_steps` Newton steps.
  INLINE Probe TryWeight(double t, int newton_steps) {
    ChooseIndices(t, newton_steps);
    const Probe probe = MakeProbe(t, SumFacet</*kAtClippedPoint=*/true>());
    if (probe.squared_depth > best_.squared_depth) {
      best_ = probe;
    }
    return probe;
  }

  // Leaves the probe of the deepest facet in `best_`. It bisects the interval of weights by a
  // depth-first search, from left to right, until no part can hold a deeper facet. This is the rule
  // "deepest". An interval that would overflow the stack is not split.
  INLINE void SearchExactly(Interval weights) {
    constexpr int kStackSize = 80;
    Probe right_ends[kStackSize];  // of the intervals still to search, with the leftmost on top
    Probe left = weights.left;
    int top = 0;
    right_ends[top] = weights.right;
    while (top >= 0) {
      // NextWeight gives a weight at which to split, or 0 if no deeper facet lies between.
      const double t = top + 1 < kStackSize ? NextWeight(left, right_ends[top]) : 0;
      if (t > 0) {
        // This many Newton steps make each term's index the exact best for this weight.
        right_ends[top + 1] = TryWeight(t, kExactNewtonSteps);
        ++top;
      } else {
        left = right_ends[top];
        --top;
      }
    }
  }

  // Leaves the probe of a facet near the deepest in `best_`. It splits the interval of weights
  // twice, and each time keeps the side on which the new probe's aim lies. This is the rule "deep".
  //
  // Depth hardly changes near the best indices, so a probe here takes its indices from the
  // estimated roots of the quartics, with no Newton step.
  INLINE void SearchRoughly(Interval weights) {
    constexpr int kProbes = 2;
    for (int i = 0; i < kProbes; ++i) {
      // This is a weight at which to split, or 0 if no deeper facet lies between.
      const double t = NextWeight(weights.left, weights.right);
      if (!(t > 0)) {
        return;
      }
      const Probe probe = TryWeight(t, /*newton_steps=*/0);
      if (probe.aim > t) {
        weights.left = probe;
      } else {
        weights.right = probe;
      }
    }
  }

  // Sets each term's index to the one that minimises its piece plus t (a^2 + b^2). Together these
  // are the facet for weight t.
  //
  // Without lower bounds, that index is within one of the quartic's positive root, so it takes the
  // better of two integers near that. With too few `newton_steps` the result is only near the best.
  // With lower bounds it is exact.
  //
  // The estimate, each Newton step and the rounding are separate loops over the terms, so that the
  // CPU can overlap the terms' chains of divisions.
  NOT_INLINED void ChooseIndices(double t, int newton_steps) {
    if (has_lower_) {
      ChooseIndicesByBisection(t);
      return;
    }
    EstimateRoots(t);
    for (int step = 0; step < newton_steps; ++step) {
      TakeNewtonStep(t);
    }
    RoundRootsToIndices(t);
  }

  // Returns t s^2 for the terms from i on, clipped so that no product with it overflows.
  INLINE V WeightTimesSquaredScale(double t, int64_t i) {
    // It is the leading coefficient of each term's quartic.
    return Min(t * Get(kS, i) * Get(kS, i), Broadcast(kMaxFactor));
  }

  // Sets each term's index to an estimate of the positive root of t s^2 k^4 + w k^3 - x k - t, from
  // which Newton's method starts.
  //
  // The estimate is the k at which the larger of the two positive monomials overtakes the larger of
  // the two negative ones. In logarithms that takes only sums, and approximate logarithms will do.
  INLINE void EstimateRoots(double t) {
    constexpr double kMaxLogRoot = 40;  // past every index
    // The NumPy and JAX form of this search holds the weight as sqrt(t). Taking the approximate
    // logarithm of that here too gives both forms the same estimate.
    const V log_t = 2 * ApproximateLog2(Broadcast(std::sqrt(t)));
    for (int64_t i = 0; i < padded_n_; i += kLanes) {
      const V log_s = ApproximateLog2(Get(kS, i));
      const V log_x = ApproximateLog2(Get(kClippedRise, i));
      const V log_w = ApproximateLog2(Get(kClippedW, i));
      // Where t s^2 k^4 or w k^3 first exceeds x k, and where one of them first exceeds t.
      const V passes_x = Min((log_x - log_t - 2 * log_s) * (1.0 / 3), (log_x - log_w) * 0.5);
      const V passes_t = Min(log_s * -0.5, (log_t - log_w) * (1.0 / 3));
      const V log_root = Min(Max(Max(passes_x, passes_t), V{}), Broadcast(kMaxLogRoot));
      const V root = ApproximateExp2(log_root);
      Set(kIndex, i, Min(Max(root, Broadcast(1)), Get(kLastIndex, i)));
    }
  }

  // Moves each term's index k, which is still fractional here, by one Newton step towards the
  // positive root of `t s^2 k^4 + w k^3 - x k - t`, and clips it to the term's range of indices.
  INLINE void TakeNewtonStep(double t) {
    const V held_t = Broadcast(Min(t, kMaxFactor));  // t, clipped against overflow
    for (int64_t i = 0; i < padded_n_; i += kLanes) {
      const V k = Get(kIndex, i);
      const V last = Get(kLastIndex, i);
      const V k_squared = k * k;
      // The monomials t s^2 k^4 and w k^3, each divided by k.
      const V quartic_over_k = WeightTimesSquaredScale(t, i) * k * k_squared;
      const V cubic_over_k = Get(kClippedW, i) * k_squared;
      const V slope = 4 * quartic_over_k + 3 * cubic_over_k - Get(kClippedRise, i);
      const V next = ((3 * quartic_over_k + 2 * cubic_over_k) * k + held_t) / slope;
      const V clipped = Min(Max(next, Broadcast(1)), last);
      // The slope fails to be positive only where the root lies past the last index.
      Set(kIndex, i, slope > 0 ? clipped : last);
    }
  }

  // Turns each term's fractional index into the best integer one for weight t, where lower = 0. It
  // rounds to the nearest k, and takes k + 1 if that has the smaller piece plus t (a^2 + b^2).
  //
  // That is so exactly when x - k^2 w + t h > 0, where
  //   h = 4k (1 - s^2 k^2 (k^2 - 1/2)) / (4k^2 - 1)    for k < u,
  //   h = (1 - s^2 k^2 (3k^2 - 2k)) / (2k - 1)         for k = u, where k + 1 is the cap.
  // The test is multiplied by h's denominator, so that it needs no division.
  INLINE void RoundRootsToIndices(double t) {
    const V one = Broadcast(1);
    const V held_t = Broadcast(Min(t, kMaxFactor));  // t, clipped against overflow
    for (int64_t i = 0; i < padded_n_; i += kLanes) {
      const V u = Get(kU, i);
      const V k = Min(Floor(Get(kIndex, i) + 0.5), u);
      const V k_squared = k * k;
      const auto is_next_the_cap = k == u;
      const V h_factor = is_next_the_cap ? one : 4 * k;
      const V h_denominator = is_next_the_cap ? 2 * k - 1 : 4 * k_squared - 1;
      const V h_polynomial = is_next_the_cap ? 3 * k_squared - 2 * k : k_squared - 0.5;

      // These are how much k + 1 lowers the piece and t (a^2 + b^2), times one positive factor.
      const V value_saved = (Get(kClippedRise, i) - k_squared * Get(kClippedW, i)) * h_denominator;
      // WeightTimesSquaredScale is t s^2, clipped like t.
      const V length_saved =
          (held_t - WeightTimesSquaredScale(t, i) * k_squared * h_polynomial) * h_factor;
      const V best = value_saved + length_saved > 0 ? k + 1 : k;
      Set(kIndex, i, Min(Max(best, one), Get(kLastIndex, i)));
    }
  }

  // Sets each term's index to the one that minimises its piece plus t (a^2 + b^2), for terms with
  // lower bounds. That is the first index at which the next one does not lower this sum.
  //
  // Index k + 1 has a smaller sum than k exactly when
  //   rise + t (a_k + a_(k+1)) > k (k - lower) (w + t s (b_k + b_(k+1))).
  // The left side falls with k and the right side grows, so bisection finds where that stops. Both
  // sides are multiplied by the common denominator of the two pieces.
  INLINE void ChooseIndicesByBisection(double t) {
    const V one = Broadcast(1);
    const V held_t = Broadcast(Min(t, kMaxFactor));  // t, clipped against overflow
    for (int64_t i = 0; i < padded_n_; i += kLanes) {
      const V lower = Get(kLower, i);
      const V u = Get(kU, i);
      const V rise = Get(kClippedRise, i);
      const V w = Get(kClippedW, i);
      const V t_s_squared = WeightTimesSquaredScale(t, i);  // clipped likewise
      V low = lower + 1;
      V high = Get(kLastIndex, i);
      // All lanes take as many steps as the widest bracket needs.
      const auto widest = int64_t(-Simd<double>::Least(low - high)[0]);
      for (int64_t width = widest; width > 0; width /= 2) {
        const V k = Floor(0.5 * (low + high));
        const auto is_next_the_cap = k == u;
        // This is the denominator of a_k. That of a_(k+1) is 2 more, unless k + 1 is the cap.
        const V denominator = 2 * k - 1 - lower;
        const V common = is_next_the_cap ? denominator : denominator * (denominator + 2);
        const V a_sum = is_next_the_cap ? one : 2 * denominator + 2;
        const V b_sum_over_s =
            k * (is_next_the_cap ? k - 1 + denominator : 2 * (k * (denominator + 1) - 1));

        // These are the inequality's left and right sides. If it holds, k + 1 beats k.
        const V saved = rise * common + held_t * a_sum;
        const V added = k * (k - lower) * (w * common + t_s_squared * b_sum_over_s);
        const auto is_beaten = (saved > added) & (low < high);
        low = is_beaten ? k + 1 : low;
        high = is_beaten ? high : k;
      }
      Set(kIndex, i, low);
    }
  }

  int64_t n_;
  int64_t padded_n_;  // n in whole vectors
  bool has_lower_;    // whether any lower bound is positive
  std::vector<double> memory_;
  Probe best_;
};
