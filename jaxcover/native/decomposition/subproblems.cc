// Solves the subproblems of the Lagrangian decomposition in relax/decomposition.py.
//
// The model has covering rows, each of which says that a weighted sum of products x y, its terms,
// reaches a given amount. A block is one column y with the terms x_j y that it is a factor of. Term
// j covers its row alone if x_j y >= need_j, and its share of that row is min(1, x_j y / need_j).
// The subproblem is
//
//   minimise    y_cost y + setup_cost [any share > 0] + sum_j (cost_j x_j - row_dual_j share_j)
//   subject to  sum_j size_j x_j <= capacity,   and bounds on y and on each x_j.
//
// Here row_dual_j is the Lagrange multiplier of term j's row, and size_j is its knapsack weight.
// The x_j are integer, and y may be too. A level is a value of y. At a fixed level the rest is a
// bounded knapsack problem, and a search goes down through the levels at which the minimum can lie.
// docs/mathematics.md derives the method.
//
// The solver's proven bounds rest on the values returned, so each must be at most the true minimum.
//
// A Subproblem holds this data for one block, and SubproblemArrays reads it from Python's arrays,
// in which the terms of block b start at `starts_[b]`. A SubproblemSolver searches the levels of
// its `block`, and keeps the best point so far in `best_y_` and `best_x_`, with its `best_cost_`. A
// BoundedKnapsack solves one level by branch and bound. Each of its `items` is up to `count` units
// of one term's x, each with the profit `gain` (the fall in cost) and the weight `size`. An item
// has `taken` units in the best solution, and `taken_in_branch` on the current branch.
//
// A Watch holds the budget of one call from Python, in seconds and in steps, which are small units
// of work. The code counts its steps there, and stops once the budget is spent. NamedArrays gives
// the arrays of a Python dict by name.
#include "named_arrays.h"
#include "watch.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

namespace jaxcover {
namespace {

constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
constexpr double kInfinity = std::numeric_limits<double>::infinity();

// The branch and bound of one knapsack gets at most this many nodes.
constexpr int kMaxKnapsackNodes = 200;

// Each step of the search over y lowers y by at least this fraction, times the number of terms and
// the square of the step's number. So every search ends soon, and only one over very many levels
// gives up some of its bound.
constexpr double kLeastRelativeDescent = 1e-8;

// The work that is counted, in units of one item in a knapsack's LP.
constexpr int kStepsPerTermAndLevel = 4;
constexpr int kStepsPerSortedItem = 8;

struct BlockTerm {
  double cost;      // of one unit of x. It may be negative only if `upper` is finite
  double row_dual;  // >= 0, the row's multiplier: the reward for a share of 1
  double size;      // >= 0, the knapsack weight of one unit of x
  double need;
  double lower;  // of x
  double upper;
};

struct Subproblem {
  double y_cost;      // >= 0
  double setup_cost;  // >= 0
  double capacity;
  double y_lower;
  double y_upper;
  bool is_y_integer;
  std::vector<BlockTerm> terms;
};

// Up to `count` units of one term's x, which all lower the cost by the same gain.
struct KnapsackItem {
  int64_t term;
  double count;
  double gain;  // of one unit
  double size;  // of one unit
  double gain_per_size;
  double taken = 0;            // the units in the solution that is reported
  double taken_in_branch = 0;  // the units on the branch that is being searched
};

// Maximises the gain of a bounded knapsack problem by depth-first branch and bound.
class BoundedKnapsack {
 public:
  explicit BoundedKnapsack(Watch& watch) : watch_(watch) {}

  std::vector<KnapsackItem> items;

