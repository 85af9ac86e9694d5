// Prove a lower bound on a small LP from any nonnegative duals, whatever their accuracy.
//
// The LP is `min c . z` subject to `A z >= b` and `0 <= z <= upper`. A column's *gain* is the
// negative of its reduced cost, `(duals A - c)[j]`. Every feasible `z` has
// `c . z >= duals . b - gains . z`, so a bound is `duals . b` less the most that the columns of
// positive gain can *take back*. This is the safe bound of Neumaier and Shcherbina (2004).
//
// Only points that cost less than a *cutoff*, just above the cost of the LP's approximate solution,
// matter. So the columns of positive cost have a *budget* for their total cost, which limits those
// whose upper bounds are large or infinite.
//
// A BoundProver does what `prove_bound` in jaxcover/learn/lp/simplex.py does, but takes its sums in
// `Wide`, a floating-point type wider than the LP's own T. It keeps the columns' `gains_`, and in
// `gain_magnitudes_` the sums of the absolute values of their terms in `duals A`. A DenseLp points
// to `c`, `A`, `b` and `upper`, and SparseConstraints holds the nonzeros of `A`, constraint by
// constraint. The simplex method in simplex.h calls it whenever it has finished pivoting.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <type_traits>
#include <vector>

namespace jaxcover::simplex {

// The arrays of `min c . z` with `A z >= b` and `0 <= z <= upper`. `A` is dense, and is stored one
// constraint after another.
template <class T>
struct DenseLp {
  const T* c;
  const T* A;
  const T* b;
  const T* upper;
};

// The nonzeros of a dense matrix, constraint by constraint, so that loops over it skip its zeros.
template <class T>
class SparseConstraints {
 public:
  struct Entry {
    int32_t column;
    T value;
  };

  // The entries of one constraint, for a range-based loop.
  struct Entries {
    const Entry* first;
    const Entry* past_last;
    const Entry* begin() const { return first; }
    const Entry* end() const { return past_last; }
  };

  // Replaces the contents by the nonzeros of `dense`, and reuses the memory. A NaN is kept. The
  // simplex method does this once for each LP, so that its pivots and proofs skip the zeros.
  void Assign(const T* dense, int64_t constraints, int64_t columns) {
    // One spare entry gives even a full or an empty matrix an address for its end.
    entries_.resize(constraints * columns + 1);
    starts_.resize(constraints + 1);
    Entry* next = entries_.data();
    for (int64_t i = 0; i < constraints; ++i) {
      const T* coefficients = dense + i * columns;
      for (int32_t j = 0; j < columns; ++j) {
        // Each entry is written, and a zero is overwritten by the next. That needs no branch.
        *next = {j, coefficients[j]};
        next += coefficients[j] != 0 ? 1 : 0;
      }
      starts_[i + 1] = next - entries_.data();
    }
  }

  // Returns the number of constraints.
  int64_t size() const { return int64_t(starts_.size()) - 1; }

  // Returns the nonzeros of constraint `i`. They come as a range of (column, value) pairs, for a
  // loop.
  Entries operator[](int64_t i) const { return {&entries_[starts_[i]], &entries_[starts_[i + 1]]}; }

 private:
  std::vector<Entry> entries_;
  std::vector<int64_t> starts_;
};

// Computes bounds for LPs with a fixed number of columns, and keeps its buffers between them.
template <class T>
class BoundProver {
  using Wide = std::conditional_t<sizeof(T) == 4, double, long double>;

 public:
  struct Proof {
    T bound;     // It allows for all rounding.
    T estimate;  // It allows for none, and so shows how good the duals are.
  };

  // Allocates the work arrays once, for all LPs with this many columns.
  explicit BoundProver(int64_t columns) : gains_(columns), gain_magnitudes_(columns) {}

  // Returns a lower bound on the LP's value, from `duals >= 0` for the constraints of `A`. With it
  // comes an `estimate`, which leaves out the allowance for rounding and so shows how good the
  // duals are.
  //
  // `A` holds the nonzeros of `lp.A`, and `point` is the LP's approximate solution. A NaN in the
  // data gives a NaN.
  Proof Prove(const DenseLp<T>& lp, const SparseConstraints<T>& A, const T* duals, const T* point) {
    const int64_t columns = gains_.size();
    // This is more than any of the sums can lose, relative to the sum of its terms' absolute
    // values. PowerPC's long double is a pair of doubles, whose epsilon is far below its real
    // rounding error, so epsilon is taken to be at least 1e-19.
    const Wide epsilon = std::max<Wide>(std::numeric_limits<Wide>::epsilon(), 1e-19);
    const Wide relative_error = Wide(A.size() + columns + 8) * epsilon;

    // This stores the gains, and returns `duals . b` as `sum`, with the `magnitude` of its terms.
    const DualValue dual_value = ApplyDuals(lp, A, duals);
    const CostLimits limits = FindCostLimits(lp, point);
    // The `amount` is an upper bound on `gains . z`, with and without an allowance for rounding. If
    // it `uses_budget`, it holds only for the points below the cutoff.
    const TakenBack safe = MostTakenBack(lp, point, limits.budget, relative_error);
    const TakenBack unsafe = MostTakenBack(lp, point, limits.budget, 0);

    const Wide sum_error = relative_error * (dual_value.magnitude + safe.amount);
    Wide bound = dual_value.sum - safe.amount - sum_error;
    if (safe.uses_budget) {
      bound = std::min(bound, limits.cutoff);  // The proof covers only the points below it.
    }
    Proof proof;
    proof.bound = RoundDown(bound);
    proof.estimate = T(dual_value.sum - unsafe.amount);
    return proof;
  }

