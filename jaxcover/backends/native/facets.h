// facets.py: from indices to coefficients, rounded up.

template <class T, class V>
INLINE Pair<V> Coefficients(V s, V u, V k) {
  const V zero = {}, one = zero + 1, before = k - 1, inverse = 1 / (k + before);
  return {k > u ? zero : Min(inverse * Limits<T>::up_a, one),
          before * (k > u ? one : k * inverse) * (s * Limits<T>::up_b)};
}

// `a` and `b` of the block's terms, from any `k`: a facet's, a bound's, or zeros.
template <class T>
INLINE void WriteCoefficients(const Block<T>& block, const int32_t* indices, T* a, T* b) {
  using W = Wide<T>;
  using V = typename W::V;
  const T *s = block.r, *u = block.u;
  indices += block.first, a += block.first, b += block.first;
  block.ForEachSpan([=](int64_t t, int64_t count) INLINED {
    const V k = W::template Convert<typename W::Ints>(indices + t, count);
    const auto [on_x, on_y] = Coefficients<T>(W::Load(s + t), W::Load(u + t, count), k);
    const V zero = {}, one = W::All(1);
    const V bound_on_x = k == T(kXLower) ? one : k == T(kXUpper) ? -one : zero;
    W::Store(a + t, k > 0 ? on_x : bound_on_x, count);
    W::Store(b + t, k > 0 ? on_y : k == T(kYLower) ? one : zero, count);
  });
}

template <class T>
struct Decode {
  static constexpr bool kInvert = true;
  explicit Decode(const DecodeJob<T>& job) : job(job) {}
  INLINE void Run(Block<T>& block, int64_t, int64_t) const {
    WriteCoefficients(block, job.k, job.a, job.b);
  }
  const DecodeJob<T> job;
};

template <class T>
void Run(const DecodeJob<T>& job, Shares& shares, int64_t thread) {
  ByBlocks<Decode<T>>(job, shares, thread);
}
