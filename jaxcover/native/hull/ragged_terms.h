// Loads the terms of ragged rows into SIMD vectors, and finds each term's lowest piece at a point.
//
// Ragged rows are covering rows `sum s x y >= 1` of any lengths. Each product, or term, has a
// positive coefficient s, an integer variable x and a continuous one y. The point is a vector z,
// with a value for each variable, or column, of the model. A run is a stretch of consecutive terms,
// which may span several rows. A term's box is lower <= x <= u and y_lower <= y <= y_upper. Its
// global box holds at every node of a search tree, and the current node may tighten it. With
// kSimpleBounds, the only bounds are 0 <= x <= u and y >= 0 and there is no node, which saves much
// of the work.
//
// A piece is an affine function `a x + b y - shift` that is nowhere below min(1, s x y) in the box,
// so one piece for each term, summed, is at least 1. The lowest pieces at a point thus give the cut
// that it violates most. A piece is local if its validity depends on a bound that the node has
// tightened. The hull is the convex hull of a row's feasible points, and the hull's pieces are
// those that make up its facets. With w = s y and rise = x - lower, the pieces are:
//
//   the hull's, for lower < k <= u:    (rise + k (k - 1) w) / (2k - 1 - lower)
//   its cap, of index k = u + 1:       u w
//   McCormick's two overestimators:    s (y_upper rise + lower y)
//                                      s (y_lower x + u (y - y_lower))
//
// A term whose u is above the dtype's limit on indices, kMaxIndex, has no cap. T is float or
// double, and V is a SIMD vector of them. CoefficientsOf gives the a and b of a hull's piece,
// rounded up, and LowestIndex the index of the lowest. kRoundUpB is a factor a few ulps above 1,
// which keeps a piece valid despite rounding. kLeastCoefficient is the least positive coefficient
// of a cut, since solvers drop tiny ones. MulAdd(a, b, c) is a b + c.
//
// A RunGatherer collects a run's data from the call's inputs `in_` (RaggedRows). It makes a
// TermRun, which points to the run's s, x and y, and to its `global` and `node` bounds
// (BoundArrays). From that one loads a TermVector, which has one term in each lane, with its `box`
// and `global_box` (BoxVector), and its point clipped to the box. A PieceVector has one piece in
// each lane, with its `value` at the point. ScratchArrays are work arrays in one allocation,
// `stride_` numbers apart.

// No cut has a positive coefficient outside this range. The least is 15 times what HiGHS and SCIP
// drop.
constexpr double kLeastCoefficient = 0x1p-26;
constexpr double kLargestCoefficient = 0x1p30;

// `kArrays` work arrays, which grow to the longest run of terms so far.
template <class T, int kArrays>
class ScratchArrays {
 public:
  // Makes each array hold `size` numbers, and one SIMD vector after them. That extra space lets a
  // loop load and store full vectors up to the end. If the arrays have to grow, their contents are
  // lost. There are kArrays arrays of at least kLeastSize numbers, and the first starts at
  // `first_`. A cache line has kLineBytes bytes, or kLineItems numbers.
  INLINE void Reserve(int64_t size) {
    if (size + Simd<T>::kLanes <= stride_) {
      return;
    }
    const int64_t grown_size = std::max(size + size / 2, kLeastSize);
    // An odd number of cache lines apart, the arrays do not compete for the same cache sets.
    const int64_t lines = (grown_size / kLineItems + 2) | 1;
    stride_ = lines * kLineItems;
    memory_.assign(kArrays * stride_ + kLineItems, 0);
    const auto address = reinterpret_cast<uintptr_t>(memory_.data());
    const uintptr_t bytes_to_next_line = -address % kLineBytes;
    first_ = memory_.data() + bytes_to_next_line / sizeof(T);
  }

  // Returns the start of the work array with this number. `first_` is the start of array 0.
  INLINE T* operator[](int array) const { return first_ + array * stride_; }

 private:
  static constexpr uintptr_t kLineBytes = 64;
  static constexpr int64_t kLineItems = kLineBytes / sizeof(T);
  static constexpr int64_t kLeastSize = 512;

  std::vector<T> memory_;
  T* first_ = nullptr;  // the start of the first array, on a cache line's boundary
  int64_t stride_ = 0;
};

// One piece `a x + b y - shift` in each lane, with a and b rounded up.
template <class T>
struct PieceVector {
  Vector<T> a;
  Vector<T> b;
  Vector<T> shift;
  Vector<T> value;     // at the point
  Vector<T> is_local;  // 0 or 1