 private:
  // A relative margin for the rounding of the cutoff and what follows from it.
  static constexpr Wide kCutoffMargin = 1e-3;
  // What may be left of a gain that should be 0, in ulps of its terms.
  static constexpr Wide kCancellationUlps = 1e3;
  // A column with no bound and no cost stays below this times 1 + its value.
  static constexpr Wide kAssumedReach = 10;

  struct DualValue {
    Wide sum = 0;        // `duals . b`
    Wide magnitude = 0;  // the sum of its terms' absolute values
  };

  struct CostLimits {
    Wide cutoff = 0;
    Wide budget = 0;
  };

  struct TakenBack {
    Wide amount = 0;
    bool uses_budget = false;
  };

  // Returns `duals . b`, and stores each column's gain. Each comes with its magnitude, the sum of
  // the absolute values of its terms in `b` or `A`, from which the proof bounds the rounding error.
  DualValue ApplyDuals(const DenseLp<T>& lp, const SparseConstraints<T>& A, const T* duals) {
    const int64_t columns = gains_.size();
    for (int64_t j = 0; j < columns; ++j) {
      gains_[j] = -lp.c[j];
      gain_magnitudes_[j] = 0;
    }
    DualValue value;
    for (int64_t i = 0; i < A.size(); ++i) {
      if (duals[i] == 0) {
        continue;
      }
      const Wide term = Wide(duals[i]) * lp.b[i];
      value.sum += term;
      value.magnitude += std::abs(term);
      for (const auto& entry : A[i]) {
        const Wide product = Wide(duals[i]) * entry.value;
        gains_[entry.column] += product;
        gain_magnitudes_[entry.column] += std::abs(product);
      }
    }
    return value;
  }

  // Returns the cutoff, a little above the cost of the approximate solution `point`, and the
  // budget: the most that a point below the cutoff can spend on columns of positive cost, with the
  // others at their upper bounds.
  CostLimits FindCostLimits(const DenseLp<T>& lp, const T* point) const {
    const int64_t columns = gains_.size();
    CostLimits limits;
    Wide largest_refund = 0;
    for (int64_t j = 0; j < columns; ++j) {
      const Wide cost = Wide(lp.c[j]) * point[j];
      // The small relative margin puts the cutoff safely above the cost, whatever the rounding.
      limits.cutoff += cost + kCutoffMargin * std::abs(cost);
      if (lp.c[j] < 0) {
        // This is the most that the columns of negative cost can take off a point's cost.
        largest_refund -= Wide(lp.c[j]) * lp.upper[j];
      }
    }
    limits.budget = std::max<Wide>(limits.cutoff + largest_refund, 0) * (1 + kCutoffMargin);
    return limits;
  }

  // Returns an upper bound on `gains . z` over the points within the columns' bounds and the
  // budget. The proof subtracts that amount from `duals . b`. If it `uses_budget`, it holds only
  // for points below the cutoff.
  //
  // Each gain is first raised by `relative_error` times the sum of its terms' absolute values.
  // A column is *on budget* if it would cost more than the budget at its upper bound. Such columns
  // add most to `gains . z` if the whole budget is spent on the best ratio of gain to cost. Each
  // other column of positive gain is fixed at its bound. `point` is the LP's approximate solution.
  TakenBack MostTakenBack(const DenseLp<T>& lp, const T* point, Wide budget,
                          Wide relative_error) const {
    const int64_t columns = gains_.size();
    TakenBack taken;
    Wide best_ratio = 0;
    for (int64_t j = 0; j < columns; ++j) {
      const Wide gain = gains_[j] + relative_error * (gain_magnitudes_[j] + std::abs(lp.c[j]));
      if (std::isnan(gain)) {
        taken.amount = gain;
        return taken;
      }
      const bool is_on_budget = lp.c[j] > 0 && Wide(lp.c[j]) * lp.upper[j] > budget;
      if (is_on_budget) {
        taken.uses_budget = true;
        best_ratio = std::max(gain / lp.c[j], best_ratio);
      } else if (gain > 0) {
        // This is the column's upper bound, or a finite stand-in if the gain is only rounding
        // noise.
        taken.amount += gain * AssumedUpper(j, lp.upper[j], point[j]);
      }
    }
    if (best_ratio > 0) {
      // The small relative margin outweighs the rounding.
      taken.amount += budget * best_ratio * (1 + kCutoffMargin);
    }
    return taken;
  }

  // Returns the upper bound of column `j`, or an assumed one of `kAssumedReach (1 + |value|)` if it
  // has none and its gain is no more than rounding could leave of a 0. `value` is its value in the
  // LP's approximate solution. Without that assumption, such noise times an infinite bound would
  // make the LP's bound minus infinity.
  Wide AssumedUpper(int64_t j, T upper, T value) const {
    const Wide noise = kCancellationUlps * std::numeric_limits<T>::epsilon() * gain_magnitudes_[j];
    if (std::isinf(upper) && gains_[j] <= noise) {
      return kAssumedReach * (1 + std::abs(value));
    }
    return upper;
  }

  // Returns the largest number of the LP's own type that is not above `value`. A lower bound thus
  // stays valid when it leaves the wider type.
  static T RoundDown(Wide value) {
    const T nearest = T(value);
    return nearest > value ? std::nextafter(nearest, -std::numeric_limits<T>::infinity()) : nearest;
  }

  std::vector<Wide> gains_;
  std::vector<Wide> gain_magnitudes_;
};

}  // namespace jaxcover::simplex
