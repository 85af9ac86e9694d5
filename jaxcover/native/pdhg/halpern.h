// Steps of the primal-dual hybrid gradient method (PDHG) with Halpern's iteration and reflection,
// on a conic relaxation of a model with bilinear covering rows. Its multipliers give a lower bound.
// The array formulas in relax/dual/pdhg.py and hull/cone.py are the definition, and this takes the
// same steps faster, on one CPU thread. It is compiled once for each vector width. The program is
//
//   minimise c . z  subject to  A_lower <= A z + W w <= A_upper,  lower <= z <= upper,
//                               sum of w over the terms of each row >= required_share,
//                               (z[x], scale z[y], w) in the cone of each term.
//
// "Row" always means a covering row, and "constraint" a linear one. The multipliers are the `duals`
// of the constraints, the `row_duals`, and each cone's `on_x`, `on_v` and `on_w`. A column's charge
// is what multipliers take off its cost, and a share's reward is what the duals of its row and
// constraints take off its reduced cost.
//
// One PDHG step T moves the primal variables (the columns z and the shares w) along their reduced
// costs and clips them to their bounds. It then moves the multipliers along the violations at the
// extrapolated point, 2 new - old. Halpern's iteration then pulls the result towards a fixed
// earlier iterate, the anchor. With a relaxation of 2 it first reflects the old point in the new
// one:
//
//   relaxed = old + relaxation (T(old) - old),   next = relaxed + anchor_weight (anchor - relaxed).
//
// A term is one product x y of a covering row, with an integer x <= u. Its share w is the part of
// the row that it covers, and v = scale y is such that x v >= 1 covers all of it. The term's cone
// has the rays (x, v, w) = (0, 1, 0), (k, 1 / k, 1) for k = 1, ..., u, (1, 0, 0) and (0, 0, -1).
// Face k lies between rays k and k + 1, where (0, 1, 0) counts as ray 0 and (1, 0, 0) as ray u + 1.
// Projections use the norm whose square is x^2 / balance + balance v^2 + 2 w^2. The balance is a
// positive number that follows from the term's step sizes. In that norm x v = w^2 is a circular
// cone, on which all rays but (0, 0, -1) lie. Seen along its axis, each face spans an angle, its
// sector, and the nearest face is the one whose sector holds the point. A ConePoint is an
// (x, v, w).
//
// To move a cone's multipliers, a step shifts the term's extrapolated (x, v, w) by them, and
// projects that point onto the cone. A projection has three stages: find the nearest face, project
// onto the half-space that this face bounds, and move to one of its rays if the result is off it.
//
// HalpernSteps takes the steps of one call, whose arguments are the HalpernJob `job_`. That has the
// `program`, and three PdhgIterates with a number for each variable and multiplier: `current`,
// `anchor` and `step_sizes`. Its working memory has a `value` and a `sum` for each of the `columns`
// (the extrapolated z, and its charge) and the `constraints` (the dual, and the activity), and
// `row_sums` for the shares. A HalpernUpdate applies the two formulas above to one entry. A
// TermBatch holds the intermediate results for up to kBatchSize consecutive terms.
//
// In the formulas every choice is a select and not a branch, so that the loops are vectorised.
// INDEPENDENT tells the compiler that a loop's arrays do not overlap. As a type, T is float or
// double.