  // Takes the `other` piece in the lanes of the mask `where`. That is how each term gets its own
  // choice of piece, with no branch.
  template <class Mask>
  INLINE void Replace(Mask where, const PieceVector& other) {
    a = where ? other.a : a;
    b = where ? other.b : b;
    shift = where ? other.shift : shift;
    value = where ? other.value : value;
    is_local = where ? other.is_local : is_local;
  }
};

// The bounds of one term in each lane.
template <class T>
struct BoxVector {
  Vector<T> lower;
  Vector<T> u;
  Vector<T> y_lower;
  Vector<T> y_upper;
};

// One term in each lane, with its point.
template <class T, bool kSimpleBounds>
struct TermVector {
  using V = Vector<T>;
  static constexpr T kMaxIndex = Limits<T>::kMaxIndex;

  V s;
  V x;               // clipped to the box
  V y;               // likewise
  V nan_if_invalid;  // 0, or NaN if the point is not finite or s is out of range
  BoxVector<T> box;  // at the node
  BoxVector<T> global_box;

  // Returns x - lower, the variable in which the hull's pieces are written.
  INLINE V Rise() const { return kSimpleBounds ? x : x - box.lower; }

  // Returns the index of the lowest of the hull's pieces at the point. The most violated cut takes
  // that piece, unless one of McCormick's is lower.
  INLINE V LowestHullIndex() const {
    if constexpr (!kSimpleBounds) {
      return LowestIndex<T>(box.lower, box.u, Rise(), s * y);
    }
    const V last_index_less_one = box.u <= kMaxIndex ? box.u : Simd<T>::Broadcast(kMaxIndex - 1);
    // LowestIndexLessOne is floor(sqrt(x / w)), which is inf or NaN at y = 0. Min ignores a NaN in
    // its first argument, so both give the largest k: the cap's, or kMaxIndex if there is no cap.
    const V k = Min(LowestIndexLessOne<T>(s, x, y), last_index_less_one) + 1;
    // At x = y = 0 every piece is 0, and the formula gives the largest k. A term with no cap takes
    // k = 1 instead.
    return (x == 0) & (box.u > kMaxIndex) ? Simd<T>::Broadcast(1) : k;
  }

  // Returns the value of the lowest of all pieces at the point, to tell whether a row is violated.
  // Unlike a cut's coefficients it need not be rounded safely, and it may be NaN if it overflows.
  INLINE V LowestValue() const {
    if constexpr (!kSimpleBounds) {
      PieceVector<T> pieces = HullPieces(LowestHullIndex());
      TakeMcCormickWhereLower(pieces);
      return pieces.value;
    }
    // The lowest has the index j + 1, and the value (x + j (j + 1) w) / (2j + 1) unless it is the
    // cap.
    const V w = s * y;
    const V j = Min(Floor(Sqrt(x / w)), Simd<T>::Broadcast(kMaxIndex - 1));
    const V numerator = MulAdd(MulAdd(j, j, j), w, x);
    const V denominator = MulAdd(j, Simd<T>::Broadcast(2), Simd<T>::Broadcast(1));
    const V piece = numerator / denominator;
    return j < box.u ? piece : box.u * w;
  }

  // Returns the hull's pieces of index k, with their values at the point. A cut is assembled from
  // these.
  INLINE PieceVector<T> HullPieces(V k) const {
    if constexpr (kSimpleBounds) {
      const auto [a, b] = CoefficientsOf<T>(s, box.u, k);
      return {.a = a, .b = b, .shift = V{}, .value = MulAdd(a, x, b * y), .is_local = V{}};
    }
    const auto [a, b] = CoefficientsOf<T>(s, box.u, k, box.lower);
    // The cap depends on u, and every other piece on the lower bound. OneWhere turns a mask into
    // the numbers 1 and 0.
    const V is_local =
        k > box.u ? OneWhere(box.u < global_box.u) : OneWhere(box.lower > global_box.lower);
    return {.a = a,
            .b = b,
            .shift = a * box.lower,
            .value = MulAdd(a, Rise(), b * y),
            .is_local = is_local};
  }

  // Replaces each of the given pieces by one of McCormick's, where that is lower at the point. The
  // cut is then more violated. With simple bounds there is nothing to gain.
  INLINE void TakeMcCormickWhereLower(PieceVector<T>& pieces) const {
    if constexpr (!kSimpleBounds) {
      // Each call tries one of the two: that with y_upper, and then that with y_lower.
      TryMcCormickOfYUpper(pieces);
      TryMcCormickOfYLower(pieces);
    }
  }

