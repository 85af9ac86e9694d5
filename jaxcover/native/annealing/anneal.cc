// Simulated annealing over which term covers each row.
//
// A covering row is sum_i delta_i x_i y_i >= r, with an integer x. Each product is a term. The
// annealing covers each row by one term, as cheaply as the linear constraints allow. Its result is
// only a suggestion, which Python checks. In relax/heuristics, annealing_model.py builds the
// arrays, and annealing.py chooses the temperatures and calls Anneal.
//
// - An assignment is a row, or a part of one, that is to be given to a single term. That term must
//   then have x y >= need, where need is that part of r divided by the term's delta.
// - A block is one y column with the terms that contain it. Once its y is chosen, each of its
//   assignments takes x = ceil(need / y). So its best y is among the few at which some x changes.
// - An indicator is a binary such as a set-up. That of a term is 1 while the term has an
//   assignment, and that of a block is 1 while its y is positive.
// - The variables are the terms' x, the blocks' y and the indicators. Raising one has a cost and
//   uses capacity in the constraints.
// - A constraint's excess is its use minus its capacity. A hard constraint must end with none. A
//   soft one may have some, at a cost.
// - The objective is the variables' cost, plus each constraint's penalty for its excess, plus its
//   Lagrange multiplier times its use.
// - A sweep tries to move each assignment to another term, which chooses y anew in both blocks. It
//   then tries to move all assignments out of each block that has a cost that no single move could
//   save, which empties that block.
// - Steps are elementary operations. A Watch counts them, and holds the budget: the seconds and the
//   steps that one call from Python may take.
//
// An Annealer runs the sweeps. Its `model_` has the fixed data. That is the `variables`, each with
// its cost, its bounds and (for an x) its need, and their use of the constraints as a CSR matrix,
// `usage_*`. A term's x has the term's own index there. Its `state_` has what changes: the
// `constraints`, each assignment's `term` and `x`, and each block's `y`. Each block keeps its
// assignments in a linked list, through `first_in_block_` and `next_in_block_`. An assignment is
// detached while it is in no list. A Span is a pointer with a length.
//
// A Constraint's `weight` is its penalty for one unit of excess. A soft one with a `lot_size` has
// its excess rounded up to whole lots of that size before it is penalised.
//
// All moves are made of four operations. Attach and Detach put an assignment on a term and take it
// off. SetY gives a block a y and the x that go with it, and OptimizeY searches for its best y.
// They pass each variable's change to Raise, which updates the constraints' excesses. Each function
// that changes the state and returns a double returns the change in the objective.
#include "named_arrays.h"
#include "watch.h"

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <vector>

namespace jaxcover {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr int32_t kNoAssignment = -1;  // ends a block's list

constexpr int kMaxCandidates = 8;  // terms that an assignment looks at in one visit
// The steps that each half of a sweep may take for each assignment: five times what is usual.
constexpr int64_t kStepsPerAssignment = 1000;
constexpr int kEntriesPerStep = 4;  // updating so many constraints counts as one step

// An excess up to this is a rounding error. Each constraint is scaled by its typical coefficient.
constexpr double kFeasibilityTolerance = 1e-11;
// A violated hard constraint is penalised as if its excess were larger by this.
constexpr double kViolationSurcharge = 0.3;
// A value is multiplied by this before it is rounded up, so that an integer with a rounding error
// does not become the next one.
constexpr double kJustBelowOne = 1 - 1e-12;

// The search for a block's y lowers it by at least this fraction at first. The fraction grows with
// each trial, but one trial at most halves y.
constexpr double kFirstFall = 0.005;
constexpr double kFallIncrement = kFirstFall / 8;
constexpr double kLeastRatio = 0.5;

// The factors by which one sweep changes a constraint's penalty weight and multiplier. "Cold" means
// at the temperature 0.
constexpr double kWeightGrowth = 1.05;
constexpr double kWeightDecay = 0.97;
constexpr double kColdWeightGrowth = 1.5;
constexpr double kColdMultiplierDecay = 0.7;
constexpr double kMaxWeightRatio = 1e9;  // of a weight to its least value

// A term's x, a block's y, or an indicator. It matches VARIABLE in annealing_model.py.
struct Variable {
  double cost;  // of raising it by 1
  double lower;
  double upper;
  double need;  // for a term's x: what x y must reach if the term has an assignment
};

// A linear constraint. It matches CONSTRAINT in annealing_model.py.
struct Constraint {
  double excess;
  double weight;  // the penalty for one unit of excess
  double min_weight;
  double multiplier;  // the cost of each unit that is used
  double lot_size;    // a soft one buys capacity in multiples of this, or in any amount if it is 0
  bool is_hard;

