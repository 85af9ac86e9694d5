// SIMD vectors of VECTOR_BYTES bytes, and the operations on them that the kernels need. The kernels
// are the vectorised loops that find cuts and minimise costs over batches of covering rows. A
// covering row is `sum x y >= r`, and its cut is `a . x + b . y >= rhs`. A sparse cut is one that
// is stored as a row of a CSR matrix.
//
// The vectors are GCC's vector extensions: arithmetic, comparisons and `mask ? a : b` act on each
// element, or lane, by itself. A comparison gives a mask, which has all bits set in the lanes where
// it holds. Each operation has a portable form, and some have overloads in AVX2 (32 bytes) or
// AVX-512 (64 bytes) intrinsics. This file is included once for each width: see kernels.h.
//
// `Simd<T>` holds the loads, stores and reductions for lanes of type T, which is float or double.
// Its vector type is `V`, also called `Vector<T>`, and has `kLanes` lanes. `LaneBits` is a vector
// of 64-bit integers, for the bits of doubles.

// The vector type for lanes of type T, which is float or double, with its loads and reductions.
template <class T>
struct Simd {
  static constexpr int64_t kLanes = VECTOR_BYTES / sizeof(T);
  typedef T V __attribute__((vector_size(VECTOR_BYTES)));
  typedef int32_t Ints __attribute__((vector_size(sizeof(int32_t) * kLanes)));

  // Returns a vector with `value` in every lane. Subtracting zero, unlike adding it, keeps a -0.
  static INLINE V Broadcast(T value) { return value - V{}; }

  // Returns the vector (0, 1, 2, ...). Comparing it with a count gives the mask of that many
  // leading lanes.
  static INLINE V LaneNumbers() { return LaneNumbers(std::make_index_sequence<kLanes>()); }

  // Returns the sum of the lanes.
  static INLINE T Sum(V v) {
    const auto add = [](V a, V b) INLINED { return a + b; };
    return Reduce(v, add)[0];
  }

  // Returns the least of the lanes, in each of them.
  static INLINE V Least(V v) {
    const auto lesser = [](V a, V b) INLINED { return a < b ? a : b; };
    return Reduce(v, lesser);
  }

  // Returns `count` items from memory of any alignment, with zeros in the remaining lanes. A
  // partial load keeps from reading past the end of an array.
  template <class Result = V, class Item>
  static INLINE Result Load(const Item* from, int64_t count = kLanes) {
    Result v = {};
    std::memcpy(&v, from, count * sizeof(Item));
    return v;
  }

  // Writes the first `count` lanes to memory of any alignment. A partial store keeps from writing
  // past the end of an array.
  template <class Source, class Item>
  static INLINE void Store(Item* to, Source v, int64_t count = kLanes) {
    std::memcpy(to, &v, count * sizeof(Item));
  }

  // Returns the least multiple of the number of lanes that is at least `count`. An array of that
  // length can be read and written in whole vectors.
  static INLINE int64_t RoundUpToVectors(int64_t count) {
    return (count + kLanes - 1) / kLanes * kLanes;
  }

 private:
  // Returns the vector (0, 1, 2, ...), given those numbers as a parameter pack. The public overload
  // needs this to spell out a vector of any width.
  template <size_t... kLane>
  static INLINE V LaneNumbers(std::index_sequence<kLane...>) {
    return V{T(kLane)...};
  }

  // Exchanges each lane with its partner at `kDistance`, which is a power of two. That is one stage
  // of the butterfly reduction which sums the lanes, or finds their least.
  template <size_t kDistance, size_t... kLane>
  static INLINE V SwapLanes(V v, std::index_sequence<kLane...>) {
    return V{v[kLane ^ kDistance]...};
  }

  // Combines all lanes by a butterfly reduction, which leaves the result in every lane. The sum and
  // the least of the lanes are found in this way.
  template <size_t kDistance = kLanes / 2, class Combine>
  static INLINE V Reduce(V v, Combine combine) {
    // Each lane is combined with the one whose number differs from its own in the bit kDistance.
    v = combine(v, SwapLanes<kDistance>(v, std::make_index_sequence<kLanes>()));
    if constexpr (kDistance > 1) {
      v = Reduce<kDistance / 2>(v, combine);
    }
    return v;
  }
};

template <class T>
using Vector = typename Simd<T>::V;