  // Returns the maximum of each term's s x y within these bounds. If these add up to less than 1,
  // no point within the bounds satisfies the row.
  INLINE V MaxCoverage(const BoxVector<T>& bounds) const {
    const auto can_cover = (bounds.u > 0) & (bounds.y_upper > 0);  // 0 times inf counts as 0
    return can_cover ? s * bounds.u * bounds.y_upper : V{};
  }

 private:
  // McCormick's piece must be lower by this factor, so that the hull's piece wins a tie.
  static constexpr T kTieMargin = 1 + 32 * Limits<T>::kEps;

  // Returns 1 in the lanes of the mask, and 0 in the others. A piece's `is_local` flag has this
  // form, so that it can be summed and selected like its other numbers.
  template <class Mask>
  static INLINE V OneWhere(Mask is_set) {
    return is_set ? Simd<T>::Broadcast(1) : V{};
  }

  // Replaces each piece by McCormick's s (y_upper rise + lower y), where that is lower at the
  // point. It must be lower by the factor kTieMargin, just above 1, so that the hull's piece wins a
  // tie.
  INLINE void TryMcCormickOfYUpper(PieceVector<T>& pieces) const {
    const V raised_s = s * Limits<T>::kRoundUpB;
    const V a = Max(raised_s * box.y_upper, Simd<T>::Broadcast(kLeastCoefficient));
    const V b = raised_s * box.lower;
    const V value = MulAdd(a, Rise(), b * y);
    const V is_local =
        OneWhere((box.lower > global_box.lower) | (box.y_upper < global_box.y_upper));
    const auto is_useful = x > box.lower;  // at x = lower the hull has a piece that is as low
    pieces.Replace(is_useful & (value * kTieMargin < pieces.value),
                   {.a = a, .b = b, .shift = a * box.lower, .value = value, .is_local = is_local});
  }

  // Replaces each piece by McCormick's s (y_lower x + u (y - y_lower)), where that is lower at the
  // point by the factor kTieMargin, just above 1. So the given piece wins a tie. McCormick's is
  // left out where its constant term `shift` is above kMaxShift, since rounding errors could then
  // exceed the cut's violation.
  INLINE void TryMcCormickOfYLower(PieceVector<T>& pieces) const {
    const V raised_s = s * Limits<T>::kRoundUpB;
    // Converting the bound to T may have rounded it up, so it is lowered by two machine epsilons.
    const V y_lower = box.y_lower * (1 - 2 * Limits<T>::kEps);
    const V a = Max(raised_s * y_lower, Simd<T>::Broadcast(kLeastCoefficient));
    const V b = raised_s * box.u;
    const V shift = b * y_lower;
    const V value = MulAdd(a, x, b * (y - y_lower));
    const V is_local = OneWhere((box.u < global_box.u) | (box.y_lower > global_box.y_lower));
    // At x = u it equals the cap.
    const auto is_useful =
        (box.u <= kMaxIndex) & (x < box.u) & (y_lower > 0) & (shift <= Limits<T>::kMaxShift);
    pieces.Replace(is_useful & (value * kTieMargin < pieces.value),
                   {.a = a, .b = b, .shift = shift, .value = value, .is_local = is_local});
  }
};

// The arrays of bounds for a run of terms. A null one means 0, or inf in `y_upper`.
template <class T>
struct BoundArrays {
  const T* lower;
  const T* u;
  const T* y_lower;
  const T* y_upper;

  // Returns the arrays without their first `count` terms. A null array, for a bound that was not
  // given, stays null. This makes a run's bounds start at the first term of one of its rows.
  INLINE BoundArrays Skip(int64_t count) const {
    const auto skip = [=](const T* array) INLINED { return array ? array + count : nullptr; };
    return {.lower = skip(lower), .u = skip(u), .y_lower = skip(y_lower), .y_upper = skip(y_upper)};
  }
};

// The arrays of a run, each from the run's first term on. A whole vector can be read at any of its
// terms. Loops take a copy of this struct, which stays in registers.
template <class T, bool kSimpleBounds>
struct TermRun {
  using V = Vector<T>;

  const T* s;
  const T* x;  // as z has it, and not yet clipped to the box
  const T* y;
  BoundArrays<T> global;
  BoundArrays<T> node;  // all null if there is no node

