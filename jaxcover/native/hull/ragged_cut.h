// Builds the cut of a violated ragged row, in a form that an LP solver can take as it is.
//
// Ragged rows are covering rows `sum s x y >= 1` of any lengths. Each product, or term, takes its
// integer x in [lower, u] and its y >= 0 from two columns of a vector z. A run holds the data of
// consecutive terms. A piece is an affine function `a x + b y - shift` that is nowhere below a
// term's min(1, s x y). One piece for each term gives the cut
// `a . x + b . y >= 1 + sum of shifts`. The pieces that make up the facets of the row's convex hull
// are numbered by an index k. Bounds on y add two more, from McCormick's inequalities.
//
// The most violated cut takes each term's lowest piece, the one of least value at z. A term is open
// if its u is above the largest index and y = 0 while x > lower, so that its pieces keep decreasing
// in k. A cut's depth is its distance from z, and the rules "deep" and "deepest" also search for a
// deeper facet. A cut is local if it uses a bound that the current node of a search tree has
// tightened. With kSimpleBounds, the only bounds are 0 <= x <= u and y >= 0, and there is no node.
//
// A CutBuilder builds the cuts of one thread. `in_` holds the call's inputs, with its `rule` and
// the violation `tol` that counts as none. The methods work on the selected row, whose `n_` terms
// start the run `run_`. They go over it one SIMD vector (of type V) at a time, and the mask
// `is_in_row` tells its terms from the lanes past its end. `run_.x` and `run_.y` are the terms'
// values in z. `run.Load` gives one vector of `terms`, with their s, their `box` of bounds at the
// node, and x and y clipped to it. A PieceVector has one piece for each of them, with its `value`
// there.
//
// LowestPieces has the coefficients and the sums of a row's lowest pieces. A RowCut is the finished
// cut, with its `a`, `b`, `rhs`, `depth` and `is_local`. `scratch_` holds the arrays of both, and
// `search_` is the deep rules' search, from deepest.h. T is float or double, and `Limits<T>` has
// its machine epsilon kEps and the largest index kMaxIndex. Positive coefficients are kept between
// kLeastCoefficient and kLargestCoefficient, where solvers neither drop nor refuse them.

// The cut `a . x + b . y >= rhs` of one row.
template <class T>
struct RowCut {
  T* a;  // for each term, and then zeros up to a whole vector
  T* b;
  T rhs;  // 0 if the row has no cut, and NaN if its point is not finite or its s is out of range
  T depth;
  bool is_local;
};

template <class T, bool kSimpleBounds>
class CutBuilder {
  using V = Vector<T>;
  using Run = TermRun<T, kSimpleBounds>;
  static constexpr int64_t kLanes = Simd<T>::kLanes;

 public:
  // The deep rules' search starts with space for no terms, and grows with the rows.
  explicit CutBuilder(const RaggedRows<T>& in) : in_(in), search_(0) {}

  // Calls `take(row, cut)` for each of `count` rows, which are listed in increasing order. The
  // `run` holds all their terms, and starts at `first_term`. The terms of all rows are numbered in
  // one sequence, and `in_.starts` has each row's first. A cut's arrays are valid only during its
  // call of `take`.
  //
  // The work on one row is a long chain of dependent operations. So it is done in two loops over
  // the rows, in each of which the CPU can overlap several.
  template <class Take>
  INLINE void BuildCuts(const int32_t* rows, int64_t count, const Run& run, int64_t first_term,
                        Take take) {
    if (count == 0) {
      return;
    }
    const int64_t spanned_terms = in_.starts[rows[count - 1] + 1] - first_term;
    scratch_.Reserve(spanned_terms + count * kLanes);  // each row is padded to whole vectors
    if (int64_t(lowest_pieces_.size()) < count) {
      lowest_pieces_.resize(2 * count);
    }

    int64_t offset = 0;
    for (int64_t i = 0; i < count; ++i) {
      SelectRow(rows[i], run, first_term);
      // The row's `a` and `b` go into two work arrays, behind those of the earlier rows.
      ChooseLowestPieces(scratch_[kA] + offset, scratch_[kB] + offset, lowest_pieces_[i]);
      offset += Simd<T>::RoundUpToVectors(n_);
    }
    for (int64_t i = 0; i < count; ++i) {
      SelectRow(rows[i], run, first_term);
      RowCut<T> cut;
      // This deepens the cut if the rule asks for that, and scales it. Its `rhs` is 0 if the row
      // has no cut.
      FinishCut(lowest_pieces_[i], cut);
      take(rows[i], cut);
    }
  }

