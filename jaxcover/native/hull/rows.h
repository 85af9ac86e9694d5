// The data of the hull's kernels, which are the vectorised routines that find cuts for covering
// rows or minimise a cost over them: the limits of each dtype, the rows, and the jobs.
//
// A row is `sum_i delta_i x_i y_i >= r`, with positive constants delta and r, x integer in
// [lower, u] and y >= 0. Each product is a term, and s = delta / r. A piece is a linear function of
// a term's x and y that is nowhere below min(1, s x y), so one piece for each term, summed, gives a
// valid cut. The pieces of the convex hull have the indices k = lower + 1, ..., u + 1. The last of
// them, s u y, is called the cap. `Limits<T>` has the constants of the dtype T, which is float or
// double. Among them are the largest finite number kHuge, the largest index kMaxIndex that T can
// handle exactly, and the limit kMaxScale on r, delta, s and their reciprocals.
//
// Rows of equal length (EqualRows) have n terms each, and come as dense arrays. Each such array is
// a RowInput, which has `width` numbers for each row (n or 1), or is broadcast: all rows then use
// the same `width` numbers. Its `data` is null if an optional input is absent. Ragged rows
// (RaggedRows) have any lengths, and their factors are columns of one vector z. Their terms lie one
// after another, and `starts` has each row's first. A term has two entries in `columns` and in its
// row's cut, for its x and then its y. It may have bounds on y too, and the current node of a
// search tree may tighten all bounds. A job holds the inputs and outputs of one call.
//
// The formulas in the Python package `jaxcover.hull` define the results, and docs/mathematics.md
// has the proofs. Unlike the kernels, this file is compiled only once, for all vector widths.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <mutex>
#include <tuple>
#include <utility>
#include <vector>

// INLINE forces a function to be inlined, and INLINED a lambda.
#define INLINED __attribute__((always_inline))
#define INLINE inline INLINED
// Keeps rare or large code out of a hot loop.
#define NOT_INLINED __attribute__((noinline))
// Goes before a loop whose arrays do not overlap, so that the compiler may vectorise it.
#if defined(__clang__)
#define INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define INDEPENDENT _Pragma("GCC ivdep")
#endif

namespace jaxcover {

// The outcome for one row. The numbers are those of `jaxcover.Status`.
enum RowStatus : int32_t {
  kSatisfied = 0,
  kViolated = 1,
  kOutOfBounds = 2,
  kInvalid = 3,
  kOptimal = 4,
  kUnbounded = 5,
  kNotAttained = 6,
  kInfeasible = 7
};

// If a cut is a violated variable bound, that term has one of these in place of a piece's index,
// and the other terms have 0.
enum BoundMark : int32_t { kXLowerMark = -1, kXUpperMark = -2, kYLowerMark = -3 };

// Which facet separates a violated row: the most violated one, the one farthest from the point
// (kDeepest), or a quick approximation of that (kDeep).
enum class Rule : int32_t { kViolation = 0, kDeep = 1, kDeepest = 2 };

// The limits and safety margins of float or double. They equal those of `jaxcover.hull`.
template <class T>
struct Limits {
  static constexpr bool kIsFloat32 = sizeof(T) == 4;
  static constexpr T kEps = std::numeric_limits<T>::epsilon();
  static constexpr T kTiny = std::numeric_limits<T>::min();
  static constexpr T kHuge = std::numeric_limits<T>::max();
  static constexpr T kInf = std::numeric_limits<T>::infinity();
  static constexpr T kNan = std::numeric_limits<T>::quiet_NaN();

  // The largest index of a piece. In float it keeps 2k - 1 exact, and in double k within int32.
  static constexpr T kMaxIndex = kIsFloat32 ? 0x1p23 : 0x1p30;
  // r, delta and s lie between this and its reciprocal, so that no coefficient overflows and none
  // is subnormal.
  static constexpr T kMaxScale = kIsFloat32 ? 0x1p100 : 0x1p400;
  // The largest constant term of a piece. A larger one would drown a cut's violation in rounding.
  static constexpr T kMaxShift = kIsFloat32 ? 0x1p7 : 0x1p20;