  // Returns whether the constraint is violated by more than a rounding error. A hard constraint's
  // penalty weight grows only then.
  bool HasExcess() const { return excess > kFeasibilityTolerance; }

  // Returns what the present excess adds to the objective.
  double Penalty() const {
    if (excess <= kFeasibilityTolerance) {
      return 0;
    }
    if (lot_size != 0) {
      const double lots = std::ceil((excess - kFeasibilityTolerance) / lot_size);
      return weight * (lot_size * lots);
    }
    // Adding a constant to the excess makes even a tiny violation of a hard constraint worth
    // removing.
    return weight * (is_hard ? excess + kViolationSurcharge : excess);
  }

  // Adapts the penalty after a sweep. The penalty weight of a violated hard constraint grows, and
  // any other decays towards its least value. If `is_cold`, which means the temperature 0, weights
  // only grow, and do so faster, while the multiplier fades so that the last sweeps see the true
  // costs. This steers the search towards points that satisfy the hard constraints.
  void AdaptPenalty(bool is_cold) {
    if (is_hard && HasExcess()) {
      weight *= is_cold ? kColdWeightGrowth : kWeightGrowth;
    } else if (!is_cold) {
      weight *= kWeightDecay;
    }
    // A weight stays between the constraint's own least value and a large multiple of that.
    weight = std::clamp(weight, min_weight, kMaxWeightRatio * min_weight);
    if (is_cold) {
      multiplier *= kColdMultiplierDecay;
    }
  }
};

// The arrays that the annealing only reads.
struct AnnealingModel {
  // The terms' x, then the blocks' y, the blocks' indicators and the terms' indicators.
  Span<const Variable> variables;
  // A CSR matrix of variables by constraints: the capacity that one unit of a variable uses.
  Span<const int32_t> usage_starts;
  Span<const int32_t> usage_constraints;
  Span<const double> usage_amounts;
  Span<const int32_t> block_of_term;
  Span<const int32_t> is_integer_y;  // for each block
  // Each assignment may go to the terms first_term <= t < end_term.
  Span<const int32_t> first_term;
  Span<const int32_t> end_term;

  // Returns the number of terms, from an array that has the block of each.
  int64_t TermCount() const { return block_of_term.size; }
  // Returns the number of blocks, from an array that says whether each one's y is an integer.
  int64_t BlockCount() const { return is_integer_y.size; }
  // Returns the number of assignments, from an array that has the first term of each one's row.
  int64_t AssignmentCount() const { return first_term.size; }

  // Returns the index of the block's y in `variables`, where the y follow the terms' x.
  int64_t YOfBlock(int64_t block) const { return TermCount() + block; }
  // Returns the index of the block's indicator in `variables`, where these follow the x and the y.
  int64_t IndicatorOfBlock(int64_t block) const { return TermCount() + BlockCount() + block; }
  // Returns the index of the term's indicator in `variables`, where these come last.
  int64_t IndicatorOfTerm(int64_t term) const { return TermCount() + 2 * BlockCount() + term; }
};

// The arrays that the annealing changes, and that Python keeps from one call to the next.
struct AnnealingState {
  Span<Constraint> constraints;
  Span<int32_t> term;  // that has each assignment
  Span<double> x;      // of each assignment's term
  Span<double> y;      // of each block
};

// What it takes to undo the move of one assignment out of a block that is being emptied.
struct Eviction {
  int32_t assignment;
  int32_t old_term;
  double old_y_of_new_block;
};

// The SplitMix64 generator.
class RandomStream {
 public:
  // Starts the annealing's random numbers. The same seed gives the same sequence.
  explicit RandomStream(uint64_t seed) : state_(seed) {}

