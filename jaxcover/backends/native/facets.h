// facets.py: from indices to coefficients, rounded up.

template <class V>
struct Piece {
  V a, b;
};

template <class T, class V>
INLINE Piece<V> Coefficients(V s, V u, V k) {
  const V zero = {}, one = zero + 1, inverse = 1 / (2 * k - 1);
  return {k > u ? zero : Min(inverse * Limits<T>::up_a, one),
          (k - 1) * (k > u ? one : k * inverse) * (s * Limits<T>::up_b)};
}

template <class T>
struct Decode {
  using W = Wide<T>;
  using V = typename W::V;
  static constexpr bool kInvert = true;
  static constexpr int kPasses = 1;
  const DecodeJob<T> job;

  template <int>
  INLINE void Terms(Block<T>& block, At at) const {
    const auto [t, out, count, weighted] = at;
    const V k = __builtin_convertvector(W::template Load<typename W::Ints>(job.k + out, count), V);
    const V s =
        weighted ? W::Load(block.r + t) * W::Load(block.delta + t, count) : W::Load(block.r + t);
    const Piece<V> piece = Coefficients<T>(s, W::Load(block.u + t, count), k);
    const V zero = {}, one = W::All(1);
    W::Store(job.a + out,
             k > 0             ? piece.a
             : k == T(kXLower) ? one
             : k == T(kXUpper) ? -one
                               : zero,
             count);
    W::Store(job.b + out, k > 0 ? piece.b : k == T(kYLower) ? one : zero, count);
  }

  INLINE void Finish(Block<T>&, int64_t, int64_t) const {}
};

template <class T>
void Run(const DecodeJob<T>& job, int64_t begin, int64_t end) {
  Decode<T> kernel{job};
  ByBlocks(kernel, job.in, begin, end);
}
