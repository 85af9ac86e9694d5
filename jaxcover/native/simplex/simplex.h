// Solve a small LP by the dual simplex method, with a dense inverse of the basis.
//
// The LP is `min c . z` subject to `A z >= b` and `0 <= z <= upper`. Bounds count as constraints:
// those are numbered lower bounds first, then upper bounds, and then the constraints of `A`.
//
// A *basis* is a set of as many *tight* constraints as there are columns. They fix a vertex `z`,
// and have nonnegative duals. The inverse of their matrix is stored as the *edges*: edge `i` is the
// direction in which `z` moves when tight constraint `i` gains a unit of slack. A constraint's
// *rates* say how fast its slack grows along each edge. In a *pivot*, a violated constraint
// *enters* the basis, and the ratio test chooses one that *leaves*. A *walk* is a sequence of
// pivots. It is *stuck* if no edge reduces the entering constraint's violation, which suggests
// infeasibility.
//
// The inverse is only ever updated, so its rounding errors build up (*drift*), and the bound is
// proven from the duals by proof.h. The *loss* is the relative duality gap between the vertex's
// cost and the duals' bound.
//
// A DualSimplex solves LPs of one shape in turn. It holds the LP `lp_` (a DenseLp, which points to
// its arrays), the nonzeros `A_` of its matrix, and the current `basis_`. There are `constraints_`
// constraints in all, and those of `A` start at number `first_of_a_`. A constraint's *place* is its
// position among the tight ones, and `kNone` means no constraint or place. The arrays
// `violations_`, `allowed_violations_`, `norms_` and `all_duals_` are indexed by number, and
// `rates_` by place. `edges[j * columns + i]` is how `z[j]` moves along edge `i`. An Outcome is a
// status, the proven bound and the loss. `tolerance_` is the relative violation that counts as
// none, and `scratch_` is a work array.
//
// This is the method of jaxcover/learn/lp/simplex.py, for one LP at a time. A batch then need not
// wait for its slowest member, and each LP stays in the cache and skips its zeros. simplex.cc calls
// it.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <vector>

#include "simplex/proof.h"

namespace jaxcover::simplex {

// The values of `learn.LPStatus`.
enum LpStatus : int32_t { kOptimal = 0, kInfeasible = 1, kFailed = 2 };

struct SimplexOptions {
  int64_t max_pivots;   // of one walk
  int64_t bland_after;  // the number of pivots after which Bland's rule takes over
  double tolerance;     // the relative violation that counts as none. Load says relative to what
};

// The arrays of a basis, which belong to the caller.
template <class T, class Index>
struct BasisArrays {
  Index* tight;  // the numbers of the tight constraints
  T* edges;      // `edges[j * columns + i]` is how `z[j]` moves along edge `i`
  T* z;          // the vertex
  T* duals;      // those of the tight constraints, in their order
};

// Solves LPs of one shape, one after another, and keeps its buffers between them.
template <class T>
class DualSimplex {
 public:
  using ConstBasis = BasisArrays<const T, const int32_t>;
  using Basis = BasisArrays<T, int32_t>;

  struct Outcome {
    LpStatus status = kFailed;
    T bound = 0;  // If the status is optimal, this is the LP's value as its duals prove it.
    T loss = 0;
  };

  // Allocates the work arrays once, for all LPs with these numbers of columns and of constraints in
  // `A`. The `options` are the tolerance and the limits on pivots, and `prover_` turns duals into a
  // lower bound that allows for rounding.
  DualSimplex(int64_t columns, int64_t constraints_of_a, SimplexOptions options)
      : columns_(columns),
        first_of_a_(2 * columns),
        constraints_(2 * columns + constraints_of_a),
        options_(options),
        tolerance_(T(options.tolerance)),
        norms_(constraints_, 1),
        allowed_violations_(constraints_),
        violations_(constraints_),
        all_duals_(constraints_),
        rates_(columns),
        scratch_(columns),
        prover_(columns) {}