  // Returns a uniform number strictly between 0 and 1, from one step of the SplitMix64 generator.
  // The annealing's random choices come from this, so a seed makes a run repeatable.
  double Uniform() {
    state_ += 0x9E3779B97F4A7C15;
    uint64_t bits = state_;
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9;
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB;
    bits ^= bits >> 31;
    return ((bits >> 11) + 0.5) * 0x1p-53;
  }

  // Returns minus a Gumbel variate, times the temperature. If each option's cost gets such noise,
  // the cheapest option is a draw from the Boltzmann distribution. That is the Gumbel-max trick.
  double GumbelNoise(double temperature) { return temperature * std::log(-std::log(Uniform())); }

 private:
  uint64_t state_;
};

class Annealer {
 public:
  // Starts with every block's list empty and its indicator off. Run then fills them from the
  // starting solution in `state`.
  Annealer(const AnnealingModel& model, const AnnealingState& state, uint64_t seed, Watch& watch)
      : model_(model),
        state_(state),
        random_(seed),
        watch_(watch),
        first_in_block_(model.BlockCount(), kNoAssignment),
        next_in_block_(model.AssignmentCount()),
        is_block_on_(model.BlockCount()) {}

  // Runs one sweep at each temperature, or fewer if the budget runs out. Whenever it stops, every
  // assignment has a term whose x and y cover it.
  void Run(Span<const double> temperatures) {
    LoadState();
    for (int64_t sweep = 0; sweep < temperatures.size && !watch_.IsOver(); ++sweep) {
      Sweep(temperatures[sweep]);
    }
  }

 private:
  // Loads the solution that Python has passed, before the first sweep. It builds the blocks' lists
  // from the given terms, and adds each variable's use to the constraints. It assumes that their
  // excesses are those with all variables at their lower bounds. A block keeps its given y if that
  // is positive, and otherwise gets its best one.
  void LoadState() {
    for (int32_t assignment = 0; assignment < model_.AssignmentCount(); ++assignment) {
      Attach(assignment, state_.term[assignment]);
    }
    for (int64_t block = 0; block < model_.BlockCount(); ++block) {
      const double given_y = state_.y[block];
      state_.y[block] = YVariable(block).lower;
      if (given_y > 0) {
        SetY(block, given_y);
      } else {
        // The second argument is a cutoff on the objective's change, and infinity accepts any.
        OptimizeY(block, kInfinity);
      }
    }
  }

  // Tries to move each assignment, beginning at a random one, then tries to empty blocks, and
  // adapts the penalties. A move takes longer the larger its blocks are, so the single moves and
  // the emptying each have a limit on their steps. With huge blocks that cuts the sweep short.
  void Sweep(double temperature) {
    const int64_t count = model_.AssignmentCount();
    const int64_t start = random_.Uniform() * count;
    // The limit is a fixed number of steps for each assignment.
    step_limit_ = watch_.steps() + kStepsPerAssignment * count;
    for (int64_t i = 0; i < count && HasStepsLeft(); ++i) {
      // This draws the assignment's term anew, with cheaper terms the more likely.
      Reassign((start + i) % count, temperature);
    }

    step_limit_ += kStepsPerAssignment * count;
    for (int64_t block = 0; block < model_.BlockCount() && HasStepsLeft(); ++block) {
      // Only a block with a cost that no single move could save is worth emptying as a whole.
      if (HasFixedCharge(block)) {
        TryToEmpty(block, temperature);
      }
    }

    for (int64_t i = 0; i < state_.constraints.size; ++i) {
      // This raises the penalty weight of a violated hard constraint, and lets others decay.
      state_.constraints[i].AdaptPenalty(/*is_cold=*/temperature == 0);
    }
  }