 private:
  enum Array { kA, kB, kDeepA, kDeepB, kArrayCount };

  // The lowest piece of each term of a row, and their sums.
  struct LowestPieces {
    T* a;
    T* b;
    T violation;  // at the point clipped to the bounds, or NaN if the row is invalid
    T shift;
    T max_coverage;  // the most that the row's sum of s x y can be at this node
    bool is_local;
  };

  // Sums in each lane over the pieces of a row.
  struct PieceSums {
    V value;      // of the terms that are not open, or NaN if a term is invalid
    V open_rise;  // the x - lower of those that are
    V shift;
    V max_coverage;  // with kSimpleBounds, the sum of u
    V local_pieces;  // how many
  };

  // What decides a cut's depth and its scaling.
  struct CutMeasures {
    T activity;  // a . x + b . y at z
    T squares;   // the squared Euclidean norm of (a, b)
    V least;     // of the positive coefficients in each lane, and of 1
    V largest;
  };

  // Makes this the row that the other methods work on. It lies in `run`, which starts at
  // `first_term`. The terms of all rows are numbered in one sequence, and `in_.starts` has each
  // row's first.
  INLINE void SelectRow(int64_t row, const Run& run, int64_t first_term) {
    first_term_ = in_.starts[row];
    n_ = in_.Length(row);
    // This drops the terms before the row's first.
    run_ = run.Skip(first_term_ - first_term);
  }

  // Calls `visit(offset, is_in_row)` for each vector of the selected row's terms. `offset` is the
  // position in the row of the vector's first term.
  template <class Visit>
  INLINE void ForEachVector(Visit visit) const {
    const int64_t n = n_;
    for (int64_t offset = 0; offset < n; offset += kLanes) {
      const int64_t terms_left = std::min(n - offset, kLanes);
      visit(offset, Simd<T>::LaneNumbers() < T(terms_left));
    }
  }

  // Writes the coefficients of each term's lowest piece into `a` and `b`, and describes the result
  // in `lowest`: the cut's violation, its total shift, whether it is local, and `max_coverage`, the
  // most that the row's sum of s x y can be within the bounds.
  //
  // Open terms have no lowest piece. Each takes the piece of index `lower + open_index`, where
  // `open_index` depends on the rest of the row. So a row that has any needs a second pass.
  INLINE void ChooseLowestPieces(T* a, T* b, LowestPieces& lowest) const {
    const Run run = run_;
    // The sums are kept by lane. `value` leaves out the open terms, and `open_rise` is the sum of
    // their x - lower. With kSimpleBounds, `max_coverage` is just the sum of u.
    PieceSums sums = WritePieces(run, /*open_index=*/0, a, b);
    T violation = 1 - Simd<T>::Sum(sums.value);
    if (__builtin_expect(AnyPositive(sums.open_rise), 0)) {
      const T open_rise = Simd<T>::Sum(sums.open_rise);
      // This index is large enough that the cut is violated by more than the tolerance, if that is
      // possible. An open term's piece then has at most the value a (x - lower), where `a` is that
      // of piece `open_index` for a term with s = 1, lower = 0 and u = inf.
      const T open_index = IndexOfOpenTerms(violation, open_rise, in_.tol);
      violation -= open_rise * CoefficientsOf<T>(T(1), Limits<T>::kInf, open_index).a;
      sums = WritePieces(run, open_index, a, b);
    }

    lowest.a = a;
    lowest.b = b;
    lowest.violation = violation;
    if constexpr (kSimpleBounds) {
      lowest.shift = 0;
      // No y has an upper bound, so a single u > 0 makes the sum of s x y unbounded.
      lowest.max_coverage = AnyPositive(sums.max_coverage) ? Limits<T>::kInf : 0;
      lowest.is_local = false;
    } else {
      lowest.shift = Simd<T>::Sum(sums.shift);
      lowest.max_coverage = Simd<T>::Sum(sums.max_coverage);
      lowest.is_local = AnyPositive(sums.local_pieces);
    }
  }

