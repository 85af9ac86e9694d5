// Vectors of VECTOR_BYTES, and the block layout that keeps their lanes full.
// Like the kernels, this is included once for each vector width: see module.cc.

template <class T>
struct Wide {
  static constexpr int64_t lanes = VECTOR_BYTES / sizeof(T);
  typedef T V __attribute__((vector_size(VECTOR_BYTES)));
  typedef float Floats __attribute__((vector_size(4 * lanes)));
  typedef int32_t Ints __attribute__((vector_size(4 * lanes)));

  static INLINE V All(T value) { return value - V{}; }
  static INLINE T Total(V v) {
    T sum = 0;
    for (int i = 0; i < lanes / 2; ++i) sum += v[i] + v[i + lanes / 2];
    return sum;
  }
  template <class Vector = V, class Item>
  static INLINE Vector Load(const Item* from, int64_t count = lanes) {
    Vector v = {};
    std::memcpy(&v, from, count * sizeof(Item));
    return v;
  }
  template <class Vector, class Item>
  static INLINE void Store(Item* to, Vector v, int64_t count = lanes) {
    std::memcpy(to, &v, count * sizeof(Item));
  }
};

#define LANEWISE(Name, function)                                               \
  template <class V>                                                           \
  INLINE V Name(V v) {                                                         \
    for (size_t i = 0; i < sizeof v / sizeof v[0]; ++i) v[i] = function(v[i]); \
    return v;                                                                  \
  }
LANEWISE(Sqrt, std::sqrt)
LANEWISE(Floor, std::floor)
#undef LANEWISE

#if VECTOR_BYTES == 64
INLINE __m512d Sqrt(__m512d v) { return _mm512_sqrt_pd(v); }
INLINE __m512 Sqrt(__m512 v) { return _mm512_sqrt_ps(v); }
INLINE __m512d Floor(__m512d v) { return _mm512_floor_pd(v); }
INLINE __m512 Floor(__m512 v) { return _mm512_floor_ps(v); }
#endif
#if VECTOR_BYTES >= 32
INLINE __m256d Sqrt(__m256d v) { return _mm256_sqrt_pd(v); }
INLINE __m256 Sqrt(__m256 v) { return _mm256_sqrt_ps(v); }
INLINE __m128 Sqrt(__m128 v) { return _mm_sqrt_ps(v); }
INLINE __m256d Floor(__m256d v) { return _mm256_floor_pd(v); }
INLINE __m256 Floor(__m256 v) { return _mm256_floor_ps(v); }
#endif
template <class V>
INLINE V Ceil(V v) {
  return -Floor(-v);
}

// For vectors and scalars alike. Each gives `b` where `a` is NaN.
template <class V>
INLINE V Min(V a, V b) {
  return a < b ? a : b;
}
template <class V>
INLINE V Max(V a, V b) {
  return a > b ? a : b;
}