namespace pdhg {

template <class T>
struct ConePoint {
  T x;
  T v;
  T w;
};

// Returns the nearest number in [lower, upper], by selects that the compiler can vectorise.
template <class T>
INLINE T Clip(T value, T lower, T upper) {
  value = value < lower ? lower : value;
  return value > upper ? upper : value;
}

// Returns max(value, 0), by a select that the compiler can vectorise.
template <class T>
INLINE T PositivePart(T value) {
  return value < 0 ? T(0) : value;
}

// Returns the number of the cone's face that is nearest to the point, for w > 0. That is the floor
// of the positive root of k - balance / k = (x - balance v) / w, clipped to u. This is the first
// stage of a projection onto the cone.
template <class T>
INLINE T NearestFace(ConePoint<T> point, T u, T balance) {
  // Rays are numbered only up to here, so that a number's square fits a float. Later rays differ
  // from (1, 0, 0) by less than 1e-15.
  constexpr T kLastRay = 0x1p50;
  constexpr T kTiny = 1e-30;
  // The quadratic formula for `w k^2 - lean k - balance w = 0`, in whichever of its two forms has
  // no cancellation. For x, v >= 0, `lean` is positive if the x axis is nearer than the v axis.
  const T lean = point.x - balance * point.v;
  const T total = std::abs(lean) + std::sqrt(lean * lean + 4 * balance * point.w * point.w);
  const T numerator = lean > 0 ? total : 2 * balance * point.w;
  const T denominator = lean > 0 ? 2 * point.w : total;
  const T root = numerator / (denominator < kTiny ? kTiny : denominator);
  return std::floor(Clip<T>(root, 0, u < kLastRay ? u : kLastRay));
}

// Returns the projection onto the half-space w <= a x + b v of face k. A point inside it stays.
// This is the second stage of a projection onto the cone, once k is known to be the nearest face.
template <class T>
INLINE ConePoint<T> ProjectOntoHalfSpace(ConePoint<T> point, T k, T u, T balance,
                                         T inverse_balance) {
  // These a and b make the plane w = a x + b v pass through rays k and k + 1.
  const T inverse = 1 / (2 * k + 1);
  const T a = k == u ? 0 : inverse;
  const T b = k == u ? k : k * (k + 1) * inverse;
  const T excess = point.w - a * point.x - b * point.v;
  const T move = PositivePart(excess) / (a * a * balance + b * b * inverse_balance + T(0.5));
  return {point.x + move * a * balance, point.v + move * b * inverse_balance, point.w - move / 2};
}

// Returns the projection of `point` onto the cone, from which a step gets the cone's multipliers.
// It assumes that k is the nearest face, and `on_face` the projection onto that face's half-space.
// If that lies past an edge of the face, then the nearest point is on the ray that forms this edge.
template <class T>
INLINE ConePoint<T> ProjectOntoCone(ConePoint<T> point, ConePoint<T> on_face, T k, T u, T balance) {
  // A point lies "before" the face if it is past the edge on ray k, and "after" it if it is past
  // the edge on ray k + 1.
  const bool is_before_face = on_face.x < k * on_face.w;
  const bool is_after_face = on_face.v * (k + 1) < (k == u ? 0 : on_face.w);
  const bool is_along_x = (k == u) & !is_before_face;
  const bool is_on_ray = is_before_face | is_after_face;

  // Ray number `ray` has the direction (ray^2, 1, ray), which `scale` here normalises. The
  // exception is ray u + 1, which `is_along_x`: its direction is (1, 0, 0).
  const T ray = is_before_face ? k : k + 1;
  const T scale = 1 / (ray * ray + balance);
  const T ray_v = is_along_x ? 0 : scale;
  const T ray_x = is_along_x ? 1 : ray * ray * scale;
  const T ray_w = ray * ray_v;
  const T length =
      PositivePart(ray_x * point.x + balance * (balance * ray_v * point.v + 2 * ray_w * point.w));
  const ConePoint<T> moved{is_on_ray ? length * ray_x : on_face.x,
                           is_on_ray ? length * ray_v : on_face.v,
                           is_on_ray ? length * ray_w : on_face.w};

  // A point in the cone stays. With w <= 0, the cone asks only for x, v >= 0.
  const bool keeps_w = (point.w <= 0) | ((on_face.w == point.w) & (point.x >= 0) & (point.v >= 0));
  return {keeps_w ? PositivePart(point.x) : moved.x, keeps_w ? PositivePart(point.v) : moved.v,
          keeps_w ? point.w : moved.w};
}

// Prefetches these arrays' cache lines at `index`. A step reads more arrays side by side than the
// processor's own prefetcher can follow.
template <class... Item>
INLINE void Prefetch(int64_t index, const Item*... arrays) {
  constexpr int kForReading = 0;
  constexpr int kModerateLocality = 2;
  (__builtin_prefetch(arrays + index, kForReading, kModerateLocality), ...);
}

// Halpern's update for one step, which is the same for every entry of the iterate.
template <class T>
struct HalpernUpdate {
  T relaxation;
  T anchor_weight;

  // Returns Halpern's next value of an entry that one PDHG step takes from `old` to `stepped`.
  INLINE T operator()(T old, T stepped, T anchor) const {
    const T relaxed = stepped + (relaxation - 1) * (stepped - old);
    return relaxed + anchor_weight * (anchor - relaxed);
  }
};

// Columns and terms are taken this many at a time, so that their work stays in the L1 cache.
constexpr int64_t kBatchSize = 128;

// The terms from `first` on, and what the passes over them hand to each other.
template <class T>
struct TermBatch {
  int64_t first;
  int64_t count;

