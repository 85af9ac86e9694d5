// The arguments of the reflected Halpern PDHG steps in halpern.h. They stand apart from that file
// because it is compiled once for each vector width, and all widths take the same types.
#pragma once

#include <cstdint>

namespace jaxcover {

// The conic program, with the fields of `ConicProgram` in the Python package relax.dual:
//
//   minimise c . z  subject to  A_lower <= A z + W w <= A_upper,  lower <= z <= upper,
//                               sum of w over the terms of each row >= required_share,
//                               (z[x], scale z[y], w) in the cone of each term.
//
// A row is a covering constraint `sum delta x y >= r`, with positive constants delta and r, and
// scale = delta / r. Each product is a term, and its share w is the part of the row that it covers.
template <class T>
struct ConicProgram {
  int64_t column_count;
  const T* c;
  const T* lower;
  const T* upper;

  // The entries of A, which must be ordered by column. A_row holds the numbers of constraints.
  int64_t A_entry_count;
  const int32_t* A_row;
  const int32_t* A_column;
  const T* A_value;

  int64_t constraint_count;
  const T* A_lower;
  const T* A_upper;

  int64_t term_count;
  const int32_t* x;
  const int32_t* y;
  const int32_t* row;
  const T* scale;
  const T* u;  // the upper bound of the term's x

  int64_t row_count;
  const T* required_share;

  // The entries of W, which must be ordered by term. W_row holds the numbers of constraints.
  int64_t W_entry_count;
  const int32_t* W_row;
  const int32_t* W_term;
  const T* W_value;
};

// A primal-dual point of the conic program, or a step size for each of its entries.
template <class T>
struct PdhgIterate {
  T* z;          // for each column
  T* w;          // for each term
  T* duals;      // for each constraint
  T* row_duals;  // for each row
  // The multipliers of each term's cone. They are the coefficients of an inequality
  // `on_x x + on_v v >= on_w w` that is valid for it, where v = scale y.
  T* on_x;
  T* on_v;
  T* on_w;
};

// Working memory for one column or one constraint. A sparse product reads `value` and adds to `sum`
// at random places. They lie side by side so that both cost one cache miss.
template <class T>
struct ValueAndSum {
  T value;
  T sum;
};

// One call: `step_count` steps, which move `current` in place.
template <class T>
struct HalpernJob {
  ConicProgram<T> program;
  PdhgIterate<T> step_sizes;
  PdhgIterate<T> anchor;
  PdhgIterate<T> current;

  int64_t step_count;
  const T* anchor_weights;  // for each step, the weight of the anchor in the new iterate
  T relaxation;             // 1 for plain PDHG steps, and 2 for reflected ones

  // Working memory, which must come filled with zeros.
  ValueAndSum<T>* columns;      // the extrapolated z, and what multipliers take off its cost
  ValueAndSum<T>* constraints;  // the dual, and the activity at the extrapolated point
  T* row_sums;                  // the sum of each row's extrapolated shares
};

}  // namespace jaxcover