  // Returns an upper bound on the knapsack's gain, which is exact unless branch and bound reaches
  // its node limit or the gain is at most `cutoff`. The caller needs no solution that gains so
  // little. If the bound is above `cutoff`, the items' `taken` are a solution whose gain is near
  // it, and may be fractional.
  double Solve(double capacity, double cutoff) {
    watch_.Count(kStepsPerSortedItem * items.size());
    std::sort(items.begin(), items.end(), [](const KnapsackItem& a, const KnapsackItem& b) {
      return a.gain_per_size > b.gain_per_size;
    });
    // The LP relaxation over all items, whose solution is stored in their `taken`.
    const double lp_gain = SolveLp</*kStoresSolution=*/true>(0, capacity);
    const bool has_taken_all = items.empty() || items.back().taken == items.back().count;
    if (lp_gain <= cutoff || has_taken_all) {
      return lp_gain;
    }
    // Branching starts at item 0 with no gain. It raises `best_gain_` with each better solution,
    // and keeps in `open_bound_` the largest LP value of the branches that the node limit leaves
    // unexplored.
    nodes_left_ = kMaxKnapsackNodes;
    best_gain_ = cutoff;
    open_bound_ = -kInfinity;
    Branch(0, capacity, 0);
    return std::max(best_gain_, open_bound_);
  }

 private:
  // Returns the gain of the LP relaxation over the items from `first` on, by Dantzig's greedy rule.
  // The items must be sorted by decreasing ratio of profit to weight (`gain_per_size`). The result
  // is the bound by which branches are pruned. With `kStoresSolution` it also sets the items'
  // `taken`.
  template <bool kStoresSolution>
  double SolveLp(size_t first, double capacity) {
    double gain = 0;
    for (size_t i = first; i < items.size(); ++i) {
      watch_.Count(1);
      KnapsackItem& item = items[i];
      const bool fits = item.size * item.count <= capacity;
      const double taken = fits ? item.count : capacity / item.size;
      if (kStoresSolution) {
        item.taken = taken;
      }
      gain += item.gain * taken;
      capacity -= item.size * taken;
      if (!fits) {
        break;
      }
    }
    return gain;
  }

  // Searches all ways to put the items from `first` on into `capacity`, where the earlier ones have
  // gained `gain`. `best_gain_` is the best solution's gain so far, and `open_bound_` the largest
  // LP value of a branch that the node limit leaves unexplored. The larger of the two is in the end
  // an upper bound on the knapsack's gain.
  void Branch(size_t first, double capacity, double gain) {
    while (first < items.size() && items[first].size > capacity) {
      items[first].taken_in_branch = 0;
      ++first;
    }
    if (first == items.size()) {
      // This makes the branch the best solution if its gain is above `best_gain_`.
      KeepIfBetter(gain);
      return;
    }

    // With fewer units of the item of best ratio the LP's value only falls. So once a branch is
    // pruned, or left unexplored, its LP's value also bounds the branches with fewer units.
    KnapsackItem& item = items[first];
    const bool fits = item.size * item.count <= capacity;
    const double most_units = fits ? item.count : std::floor(capacity / item.size);
    for (double units = most_units; units >= 0; --units) {
      const double capacity_left = std::max(capacity - units * item.size, 0.0);
      const double gain_so_far = gain + units * item.gain;
      const double bound =
          gain_so_far + SolveLp</*kStoresSolution=*/false>(first + 1, capacity_left);
      if (bound <= best_gain_) {
        return;
      }
      --nodes_left_;
      if (nodes_left_ < 0) {
        open_bound_ = std::max(open_bound_, bound);
        return;
      }
      item.taken_in_branch = units;
      Branch(first + 1, capacity_left, gain_so_far);
    }
  }

  // Stores the current branch, which has fixed every item, as the best solution if its `gain` beats
  // the best so far.
  void KeepIfBetter(double gain) {
    if (gain <= best_gain_) {
      return;
    }
    best_gain_ = gain;
    for (KnapsackItem& item : items) {
      item.taken = item.taken_in_branch;
    }
  }

