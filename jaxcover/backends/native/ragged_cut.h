// hull/ragged_cuts.py for one row: from the point to a cut that an LP solver can take as it is.

template <class T, bool kPlain>
class RowCutter {
  using L = Limits<T>;
  using W = Wide<T>;
  using V = typename W::V;

 public:
  // `a` and `b` are the coefficients of the terms' x and y, which last until the next call. They
  // are padded with zeros to whole vectors. `rhs` is 0 if the row has no cut, and NaN if the row
  // is unsound.
  struct Cut {
    T *a, *b;
    T rhs, depth;
    bool is_local;
  };

  explicit RowCutter(const RaggedRows<T>& in) : in_(in), search_(0) {}

  // `run` holds the terms of this row.
  INLINE Cut Find(int64_t row, const TermRun<T, kPlain>& run) {
    first_ = in_.starts[row];
    n_ = in_.Length(row);
    scratch_.Reserve(n_);
    run_ = run;
    Cut cut{scratch_[kA], scratch_[kB], 0, 0, false};
    const Sums sums = ChooseLowestPieces(cut);
    if (std::isnan(sums.violation)) cut.rhs = L::nan;
    if (!(sums.violation > in_.tol)) return cut;
    if (CannotCover(sums.reach)) {
      std::fill_n(cut.a, n_, T(0));
      std::fill_n(cut.b, n_, T(0));
      return {cut.a, cut.b, 1, L::inf, !kPlain && !CannotCover(OwnReach())};
    }
    WriteOut(cut, sums.shift);
    if (in_.rule != kViolation) {
      const Cut deep = DeepCut();
      if (deep.depth > cut.depth) return deep;
    }
    return cut;
  }

 private:
  enum Array { kA, kB, kDeepA, kDeepB, kArrays };
  struct Sums {
    T violation, shift, reach;
  };

  // Call `step(at, is_live)` for each vector of the row's terms.
  template <class Step>
  INLINE void ForEachVector(Step step) const {
    for (int64_t at = 0, n = n_; at < n; at += W::lanes)
      step(at, W::Places() < T(std::min(n - at, W::lanes)));
  }

  // Write each term's lowest piece into the cut. Open terms have none, and share an index.
  INLINE Sums ChooseLowestPieces(Cut& cut) const {
    V value = {}, spare = {}, shift = {}, reach = {}, is_local = {};
    const auto run = run_;
    T *const a = cut.a, *const b = cut.b;
    const auto sweep = [&](T shared) INLINED {
      value = spare = shift = reach = is_local = V{};
      ForEachVector([&](int64_t at, auto is_live) INLINED {
        const auto terms = run.At(at);
        Pieces<T> pieces = terms.HullPieces(terms.LowestHullIndex());
        const V on_hull = pieces.value;
        terms.TryMcCormick(pieces);
        const auto is_open = is_live & (terms.box.u > L::max_index) & (terms.s * terms.y == 0) &
                             (terms.Rise() > 0) & (pieces.value == on_hull);
        if (shared > 0) {
          const V index = Min(shared + terms.box.lower, W::All(L::max_index));
          pieces.Replace(is_open, terms.HullPieces(index));
        }
        value += is_live ? (is_open ? V{} : pieces.value) + terms.unsound : V{};
        spare += is_open ? terms.Rise() : V{};
        reach += is_live ? (kPlain ? terms.box.u : terms.Reach(terms.box)) : V{};
        if constexpr (!kPlain) {
          shift += is_live ? pieces.shift : V{};
          is_local += is_live ? pieces.is_local : V{};
        }
        W::Store(a + at, is_live ? pieces.a : V{});
        W::Store(b + at, is_live ? pieces.b : V{});
      });
    };
    sweep(0);
    T violation = 1 - W::Total(value);
    if (const T open_total = W::Total(spare); __builtin_expect(open_total > 0, 0)) {
      const T shared = SharedIndex(violation, open_total, in_.tol);
      violation -= open_total * Coefficients<T>(T(1), L::inf, shared).first;
      sweep(shared);
    }
    if constexpr (kPlain) return {violation, 0, W::Total(reach) > 0 ? L::inf : 0};
    cut.is_local = W::Total(is_local) > 0;
    return {violation, W::Total(shift), W::Total(reach)};
  }

  INLINE bool CannotCover(T reach) const { return reach * (1 + (n_ + 8) * L::eps) < 1 - in_.tol; }

  // The most that the row can cover within the bounds that hold at every node.
  __attribute__((noinline)) T OwnReach() const {
    V reach = {};
    ForEachVector([&](int64_t at, auto is_live) INLINED {
      const auto terms = run_.At(at);
      reach += is_live ? terms.Reach(terms.own) : V{};
    });
    return W::Total(reach);
  }