  // Returns whether neither the budget nor `step_limit_` has run out. A sweep sets that limit once
  // for its single moves and again for its emptying of blocks, so that huge blocks cannot stall the
  // annealing.
  bool HasStepsLeft() { return watch_.steps() < step_limit_ && !watch_.IsOver(); }

  // Returns the cost and the bounds of the block's y. They lie among those of all the `variables`.
  const Variable& YVariable(int64_t block) const {
    return model_.variables[model_.YOfBlock(block)];
  }

  // Accounts for an increase of the variable by `amount`, which may be negative: updates the excess
  // of each constraint that it is in, and returns the change in the objective. The caller stores
  // the variable's new value.
  double Raise(int64_t variable, double amount) {
    const int32_t begin = model_.usage_starts[variable];
    const int32_t end = model_.usage_starts[variable + 1];
    // Updating a few constraints counts as one step of the budget.
    watch_.Count((end - begin) / kEntriesPerStep);
    double change = model_.variables[variable].cost * amount;
    for (int32_t entry = begin; entry < end; ++entry) {
      Constraint& constraint = state_.constraints[model_.usage_constraints[entry]];
      const double usage = model_.usage_amounts[entry];
      const double old_penalty = constraint.Penalty();
      constraint.excess += usage * amount;
      change += constraint.Penalty() - old_penalty + constraint.multiplier * usage * amount;
    }
    return change;
  }

  // Puts an assignment that is in no block's list on this term, and switches the term's indicator
  // on. Its x starts at the lower bound, so x y >= need holds only after SetY or OptimizeY.
  double Attach(int32_t assignment, int32_t term) {
    const int32_t block = model_.block_of_term[term];
    state_.term[assignment] = term;
    state_.x[assignment] = model_.variables[term].lower;
    next_in_block_[assignment] = first_in_block_[block];
    first_in_block_[block] = assignment;
    return Raise(model_.IndicatorOfTerm(term), 1);
  }

  // Takes the assignment out of its block's list, and frees the capacity that its term's x and
  // indicator used. The block's y stays as it is, and state_.term still names the old term.
  double Detach(int32_t assignment) {
    const int32_t term = state_.term[assignment];
    int32_t* link = &first_in_block_[model_.block_of_term[term]];
    while (*link != assignment) {
      link = &next_in_block_[*link];
      watch_.Count(1);
    }
    *link = next_in_block_[assignment];
    const double x_change = Raise(term, model_.variables[term].lower - state_.x[assignment]);
    const double indicator_change = Raise(model_.IndicatorOfTerm(term), -1);
    return x_change + indicator_change;
  }

  // Gives each assignment of the block the least x with `x * target_y >= need`. Then sets y to the
  // least value at which those x still have x y >= need, and the block's indicator to match. The
  // search for the best y calls this for each value that it tries, and a move is undone with it.
  double SetY(int64_t block, double target_y) {
    // The factor just below 1 keeps a rounding error from raising an x to the next integer.
    const double inverse_y = kJustBelowOne / target_y;
    double change = 0;
    double y = YVariable(block).lower;
    for (int32_t assignment = first_in_block_[block]; assignment != kNoAssignment;
         assignment = next_in_block_[assignment]) {
      const int32_t term = state_.term[assignment];
      const Variable& x_variable = model_.variables[term];
      const double x = std::max(std::ceil(x_variable.need * inverse_y), x_variable.lower);
      if (x != state_.x[assignment]) {
        change += Raise(term, x - state_.x[assignment]);
      }
      state_.x[assignment] = x;
      y = std::max(y, x_variable.need / x);
      watch_.Count(1);
    }
    if (model_.is_integer_y[block]) {
      y = std::ceil(y * kJustBelowOne);
    }
    change += Raise(model_.YOfBlock(block), y - state_.y[block]);
    state_.y[block] = y;

    const bool is_on = y > 0;
    if (is_on != is_block_on_[block]) {
      change += Raise(model_.IndicatorOfBlock(block), is_on ? 1 : -1);
      is_block_on_[block] = is_on;
    }
    return change;
  }