  // The point that is projected onto each term's cone.
  alignas(64) T x[kBatchSize];
  alignas(64) T v[kBatchSize];
  alignas(64) T w[kBatchSize];

  alignas(64) T reward[kBatchSize];  // for the term's share, from its row's and constraints' duals
  alignas(64) T extrapolated_share[kBatchSize];
  alignas(64) T balance[kBatchSize];
  alignas(64) T inverse_balance[kBatchSize];

  // The number of the nearest face, and the projection onto its half-space.
  alignas(64) T face[kBatchSize];
  alignas(64) T face_x[kBatchSize];
  alignas(64) T face_v[kBatchSize];
  alignas(64) T face_w[kBatchSize];

  // What the cone's new multipliers take off the costs of the term's two columns.
  alignas(64) T x_charge[kBatchSize];
  alignas(64) T y_charge[kBatchSize];
};

// Takes the steps of one job. Each step makes one pass over the columns, one over the terms, and
// one over the constraints and rows. A pass also adds up the sparse products for the next ones.
//
// Two passes are kept out of line. With them inlined into Run, GCC's code is 5 to 10% slower.
template <class T>
class HalpernSteps {
 public:
  explicit HalpernSteps(const HalpernJob<T>& job) : job_(job) {}

  // Takes all the job's steps, which move `current` in place. Each updates the columns, then the
  // terms' shares and cones, and then the duals of the constraints and rows.
  void Run() {
    FillWorkingMemory();
    const int64_t term_count = job_.program.term_count;
    for (int64_t step = 0; step < job_.step_count; ++step) {
      const HalpernUpdate<T> update{job_.relaxation, job_.anchor_weights[step]};
      UpdateColumns(update);
      // The entries of W are ordered by term, so each batch goes on where the last one stopped.
      int64_t W_entry = 0;
      for (int64_t first = 0; first < term_count; first += kBatchSize) {
        W_entry = UpdateTerms(update, first, std::min(kBatchSize, term_count - first), W_entry);
      }
      UpdateDuals(update);
    }
  }

 private:
  static constexpr int64_t kItemsPerCacheLine = 64 / sizeof(T);

  // Prepares the working memory, which comes as zeros, for the first step. It leaves it as a step
  // does: with the dual of each constraint, and with what the cones' multipliers take off each
  // column's cost.
  void FillWorkingMemory() {
    const ConicProgram<T> program = job_.program;
    const PdhgIterate<T> current = job_.current;
    for (int64_t i = 0; i < program.constraint_count; ++i) {
      job_.constraints[i].value = current.duals[i];
    }
    for (int64_t term = 0; term < program.term_count; ++term) {
      // `program.x` and `program.y` are the numbers of the term's columns.
      job_.columns[program.x[term]].sum += current.on_x[term];
      job_.columns[program.y[term]].sum += current.on_v[term] * program.scale[term];
    }
  }

  // Moves z against its reduced cost, and adds A times the extrapolated z to the constraints' sums.
  // On entry each column's `sum` must hold what the cones' multipliers take off its cost, and on
  // return it is zero. The entries of A are triplets (`A_row`, `A_column`, `A_value`), ordered by
  // column.
  [[gnu::noinline]] void UpdateColumns(HalpernUpdate<T> update) {
    const ConicProgram<T> program = job_.program;
    const PdhgIterate<T> step_sizes = job_.step_sizes;
    const PdhgIterate<T> anchor = job_.anchor;
    const PdhgIterate<T> current = job_.current;
    ValueAndSum<T>* columns = job_.columns;
    ValueAndSum<T>* constraints = job_.constraints;
    const int64_t entry_count = program.A_entry_count;

    int64_t entries_begin = 0;
    for (int64_t first = 0; first < program.column_count; first += kBatchSize) {
      const int64_t end = std::min(first + kBatchSize, program.column_count);

      // Add the duals times A to the sums of this batch of columns.
      int64_t entries_end = entries_begin;
      while (entries_end < entry_count && program.A_column[entries_end] < end) {
        const T dual = constraints[program.A_row[entries_end]].value;
        columns[program.A_column[entries_end]].sum += program.A_value[entries_end] * dual;
        ++entries_end;
      }

      INDEPENDENT
      for (int64_t j = first; j < end; ++j) {
        const T old = current.z[j];
        const T reduced_cost = program.c[j] - columns[j].sum;
        const T z = Clip(old - step_sizes.z[j] * reduced_cost, program.lower[j], program.upper[j]);
        current.z[j] = update(old, z, anchor.z[j]);
        columns[j].value = 2 * z - old;
        columns[j].sum = 0;
      }

      // Add the batch's part of the activities, and meanwhile prefetch the coming batches' arrays.
      for (int64_t entry = entries_begin; entry < entries_end; ++entry) {
        const int64_t column = program.A_column[entry];
        if (entry % kItemsPerCacheLine == 0) {
          Prefetch(entry + 3 * kBatchSize, program.A_row, program.A_column, program.A_value);
          const int64_t ahead = column + 2 * kBatchSize;
          Prefetch(ahead, current.z, anchor.z, step_sizes.z);
          Prefetch(ahead, program.c, program.lower, program.upper);
          Prefetch(ahead, columns, columns + kItemsPerCacheLine / 2);  // two numbers per column
        }
        constraints[program.A_row[entry]].sum += program.A_value[entry] * columns[column].value;
        Prefetch(program.A_row[std::min(entry + kBatchSize, entry_count - 1)], constraints);
      }
      entries_begin = entries_end;
    }
  }