  // Solves the LP from the dual feasible basis `start`, and writes the optimal basis to `result`.
  //
  // An attempt is one sequence of pivots and the check of its result. One that fails or has a large
  // duality gap is followed by one from the initial basis, which has every column at its cheaper
  // bound, and an exact inverse. There are at most four attempts. A `start` with a constraint
  // number out of range is not tried. Unless the LP is solved, `result` is a copy of `start`.
  Outcome Solve(const DenseLp<T>& lp, ConstBasis start, Basis result) {
    Load(lp);
    basis_ = result;
    Outcome outcome;
    for (int attempt = HasKnownConstraints(start) ? 0 : 1; attempt < kMaxAttempts; ++attempt) {
      if (attempt == 0) {
        CopyBasis(start);
      } else {
        SetInitialBasis();
      }
      // A `variation` above 0 weighs the violations differently in the choice of the entering
      // constraint, so each further attempt takes another path.
      const int variation = std::max(attempt - 1, 0);
      // Pivot to the end, apply iterative refinement, and prove a bound or the LP's infeasibility.
      outcome = JudgeWalk(Walk(variation));
      const bool has_large_loss = outcome.loss > kRetryLoss * tolerance_;
      if (outcome.status != kFailed && !has_large_loss) {
        break;
      }
    }
    if (outcome.status != kOptimal) {
      CopyBasis(start);
    }
    return outcome;
  }

 private:
  static constexpr int64_t kNone =
      -1;  // in place of a constraint's number, or a place in the basis
  static constexpr int kMaxAttempts = 4;
  // Later attempts weigh each violation by a number from 1 to this.
  static constexpr int64_t kWeightPeriod = 7;
  // This fraction of the largest cost keeps the loss meaningful near `z = 0`.
  static constexpr T kLossFloor = T(1e-2);

  // These are multiples of the tolerance.
  static constexpr T kRetryLoss = 25;            // A larger loss calls for another attempt.
  static constexpr T kAcceptedDrift = 1e3;       // the largest loss and violation of an optimum
  static constexpr T kPivotTolerance = 10;       // the least pivot element, over the largest
  static constexpr T kHarrisTolerance = T(0.1);  // how far a dual may fall below 0, over the costs

  struct WalkEnd {
    int64_t entering;  // the violated constraint that would enter next, or `kNone`
    bool is_stuck;
  };

  // Takes in a new LP: stores its nonzeros, its largest cost, and each constraint's Euclidean norm
  // and allowed violation. The choice of pivots is relative to these.
  //
  // The allowed violation is the tolerance times `size`, which is the absolute value of the
  // right-hand side, or the norm where that is 0. For this purpose an upper bound is clipped to
  // `[1, 1 / tolerance]`, so that an infinite one allows a finite amount.
  void Load(const DenseLp<T>& lp) {
    lp_ = lp;
    A_.Assign(lp.A, constraints_ - first_of_a_, columns_);
    largest_cost_ = 0;
    for (int64_t j = 0; j < columns_; ++j) {
      largest_cost_ = std::max(largest_cost_, std::abs(lp.c[j]));
      allowed_violations_[j] = tolerance_;
      allowed_violations_[columns_ + j] =
          tolerance_ * std::clamp(lp.upper[j], T(1), 1 / tolerance_);
    }
    for (int64_t i = 0; i < A_.size(); ++i) {
      T squared_norm = 0;
      for (const auto& entry : A_[i]) {
        squared_norm += entry.value * entry.value;
      }
      const T norm = std::sqrt(squared_norm);
      const T size = lp.b[i] != 0 ? std::abs(lp.b[i]) : norm;
      norms_[first_of_a_ + i] = norm;
      allowed_violations_[first_of_a_ + i] = tolerance_ * size;
    }
  }

  // Returns whether all of a basis's tight constraints exist, so that it is safe to index by them.
  bool HasKnownConstraints(ConstBasis basis) const {
    const auto is_known = [&](int32_t number) { return number >= 0 && number < constraints_; };
    return std::all_of(basis.tight, basis.tight + columns_, is_known);
  }

  // Overwrites the current basis with a copy of `source`. That starts a walk from the caller's
  // basis, or gives that basis back if the LP is not solved.
  void CopyBasis(ConstBasis source) {
    std::copy_n(source.tight, columns_, basis_.tight);
    std::copy_n(source.edges, columns_ * columns_, basis_.edges);
    std::copy_n(source.z, columns_, basis_.z);
    std::copy_n(source.duals, columns_, basis_.duals);
  }

  // Sets the basis with every column at its cheaper bound, which is dual feasible. Its inverse is
  // exact, so a walk starts again from here when another has failed or drifted.
  void SetInitialBasis() {
    std::fill_n(basis_.edges, columns_ * columns_, 0);
    for (int64_t j = 0; j < columns_; ++j) {
      const bool is_at_upper = lp_.c[j] < 0;
      basis_.tight[j] = int32_t(is_at_upper ? columns_ + j : j);
      basis_.edges[j * columns_ + j] = is_at_upper ? -1 : 1;
      basis_.z[j] = is_at_upper ? lp_.upper[j] : 0;
      basis_.duals[j] = std::abs(lp_.c[j]);
    }
  }