  // Returns an estimate of the most that the objective can fall if the block's y is lowered to
  // `least_y`: the cost of the y that is saved, the multipliers times the capacity that this frees,
  // and the whole penalty of each constraint that y is in. It leaves out the x, which only rise as
  // y falls. The search for the best y stops once this is too little to beat its best so far.
  double MostSavedByLowering(int64_t block, double least_y) const {
    const int64_t variable = model_.YOfBlock(block);
    const double fall = state_.y[block] - least_y;
    const int32_t end = model_.usage_starts[variable + 1];
    double saving = model_.variables[variable].cost * fall;
    for (int32_t entry = model_.usage_starts[variable]; entry < end; ++entry) {
      const Constraint& constraint = state_.constraints[model_.usage_constraints[entry]];
      saving += constraint.Penalty() + constraint.multiplier * model_.usage_amounts[entry] * fall;
    }
    return saving;
  }

  // Sets the block's y to the best value that a downward search finds for its assignments. The
  // search starts at the least y at which x = 1 covers each of them, or at y's upper bound. It ends
  // where some x reaches its upper bound, or once no lower y can do better.
  //
  // If no value changes the objective by less than `cutoff`, it returns infinity and leaves y
  // wherever the search ended. The caller must then restore it.
  double OptimizeY(int64_t block, double cutoff) {
    const bool is_integer = model_.is_integer_y[block];
    double least_y = YVariable(block).lower;
    double highest_y = least_y;
    for (int32_t assignment = first_in_block_[block]; assignment != kNoAssignment;
         assignment = next_in_block_[assignment]) {
      const Variable& x_variable = model_.variables[state_.term[assignment]];
      least_y = std::max(least_y, x_variable.need / x_variable.upper);
      highest_y = std::max(highest_y, x_variable.need);
    }
    if (is_integer) {
      highest_y = std::ceil(highest_y);
    }

    double change = SetY(block, std::min(highest_y, YVariable(block).upper));
    double best_change = change;
    double best_y = state_.y[block];
    // Each trial lowers y by the fraction `fall`, which grows so that the search ends soon.
    for (double fall = kFirstFall; state_.y[block] > least_y; fall += kFallIncrement) {
      const double old_y = state_.y[block];
      // However large the fraction gets, one trial keeps at least kLeastRatio of y.
      const double lowered_y = old_y * std::max(1 - fall, kLeastRatio);
      const double target_y = is_integer ? std::floor(lowered_y) : std::max(lowered_y, least_y);
      // This is an estimate of the best change that any lower y could give.
      const double least_change = change - MostSavedByLowering(block, least_y);
      if (least_change >= std::min(best_change, cutoff) || target_y < least_y) {
        break;
      }
      change += SetY(block, target_y);
      if (change < best_change) {
        best_change = change;
        best_y = state_.y[block];
      }
      if (state_.y[block] >= old_y || watch_.IsOver()) {
        break;
      }
    }

    if (best_change >= cutoff) {
      return kInfinity;
    }
    if (best_y != state_.y[block]) {
      SetY(block, best_y);
    }
    return best_change;
  }

  // Returns whether this term of the block already has an assignment, as it may if its row has been
  // split into several. A term can take only one, so a move skips it.
  bool IsTaken(int32_t block, int32_t term) {
    int32_t assignment = first_in_block_[block];
    while (assignment != kNoAssignment && state_.term[assignment] != term) {
      assignment = next_in_block_[assignment];
      watch_.Count(1);
    }
    return assignment != kNoAssignment;
  }