  // Writes the coefficients of each term's lowest piece into `a` and `b`, and returns sums over the
  // terms, kept by lane. These give the cut's violation, its right-hand side, whether it is local,
  // and the most that the row's sum of s x y can be (`max_coverage`). If `open_index` is positive,
  // an open term takes the hull's piece of index `lower + open_index`. A term's rise is x - lower.
  INLINE PieceSums WritePieces(const Run& run, T open_index, T* a, T* b) const {
    PieceSums sums = {};
    ForEachVector([&](int64_t offset, auto is_in_row) INLINED {
      const auto terms = run.Load(offset);
      PieceVector<T> pieces = terms.HullPieces(terms.LowestHullIndex());
      const V value_on_hull = pieces.value;
      terms.TakeMcCormickWhereLower(pieces);

      // A term that has taken one of McCormick's pieces keeps it, and does not count as open.
      const auto is_open = is_in_row & (terms.box.u > Limits<T>::kMaxIndex) &
                           (terms.s * terms.y == 0) & (terms.Rise() > 0) &
                           (pieces.value == value_on_hull);
      if (open_index > 0) {
        const V k = Min(open_index + terms.box.lower, Simd<T>::Broadcast(Limits<T>::kMaxIndex));
        pieces.Replace(is_open, terms.HullPieces(k));
      }

      // `nan_if_invalid` is 0, or NaN if the term's x or y is not finite, or if its s could make a
      // coefficient overflow or underflow.
      const V value = (is_open ? V{} : pieces.value) + terms.nan_if_invalid;
      sums.value += is_in_row ? value : V{};
      sums.open_rise += is_open ? terms.Rise() : V{};
      if constexpr (kSimpleBounds) {
        // No y has an upper bound, so it matters only whether some u is positive.
        sums.max_coverage += is_in_row ? terms.box.u : V{};
      } else {
        sums.max_coverage += is_in_row ? terms.MaxCoverage(terms.box) : V{};
        sums.shift += is_in_row ? pieces.shift : V{};
        sums.local_pieces += is_in_row ? pieces.is_local : V{};
      }
      Simd<T>::Store(a + offset, is_in_row ? pieces.a : V{});
      Simd<T>::Store(b + offset, is_in_row ? pieces.b : V{});
    });
    return sums;
  }

  // Sets `cut` to the selected row's cut, given its lowest pieces. Its right-hand side is 0 if the
  // point does not violate the row by more than the tolerance, and NaN if the row's input is
  // invalid.
  //
  // A row that no point within the bounds can satisfy gets 0 >= 1. Any other gets the most violated
  // cut, or under a deep rule that rule's facet if it is deeper.
  INLINE void FinishCut(const LowestPieces& lowest, RowCut<T>& cut) {
    cut = {.a = lowest.a,
           .b = lowest.b,
           .rhs = std::isnan(lowest.violation) ? Limits<T>::kNan : 0,
           .depth = 0,
           .is_local = lowest.is_local};
    if (!(lowest.violation > in_.tol)) {
      return;
    }
    // `max_coverage` is the most that the row's sum of s x y can be at this node.
    if (IsInfeasible(lowest.max_coverage)) {
      std::fill_n(cut.a, n_, T(0));
      std::fill_n(cut.b, n_, T(0));
      cut.rhs = 1;
      cut.depth = Limits<T>::kInf;
      // The cut is global only if the bounds that hold at every node make the row infeasible as
      // well.
      cut.is_local = !kSimpleBounds && !IsInfeasible(GlobalMaxCoverage());
      return;
    }
    // This scales the cut for an LP solver, and sets its right-hand side and depth.
    PrepareForSolver(cut, lowest.shift);
    if (in_.rule == Rule::kViolation) {  // the rule that asks for the most violated cut
      return;
    }
    const RowCut<T> deep_cut = BuildDeepCut();
    if (deep_cut.depth > cut.depth) {
      cut = deep_cut;
    }
  }

  // Returns whether the selected row surely falls short of 1 by more than the tolerance, if its sum
  // of s x y is at most `max_coverage`. That number is first raised by its own rounding error. Such
  // a row gets the cut 0 >= 1.
  INLINE bool IsInfeasible(T max_coverage) const {
    const T round_up = 1 + (n_ + 8) * Limits<T>::kEps;
    return max_coverage * round_up < 1 - in_.tol;
  }

  // Returns the most that the row's sum of s x y can be, within the bounds that hold at every node.
  // If even that is below 1, the row's infeasibility holds everywhere, and its cut is not local.
  NOT_INLINED T GlobalMaxCoverage() const {
    V coverage = {};
    ForEachVector([&](int64_t offset, auto is_in_row) INLINED {
      const auto terms = run_.Load(offset);
      // Each term adds s u times the upper bound of its y, from its box before any node tightens
      // it.
      coverage += is_in_row ? terms.MaxCoverage(terms.global_box) : V{};
    });
    return Simd<T>::Sum(coverage);
  }