  Watch& watch_;
  int nodes_left_;
  double best_gain_;
  double open_bound_;  // the largest LP value of a branch that was left open
};

// Bounds the minimum of one subproblem after another.
class SubproblemSolver {
 public:
  explicit SubproblemSolver(Watch& watch) : watch_(watch), knapsack_(watch) {}

  Subproblem block;

  // Returns a lower bound on the minimum of `block`, or minus infinity if the call's budget runs
  // out. On entry `*y` is a guess at the best y. On return `*y` and `x`, which has a number for
  // each term, are a point whose cost is near that bound.
  double Minimize(double* y, double* x) {
    best_y_ = y;
    best_x_ = x;
    best_cost_ = kInfinity;

    const double guess = *y;
    // SolveAtLevel bounds all costs but that of y at one level, and updates the best point. Level 0
    // means the points at which all shares are 0, and no set-up cost is paid.
    double bound = block.y_cost * block.y_lower + SolveAtLevel(0);
    if (guess > 0) {
      SolveAtLevel(guess);  // for a good `best_cost_`, which lets the search skip more levels
    }

    // The costs other than that of y can only rise as y falls. So their value at one level is a
    // lower bound for all levels below it, and no level from there down to `break_even`, where that
    // bound plus the cost of y equals `best_cost_`, can beat the best point.
    const int64_t term_count = block.terms.size();
    // The search starts where x = 1 gives every term a share of 1, or at y's upper bound.
    double level = HighestLevel();
    for (double step = 1; level > 0; ++step) {
      if (watch_.IsOver()) {
        return -kInfinity;
      }
      const double other_costs = SolveAtLevel(level);
      const double break_even = block.y_cost > 0 ? (best_cost_ - other_costs) / block.y_cost : 0;
      // y must fall by at least this fraction, which grows with the iteration number `step`, so
      // that the search ends soon.
      const double least_descent = kLeastRelativeDescent * term_count * step * step;
      const double next = std::min(break_even, level * (1 - least_descent));
      // No level from here down to `next` costs less than this, so those can be skipped.
      bound = std::min(bound, other_costs + block.y_cost * std::max(next, block.y_lower));
      // The next level is the highest up to `next` at which the minimum can lie.
      level = next > block.y_lower ? LevelAtOrBelow(next) : 0;
    }
    // The margin is more than the rounding error of the sums.
    return bound - RoundingMargin();
  }

 private:
  // Returns the least y at which x = 1 gives every term a share of 1, or y's upper bound if that is
  // less. A higher y could only cost more, so the downward search over y starts there.
  double HighestLevel() const {
    double level = block.y_lower;
    for (const BlockTerm& term : block.terms) {
      level = std::max(level, term.need);
    }
    if (block.is_y_integer) {
      level = std::ceil(level * (1 + 4 * kEpsilon));  // need_j may have been rounded down
    }
    return std::min(level, block.y_upper);
  }

  // Returns an overestimate of the rounding error in the subproblem's lower bound. Each sum has up
  // to 3 summands for a term, and each summand is off by at most a few ulps of the magnitude that
  // is added up here. The bound is lowered by this, so that it holds in exact arithmetic.
  double RoundingMargin() const {
    double magnitude = block.setup_cost + block.y_cost * block.y_lower;
    for (const BlockTerm& term : block.terms) {
      const double cheapest_x = term.cost < 0 ? term.upper : term.lower;
      magnitude += term.row_dual + std::abs(term.cost) * cheapest_x;
    }
    const int64_t term_count = block.terms.size();
    return 16 * (term_count + 4) * kEpsilon * magnitude;
  }