// Sqrt, Floor and Round of each lane. Round goes to the nearest integer, and to the even one at a
// tie.
#define DEFINE_LANEWISE(Name, function)                   \
  template <class V>                                      \
  INLINE V Name(V v) {                                    \
    for (size_t i = 0; i < sizeof v / sizeof v[0]; ++i) { \
      v[i] = function(v[i]);                              \
    }                                                     \
    return v;                                             \
  }
DEFINE_LANEWISE(Sqrt, std::sqrt)
DEFINE_LANEWISE(Floor, std::floor)
DEFINE_LANEWISE(Round, std::rint)
#undef DEFINE_LANEWISE

#if VECTOR_BYTES == 64
INLINE __m512d Sqrt(__m512d v) { return _mm512_sqrt_pd(v); }
INLINE __m512 Sqrt(__m512 v) { return _mm512_sqrt_ps(v); }
INLINE __m512d Floor(__m512d v) { return _mm512_floor_pd(v); }
INLINE __m512 Floor(__m512 v) { return _mm512_floor_ps(v); }
INLINE __m512d Round(__m512d v) { return _mm512_roundscale_pd(v, _MM_FROUND_NINT); }
INLINE __m512 Round(__m512 v) { return _mm512_roundscale_ps(v, _MM_FROUND_NINT); }
#elif VECTOR_BYTES == 32
INLINE __m256d Sqrt(__m256d v) { return _mm256_sqrt_pd(v); }
INLINE __m256 Sqrt(__m256 v) { return _mm256_sqrt_ps(v); }
INLINE __m256d Floor(__m256d v) { return _mm256_floor_pd(v); }
INLINE __m256 Floor(__m256 v) { return _mm256_floor_ps(v); }
INLINE __m256d Round(__m256d v) { return _mm256_round_pd(v, _MM_FROUND_NINT); }
INLINE __m256 Round(__m256 v) { return _mm256_round_ps(v, _MM_FROUND_NINT); }
#endif

// Min and Max take vectors and scalars alike. Each returns `b` where either argument is NaN. The
// kernels rely on that: a NaN in `a` is ignored, and one in `b` is kept.
template <class V>
INLINE V Min(V a, V b) {
  return a < b ? a : b;
}
template <class V>
INLINE V Max(V a, V b) {
  return a > b ? a : b;
}