  // Moves the shares and the cones' multipliers of `count` terms from `first` on. The nonzeros of W
  // are listed by term. Those of these terms start at `entries_begin`, and this returns where they
  // end.
  //
  // The work is cut into several short loops, since the processor cannot overlap the iterations of
  // a loop that is one long chain of dependent operations.
  int64_t UpdateTerms(HalpernUpdate<T> update, int64_t first, int64_t count,
                      int64_t entries_begin) {
    TermBatch<T> batch;
    batch.first = first;
    batch.count = count;
    // The stages read the terms' columns and duals, move the shares, project onto the cones, move
    // the cones' multipliers, and add the results to the sums that later updates read.
    const int64_t entries_end = GatherTerms(batch, entries_begin);
    UpdateShares(update, batch);
    FindNearestFaces(batch);
    UpdateConeMultipliers(update, batch);
    AddToColumnsAndRows(batch);
    AddToConstraints(batch, entries_begin, entries_end);
    return entries_end;
  }

  // Fills the batch with each term's extrapolated x and y, and with its `reward`: its row's dual,
  // plus the constraints' duals times its column of W. The y goes into `batch.v`, and is multiplied
  // by `scale` later. This does the scattered reads, so that the loops after it read only
  // consecutive memory. The entries of W are triplets (`W_row`, `W_term`, `W_value`), ordered by
  // term. Those of the batch start at `entries_begin`, and this returns where they end.
  INLINE int64_t GatherTerms(TermBatch<T>& batch, int64_t entries_begin) {
    const ConicProgram<T> program = job_.program;
    const T* row_duals = job_.current.row_duals;
    const ValueAndSum<T>* columns = job_.columns;
    const ValueAndSum<T>* constraints = job_.constraints;
    for (int64_t i = 0; i < batch.count; ++i) {
      const int64_t term = batch.first + i;
      // `program.x` and `program.y` are the numbers of the term's columns.
      batch.x[i] = columns[program.x[term]].value;
      batch.v[i] = columns[program.y[term]].value;
      batch.reward[i] = row_duals[program.row[term]];
    }
    int64_t entry = entries_begin;
    while (entry < program.W_entry_count && program.W_term[entry] < batch.first + batch.count) {
      const T dual = constraints[program.W_row[entry]].value;
      batch.reward[program.W_term[entry] - batch.first] += program.W_value[entry] * dual;
      ++entry;
    }
    return entry;
  }

