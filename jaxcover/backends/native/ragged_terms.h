// hull/ragged.py and hull/boxes.py: a run of ragged rows' terms, and each one's lowest piece.

// As in boxes.py and ragged_cuts.py.
constexpr double kLeastCoefficient = 0x1p-26, kLargestCoefficient = 0x1p30;

// Arrays that grow to the longest run of terms so far, with room for a vector past its end.
template <class T, int kArrays>
class Scratch {
 public:
  INLINE void Reserve(int64_t size) {
    if (size + Wide<T>::lanes <= stride_) return;
    // An odd number of cache lines apart, the arrays do not compete for the same sets.
    stride_ = ((size + 2 * Wide<T>::lanes) / kLine | 1) * kLine + 2 * kLine;
    memory_.assign(kArrays * stride_ + kLine, 0);
    const auto address = reinterpret_cast<uintptr_t>(memory_.data());
    first_ = memory_.data() + -address % 64 / sizeof(T);
  }
  INLINE T* operator[](int array) const { return first_ + array * stride_; }

 private:
  static constexpr int64_t kLine = 64 / sizeof(T);
  std::vector<T> memory_;
  T* first_ = nullptr;
  int64_t stride_ = 0;
};

// One piece `a x + b y - shift` in each lane, as `Pieces` in boxes.py.
template <class T>
struct Pieces {
  using V = typename Wide<T>::V;
  V a, b, shift, value, is_local;  // the last is 0 or 1

  template <class Mask>
  INLINE void Replace(Mask where, const Pieces& other) {
    a = where ? other.a : a;
    b = where ? other.b : b;
    shift = where ? other.shift : shift;
    value = where ? other.value : value;
    is_local = where ? other.is_local : is_local;
  }
};

// One term in each lane. With `kPlain`, its only bounds are 0 <= x <= u and y >= 0.
template <class T, bool kPlain>
struct TermVector {
  using L = Limits<T>;
  using W = Wide<T>;
  using V = typename W::V;
  struct Box {
    V lower, u, y_lower, y_upper;
  };
  V s, x, y;    // the point is clipped to the box
  V unsound;    // 0, or NaN if the point is not finite or s is out of range
  Box box, own;  // at the node, and at every node

  INLINE V Rise() const { return kPlain ? x : x - box.lower; }

  INLINE V LowestHullIndex() const {
    if constexpr (!kPlain) return LowestIndex<T>(box.lower, box.u, Rise(), s * y);
    // With w a little too large, a root that is whole falls to the lower index.
    const V last = box.u <= L::max_index ? box.u : W::All(L::max_index - 1);
    const V k = Min(Floor(Sqrt(x / (y * (s * (1 + 4 * L::eps))))), last) + 1;
    return (x == 0) & (box.u > L::max_index) ? W::All(1) : k;
  }

  INLINE Pieces<T> HullPieces(V k) const {
    if constexpr (kPlain) {
      const auto [a, b] = Coefficients<T>(s, box.u, k);
      return {a, b, V{}, MulAdd(a, x, b * y), V{}};
    }
    const auto [a, b] = Coefficients<T>(s, box.u, k, box.lower);
    const V is_local = k > box.u ? Flag(box.u < own.u) : Flag(box.lower > own.lower);
    return {a, b, a * box.lower, MulAdd(a, Rise(), b * y), is_local};
  }

  // Replace each piece by one of McCormick's where that is lower.
  INLINE void TryMcCormick(Pieces<T>& pieces) const {
    if constexpr (kPlain) return;
    constexpr T margin = 1 + 32 * L::eps;
    const V scale = s * L::up_b, least = W::All(kLeastCoefficient);
    {
      const V a = Max(scale * box.y_upper, least), b = scale * box.lower;
      const V value = MulAdd(a, Rise(), b * y);
      const V is_local = Flag((box.lower > own.lower) | (box.y_upper < own.y_upper));
      const auto is_lower = (x > box.lower) & (value * margin < pieces.value);
      pieces.Replace(is_lower, {a, b, a * box.lower, value, is_local});
    }
    const V y_lower = box.y_lower * (1 - 2 * L::eps);  // a cast may have raised it
    const V a = Max(scale * y_lower, least), b = scale * box.u, shift = b * y_lower;
    const V value = MulAdd(a, x, b * (y - y_lower));
    const V is_local = Flag((box.u < own.u) | (box.y_lower > own.y_lower));
    const auto is_useful =
        (box.u <= L::max_index) & (x < box.u) & (y_lower > 0) & (shift <= L::max_shift);
    pieces.Replace(is_useful & (value * margin < pieces.value), {a, b, shift, value, is_local});
  }