  // Give the cut its right-hand side and its depth, both 0 unless the point violates it enough.
  INLINE void WriteOut(Cut& cut, T shift) const {
    const T sum_error = (n_ + 4) * (L::eps / 2);
    T rhs = shift > 0 ? (1 + shift) * (1 - sum_error) : 1;
    if (in_.merge_steps) MergeRepeatedColumns(cut, 1 + 4 * sum_error);
    Measures measures = Measure(cut);
    T scale = 1;
    if (measures.least < kLeastCoefficient || Max(measures.largest, rhs) > kLargestCoefficient) {
      scale = ScaleIntoRange(cut, measures.least, Max(measures.largest, rhs));
      rhs *= scale;
      measures = Measure(cut);
    }
    const T violation = rhs - measures.activity;
    const bool is_violated = violation > in_.tol * scale && measures.squares > 0;
    cut.depth = is_violated ? violation / std::sqrt(measures.squares) : 0;
    cut.rhs = cut.depth > 0 ? rhs : 0;
  }

  struct Measures {
    T activity, squares, least, largest;  // the last two of the positive coefficients, and of 1
  };

  INLINE Measures Measure(const Cut& cut) const {
    const V one = W::All(1);
    V activity = {}, squares = {}, least = one, largest = one;
    ForEachVector([&](int64_t at, auto is_live) INLINED {
      const V a = W::Load(cut.a + at), b = W::Load(cut.b + at);
      activity += is_live ? MulAdd(a, W::Load(run_.x + at), b * W::Load(run_.y + at)) : V{};
      squares += MulAdd(a, a, b * b);
      least = Min(Min(a > 0 ? a : one, b > 0 ? b : one), least);
      largest = Max(Max(a, b), largest);
    });
    return {W::Total(activity), W::Total(squares), W::Least(least)[0], -W::Least(-largest)[0]};
  }

  __attribute__((noinline)) void MergeRepeatedColumns(const Cut& cut, T round_up) const {
    const int32_t* steps = in_.merge_steps + 2 * first_;
    const auto entry = [&](int64_t e) -> T& { return (e % 2 ? cut.b : cut.a)[e / 2]; };
    for (int64_t e = 0; e < 2 * n_; ++e) {
      if (!steps[e]) continue;
      entry(e + steps[e]) += entry(e);
      entry(e) = 0;
    }
    for (int64_t i = 0; i < n_; ++i) cut.a[i] *= round_up, cut.b[i] *= round_up;
  }

  // Multiply the coefficients by a power of two, which it returns, and raise those still too small.
  __attribute__((noinline)) T ScaleIntoRange(const Cut& cut, T least, T largest) const {
    constexpr T floor = kLeastCoefficient;
    const T wanted = Min(least < floor ? 2 * floor / least : 1, T(kLargestCoefficient) / largest);
    const T scale = std::ldexp(T(1), std::ilogb(wanted));
    for (T* values : {cut.a, cut.b})
      for (int64_t i = 0; i < n_; ++i) values[i] = values[i] > 0 ? Max(values[i] * scale, floor) : 0;
    return scale;
  }

  // The facet of the hull that the deep rule finds. It uses no bound on y.
  __attribute__((noinline)) Cut DeepCut() {
    using D = Deepest<T>;
    Cut cut{scratch_[kDeepA], scratch_[kDeepB], 0, 0, false};
    T *const lower = cut.a, *const index = cut.b;  // until the pieces take their place
    search_.Resize(n_);
    ForEachVector([&](int64_t at, auto) INLINED {
      const auto terms = run_.At(at);
      const V k = terms.LowestHullIndex();
      for (int64_t i = 0; i < std::min(n_ - at, W::lanes); ++i) {
        search_.At(D::kS)[at + i] = terms.s[i];
        search_.At(D::kU)[at + i] = terms.box.u[i];
        search_.At(D::kRise)[at + i] = terms.x[i];
        search_.At(D::kY)[at + i] = terms.y[i];
        search_.At(D::kIndex)[at + i] = k[i];
      }
      W::Store(lower + at, terms.box.lower);
    });
    if (!kPlain) search_.SetLower(lower);
    T violation = 0;
    search_.Improve(in_.rule == kDeepest, violation);
    std::copy_n(search_.At(D::kIndex), n_, index);

    V shift = {}, is_local = {};
    ForEachVector([&](int64_t at, auto is_live) INLINED {
      const Pieces<T> pieces = run_.At(at).HullPieces(W::Load(index + at));
      shift += is_live ? pieces.shift : V{};
      is_local += is_live ? pieces.is_local : V{};
      W::Store(cut.a + at, is_live ? pieces.a : V{});
      W::Store(cut.b + at, is_live ? pieces.b : V{});
    });
    cut.is_local = W::Total(is_local) > 0;
    WriteOut(cut, W::Total(shift));
    return cut;
  }

  const RaggedRows<T> in_;
  TermRun<T, kPlain> run_;
  Scratch<T, kArrays> scratch_;
  Deepest<T> search_;
  int64_t first_ = 0, n_ = 0;  // the row's first term, and its length
};