#define MIN_AND_MAX(T, prefix, suffix)                                                      \
  INLINE Wide<T>::V Min(Wide<T>::V a, Wide<T>::V b) { return prefix##_min_##suffix(a, b); } \
  INLINE Wide<T>::V Max(Wide<T>::V a, Wide<T>::V b) { return prefix##_max_##suffix(a, b); }
#if VECTOR_BYTES == 64
MIN_AND_MAX(double, _mm512, pd)
MIN_AND_MAX(float, _mm512, ps)
#elif VECTOR_BYTES == 32
MIN_AND_MAX(double, _mm256, pd)
MIN_AND_MAX(float, _mm256, ps)
#endif
#undef MIN_AND_MAX

// sqrt(p / q) to float's precision. The divider is the bottleneck, and is three times faster so.
template <class T, class V = typename Wide<T>::V>
INLINE V RoughRoot(V p, V q) {
  using Floats = typename Wide<T>::Floats;
  return __builtin_convertvector(
      (Floats)Sqrt(__builtin_convertvector(p, Floats) / __builtin_convertvector(q, Floats)), V);
}
#if VECTOR_BYTES == 64
template <>
INLINE Wide<double>::V RoughRoot<double>(Wide<double>::V p, Wide<double>::V q) {
  return _mm512_cvtps_pd(
      _mm256_sqrt_ps(_mm512_cvtpd_ps(p) / _mm512_cvtpd_ps(q)));  // GCC would split these
}
#endif
// Below this, a rough root is off by less than a half, and one comparison settles the index.
constexpr float kRoughLimit = 0x1p20;

// Four lanes on every CPU, so that the result does not depend on the vector width.
template <class T>
INLINE T Sum(const T* v, int64_t n) {
  typedef T Four __attribute__((vector_size(4 * sizeof(T))));
  Four lanes = {}, next;
  int64_t i = 0;
  for (; i + 4 <= n; i += 4) std::memcpy(&next, v + i, sizeof next), lanes += next;
  T sum = (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);
  if (n & 2) sum += v[i] + v[i + 1];
  return n & 1 ? sum + v[n - 1] : sum;
}

// Short rows would waste lanes, so the kernels run flat over a block of whole rows that fits
// in the L1 cache. This holds the block's inputs term by term, and scratch space.
template <class T>
class Block {
  using W = Wide<T>;

 public:
  Block(const Rows<T>& in, int64_t most)
      : height(std::min(Height(in.n), most)),
        in_(in),
        stride_((height * in.n / W::lanes + 3) * W::lanes),
        memory_(kSlots * stride_ + W::lanes),
        base_(memory_.data() +
              (-reinterpret_cast<uintptr_t>(memory_.data()) % VECTOR_BYTES) / sizeof(T)) {
    const Operand<T>* operands[] = {&in.u, &in.delta, &in.p, &in.q};
    for (int i = 0; i < 4; ++i)
      for (int64_t j = 0; operands[i]->data && operands[i]->shared && j < height; ++j)
        std::copy_n(operands[i]->data, in.n, Slot(i) + j * in.n);
    r = Slot(4);
    for (int i = 0; i < 3; ++i) scratch[i] = Slot(5 + i);
  }

  // Point at `count` rows from `row` on. `r` gets r or 1 / r, and NaN where r is unusable.
  INLINE void MoveTo(int64_t row, int64_t count, bool invert) {
    const int64_t n = in_.n;
    u = Terms(0, in_.u, row), delta = Terms(1, in_.delta, row);
    p = Terms(2, in_.p, row), q = Terms(3, in_.q, row);
    T *const each = scratch[0], *out = r;
    const T* given = in_.r.Row(row, 1);
    for (int64_t j = 0; j < count; j += W::lanes) {
      const auto v = in_.r.shared            ? W::All(*given)
                     : j + W::lanes <= count ? W::Load(given + j)
                                             : W::Load(given + j, count - j);
      const auto usable = (v >= 1 / Limits<T>::max_scale) & (v <= Limits<T>::max_scale);
      W::Store(each + j, usable ? (invert ? 1 / v : v) : W::All(Limits<T>::nan));
    }
    for (int64_t j = 0; j < count; ++j, out += n) {  // ascending, since a row spills into the next
      const auto lanes = W::All(each[j]);
      W::Store(out, lanes), W::Store(out + W::lanes, lanes);
      for (int64_t i = 2 * W::lanes; i < n; i += W::lanes) W::Store(out + i, lanes);
    }
  }

  // Each pass asks for one input of the next block, so that memory works while we compute.
  INLINE void Prefetch(int pass, int64_t t) const {
    __builtin_prefetch((pass == 0 ? p : pass == 1 ? q : u) + t);
  }

  static constexpr int64_t kTerms = 256;  // in a block, unless one row has more
  const int64_t height;
  const T *u, *delta, *p, *q;
  T *r, *scratch[3];

 private:
  static constexpr int64_t kSlots = 8;
  static int64_t Height(int64_t n) {  // whole vectors where the rows are short
    const int64_t rows = std::max<int64_t>(kTerms / n, 1);
    return rows < W::lanes ? rows : rows / W::lanes * W::lanes;
  }
  T* Slot(int slot) { return base_ + slot * stride_; }
  const T* Terms(int slot, const Operand<T>& operand, int64_t row) {
    return operand.shared ? Slot(slot) : operand.data + row * in_.n;
  }

  const Rows<T>& in_;
  const int64_t stride_;
  std::vector<T> memory_;
  T* const base_;  // aligned, so that no load straddles two cache lines
};

// A span of a block's terms, at most one vector long.
struct At {
  int64_t t, out, count;  // its place in the block and in the whole batch, and its length
  bool weighted;
};

template <int kPass, class T, class Kernel>
INLINE void Passes(Kernel& kernel, Block<T>& block, int64_t first, int64_t terms, bool weighted) {
  if constexpr (kPass < Kernel::kPasses) {
    constexpr int64_t lanes = Wide<T>::lanes;
    int64_t t = 0;
    for (; t + lanes <= terms; t += lanes) {
      if (Kernel::kPasses > 1) block.Prefetch(kPass, t + terms);
      kernel.template Terms<kPass>(block, At{t, first + t, lanes, weighted});
    }
    if (t < terms) kernel.template Terms<kPass>(block, At{t, first + t, terms - t, weighted});
    Passes<kPass + 1>(kernel, block, first, terms, weighted);
  }
}

// Run `kernel` over rows `begin` to `end`: its passes over a block's terms, then Finish for
// its rows. One long pass would be a chain of waits too long for the CPU to overlap.
template <class T, class Kernel>
INLINE void ByBlocks(Kernel& kernel, const Rows<T>& in, int64_t begin, int64_t end) {
  Block<T> block(in, end - begin);
  for (int64_t row = begin; row < end; row += block.height) {
    const int64_t count = std::min(block.height, end - row);
    block.MoveTo(row, count, Kernel::kInvert);
    if (in.delta.data)
      Passes<0>(kernel, block, row * in.n, count * in.n, true);
    else
      Passes<0>(kernel, block, row * in.n, count * in.n, false);
    kernel.Finish(block, row, count);
  }
}