  // Moves each share against its reduced cost. Then shifts the term's extrapolated (x, v, w) by its
  // cone's multipliers over their step sizes, which gives the point that is to be projected. On
  // entry `batch.v` holds the extrapolated y, not yet multiplied by `scale`.
  INLINE void UpdateShares(HalpernUpdate<T> update, TermBatch<T>& batch) {
    const ConicProgram<T> program = job_.program;
    const PdhgIterate<T> step_sizes = job_.step_sizes;
    const PdhgIterate<T> anchor = job_.anchor;
    const PdhgIterate<T> current = job_.current;
    INDEPENDENT
    for (int64_t i = 0; i < batch.count; ++i) {
      const int64_t term = batch.first + i;
      const T old = current.w[term];
      // A term whose x has the upper bound 0 can cover nothing.
      const T largest_share = program.u[term] < 1 ? program.u[term] : 1;
      const T reduced_cost = current.on_w[term] - batch.reward[i];
      const T share = Clip<T>(old - step_sizes.w[term] * reduced_cost, 0, largest_share);
      current.w[term] = update(old, share, anchor.w[term]);
      batch.extrapolated_share[i] = 2 * share - old;

      // The step sizes of a cone's multipliers satisfy on_w^2 = 4 on_x on_v, so that of on_v need
      // not be read.
      const T inverse_x_step = 1 / step_sizes.on_x[term];
      const T inverse_w_step = 1 / step_sizes.on_w[term];
      batch.balance[i] = step_sizes.on_w[term] * inverse_x_step / 2;
      batch.inverse_balance[i] = 2 * step_sizes.on_x[term] * inverse_w_step;
      const T inverse_v_step = 2 * inverse_w_step * batch.inverse_balance[i];

      batch.x[i] -= current.on_x[term] * inverse_x_step;
      batch.w[i] = batch.extrapolated_share[i] + current.on_w[term] * inverse_w_step;
      batch.v[i] = batch.v[i] * program.scale[term] - current.on_v[term] * inverse_v_step;
    }
  }

  // Finds the face of each term's cone that is nearest to its (x, v, w) in the batch, and projects
  // that point onto the face's half-space. These are the first two stages of the projections, in
  // separate loops so that the processor can overlap their iterations.
  INLINE void FindNearestFaces(TermBatch<T>& batch) {
    const T* u = job_.program.u + batch.first;
    for (int64_t i = 0; i < batch.count; ++i) {
      batch.face[i] = NearestFace<T>({batch.x[i], batch.v[i], batch.w[i]}, u[i], batch.balance[i]);
    }
    for (int64_t i = 0; i < batch.count; ++i) {
      const ConePoint<T> point{batch.x[i], batch.v[i], batch.w[i]};
      const ConePoint<T> on_face = ProjectOntoHalfSpace<T>(
          point, batch.face[i], u[i], batch.balance[i], batch.inverse_balance[i]);
      batch.face_x[i] = on_face.x;
      batch.face_v[i] = on_face.v;
      batch.face_w[i] = on_face.w;
    }
  }

  // Finishes the projections of the batch's points onto their cones, moves the cones' multipliers,
  // and stores what those take off the costs of each term's two columns, as `x_charge` and
  // `y_charge`. By Moreau's identity, a PDHG step's new multipliers are what the projection adds to
  // the point, times their step sizes. On entry the batch holds each point (x, v, w), its nearest
  // `face`, and its projection (`face_x`, `face_v`, `face_w`) onto that face's half-space.
  INLINE void UpdateConeMultipliers(HalpernUpdate<T> update, TermBatch<T>& batch) {
    const ConicProgram<T> program = job_.program;
    const PdhgIterate<T> step_sizes = job_.step_sizes;
    const PdhgIterate<T> anchor = job_.anchor;
    const PdhgIterate<T> current = job_.current;
    INDEPENDENT
    for (int64_t i = 0; i < batch.count; ++i) {
      const int64_t term = batch.first + i;
      const ConePoint<T> point{batch.x[i], batch.v[i], batch.w[i]};
      const ConePoint<T> on_face{batch.face_x[i], batch.face_v[i], batch.face_w[i]};
      const ConePoint<T> nearest =
          ProjectOntoCone<T>(point, on_face, batch.face[i], program.u[term], batch.balance[i]);

      const T v_step = step_sizes.on_w[term] * batch.balance[i] / 2;
      const T on_w = step_sizes.on_w[term] * (point.w - nearest.w);
      const T on_x = step_sizes.on_x[term] * (nearest.x - point.x);
      const T on_v = v_step * (nearest.v - point.v);
      current.on_w[term] = update(current.on_w[term], on_w, anchor.on_w[term]);
      current.on_x[term] = update(current.on_x[term], on_x, anchor.on_x[term]);
      current.on_v[term] = update(current.on_v[term], on_v, anchor.on_v[term]);
      batch.x_charge[i] = current.on_x[term];
      batch.y_charge[i] = current.on_v[term] * program.scale[term];
    }
  }