#define DEFINE_MIN_AND_MAX(T, prefix, suffix)                                            \
  INLINE Vector<T> Min(Vector<T> a, Vector<T> b) { return prefix##_min_##suffix(a, b); } \
  INLINE Vector<T> Max(Vector<T> a, Vector<T> b) { return prefix##_max_##suffix(a, b); }
#if VECTOR_BYTES == 64
DEFINE_MIN_AND_MAX(double, _mm512, pd)
DEFINE_MIN_AND_MAX(float, _mm512, ps)
#elif VECTOR_BYTES == 32
DEFINE_MIN_AND_MAX(double, _mm256, pd)
DEFINE_MIN_AND_MAX(float, _mm256, ps)
#endif
#undef DEFINE_MIN_AND_MAX

// Returns a b + c, by a fused multiply-add where the CPU has one. The last bit therefore depends on
// the vector width, so this is used only where either rounding will do.
template <class V>
INLINE V MulAdd(V a, V b, V c) {
  return a * b + c;
}

// Converts each lane to the element type of `To`.
template <class To, class From>
INLINE To Convert(From v) {
  return __builtin_convertvector(v, To);
}

// The two functions above in intrinsics. GCC would convert int32 to double in two halves.
#define DEFINE_MUL_ADD_AND_CONVERT(prefix, IntRegister)                                \
  INLINE Vector<double> MulAdd(Vector<double> a, Vector<double> b, Vector<double> c) { \
    return prefix##_fmadd_pd(a, b, c);                                                 \
  }                                                                                    \
  INLINE Vector<float> MulAdd(Vector<float> a, Vector<float> b, Vector<float> c) {     \
    return prefix##_fmadd_ps(a, b, c);                                                 \
  }                                                                                    \
  template <>                                                                          \
  INLINE Vector<double> Convert<Vector<double>>(Simd<double>::Ints v) {                \
    return prefix##_cvtepi32_pd((IntRegister)v);                                       \
  }
#if VECTOR_BYTES == 64
DEFINE_MUL_ADD_AND_CONVERT(_mm512, __m256i)
#elif VECTOR_BYTES == 32
DEFINE_MUL_ADD_AND_CONVERT(_mm256, __m128i)
#endif
#undef DEFINE_MUL_ADD_AND_CONVERT

// Returns the vector (a[kFrom], b[kFrom], a[kFrom + 1], b[kFrom + 1], ...). A sparse cut stores the
// coefficients `a` of x and `b` of y in this order.
template <size_t kFrom, class V, size_t... kLane>
INLINE V InterleaveFrom(V a, V b, std::index_sequence<kLane...>) {
  return V{(kLane % 2 == 0 ? a : b)[kFrom + kLane / 2]...};
}

// Returns the lanes of the first halves of `a` and `b` in turn: (a[0], b[0], a[1], b[1], ...). A
// sparse cut stores the coefficients `a` of x and `b` of y in this order.
template <class V>
INLINE V InterleaveFirstHalves(V a, V b) {
  constexpr size_t kLanes = sizeof a / sizeof a[0];
  return InterleaveFrom<0>(a, b, std::make_index_sequence<kLanes>());
}

// Returns the lanes of the second halves of `a` and `b` in turn, starting with one of `a`. A sparse
// cut stores the coefficients `a` of x and `b` of y in this order.
template <class V>
INLINE V InterleaveSecondHalves(V a, V b) {
  constexpr size_t kLanes = sizeof a / sizeof a[0];
  return InterleaveFrom<kLanes / 2>(a, b, std::make_index_sequence<kLanes>());
}

// Packs the positive lanes of `v` into `kept_values`, and their `labels` into `kept_labels`, and
// returns how many there are. This turns a cut's dense coefficients and their column numbers into
// sparse ones, with no branch. It may overwrite a whole vector's worth of both outputs.
template <class V, class T>
INLINE int StorePositive(V v, const int32_t* labels, T* kept_values, int32_t* kept_labels) {
  int count = 0;
  for (int i = 0; i < Simd<T>::kLanes; ++i) {
    kept_values[count] = v[i];
    kept_labels[count] = labels[i];
    count += v[i] > 0 ? 1 : 0;
  }
  return count;
}

#if VECTOR_BYTES == 64
// Packs the positive lanes of `v` into `kept_values`, and their `labels` into `kept_labels`, and
// returns how many there are. This turns a cut's dense coefficients and their column numbers into
// sparse ones, by AVX-512's compress instruction. It overwrites a whole vector's worth of both
// outputs.
INLINE int StorePositive(Vector<double> v, const int32_t* labels, double* kept_values,
                         int32_t* kept_labels) {
  const __mmask8 is_kept = _mm512_cmp_pd_mask(v, _mm512_setzero_pd(), _CMP_GT_OQ);
  const __m256i all_labels = _mm256_loadu_si256((const __m256i*)labels);
  _mm512_storeu_pd(kept_values, _mm512_maskz_compress_pd(is_kept, v));
  _mm256_storeu_si256((__m256i*)kept_labels, _mm256_maskz_compress_epi32(is_kept, all_labels));
  return __builtin_popcount(is_kept);
}
#elif VECTOR_BYTES == 32
// Packs the positive lanes of `v` into `kept_values`, and their `labels` into `kept_labels`, and
// returns how many there are. This turns a cut's dense coefficients and their column numbers into
// sparse ones. It overwrites a whole vector's worth of both outputs.
//
// AVX2 has no compress instruction, so this looks up the permutation that moves those lanes to the
// front.
INLINE int StorePositive(Vector<double> v, const int32_t* labels, double* kept_values,
                         int32_t* kept_labels) {
  // For each bit mask of lanes, the lanes that it holds, in order.
  alignas(16) static constexpr int32_t kLanesOfMask[16][4] = {
      {},  {0},    {1},    {0, 1},    {2},    {0, 2},    {1, 2},    {0, 1, 2},
      {3}, {0, 3}, {1, 3}, {0, 1, 3}, {2, 3}, {0, 2, 3}, {1, 2, 3}, {0, 1, 2, 3}};
  const int is_kept = _mm256_movemask_pd(_mm256_cmp_pd(v, _mm256_setzero_pd(), _CMP_GT_OQ));
  const __m128i order = _mm_load_si128((const __m128i*)kLanesOfMask[is_kept]);

  // The permutation moves 32-bit words, and the double in lane i is words 2 i and 2 i + 1.
  const __m256i low_words = _mm256_slli_epi64(_mm256_cvtepi32_epi64(order), 1);
  const __m256i word_order = low_words | _mm256_slli_epi64(low_words + 1, 32);
  _mm256_storeu_ps((float*)kept_values, _mm256_permutevar8x32_ps((__m256)v, word_order));

  const __m128 all_labels = _mm_loadu_ps((const float*)labels);
  _mm_storeu_ps((float*)kept_labels, _mm_permutevar_ps(all_labels, order));
  return __builtin_popcount(is_kept);
}
#endif

// Returns whether any lane of `a` is less than that of `b`. A kernel uses this to branch to the
// code for a rare case.
template <class V>
INLINE bool AnyLess(V a, V b) {
  bool is_found = false;
  for (size_t i = 0; i < sizeof a / sizeof a[0]; ++i) {
    is_found |= a[i] < b[i];
  }
  return is_found;
}
#if VECTOR_BYTES == 64
INLINE bool AnyLess(Vector<double> a, Vector<double> b) { return _mm512_cmplt_pd_mask(a, b); }
INLINE bool AnyLess(Vector<float> a, Vector<float> b) { return _mm512_cmplt_ps_mask(a, b); }
#elif VECTOR_BYTES == 32
INLINE bool AnyLess(Vector<double> a, Vector<double> b) {
  return _mm256_movemask_pd(_mm256_cmp_pd(a, b, _CMP_LT_OQ));
}
INLINE bool AnyLess(Vector<float> a, Vector<float> b) {
  return _mm256_movemask_ps(_mm256_cmp_ps(a, b, _CMP_LT_OQ));
}
#endif

// Returns whether any lane is above zero. A kernel tests a vector of counts or nonnegative sums
// with this.
template <class V>
INLINE bool AnyPositive(V v) {
  return AnyLess(V{}, v);
}

// Returns `v` with NaN in the lanes of the mask `is_bad`. The mask has all bits set there, and that
// is a NaN. The kernels mark bad input in this way, and find it later by one test of a sum.
template <class V, class Mask>
INLINE V NanWhere(Mask is_bad, V v) {
  return (V)((Mask)v | is_bad);
}

// A double (1 + m) 2^e stores e + 1023 and then the fraction m. Read as one fixed-point number,
// its bits are therefore 1023 + e + m, which is near 1023 + log2 of its value. Taking 0.043 off the
// bias halves the largest error of putting m for log2(1 + m).
constexpr double kLog2Bias = 1023 - 0.043;
// The doubles from 2^52 on hold an integer in their low bits. So adding or subtracting this number
// converts between a small integer and its bits.
constexpr double kIntegerShift = 0x1p52;
typedef uint64_t LaneBits __attribute__((vector_size(VECTOR_BYTES)));

// Returns log2(v) to within 0.05, for v >= 0, by reading the leading 32 bits of v as a fixed-point
// number with 20 bits of fraction. Zero gives about -1023. That is enough to start Newton's method
// in the search for the cut that is farthest from a point, and far quicker than std::log2.
INLINE Vector<double> ApproximateLog2(Vector<double> v) {
  const LaneBits leading = (LaneBits)v << 1 >> 33;  // without the sign
  // Writing an integer into the low bits of kIntegerShift = 2^52 gives the double 2^52 plus that
  // integer. So `shifted` has the bits of 2^52 + leading.
  const LaneBits shifted = leading | (LaneBits)Simd<double>::Broadcast(kIntegerShift);
  const Vector<double> fixed_point = (Vector<double>)shifted - kIntegerShift;
  // kLog2Bias is the exponent's bias of 1023, less a little that makes the approximation's error
  // symmetric.
  return fixed_point * 0x1p-20 - kLog2Bias;
}

// Returns 2^exponent to within a few percent, by writing the biased exponent, with 20 bits of
// fraction, into the leading 32 bits of a double. The result must be a normal number. That is
// enough to start Newton's method in the search for the cut that is farthest from a point, and far
// quicker than std::exp2.
INLINE Vector<double> ApproximateExp2(Vector<double> exponent) {
  // kLog2Bias is the exponent's bias of 1023, less a little that makes the approximation's error
  // symmetric.
  const Vector<double> fixed_point = Floor((exponent + kLog2Bias) * 0x1p20);
  // Adding kIntegerShift = 2^52 leaves `fixed_point`, as an integer, in the low bits of `shifted`.
  const LaneBits shifted = (LaneBits)(fixed_point + kIntegerShift);
  return (Vector<double>)(shifted << 32);
}