  // Factors that outweigh the rounding error of a result. With them a cut `a . x + b . y >= rhs` is
  // valid, and a minimiser's y covers its row, in exact arithmetic.
  static constexpr T kRoundUpA = 1 + 3 * kEps;
  static constexpr T kRoundUpB = 1 + 8 * kEps;
  static constexpr T kRoundUpY = 1 + 7 * kEps;
  static constexpr T kRoundDownRhs = 1 - 3 * kEps;
};

// Returns whether the value is neither infinite nor NaN. The kernels find bad input by this.
template <class T>
INLINE bool IsFinite(T value) {
  return std::abs(value) <= Limits<T>::kHuge;
}

// Returns whether the value is an integer >= 0, or +inf. A row is invalid unless its bounds on x
// are such values.
template <class T>
INLINE bool IsNonnegativeInteger(T value) {
  return value >= 0 && value == std::floor(value);
}

// Returns whether u is at most kMaxIndex, so that the term has a cap, with the index u + 1. If not,
// the term's pieces are those of a term with no upper bound.
template <class T>
INLINE bool HasCap(T u) {
  return u <= Limits<T>::kMaxIndex;
}

// Returns the largest index of a term: that of its cap, or kMaxIndex if u is too large for the
// cap to have an index. The choice of a piece is clipped to this.
template <class T>
INLINE T LastIndex(T u) {
  return HasCap(u) ? u + 1 : Limits<T>::kMaxIndex;
}

// Returns whether `lower` is an integer in [0, u], and the first piece's index, lower + 1, is at
// most kMaxIndex. A row with any other value is reported as invalid.
template <class T>
INLINE bool IsValidLowerBound(T lower, T u) {
  return IsNonnegativeInteger(lower) && lower <= u && lower < Limits<T>::kMaxIndex;
}

// Returns whether the value, which is r, delta or their ratio, lies from 1 / kMaxScale to
// kMaxScale, so that no coefficient of a cut computed from it overflows or is subnormal. A row with
// any other value is reported as invalid.
template <class T>
INLINE bool IsValidScale(T value) {
  return value >= 1 / Limits<T>::kMaxScale && value <= Limits<T>::kMaxScale;
}

// An input for rows of equal length. It has `width` numbers for every row, or `width` numbers that
// all rows use. The width is n for an input with a number for each term, and otherwise 1.
template <class T>
struct RowInput {
  const T* data;  // null if the input is absent
  bool is_broadcast;

  // Returns how far apart the numbers of two neighbouring rows lie. That is 0 if the input is
  // broadcast, so one loop serves both cases.
  int64_t Stride(int64_t width) const { return is_broadcast ? 0 : width; }

  // Returns where the numbers of this row start.
  const T* OfRow(int64_t row, int64_t width) const { return data + row * Stride(width); }

  // Returns where the numbers of this row start, or null if the input is absent.
  const T* OfRowIfPresent(int64_t row, int64_t width) const {
    return data != nullptr ? OfRow(row, width) : nullptr;
  }

  // Returns this row's number, for an input of width 1.
  T Scalar(int64_t row) const { return *OfRow(row, 1); }
};

// A batch of `count` rows of `n` terms each, with a point (x, y) or costs (c, d) for every row.
template <class T>
struct EqualRows {
  int64_t count;
  int64_t n;
  RowInput<T> r;
  RowInput<T> u;
  RowInput<T> delta;  // 1 if absent
  RowInput<T> lower;  // 0 if absent
  RowInput<T> x_or_c;
  RowInput<T> y_or_d;
};

// Finds a cut `a . x + b . y >= rhs` for each row. The outputs are the fields of `jaxcover.Cut`.
template <class T>
struct SeparateJob {
  EqualRows<T> in;
  RowInput<T> tol;  // the violation that counts as none
  Rule rule;
  int32_t* k;
  T* rhs;
  T* violation;
  int32_t* status;
  T* a;
  T* b;
};

// Minimises `c . x + d . y` over each row. The outputs are the fields of `jaxcover.Minimum`.
template <class T>
struct MinimizeJob {
  EqualRows<T> in;
  T* value;
  T* x;
  T* y;
  int32_t* status;
};

// `count` rows `sum s x y >= 1` whose terms lie one after another, and a point `z` to cut off.
//
// A term has two entries in its row's cut, one for x and then one for y.
template <class T>
struct RaggedRows {
  int64_t count;
  int64_t terms;
  const int32_t* starts;   // each row's first term, and then the number of terms
  const int32_t* columns;  // of each entry
  // For each entry, the offset to the entry of its row that collects all coefficients of its
  // column. It is null if no row names a column twice.
  const int32_t* merge_steps;
  const T* s;
  // Each term's global bounds, which hold at every node of a search tree. All but `u` may be null,
  // which means 0, or inf in `y_upper`.
  const T* lower;
  const T* u;
  const T* y_lower;
  const T* y_upper;
  const T* z;
  // Each column's bounds at the current node. Both are null if the caller has named no node.
  const T* node_lower;
  const T* node_upper;
  T tol;  // the violation that counts as none
  Rule rule;