  // Returns the other term on which a detached assignment adds least to the objective. Each term's
  // cost gets Gumbel noise in proportion to the temperature, which makes the choice a Boltzmann
  // draw. If none adds less than `cutoff`, it returns the assignment's old term. The assignment may
  // go to the terms from its `first_term` up to its `end_term`, of which a random sample is tried
  // if there are more than kMaxCandidates. A term that is taken by another assignment is skipped.
  // Each trial is undone.
  int32_t ChooseTerm(int32_t assignment, double cutoff, double temperature) {
    const int32_t first_term = model_.first_term[assignment];
    const int32_t term_count = model_.end_term[assignment] - first_term;
    const bool tries_all = term_count <= kMaxCandidates;
    const int32_t old_term = state_.term[assignment];
    int32_t best_term = old_term;
    double best_change = cutoff;
    for (int32_t i = 0; i < std::min(term_count, kMaxCandidates); ++i) {
      const int32_t term = first_term + (tries_all ? i : int32_t(random_.Uniform() * term_count));
      const int32_t block = model_.block_of_term[term];
      const double noise = random_.GumbelNoise(temperature);
      if (term == old_term || noise >= best_change || IsTaken(block, term)) {
        continue;
      }
      const double old_y = state_.y[block];
      double change = noise + Attach(assignment, term);
      // The second argument is a cutoff: the result is infinite unless it is less than that.
      change += OptimizeY(block, best_change - change);
      if (change < best_change) {
        best_change = change;
        best_term = term;
      }
      Detach(assignment);
      SetY(block, old_y);
    }
    state_.term[assignment] = old_term;
    return best_term;
  }

  // Puts a detached assignment on this term, and gives the term's block its best y. This completes
  // a move, once the new term has been chosen.
  double AttachAndOptimize(int32_t assignment, int32_t term) {
    const double attaching_change = Attach(assignment, term);
    // The second argument is a cutoff on the objective's change, and infinity accepts any.
    return attaching_change + OptimizeY(model_.block_of_term[term], kInfinity);
  }

  // Draws the assignment's term anew from the Boltzmann distribution at this temperature. The cost
  // of staying on its old term is what taking the assignment off that term has saved. This is the
  // annealing's basic move.
  void Reassign(int32_t assignment, double temperature) {
    double removal_change = Detach(assignment);
    // The old block gets its best y without the assignment. An infinite cutoff accepts any change.
    removal_change += OptimizeY(model_.block_of_term[state_.term[assignment]], kInfinity);
    // With Gumbel noise on every option's cost, taking the cheapest is a Boltzmann draw.
    const double cost_of_staying = random_.GumbelNoise(temperature) - removal_change;
    // ChooseTerm returns the old term unless another, with its own noise, costs less than that.
    AttachAndOptimize(assignment, ChooseTerm(assignment, cost_of_staying, temperature));
  }

  // Returns whether the block has several assignments and a cost that moving just one of them would
  // not save. That is the cost of its indicator, or an excess in a constraint on its y or its
  // indicator, if that constraint is hard or has a `lot_size`. A sweep tries to empty only such
  // blocks.
  bool HasFixedCharge(int64_t block) const {
    const int32_t first = first_in_block_[block];
    if (first == kNoAssignment || next_in_block_[first] == kNoAssignment) {
      return false;
    }
    if (model_.variables[model_.IndicatorOfBlock(block)].cost > 0) {
      return true;
    }
    for (const int64_t variable : {model_.YOfBlock(block), model_.IndicatorOfBlock(block)}) {
      const int32_t end = model_.usage_starts[variable + 1];
      for (int32_t entry = model_.usage_starts[variable]; entry < end; ++entry) {
        const Constraint& constraint = state_.constraints[model_.usage_constraints[entry]];
        if (constraint.HasExcess() && (constraint.is_hard || constraint.lot_size != 0)) {
          return true;
        }
      }
    }
    return false;
  }