  // Returns the highest level up to `y` at which the minimum can lie, which the search tries next.
  // For fixed x the cost is convex in y, and least at a bound or where a share reaches 1. A term's
  // share does so at need / `covering_x`, where that is the least x that gives a share of 1 at `y`.
  // That level is passed over if raising x so far costs at least the row's multiplier.
  double LevelAtOrBelow(double y) const {
    if (block.is_y_integer) {
      return std::max(std::floor(y), block.y_lower);
    }
    double level = block.y_lower;
    for (const BlockTerm& term : block.terms) {
      const double covering_x = std::max(std::ceil(term.need / y), term.lower);
      const bool is_profitable = term.row_dual > term.cost * (covering_x - term.lower);
      if (covering_x <= term.upper && is_profitable) {
        level = std::max(level, term.need / covering_x);
      }
    }
    return level;
  }

  // Returns a lower bound on all costs but that of y, for y = `level`, and keeps the knapsack's
  // point if it is the best so far. At level 0 all shares are 0, and no set-up cost is paid.
  double SolveAtLevel(double level) {
    const int64_t term_count = block.terms.size();
    watch_.Count(kStepsPerTermAndLevel * term_count);

    // Every x starts at its lower bound, and the knapsack chooses the units above that.
    double base_cost = level > 0 ? block.setup_cost : 0;
    double capacity = block.capacity;
    knapsack_.items.clear();
    for (int64_t j = 0; j < term_count; ++j) {
      const BlockTerm& term = block.terms[j];
      const double unit_share = std::min(level / term.need, 1.0);
      base_cost += term.cost * term.lower - term.row_dual * std::min(unit_share * term.lower, 1.0);
      capacity -= term.size * term.lower;
      if (term.row_dual * unit_share > term.cost) {
        // One unit of x adds `unit_share` to the share, and that earns more than it costs. So the
        // term's units become items of the knapsack.
        AddItems(j, unit_share);
      }
    }

    const double cost_of_y = block.y_cost * std::max(level, block.y_lower);
    // The knapsack must gain more than this to improve on the best point. It returns an upper bound
    // on its gain, which need not be exact if it is no more than this.
    const double gain_to_beat = base_cost + cost_of_y - best_cost_;
    const double gain = knapsack_.Solve(std::max(capacity, 0.0), gain_to_beat);
    if (gain > gain_to_beat) {
      best_cost_ = base_cost - gain + cost_of_y;
      StorePoint(level);
    }
    return base_cost - gain;
  }

  // Writes y = `level` and the x of the knapsack's solution to the caller's point. It is the best
  // point so far, from which the Python caller computes a subgradient of the Lagrangian.
  void StorePoint(double level) {
    *best_y_ = level;
    for (size_t j = 0; j < block.terms.size(); ++j) {
      best_x_[j] = block.terms[j].lower;
    }
    for (const KnapsackItem& item : knapsack_.items) {
      best_x_[item.term] += item.taken;
    }
  }

  // Gives the knapsack up to three items for term j, whose share grows by `unit_share` with each
  // unit of x until it is 1: the units that add that much, the one that adds the rest, and those
  // that add nothing, which gain only if their cost is negative. All units of one item thus have
  // the same gain, as the knapsack needs. An item with no gain is left out.
  void AddItems(int64_t j, double unit_share) {
    const BlockTerm& term = block.terms[j];
    double x = term.lower;
    const auto add_units_up_to = [&](double last_x, double added_share) {
      KnapsackItem item;
      item.term = j;
      item.count = std::min(last_x, term.upper) - x;
      item.gain = term.row_dual * added_share - term.cost;
      item.size = term.size;
      if (item.gain > 0 && item.count > 0) {
        item.gain_per_size = item.gain / item.size;
        knapsack_.items.push_back(item);
      }
      x += std::max(item.count, 0.0);
    };
    if (unit_share > 0) {
      const double full_units = std::floor(1 / unit_share);
      add_units_up_to(full_units, unit_share);
      add_units_up_to(full_units + 1, 1 - full_units * unit_share);
    }
    add_units_up_to(kInfinity, 0);
  }