  // Stores by how much the vertex violates each constraint. Slack counts as a negative amount. The
  // entering constraint is chosen by these, and the final vertex is checked by them.
  void ComputeViolations() {
    const T* z = basis_.z;
    for (int64_t j = 0; j < columns_; ++j) {
      violations_[j] = -z[j];
      violations_[columns_ + j] = z[j] - lp_.upper[j];
    }
    for (int64_t i = 0; i < A_.size(); ++i) {
      T activity = 0;
      for (const auto& entry : A_[i]) {
        activity += entry.value * z[entry.column];
      }
      violations_[first_of_a_ + i] = lp_.b[i] - activity;
    }
  }

  // For each edge `i`, adds to `sums[i]` `factor` times how far `z[column]` moves along that edge.
  // This is one term of the product of a vector with the basis's inverse.
  void AddMovesOfColumn(T* __restrict sums, T factor, int64_t column) const {
    const T* __restrict moves = basis_.edges + column * columns_;
    for (int64_t i = 0; i < columns_; ++i) {
      sums[i] += factor * moves[i];
    }
  }

  // Stores how fast the slack of the constraint with this number grows along each edge. For the
  // entering constraint these are the pivot row, which the ratio test and the pivot need.
  void ComputeRates(int64_t constraint) {
    std::fill(rates_.begin(), rates_.end(), 0);
    if (constraint < first_of_a_) {
      const bool is_lower_bound = constraint < columns_;
      AddMovesOfColumn(rates_.data(), is_lower_bound ? 1 : -1, constraint % columns_);
      return;
    }
    for (const auto& entry : A_[constraint - first_of_a_]) {
      AddMovesOfColumn(rates_.data(), entry.value, entry.column);
    }
  }

  // Pivots until no constraint is violated, the walk is stuck, or the pivots run out. Returns the
  // violated constraint that would enter next, if any, and whether the walk is stuck.
  //
  // After `bland_after` pivots Bland's rule takes over, which cannot cycle. A `variation` above 0
  // changes the choice of the entering constraints, so that a new attempt does not repeat a walk
  // that has failed.
  WalkEnd Walk(int64_t variation) {
    for (int64_t pivots = 0;; ++pivots) {
      const bool uses_blands_rule = pivots >= options_.bland_after;
      ComputeViolations();
      const int64_t entering = ChooseEntering(uses_blands_rule, variation);
      if (entering == kNone || pivots == options_.max_pivots) {
        return {entering, /*is_stuck=*/false};
      }
      ComputeRates(entering);
      const int64_t leaving = ChooseLeaving(uses_blands_rule, norms_[entering]);
      if (leaving == kNone) {
        return {entering, /*is_stuck=*/true};
      }
      Pivot(entering, leaving);
    }
  }

  // Returns the constraint that enters next: the violated one that is farthest from the vertex, or
  // `kNone` if there is none.
  //
  // A `variation` above 0 multiplies the distances by small integers that vary with the
  // constraint's number, so that a new attempt does not repeat a walk that has failed. Bland's rule
  // takes the lowest number instead. The violations must be up to date.
  int64_t ChooseEntering(bool uses_blands_rule, int64_t variation) const {
    int64_t entering = kNone;
    T best_score = -1;
    for (int64_t i = 0; i < constraints_; ++i) {
      const bool is_violated = violations_[i] > allowed_violations_[i];
      if (!is_violated) {
        continue;
      }
      // The weights run from 1 to kWeightPeriod, and are all 1 if `variation` is 0.
      const T weight = T(1 + i * variation % kWeightPeriod);
      const T score = uses_blands_rule ? 1 : violations_[i] * weight / norms_[i];
      if (score > best_score) {
        best_score = score;
        entering = i;
      }
    }
    return entering;
  }