  // Moves all assignments of the block to their best terms in other blocks, and undoes that unless
  // the objective's change, plus Gumbel noise in proportion to the temperature, is negative. The
  // work is quadratic in the size of the blocks, so it also gives up when the steps run out. This
  // can save a cost, such as a set-up, that no single move would. `evictions_` records what it
  // takes to undo each move.
  void TryToEmpty(int64_t block, double temperature) {
    const double old_y = state_.y[block];
    double change = random_.GumbelNoise(temperature);
    evictions_.clear();
    while (first_in_block_[block] != kNoAssignment) {
      Eviction& eviction = evictions_.emplace_back();
      eviction.assignment = first_in_block_[block];
      eviction.old_term = state_.term[eviction.assignment];
      change += Detach(eviction.assignment);
    }
    // The empty block's y falls to its lower bound. An infinite cutoff accepts any change.
    change += OptimizeY(block, kInfinity);

    size_t moved = 0;
    for (; moved < evictions_.size() && HasStepsLeft(); ++moved) {
      Eviction& eviction = evictions_[moved];
      // This is the cheapest other term if that adds less than the cutoff, and else the old one.
      const int32_t term = ChooseTerm(eviction.assignment, /*cutoff=*/-change, /*temperature=*/0);
      const int32_t new_block = model_.block_of_term[term];
      if (new_block == block) {
        break;  // no other block takes it cheaply enough to keep `change` negative
      }
      eviction.old_y_of_new_block = state_.y[new_block];
      change += AttachAndOptimize(eviction.assignment, term);
    }
    if (moved < evictions_.size()) {
      UndoEvictions(moved);
      SetY(block, old_y);
    }
  }

  // Undoes a failed attempt to empty a block, by putting each assignment that it took out, as
  // recorded in `evictions_`, back on its old term. The first `moved` of them have been attached to
  // other blocks, which get their old y back, and the rest are detached.
  void UndoEvictions(size_t moved) {
    for (size_t i = moved; i > 0; --i) {
      const Eviction& eviction = evictions_[i - 1];
      const int32_t new_block = model_.block_of_term[state_.term[eviction.assignment]];
      Detach(eviction.assignment);
      SetY(new_block, eviction.old_y_of_new_block);
    }
    for (const Eviction& eviction : evictions_) {
      Attach(eviction.assignment, eviction.old_term);
    }
  }

  const AnnealingModel model_;
  const AnnealingState state_;
  RandomStream random_;
  Watch& watch_;
  int64_t step_limit_ = 0;  // the count of steps at which the present half of the sweep ends
  // The assignments of each block, as a linked list.
  std::vector<int32_t> first_in_block_;
  std::vector<int32_t> next_in_block_;
  std::vector<char> is_block_on_;    // the value of each block's indicator
  std::vector<Eviction> evictions_;  // those of the block that is being emptied
};

}  // namespace

// Python's anneal(seconds, steps, seed, arrays): runs one sweep at each temperature, within a
// budget of seconds and of steps, and returns the steps that it took.
//
// `arrays` is a dict with "temperatures" and with each field of AnnealingModel and AnnealingState.
// Those of the state are changed in place. Their sizes and indices are assumed to be consistent.
PyObject* Anneal(PyObject*, PyObject* args) {
  // The budget is parsed here only to check its types. Watched, below, reads it from `args` again.
  double seconds;
  double max_steps;
  unsigned long long seed;
  PyObject* dict;
  if (!PyArg_ParseTuple(args, "ddKO!", &seconds, &max_steps, &seed, &PyDict_Type, &dict)) {
    return nullptr;
  }
  NamedArrays arrays(dict);

  AnnealingModel model;
  model.variables = arrays.Get<const Variable>("variables");
  model.usage_starts = arrays.Get<const int32_t>("usage_starts");
  model.usage_constraints = arrays.Get<const int32_t>("usage_constraints");
  model.usage_amounts = arrays.Get<const double>("usage_amounts");
  model.block_of_term = arrays.Get<const int32_t>("block_of_term");
  model.is_integer_y = arrays.Get<const int32_t>("is_integer_y");
  model.first_term = arrays.Get<const int32_t>("first_term");
  model.end_term = arrays.Get<const int32_t>("end_term");

  AnnealingState state;
  state.constraints = arrays.Get<Constraint>("constraints");
  state.term = arrays.Get<int32_t>("term");
  state.x = arrays.Get<double>("x");
  state.y = arrays.Get<double>("y");

  const Span<const double> temperatures = arrays.Get<const double>("temperatures");
  if (PyErr_Occurred()) {
    return nullptr;
  }
  // This releases the GIL, and runs the annealing with a Watch for the budget.
  return Watched(args,
                 [&](Watch& watch) { Annealer(model, state, seed, watch).Run(temperatures); });
}

}  // namespace jaxcover