  // Completes a cut whose `a` and `b` hold the coefficients of pieces whose shifts sum to `shift`.
  // It adds up the coefficients of any column that the row uses twice, scales the cut into the
  // range that LP solvers accept, and sets its right-hand side and depth. Both are 0 unless z
  // violates the cut by more than the tolerance.
  INLINE void PrepareForSolver(RowCut<T>& cut, T shift) const {
    // A sum of n products, in any order, is off by less than this fraction of itself.
    const T sum_error = (n_ + 4) * (Limits<T>::kEps / 2);
    T rhs = shift > 0 ? (1 + shift) * (1 - sum_error) : 1;
    // `merge_steps` is a table that links the repeats of a column. It is null if no row has any.
    if (in_.merge_steps != nullptr) {
      // The last argument multiplies all coefficients, to outweigh the rounding in adding them up.
      MergeRepeatedColumns(cut.a, cut.b, 1 + 4 * sum_error);
    }

    // The measures are the cut's `activity` a . x + b . y at z, the sum `squares` of its squared
    // coefficients, and in each lane the `least` and `largest` of 1 and its positive coefficients.
    CutMeasures measures = MeasureCut(cut);
    T scale = 1;
    const V largest = Max(measures.largest, Simd<T>::Broadcast(rhs));
    if (AnyLess(measures.least, Simd<T>::Broadcast(kLeastCoefficient)) ||
        AnyLess(Simd<T>::Broadcast(kLargestCoefficient), largest)) {
      const T least_of_all = Simd<T>::Least(measures.least)[0];
      const T largest_of_all = -Simd<T>::Least(-largest)[0];
      // This multiplies the coefficients by a power of two, and returns that factor.
      scale = ScaleIntoRange(cut.a, cut.b, least_of_all, largest_of_all);
      rhs *= scale;
      measures = MeasureCut(cut);
    }

    const T violation = rhs - measures.activity;
    const bool is_violated = violation > in_.tol * scale && measures.squares > 0;
    cut.depth = is_violated ? violation / std::sqrt(measures.squares) : 0;
    cut.rhs = cut.depth > 0 ? rhs : 0;
  }

  // Returns the cut's activity a . x + b . y at the unclipped z, the squared Euclidean norm of
  // `(a, b)`, and in each lane the least and the largest of 1 and its positive coefficients. The
  // first two give its depth, and the others say whether it must be scaled for a solver.
  INLINE CutMeasures MeasureCut(const RowCut<T>& cut) const {
    const V one = Simd<T>::Broadcast(1);
    V activity = {};
    V squares = {};
    V least = one;
    V largest = one;
    ForEachVector([&](int64_t offset, auto is_in_row) INLINED {
      const V a = Simd<T>::Load(cut.a + offset);
      const V b = Simd<T>::Load(cut.b + offset);
      const V x = Simd<T>::Load(run_.x + offset);
      const V y = Simd<T>::Load(run_.y + offset);
      activity += is_in_row ? MulAdd(a, x, b * y) : V{};
      squares += MulAdd(a, a, b * b);
      least = Min(Min(a > 0 ? a : one, b > 0 ? b : one), least);
      largest = Max(Max(a, b), largest);
    });
    return {.activity = Simd<T>::Sum(activity),
            .squares = Simd<T>::Sum(squares),
            .least = least,
            .largest = largest};
  }

  // Adds up the coefficients of each column that the row uses more than once, and leaves zeros in
  // all of their places but one. Then it multiplies all by `round_up`, which outweighs the
  // rounding. A solver takes only one coefficient for each column of a cut.
  //
  // Entry 2i is a[i] and entry 2i + 1 is b[i]. An entry's merge step is the offset from it to the
  // entry that collects the coefficients of its column, and is 0 for that entry itself.
  // `merge_steps` lists these for all rows, and the selected row starts at term `first_term_`.
  NOT_INLINED void MergeRepeatedColumns(T* a, T* b, T round_up) const {
    const int32_t* merge_steps = in_.merge_steps + 2 * first_term_;
    const auto coefficient = [&](int64_t entry) -> T& {
      return entry % 2 == 0 ? a[entry / 2] : b[entry / 2];
    };
    for (int64_t entry = 0; entry < 2 * n_; ++entry) {
      if (merge_steps[entry] != 0) {
        coefficient(entry + merge_steps[entry]) += coefficient(entry);
        coefficient(entry) = 0;
      }
    }
    for (int64_t i = 0; i < n_; ++i) {
      a[i] *= round_up;
      b[i] *= round_up;
    }
  }