  // Returns the number of terms in a row.
  int64_t Length(int64_t row) const { return starts[row + 1] - starts[row]; }

  // Returns the position of a row's first entry among the entries of all rows. Its part of
  // `columns` starts there, and so do its coefficients in an output that has a number for every
  // entry.
  int64_t FirstEntry(int64_t row) const { return 2 * int64_t(starts[row]); }

  // Returns whether the only bounds are 0 <= x <= u and y >= 0, and no node tightens them. The
  // kernels have a quicker variant for that case. A bound that is absent is a null pointer.
  // `node_lower` has the node's lower bounds, and is absent if there is no node.
  bool HasSimpleBounds() const { return !lower && !y_lower && !y_upper && !node_lower; }

  // Returns whether the terms' data is too much for the caches, so that it pays to prefetch it.
  bool IsWorthPrefetching() const {
    constexpr int64_t kMostCachedTerms = 1 << 18;
    return terms > kMostCachedTerms;
  }

  // Prefetches a term's column numbers, s and u. A loop over many rows calls this well ahead of the
  // term that it works on.
  INLINE void PrefetchData(int64_t term) const {
    __builtin_prefetch(columns + 2 * term);
    __builtin_prefetch(s + term);
    __builtin_prefetch(u + term);
  }

  // Prefetches a term's x and y, since they lie scattered in z. This reads the term's columns, so
  // those should have been prefetched earlier.
  INLINE void PrefetchPoint(int64_t term) const {
    __builtin_prefetch(z + columns[2 * term]);
    __builtin_prefetch(z + columns[2 * term + 1]);
  }
};

// A cut whose nonzero entries have been written to the buffers of a FindCutsJob.
template <class T>
struct FoundCut {
  int32_t row;
  int32_t entries;  // how many
  T rhs;
  T depth;        // its distance from the point
  bool is_local;  // whether it uses the node's bounds
};

// The cuts from one range of rows, which lie side by side in the buffers of a FindCutsJob.
struct CutSegment {
  int64_t first_cut = 0;
  int64_t cuts = 0;
  int64_t first_entry = 0;
  int64_t entries = 0;
  bool is_valid = true;  // false if a row has a point that is not finite, or an s out of range
};

// Finds the cuts of ragged rows for NumPy arrays, as the first of two passes.
//
// The number of cuts is not known beforehand. So each range of rows has space in the buffers for a
// dense cut from each of its rows, and leaves most of that memory untouched.
template <class T>
struct FindCutsJob {
  RaggedRows<T> in;
  const int64_t* listed_rows;   // the rows to cut, or null for all that are violated
  const int32_t* terms_before;  // for each row of the job, and for its end
  FoundCut<T>* cuts;
  T* data;                            // the coefficients, or null if no matrix is wanted
  int32_t* indices;                   // their columns
  std::vector<CutSegment>* segments;  // in no order
  std::mutex* segments_mutex;
};

// Copies the cuts of a finished FindCutsJob, with no gaps, into arrays of the right sizes. The
// outputs are the fields of `CompressedCuts` in `jaxcover.backends.ragged`.
template <class T>
struct PackCutsJob {
  FindCutsJob<T> found;
  const CutSegment* sources;  // in the order of the rows
  const CutSegment* targets;  // where each of them goes
  int64_t* rows;
  T* rhs;
  T* depth;
  bool* is_local;
  T* data;
  int32_t* indices;
  int32_t* indptr;
};

// Finds the cuts of ragged rows for XLA, which needs fixed shapes. The outputs have a place for
// every entry or row, and hold zeros where a row has no cut.
template <class T>
struct DenseCutsJob {
  RaggedRows<T> in;
  T* entries;
  T* rhs;
  T* depth;
  bool* is_local;
};

}  // namespace jaxcover