  // Returns the run without its first `count` terms. The code that builds a cut moves to its row's
  // first term in this way.
  INLINE TermRun Skip(int64_t count) const {
    return {.s = s + count,
            .x = x + count,
            .y = y + count,
            .global = global.Skip(count),
            .node = node.Skip(count)};
  }

  // Returns one vector of terms, from position `offset` in the run on, with their boxes at the node
  // and the point clipped to those. Lanes past the run's end hold arbitrary values. A term's
  // `nan_if_invalid` is 0, or NaN if its point is not finite or its s is too large or too small
  // for T. A single sum over the terms then detects bad input.
  INLINE TermVector<T, kSimpleBounds> Load(int64_t offset) const {
    TermVector<T, kSimpleBounds> terms;
    terms.s = Simd<T>::Load(s + offset);
    // The box is filled in place. Returned by value, GCC would pass it through memory.
    BoxVector<T>& box = terms.box;
    LoadGlobalBox(box, offset);
    terms.global_box = box;
    if constexpr (!kSimpleBounds) {
      if (node.u != nullptr) {
        TightenToNode(box, offset);
      }
      // A piece needs an index k with lower < k <= kMaxIndex. Relaxing a huge lower bound is valid,
      // and leaves one.
      box.lower = Min(box.lower, Simd<T>::Broadcast(Limits<T>::kMaxIndex - 1));
    }

    const V given_x = Simd<T>::Load(x + offset);
    const V given_y = Simd<T>::Load(y + offset);
    terms.x = Min(Max(given_x, box.lower), box.u);
    terms.y = kSimpleBounds ? Max(given_y, V{}) : Min(Max(given_y, box.y_lower), box.y_upper);

    terms.nan_if_invalid = MulAdd(given_x, V{}, given_y * V{});  // 0 times inf or NaN is NaN
    // An s outside [1 / kMaxScale, kMaxScale] could make a coefficient overflow or be subnormal.
    // Python's checks of the input already exclude that for double.
    if constexpr (Limits<T>::kIsFloat32) {
      constexpr T kMaxScale = Limits<T>::kMaxScale;
      const auto is_in_range = (terms.s >= 1 / kMaxScale) & (terms.s <= kMaxScale);
      terms.nan_if_invalid = NanWhere(~is_in_range, terms.nan_if_invalid);
    }
    return terms;
  }

 private:
  // Sets `box` to the global box of the terms from `offset` on, with defaults for absent bounds,
  // whose arrays are null. Loading a vector of terms starts from this, before the node tightens it.
  INLINE void LoadGlobalBox(BoxVector<T>& box, int64_t offset) const {
    box.lower = V{};
    box.u = Simd<T>::Load(global.u + offset);
    box.y_lower = V{};
    box.y_upper = Simd<T>::Broadcast(Limits<T>::kInf);
    if constexpr (!kSimpleBounds) {
      if (global.lower != nullptr) {
        box.lower = Simd<T>::Load(global.lower + offset);
      }
      if (global.y_lower != nullptr) {
        box.y_lower = Simd<T>::Load(global.y_lower + offset);
      }
      if (global.y_upper != nullptr) {
        box.y_upper = Simd<T>::Load(global.y_upper + offset);
      }
    }
  }

  // Returns by how much a solver's bound on x may miss an integer, and still count as that integer.
  // Without it, rounding an upper bound of 2.9999999 inwards would cut off x = 3.
  static INLINE V IntegralityTolerance(V bound) {
    constexpr T kRelative = 1e-9;
    constexpr T kAbsolute = 1e-6;
    return Min(Max(bound * kRelative, Simd<T>::Broadcast(kAbsolute)), Simd<T>::Broadcast(0.5));
  }

  // Intersects the box of the terms from `offset` on with the node's bounds. Those on x are rounded
  // inwards to integers, and clipped so that lower <= u still holds. The tighter box gives stronger
  // cuts at that node.
  INLINE void TightenToNode(BoxVector<T>& box, int64_t offset) const {
    const V node_lower = Simd<T>::Load(node.lower + offset);
    const V node_upper = Simd<T>::Load(node.u + offset);
    // The tolerance lets a bound such as 2.9999999 count as the integer 3.
    const V integer_upper = Floor(node_upper + IntegralityTolerance(node_upper));
    const V integer_lower = -Floor(IntegralityTolerance(node_lower) - node_lower);  // a ceiling
    box.u = Min(Max(integer_upper, box.lower), box.u);
    box.lower = Min(Max(integer_lower, box.lower), box.u);
    box.y_lower = Max(Simd<T>::Load(node.y_lower + offset), box.y_lower);
    box.y_upper = Min(Simd<T>::Load(node.y_upper + offset), box.y_upper);
  }
};