  // Multiplies the coefficients by a power of two, so that no solver drops or refuses one, and
  // returns that factor. `least` and `largest` are the extremes of 1 and the cut's positive
  // coefficients, and `largest` also counts its right-hand side.
  //
  // If no factor brings both into range, it is chosen so that `largest` fits. A coefficient that is
  // still below kLeastCoefficient is raised to it, which is valid as all variables are nonnegative.
  NOT_INLINED T ScaleIntoRange(T* a, T* b, T least, T largest) const {
    constexpr T kLeast = kLeastCoefficient;
    const T wanted_scale = least < kLeast ? 2 * kLeast / least : 1;
    const T max_scale = T(kLargestCoefficient) / largest;
    const T scale = std::ldexp(T(1), std::ilogb(Min(wanted_scale, max_scale)));  // rounded down
    for (T* coefficients : {a, b}) {
      for (int64_t i = 0; i < n_; ++i) {
        if (coefficients[i] > 0) {
          coefficients[i] = Max(coefficients[i] * scale, kLeast);
        }
      }
    }
    return scale;
  }

  // Returns the facet of the hull that the deep rule finds for the selected row, ready for a
  // solver. It uses no bound on y. The caller takes it in place of the most violated cut if it is
  // deeper.
  NOT_INLINED RowCut<T> BuildDeepCut() {
    RowCut<T> cut{
        .a = scratch_[kDeepA], .b = scratch_[kDeepB], .rhs = 0, .depth = 0, .is_local = false};
    // The cut has two work arrays of its own. Until the coefficients are written, `b` receives the
    // index that the search finds for each term, and `a` holds the lower bounds during that search.
    T* const indices = cut.b;
    FindDeepIndices(/*lower=*/cut.a, indices);

    V shift = {};
    V local_pieces = {};
    ForEachVector([&](int64_t offset, auto is_in_row) INLINED {
      const PieceVector<T> pieces = run_.Load(offset).HullPieces(Simd<T>::Load(indices + offset));
      shift += is_in_row ? pieces.shift : V{};
      local_pieces += is_in_row ? pieces.is_local : V{};
      Simd<T>::Store(cut.a + offset, is_in_row ? pieces.a : V{});
      Simd<T>::Store(cut.b + offset, is_in_row ? pieces.b : V{});
    });
    cut.is_local = AnyPositive(local_pieces);
    // This scales the cut for an LP solver, and sets its right-hand side and depth.
    PrepareForSolver(cut, Simd<T>::Sum(shift));
    return cut;
  }

  // Runs the deep rule's search on the selected row, from the hull's most violated facet, and
  // writes the `indices` that it finds. `lower` is work space for the terms' lower bounds.
  INLINE void FindDeepIndices(T* lower, T* indices) {
    // The search has arrays of its own. They get the terms' data and their lowest pieces' indices.
    search_.Resize(n_);
    ForEachVector([&](int64_t offset, auto) INLINED {
      const auto terms = run_.Load(offset);
      const V k = terms.LowestHullIndex();
      for (int64_t lane = 0; lane < std::min(n_ - offset, kLanes); ++lane) {
        search_.s()[offset + lane] = terms.s[lane];
        search_.u()[offset + lane] = terms.box.u[lane];
        search_.x()[offset + lane] = terms.x[lane];
        search_.y()[offset + lane] = terms.y[lane];
        search_.indices()[offset + lane] = k[lane];
      }
      Simd<T>::Store(lower + offset, terms.box.lower);
    });
    if constexpr (!kSimpleBounds) {
      search_.SetLowerBounds(lower);
    }
    // This overwrites the search's indices. It also reports whether their facet is deeper, and its
    // violation. Neither is needed, since the finished cuts are compared by their own depths.
    T unused_violation = 0;
    search_.FindDeeperFacet(in_.rule, unused_violation);
    std::copy_n(search_.indices(), n_, indices);
  }

  const RaggedRows<T> in_;
  Run run_;
  std::vector<LowestPieces> lowest_pieces_;  // for each of the rows that BuildCuts was given
  ScratchArrays<T, kArrayCount> scratch_;
  DeepFacetSearch<T> search_;
  int64_t first_term_ = 0;  // of the selected row
  int64_t n_ = 0;
};