  // Adds what each term's cone multipliers take off its two columns' costs to those columns' sums,
  // for the next step, and its extrapolated share to its row's sum. `program.x`, `program.y` and
  // `program.row` are the numbers of those columns and that row. This loop reads little memory, so
  // it also prefetches the arrays of the coming batches.
  INLINE void AddToColumnsAndRows(const TermBatch<T>& batch) {
    const ConicProgram<T> program = job_.program;
    const PdhgIterate<T> step_sizes = job_.step_sizes;
    const PdhgIterate<T> anchor = job_.anchor;
    const PdhgIterate<T> current = job_.current;
    ValueAndSum<T>* columns = job_.columns;
    T* row_sums = job_.row_sums;
    const int64_t last_term = program.term_count - 1;
    for (int64_t line_begin = 0; line_begin < batch.count; line_begin += kItemsPerCacheLine) {
      const int64_t ahead = batch.first + line_begin + 2 * kBatchSize;
      Prefetch(ahead, current.w, current.on_x, current.on_v, current.on_w);
      Prefetch(ahead, anchor.w, anchor.on_x, anchor.on_v, anchor.on_w);
      Prefetch(ahead, step_sizes.w, step_sizes.on_x, step_sizes.on_w);
      Prefetch(ahead, program.scale, program.u, program.x, program.y, program.row);

      const int64_t line_end = std::min(line_begin + kItemsPerCacheLine, batch.count);
      for (int64_t i = line_begin; i < line_end; ++i) {
        const int64_t term = batch.first + i;
        columns[program.x[term]].sum += batch.x_charge[i];
        columns[program.y[term]].sum += batch.y_charge[i];
        row_sums[program.row[term]] += batch.extrapolated_share[i];
        Prefetch(program.y[std::min(term + kBatchSize, last_term)], columns);
      }
    }
  }

  // Adds W times the batch's extrapolated shares to the constraints' activities. The step then
  // moves the duals by those. The entries of W are triplets (`W_row`, `W_term`, `W_value`), and the
  // batch's lie from `entries_begin` up to `entries_end`.
  INLINE void AddToConstraints(const TermBatch<T>& batch, int64_t entries_begin,
                               int64_t entries_end) {
    const ConicProgram<T> program = job_.program;
    ValueAndSum<T>* constraints = job_.constraints;
    const int64_t last_entry = program.W_entry_count - 1;
    for (int64_t entry = entries_begin; entry < entries_end; ++entry) {
      const T share = batch.extrapolated_share[program.W_term[entry] - batch.first];
      constraints[program.W_row[entry]].sum += program.W_value[entry] * share;
      Prefetch(program.W_row[std::min(entry + kBatchSize, last_entry)], constraints);
    }
  }

  // Moves the duals of the constraints and of the rows along their violations. On entry the sums
  // must hold the activities at the extrapolated point, and on return they are zero.
  [[gnu::noinline]] void UpdateDuals(HalpernUpdate<T> update) {
    const ConicProgram<T> program = job_.program;
    const PdhgIterate<T> step_sizes = job_.step_sizes;
    const PdhgIterate<T> anchor = job_.anchor;
    const PdhgIterate<T> current = job_.current;
    ValueAndSum<T>* constraints = job_.constraints;
    T* row_sums = job_.row_sums;
    INDEPENDENT
    for (int64_t i = 0; i < program.constraint_count; ++i) {
      const T old = current.duals[i];
      const T step_size = step_sizes.duals[i];
      const T activity = constraints[i].sum;
      const T of_lower_side = PositivePart(old + step_size * (program.A_lower[i] - activity));
      const T of_upper_side = PositivePart(step_size * (activity - program.A_upper[i]) - old);
      const T dual = update(old, of_lower_side - of_upper_side, anchor.duals[i]);
      current.duals[i] = dual;
      constraints[i].value = dual;
      constraints[i].sum = 0;
    }
    INDEPENDENT
    for (int64_t i = 0; i < program.row_count; ++i) {
      const T old = current.row_duals[i];
      const T shortfall = program.required_share[i] - row_sums[i];
      const T dual = PositivePart(old + step_sizes.row_duals[i] * shortfall);
      current.row_duals[i] = update(old, dual, anchor.row_duals[i]);
      row_sums[i] = 0;
    }
  }

  const HalpernJob<T> job_;
};

}  // namespace pdhg

// Takes the job's steps with the SIMD vector width for which this copy of the file is compiled. The
// entry point from Python calls the copy of this function that suits the CPU.
template <class T>
void Run(const HalpernJob<T>& job) {
  pdhg::HalpernSteps<T>(job).Run();
}