  // The most that each term can cover within these bounds.
  INLINE V Reach(const Box& bounds) const {
    return (bounds.u > 0) & (bounds.y_upper > 0) ? s * bounds.u * bounds.y_upper : V{};
  }

  template <class Mask>
  static INLINE V Flag(Mask is_set) {
    return is_set ? W::All(1) : V{};
  }
};

// A run of consecutive terms. Their columns' values are gathered first, in a loop that does
// nothing else, so that many cache misses overlap.
template <class T, bool kPlain>
class TermRun {
  using L = Limits<T>;
  using W = Wide<T>;
  using V = typename W::V;

 public:
  explicit TermRun(const RaggedRows<T>& in) : in_(in) {}

  INLINE void Gather(int64_t first, int64_t count) {
    first_ = first;
    values_.Reserve(count);
    Gather(in_.z, count, values_[kX], values_[kY]);
    if (kPlain || !in_.node_lower) return;
    Gather(in_.node_lower, count, values_[kLower], values_[kYLower]);
    Gather(in_.node_upper, count, values_[kUpper], values_[kYUpper]);
  }

  // The point as it was given.
  INLINE V X(int64_t at) const { return W::Load(values_[kX] + at); }
  INLINE V Y(int64_t at) const { return W::Load(values_[kY] + at); }

  // The terms from place `at` of the run on. Lanes past its end hold anything.
  INLINE TermVector<T, kPlain> At(int64_t at) const {
    TermVector<T, kPlain> terms;
    auto& box = terms.box;
    terms.s = Load(in_.s, at);
    box = {V{}, Load(in_.u, at), V{}, W::All(L::inf)};
    if constexpr (!kPlain) {
      if (in_.lower) box.lower = Load(in_.lower, at);
      if (in_.y_lower) box.y_lower = Load(in_.y_lower, at);
      if (in_.y_upper) box.y_upper = Load(in_.y_upper, at);
    }
    terms.own = box;
    if constexpr (!kPlain) {
      if (in_.node_lower) Tighten(box, at);
      box.lower = Min(box.lower, W::All(L::max_index - 1));
    }
    const V x = X(at), y = Y(at);
    terms.x = Min(Max(x, box.lower), box.u);
    terms.y = kPlain ? Max(y, V{}) : Min(Max(y, box.y_lower), box.y_upper);
    terms.unsound = MulAdd(x, V{}, y * V{});
    if constexpr (sizeof(T) == 4) {  // every s that `Rows` allows is within the range of double
      const auto in_range = (terms.s >= 1 / L::max_scale) & (terms.s <= L::max_scale);
      terms.unsound = Spoiled(terms.unsound, ~in_range);
    }
    return terms;
  }

 private:
  enum Array { kX, kY, kLower, kUpper, kYLower, kYUpper, kArrays };

  INLINE void Gather(const T* from, int64_t count, T* __restrict xs, T* __restrict ys) const {
    const int32_t* columns = in_.columns + 2 * first_;
    for (int64_t i = 0; i < count; ++i) {
      xs[i] = from[columns[2 * i]];
      ys[i] = from[columns[2 * i + 1]];
    }
  }

  INLINE V Load(const T* per_term, int64_t at) const {
    const int64_t place = first_ + at, left = in_.terms - place;
    if (__builtin_expect(left >= W::lanes, 1)) return W::Load(per_term + place);
    return LoadLast(per_term + place, left);
  }
  static __attribute__((noinline)) V LoadLast(const T* from, int64_t count) {
    return W::Load(from, count);
  }

  INLINE void Tighten(typename TermVector<T, kPlain>::Box& box, int64_t at) const {
    const auto slack = [](V bound) INLINED {
      return Min(Max(bound * T(1e-9), W::All(1e-6)), W::All(0.5));
    };
    const V lower = W::Load(values_[kLower] + at), upper = W::Load(values_[kUpper] + at);
    box.u = Min(Max(Floor(upper + slack(upper)), box.lower), box.u);
    box.lower = Min(Max(-Floor(slack(lower) - lower), box.lower), box.u);
    box.y_lower = Max(W::Load(values_[kYLower] + at), box.y_lower);
    box.y_upper = Min(W::Load(values_[kYUpper] + at), box.y_upper);
  }

  const RaggedRows<T> in_;
  Scratch<T, kPlain ? 2 : kArrays> values_;
  int64_t first_ = 0;
};