  // Returns the place in the basis of the constraint that leaves, or `kNone` if none can.
  //
  // As the entering constraint's dual grows, each tight one's falls at its rate, which is its entry
  // in the pivot row, and the first to reach 0 must leave. This is Harris's ratio test in two
  // passes. The first finds the longest step if duals may fall slightly below 0. The second takes,
  // of the constraints that reach 0 within that step, the one with the largest pivot element, or
  // under Bland's rule the lowest number. The stored rates must be those of the entering
  // constraint.
  int64_t ChooseLeaving(bool uses_blands_rule, T entering_norm) {
    // A slope is a pivot element (a rate) times its tight constraint's norm, and so does not depend
    // on how that constraint is scaled.
    T* const slopes = scratch_.data();
    T steepest = entering_norm;
    for (int64_t i = 0; i < columns_; ++i) {
      slopes[i] = rates_[i] * norms_[basis_.tight[i]];
      steepest = std::max(steepest, std::abs(slopes[i]));
    }
    // A pivot element below this small fraction of the largest would be unstable.
    const T least_slope = kPivotTolerance * tolerance_ * steepest;

    // This is how far a dual may fall below 0: a small fraction of the LP's largest cost.
    const T leniency = tolerance_ * kHarrisTolerance * largest_cost_;
    T longest_step = std::numeric_limits<T>::infinity();
    for (int64_t i = 0; i < columns_; ++i) {
      if (slopes[i] > least_slope) {
        const T lenient_dual = basis_.duals[i] + leniency / norms_[basis_.tight[i]];
        longest_step = std::min(longest_step, lenient_dual / rates_[i]);
      }
    }

    int64_t leaving = kNone;
    T best_merit = -1;
    for (int64_t i = 0; i < columns_; ++i) {
      const bool may_leave = slopes[i] > least_slope && basis_.duals[i] / rates_[i] <= longest_step;
      if (!may_leave) {
        continue;
      }
      const T merit = uses_blands_rule ? 1 / T(1 + basis_.tight[i]) : slopes[i];
      if (merit > best_merit) {
        best_merit = merit;
        leaving = i;
      }
    }
    return leaving;
  }

  // Puts the constraint `entering` into the basis, at the place `leaving`.
  //
  // The vertex moves along the leaving constraint's edge until the entering one is tight, and the
  // edges get a rank-one update. The stored rates must be those of the entering constraint.
  void Pivot(int64_t entering, int64_t leaving) {
    const T inverse_rate = 1 / rates_[leaving];
    const T entering_dual = basis_.duals[leaving] * inverse_rate;
    const T* __restrict rates = rates_.data();
    for (int64_t j = 0; j < columns_; ++j) {
      T* __restrict moves = basis_.edges + j * columns_;  // of `z[j]`, along each edge
      if (moves[leaving] == 0) {
        continue;
      }
      const T entering_move = moves[leaving] * inverse_rate;
      for (int64_t i = 0; i < columns_; ++i) {
        moves[i] -= entering_move * rates[i];
      }
      moves[leaving] = entering_move;
      basis_.z[j] += violations_[entering] * entering_move;
    }
    for (int64_t i = 0; i < columns_; ++i) {
      basis_.duals[i] = std::max(basis_.duals[i] - entering_dual * rates[i], T(0));
    }
    basis_.duals[leaving] = entering_dual;
    basis_.tight[leaving] = int32_t(entering);
  }

  // Stores the dual of every constraint by its number: the basis's where it is tight, and else 0.
  // Their iterative refinement and the proof of the bound need them in that order.
  void SpreadDuals() {
    std::fill(all_duals_.begin(), all_duals_.end(), 0);
    for (int64_t i = 0; i < columns_; ++i) {
      all_duals_[basis_.tight[i]] = basis_.duals[i];
    }
  }

  // Applies one step of iterative refinement to the vertex, which removes most of the rounding
  // error that the pivots have built up.
  //
  // Each tight constraint's violation, which should be 0, is corrected along its edge. The stored
  // violations must be those of this vertex.
  void RefineVertex() {
    for (int64_t i = 0; i < columns_; ++i) {
      const T residual = violations_[basis_.tight[i]];
      if (residual == 0) {
        continue;
      }
      for (int64_t j = 0; j < columns_; ++j) {
        basis_.z[j] += basis_.edges[j * columns_ + i] * residual;
      }
    }
  }

  // Applies one step of iterative refinement to the duals, and keeps them nonnegative.
  //
  // The tight constraints times their duals should add up to the costs. The residual of that, times
  // the basis's inverse, is the correction.
  void RefineDuals() {
    SpreadDuals();  // fills `all_duals_` from the basis
    T* const residual = scratch_.data();
    for (int64_t j = 0; j < columns_; ++j) {
      residual[j] = lp_.c[j] - all_duals_[j] + all_duals_[columns_ + j];
    }
    for (int64_t i = 0; i < A_.size(); ++i) {
      const T dual = all_duals_[first_of_a_ + i];
      if (dual == 0) {
        continue;
      }
      for (const auto& entry : A_[i]) {
        residual[entry.column] -= dual * entry.value;
      }
    }
    for (int64_t j = 0; j < columns_; ++j) {
      if (residual[j] != 0) {
        AddMovesOfColumn(basis_.duals, residual[j], j);
      }
    }
    for (int64_t i = 0; i < columns_; ++i) {
      basis_.duals[i] = std::max(basis_.duals[i], T(0));
    }
  }