// Makes runs of terms, by gathering the values of their columns into contiguous arrays.
template <class T, bool kSimpleBounds>
class RunGatherer {
 public:
  explicit RunGatherer(const RaggedRows<T>& in) : in_(in) {}

  // Returns the run of `count` terms from `first_term` on, with their point and the node's bounds
  // gathered from their columns. It stays valid until the next call. Its arrays are contiguous, so
  // that they can be loaded as SIMD vectors. `gathered_` and `copies_` are ScratchArrays, whose
  // work arrays are numbered by enums such as kX and kCopyOfS.
  INLINE TermRun<T, kSimpleBounds> Gather(int64_t first_term, int64_t count) {
    TermRun<T, kSimpleBounds> run = {};
    gathered_.Reserve(count);
    // GatherColumns reads an array with a number for each column. It writes those of the terms' x
    // into its first output, and those of their y into its second.
    GatherColumns(in_.z, first_term, count, gathered_[kX], gathered_[kY]);
    run.x = gathered_[kX];
    run.y = gathered_[kY];
    if (!kSimpleBounds && in_.node_lower != nullptr) {
      GatherColumns(in_.node_lower, first_term, count, gathered_[kLower], gathered_[kYLower]);
      GatherColumns(in_.node_upper, first_term, count, gathered_[kU], gathered_[kYUpper]);
      run.node = {.lower = gathered_[kLower],
                  .u = gathered_[kU],
                  .y_lower = gathered_[kYLower],
                  .y_upper = gathered_[kYUpper]};
    }

    // The other inputs have a number for each term, and are read where they are. Only the very last
    // terms are copied, since no vector may be read past the end of an input.
    const bool is_near_end = first_term + count + Simd<T>::kLanes > in_.terms;
    if (is_near_end) {
      copies_.Reserve(count);
    }
    const auto part_for_run = [&](const T* input, Copy copy) INLINED -> const T* {
      if (input == nullptr) {
        return nullptr;
      }
      if (!is_near_end) {
        return input + first_term;
      }
      std::copy_n(input + first_term, count, copies_[copy]);
      return copies_[copy];
    };
    run.s = part_for_run(in_.s, kCopyOfS);
    run.global.u = part_for_run(in_.u, kCopyOfU);
    if constexpr (!kSimpleBounds) {
      run.global.lower = part_for_run(in_.lower, kCopyOfLower);
      run.global.y_lower = part_for_run(in_.y_lower, kCopyOfYLower);
      run.global.y_upper = part_for_run(in_.y_upper, kCopyOfYUpper);
    }
    return run;
  }

 private:
  // The point, and then the node's bounds.
  enum Gathered { kX, kY, kLower, kU, kYLower, kYUpper, kGatheredCount };
  enum Copy { kCopyOfS, kCopyOfU, kCopyOfLower, kCopyOfYLower, kCopyOfYUpper, kCopyCount };

  // Looks up, for `count` terms from `first_term` on, the number that `per_column` has for the
  // term's x and the one for its y, and writes them to `for_x` and `for_y`.
  //
  // `in_.columns` has the column of each term's x and then that of its y. The outputs can be loaded
  // as SIMD vectors, which the scattered numbers cannot. The loop does nothing else, so that many
  // cache misses overlap.
  INLINE void GatherColumns(const T* per_column, int64_t first_term, int64_t count, T* for_x,
                            T* for_y) const {
    const auto* columns = reinterpret_cast<const uint32_t*>(in_.columns) + 2 * first_term;
    const auto gather = [=](int64_t i) INLINED {
      uint64_t x_column = columns[2 * i];
      uint64_t y_column = columns[2 * i + 1];
      // This keeps the loop scalar. A compiler's vectorised gather is slower.
      asm("" : "+r"(x_column), "+r"(y_column));
      for_x[i] = per_column[x_column];
      for_y[i] = per_column[y_column];
    };
    int64_t i = 0;
    for (; i + 4 <= count; i += 4) {
      gather(i);
      gather(i + 1);
      gather(i + 2);
      gather(i + 3);
    }
    for (; i < count; ++i) {
      gather(i);
    }
  }

  const RaggedRows<T> in_;
  ScratchArrays<T, kSimpleBounds ? kY + 1 : kGatheredCount> gathered_;
  ScratchArrays<T, kCopyCount> copies_;
};
