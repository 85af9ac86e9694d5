"""The formulas for the convex hull of a covering row, written once for NumPy and JAX.

A row is the set of points with `sum_i delta_i x_i y_i >= r`, where each `x_i` is an integer from
`lower_i` to `u_i`, and `y_i >= 0`. Each product is a *term*. We write `s = delta / r`, and use four
words of our own. docs/mathematics.md has the proofs.

- A term's *share* of its row is `min(1, s x y)`. The shares of a feasible point sum to at least 1.
  At a point of the hull, whose `x` may be fractional, the term's lowest piece takes that role.
- A *piece* is a linear function of a term's `x` and `y` that is at least its share at every
  integer `x`. One piece for each term, summed, is therefore a valid cut. The hull's pieces have the
  indices `k = lower + 1, ..., u + 1`, and their sums are its facets.
- The *cap* is the last piece, `s u y`, whose index is `u + 1`.
- A *blend* is a cut in which each term takes a convex combination of two neighbouring pieces.

The modules are:

    cover, status            the rows' data, and the outcome of each
    facets                   from indices to the coefficients of a facet or a blend
    separation, deepest      the most violated facet, and the one farthest from a point
    minimize                 linear optimisation over a row
    projection, proximal     the nearest point of the hull, and one term's proximal step
    sampling                 randomised rounding of a point of the hull
    shares                   the shares at a point, for `projection` and `sampling`
    derivatives              the rules by which JAX differentiates all of these
    ragged, boxes            the cuts of a `Separator`, for rows of any lengths at a node
    cone                     one term as a cone, for `relax.dual`
    listing                  all vertices, rays and facets of one row
    precision, layouts       safe rounding, and sums over the terms of each row

A formula checks no argument and raises no error: a row with bad data gets a harmless result.
`jaxcover.kernels` has the public calls, and `jaxcover.backends` runs the formulas.
"""