  Watch& watch_;
  BoundedKnapsack knapsack_;
  // The best point so far, in the caller's arrays, and its cost as far as the knapsack bounds it.
  double* best_y_;
  double* best_x_;
  double best_cost_;
};

// The arrays that describe all subproblems. The terms of block b are those from starts[b] up to
// starts[b + 1].
class SubproblemArrays {
 public:
  // Takes the data of all subproblems from Python's dict, with no copies. The first seven arrays
  // below are indexed by block, and the others by term. A missing one sets a Python exception.
  explicit SubproblemArrays(NamedArrays& arrays)
      : starts_(arrays.Get<int64_t>("starts")),
        y_cost_(arrays.Get<double>("y_cost")),
        setup_cost_(arrays.Get<double>("setup_cost")),
        capacity_(arrays.Get<double>("capacity")),
        y_lower_(arrays.Get<double>("y_lower")),
        y_upper_(arrays.Get<double>("y_upper")),
        is_y_integer_(arrays.Get<bool>("is_y_integer")),
        x_cost_(arrays.Get<double>("x_cost")),
        row_dual_(arrays.Get<double>("row_dual")),
        size_(arrays.Get<double>("size")),
        need_(arrays.Get<double>("need")),
        x_lower_(arrays.Get<double>("x_lower")),
        x_upper_(arrays.Get<double>("x_upper")) {}

  // Returns where block b starts in the arrays that have a number for each term.
  int64_t FirstTerm(int64_t b) const { return starts_[b]; }

  // Fills `block` with subproblem number b. The solver then works on that copy, whose memory serves
  // one block after another.
  void Read(int64_t b, Subproblem& block) const {
    block.y_cost = y_cost_[b];
    block.setup_cost = setup_cost_[b];
    block.capacity = capacity_[b];
    block.y_lower = y_lower_[b];
    block.y_upper = y_upper_[b];
    block.is_y_integer = is_y_integer_[b];
    block.terms.clear();
    for (int64_t j = starts_[b]; j < starts_[b + 1]; ++j) {
      BlockTerm& term = block.terms.emplace_back();
      term.cost = x_cost_[j];
      term.row_dual = row_dual_[j];
      term.size = size_[j];
      term.need = need_[j];
      term.lower = x_lower_[j];
      term.upper = x_upper_[j];
    }
  }

 private:
  // For each block.
  const Span<int64_t> starts_;
  const Span<double> y_cost_;
  const Span<double> setup_cost_;
  const Span<double> capacity_;
  const Span<double> y_lower_;
  const Span<double> y_upper_;
  const Span<bool> is_y_integer_;
  // For each term.
  const Span<double> x_cost_;
  const Span<double> row_dual_;
  const Span<double> size_;
  const Span<double> need_;
  const Span<double> x_lower_;
  const Span<double> x_upper_;
};

}  // namespace

// Python's `minimize_blocks(seconds, steps, arrays)`, which computes a lower bound on each
// subproblem in turn, as far as that budget reaches, and returns the steps that it took. The dict
// `arrays` holds the data of all subproblems, and three arrays that are written: the "bounds", and
// in "x" and "y" points whose costs are near them. On entry "y" holds a guess for each block.
PyObject* MinimizeBlocks(PyObject*, PyObject* args) {
  NamedArrays arrays(PyTuple_GetItem(args, 2));
  const SubproblemArrays subproblems(arrays);
  const Span<double> y = arrays.Get<double>("y");
  const Span<double> x = arrays.Get<double>("x");
  const Span<double> bounds = arrays.Get<double>("bounds");
  if (PyErr_Occurred()) {
    return nullptr;
  }
  // This releases the GIL, and makes a Watch from the first two arguments.
  return Watched(args, [&](Watch& watch) {
    SubproblemSolver solver(watch);
    for (int64_t b = 0; b < bounds.size && !watch.IsOver(); ++b) {
      subproblems.Read(b, solver.block);
      bounds[b] = solver.Minimize(y.data + b, x.data + subproblems.FirstTerm(b));
    }
  });
}

}  // namespace jaxcover
