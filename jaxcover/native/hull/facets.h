// The pieces of a term's convex hull: their coefficients, and which is lowest at a point.
//
// A row is `sum_i delta_i x_i y_i >= r`, with x integer in [lower, u] and y >= 0. For each product,
// or term, write s = delta / r and w = s y. A piece is a linear function `a (x - lower) + b y` that
// is nowhere below min(1, s x y). The hull's pieces are numbered by an index k:
//
//   lower < k <= u:        a = 1 / (2k - 1 - lower),   b = s k (k - 1) a
//   k = u + 1, the cap:    a = 0,                      b = s u
//
// A facet takes one piece for each term and says that their sum is at least 1. Coefficients are
// rounded up and right-hand sides down, so that every facet is valid in exact arithmetic. The facet
// that a point violates most takes each term's lowest piece there. The separation routines build
// their cuts from the functions below.
//
// T is float or double. V is a SIMD vector of them, or for the coefficients also a scalar. Indices
// are held as floats. `Coefficients` is a pair (a, b). `Limits<T>` has the machine epsilon kEps,
// the least normal number kTiny, the largest index kMaxIndex, and factors kRoundUpA and kRoundUpB,
// a few ulps above 1, that outweigh the rounding errors of a and b. MulAdd(a, b, c) is a b + c.

template <class V>
struct Coefficients {
  V a;  // of x
  V b;  // of y
};

// Returns the coefficients of piece k = j + 1, rounded up, for a term with lower = 0 and j <= u. It
// takes j because the lowest piece at a point has j = floor(sqrt(x / w)).
//
// They are written as a = 1 / (2j + 1) and b = s j (1 + a) / 2. For the cap, where j = u, putting
// a = 1 into the latter gives its b = s u. In this form few operations depend on the division,
// whose latency sets the speed.
template <class T, class V>
INLINE Coefficients<V> CoefficientsAfter(V s, V u, V j) {
  const V half_sj = j * (s * (Limits<T>::kRoundUpB / 2));
  const auto is_below_cap = j < u;
  // With the rounding factor on both sides of the fraction, j = 0 gives exactly 1.
  const V round_up = V{} + Limits<T>::kRoundUpA;
  const V inverse = round_up / MulAdd(is_below_cap ? j : V{}, V{} + 2, round_up);
  return {.a = is_below_cap ? inverse : V{}, .b = MulAdd(half_sj, inverse, half_sj)};
}

// Returns the coefficients of piece k, rounded up, for a term with lower = 0 and 1 <= k <= u + 1.
template <class T, class V>
INLINE Coefficients<V> CoefficientsOf(V s, V u, V k) {
  // CoefficientsAfter(s, u, j) returns those of piece j + 1.
  return CoefficientsAfter<T>(s, u, k - 1);
}

// Returns the coefficients of piece k, rounded up, for lower < k <= u + 1.
template <class T, class V>
INLINE Coefficients<V> CoefficientsOf(V s, V u, V k, V lower) {
  const V one = V{} + 1;
  const auto is_cap = k > u;
  const V inverse = one / (2 * k - 1 - lower);
  const V b_over_s = (k - 1) * (is_cap ? one : k * inverse);
  return {.a = is_cap ? V{} : Min(inverse * Limits<T>::kRoundUpA, one),
          .b = b_over_s * (s * Limits<T>::kRoundUpB)};
}

// Returns j = k - 1 for the lowest piece at x, y >= 0, for a term with lower = 0 and no upper
// bound.
//
// The lowest piece has k = ceil(sqrt(x / w)), and j is the floor of that root. w is raised by a few
// ulps, so that a root which is an integer, where two pieces tie, gives the smaller index. The
// result is inf or NaN where y = 0.
template <class T, class V>
INLINE V LowestIndexLessOne(V s, V x, V y) {
  const V raised_w = y * (s * (1 + 4 * Limits<T>::kEps));
  return Floor(Sqrt(x / raised_w));
}

// Returns the index of each term's lowest piece, at `rise` = x - lower >= 0 and w >= 0.
//
// Piece k exceeds piece k + 1 by a positive multiple of `rise - k (k - lower) w`. So the lowest has
// the least k with k (k - lower) w >= rise, clipped to lower < k <= u + 1. A term with u above
// kMaxIndex has no cap, and its indices end at that limit.
template <class T, class V>
INLINE V LowestIndex(V lower, V u, V rise, V w) {
  const V tiny = V{} + Limits<T>::kTiny;
  const V max_index = V{} + Limits<T>::kMaxIndex;

  // The offset m = k - lower solves (lower + m) m = rise / w. That ratio is limited so that it
  // stays finite, and this form of the root does not cancel.
  const V ratio = Min(rise / Max(w, tiny), 2 * max_index * max_index);
  const V half_lower = lower * T(0.5);
  const V root = ratio / Max(half_lower + Sqrt(MulAdd(half_lower, half_lower, ratio)), tiny);
  // The root need only be approximate. It leaves two candidates, and the test
  // `k (k - lower) w >= rise` decides between them.
  const V nearest = Round(root);
  const V offset = rise > (lower + nearest) * nearest * w ? nearest + 1 : nearest;

  const V last_index = u <= max_index ? u + 1 : max_index;
  const V k = Min(lower + Max(offset, V{} + 1), last_index);
  // A subnormal w counts as zero, where the cap is lowest.
  return (u <= max_index) & (w < tiny) ? u + 1 : k;
}

// Returns the index t that all open terms of a row take in its cut, as in Algorithm 2 of Rahman and
// Mahajan (2017).
//
// A term is called open if u > kMaxIndex, so that it has no cap, and y = 0 while x > lower. Its
// pieces' values then keep decreasing in k, and none is lowest. As t grows, the facet's violation
// rises towards `limiting_violation`. The open terms' x - lower add up to `open_rise`, and lower
// the violation by `open_rise / (2t - 1)`. This returns the least t at which that is less than half
// of `limiting_violation - tol`, where `tol` is the tolerance on violations. A row that is
// satisfied even in the limit gets the largest index.
template <class T>
INLINE T IndexOfOpenTerms(T limiting_violation, T open_rise, T tol) {
  const T beyond_tol = limiting_violation - tol;
  if (beyond_tol > 0) {
    return Min(std::floor(open_rise / beyond_tol + T(1.5)), Limits<T>::kMaxIndex);
  }
  return Limits<T>::kMaxIndex;
}