  // Refines the vertex and the duals at the end of a walk, to reduce their rounding errors, and
  // returns what they prove. `end.entering` is the constraint that is still violated, or `kNone`.
  // `prover_` turns the duals into a lower bound on the LP's value.
  //
  // The LP is solved if the vertex is nearly feasible and the duality gap is small. A stuck walk
  // may prove that it is infeasible. Anything else is a failure.
  Outcome JudgeWalk(WalkEnd end) {
    RefineVertex();
    RefineDuals();
    if (end.is_stuck) {
      return TryToProveInfeasible(end.entering);
    }
    SpreadDuals();  // fills `all_duals_` from the basis
    // The proof's `bound` allows for rounding, and its `estimate` is the same without that
    // allowance.
    const auto proof = prover_.Prove(lp_, A_, all_duals_.data() + first_of_a_, basis_.z);
    Outcome outcome;
    outcome.bound = proof.bound;
    outcome.loss = Loss(proof.estimate);
    // Feasibility and the loss are both held to kAcceptedDrift times the tolerance, which is looser
    // than during the walk.
    const bool is_feasible = end.entering == kNone && IsNearlyFeasible();
    outcome.status =
        is_feasible && outcome.loss <= kAcceptedDrift * tolerance_ ? kOptimal : kFailed;
    return outcome;
  }

  // Returns the status kInfeasible if a stuck walk's Farkas ray proves it, and else kFailed.
  //
  // No edge reduces the violation `v > 0` of the constraint `entering`, so its stored rates are not
  // positive. With the multiplier 1 on it, and the negated rates on the tight constraints, the
  // constraints add up to `0 >= v`. That is checked as a positive bound on the LP with all costs 0.
  Outcome TryToProveInfeasible(int64_t entering) {
    std::fill(all_duals_.begin(), all_duals_.end(), 0);
    for (int64_t i = 0; i < columns_; ++i) {
      all_duals_[basis_.tight[i]] = std::max(-rates_[i], T(0));
    }
    all_duals_[entering] = 1;

    std::fill(scratch_.begin(), scratch_.end(), 0);
    // The prover, from proof.h, takes those multipliers of the constraints of `A` as duals.
    DenseLp<T> without_costs = lp_;
    without_costs.c = scratch_.data();
    Outcome outcome;
    outcome.bound =
        prover_.Prove(without_costs, A_, all_duals_.data() + first_of_a_, basis_.z).bound;
    outcome.status = outcome.bound > 0 ? kInfeasible : kFailed;
    return outcome;
  }

  // Returns the relative duality gap: the vertex's cost less the duals' value, over the sum of
  // `|c[j] z[j]|`. A large one shows that the basis's inverse has lost accuracy, and calls for
  // another attempt.
  T Loss(T dual_value) const {
    T cost = 0;
    // A small fraction of the largest cost keeps the loss meaningful near `z = 0`.
    T scale = kLossFloor * largest_cost_ + std::numeric_limits<T>::min();
    for (int64_t j = 0; j < columns_; ++j) {
      const T term = lp_.c[j] * basis_.z[j];
      cost += term;
      scale += std::abs(term);
    }
    return (cost - dual_value) / scale;
  }

  // Returns whether the vertex satisfies every constraint, to a large multiple of the tolerance.
  // That allows for the rounding errors that the pivots have built up, in the last check before an
  // LP counts as solved.
  bool IsNearlyFeasible() {
    ComputeViolations();
    bool is_feasible = true;
    for (int64_t i = 0; i < constraints_; ++i) {
      is_feasible &= violations_[i] <= kAcceptedDrift * allowed_violations_[i];
    }
    return is_feasible;
  }

  const int64_t columns_;
  const int64_t first_of_a_;   // the number of the first constraint of `A`
  const int64_t constraints_;  // how many there are, with the bounds
  const SimplexOptions options_;
  const T tolerance_;

  // The LP that is being solved, and the current basis, which lies in the caller's result arrays.
  DenseLp<T> lp_ = {};
  SparseConstraints<T> A_;
  T largest_cost_ = 0;
  Basis basis_ = {};

  // These have an entry for each constraint.
  std::vector<T> norms_;
  std::vector<T> allowed_violations_;
  std::vector<T> violations_;
  std::vector<T> all_duals_;

  // These have an entry for each column, or each place in the basis.
  std::vector<T> rates_;
  std::vector<T> scratch_;

  BoundProver<T> prover_;
};

}  // namespace jaxcover::simplex
