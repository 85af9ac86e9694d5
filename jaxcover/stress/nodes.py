"""The stress test of the class `Separator`, on rows of unequal length at a node of a search tree.

A `Separator` generates cuts for rows `sum_i delta_i x_i y_i >= r` with integer `x`. Each product is
a **term**. Write `s = delta / r`. A **piece** of a term is a linear overestimator of
`min(1, s x y)` on the term's box `lower <= x <= u`, `y_lower <= y <= y_upper`. A cut
`a . x + b . y >= rhs` requires a sum of one piece for each term to be at least 1, and the
**lowest** pieces at a point give the most violated cut. The `rule` says which cut to choose, and
"violation" asks for that one. A cut's `depth` is its distance from the point. A `Separator` is
built with the global box, is called with a node's tighter box, and marks a cut as local if it holds
only at that node.

`findings.py` and `cases.py` call `faults`, which runs a `Separator` as a user would and returns
**faults**, the messages of the checks that fail. `cut_proofs.py` proves validity. An `allowance` is
the relative error that is put down to rounding.

`DrawnRows` holds random rows of equal length, with bounds on `x` alone, a point `(x, y)` and costs
`c` and `d`. `rows_at_node` turns them into a `RowsAtNode`, with a `global_box` and a `node_box` of
the type `FactorBounds`. There a term that a row lacks has `delta = 0`, a **linear** term is the
second with its `x` fixed at 1, and a **repeated** term is the last with the columns of the first. A
row's **number**, its position among all rows that the stress test draws, and the bits of its data
decide all this, so a failing row can be saved and replayed. The `kind` of bounds is "node" if a
node tightens them, "bounded" if they are all global, and "plain" if there is only `0 <= x <= u`.

`_CutsByRow` has each row's cut in dense arrays, with zeros if it has none. `Rows` is the library's
table of sparse rows, and `separate` finds a facet of the convex hull of each row of a `Cover`,
which is a batch of dense rows.
"""

import collections
from fractions import Fraction
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxcover.backends.registry import Rule
from jaxcover.hull.cover import Cover
from jaxcover.hull.precision import DEFAULT_TOL
from jaxcover.kernels import separate
from jaxcover.rows import Rows
from jaxcover.separator import Separator
from jaxcover.stress.checks import rounding_allowance
from jaxcover.stress.cut_proofs import FactorBounds, is_proven_exactly, proving_multipliers
from jaxcover.stress.families import DrawnRows, mix_bits

BoundsKind = Literal["node", "bounded", "plain"]
BOUNDS_KINDS: tuple[BoundsKind, ...] = ("node", "bounded", "plain")

_EIGHTHS_KEPT_BY_LAYOUT = np.array([8, 8, 8, 8, 1, 3, 5, 7])  # of the drawn row's terms
_LAYOUT_WITH_REPEATED_TERM = 2
_LAYOUT_WITH_LINEAR_TERM = 3
_ROWS_PER_LAYOUT = 32
_LINEAR_TERM = slice(1, 2)  # the second, as a slice so that a row may have only one term
_LARGEST_SCALE = 2.0**96  # so that r, delta and delta / r are within the limits of `Rows`

# The range of a nonzero coefficient, as `SparseCuts` promises.
_LEAST_COEFFICIENT = 1.4e-8
_LARGEST_COEFFICIENT = 1.1e9
_FLUSHED = float(np.finfo(np.float32).tiny)  # a smaller value or depth may count as zero
_MODERATE_SHIFT = 64  # McCormick's second piece counts only with a constant up to this
_LARGEST_SHIFT = 2**20  # no piece has a larger constant, in either dtype


class RowsAtNode(NamedTuple):
    """Rows and a point, in arrays of shape `(rows, n)`. A term that a row lacks has `delta = 0`.

    Attributes:
        r: `(rows,)`, the right-hand sides.
        global_box: the bounds that hold at every node.
        node_box: the bounds at this node, which lie within those.
        has_linear_term: `(rows,)`, whether the second term is linear. Its `x` is then fixed at 1.
        has_repeated_term: `(rows,)`, whether the last term has the columns of the first.
    """

    r: np.ndarray
    delta: np.ndarray
    x: np.ndarray
    y: np.ndarray
    global_box: FactorBounds
    node_box: FactorBounds
    has_linear_term: np.ndarray
    has_repeated_term: np.ndarray


class _CutsByRow(NamedTuple):
    """Each row's cut on its own terms, in float64, with zeros in a row that has none.

    Attributes:
        a, b: `(rows, n)`, the coefficients of `x` and of `y`.
        has_stray_column: whether the cut has a coefficient in a column of another row.
    """

    a: np.ndarray
    b: np.ndarray
    rhs: np.ndarray
    depth: np.ndarray
    is_local: np.ndarray
    has_stray_column: np.ndarray


def faults(
    drawn: DrawnRows,
    numbers: np.ndarray,
    kind: BoundsKind,
    rule: Rule,
    arrays: str,
    needs_exact_proof: np.ndarray,
) -> dict[int, list[str]]:
    """Run a `Separator` on drawn rows, and return its faults by each row's index in the batch.

    Args:
        numbers: each row's number, which decides which terms it has.
        arrays: the library of the point, "jax" or "numpy". With NumPy it is always in float64.
        needs_exact_proof: the rows whose cuts must be proven valid in rationals, even if the proof
            in floats succeeds.
    """
    dtype = drawn.x.dtype if arrays == "jax" else np.dtype(float)
    with np.errstate(all="ignore"):
        rows = rows_at_node(drawn, numbers, kind)
        cuts = _separate_rows(rows, kind, rule, arrays, dtype)
        allowance = rounding_allowance(dtype, rows.x.shape[1])
        rows_with_fault = {
            **_format_faults(rows, cuts, allowance),
            **_strength_faults(rows, cuts, rule, allowance),
            "a Separator's cut removes a feasible point": _is_invalid(
                rows, cuts, needs_exact_proof
            ),
        }
    found = collections.defaultdict(list)
    for fault, has_fault in rows_with_fault.items():
        for index in np.flatnonzero(has_fault).tolist():
            found[index].append(fault)
    return dict(found)


def rows_at_node(drawn: DrawnRows, numbers: np.ndarray, kind: BoundsKind) -> RowsAtNode:
    """Turn drawn rows into test rows of unequal length in float64, with this kind of bounds.

    `r` and `delta` are first clipped to the magnitudes that `Rows` accepts. A row's number, from
    `numbers`, selects one of eight layouts of the terms. These repeat with a short period, so that
    JAX has few array shapes to compile for. Four of them drop the row's last terms, one repeats its
    first term as the last, and one makes its second term linear. These are the cases that a
    `Separator` meets in real models, and that the drawn rows lack.
    """
    r = np.clip(np.array(drawn.r, float), 1 / _LARGEST_SCALE, _LARGEST_SCALE)
    least_delta = np.maximum(r, 1)[:, None] / _LARGEST_SCALE
    largest_delta = np.minimum(r, 1)[:, None] * _LARGEST_SCALE
    delta = np.clip(np.array(drawn.delta, float), least_delta, largest_delta)
    x = np.array(drawn.x, float)
    y = np.array(drawn.y, float)
    global_box, node_box = _draw_boxes(drawn, r[:, None] / delta, kind)

    n = x.shape[1]
    # Consecutive rows share a layout, and each layout keeps so many eighths of the terms.
    layout = numbers // _ROWS_PER_LAYOUT % len(_EIGHTHS_KEPT_BY_LAYOUT)
    length = np.maximum(n * _EIGHTHS_KEPT_BY_LAYOUT[layout] // 8, 1)
    has_repeated_term = (layout == _LAYOUT_WITH_REPEATED_TERM) & (n > 2)
    has_linear_term = (layout == _LAYOUT_WITH_LINEAR_TERM) & (n > 1) & (kind != "plain")
    for values in (x, y, *node_box, *global_box):
        values[has_repeated_term, -1] = values[has_repeated_term, 0]
    for values in (x, node_box.lower, node_box.u, global_box.lower, global_box.u):
        values[has_linear_term, _LINEAR_TERM] = 1
    return RowsAtNode(
        r=r,
        delta=np.where(np.arange(n) < length[:, None], delta, 0),
        x=x,
        y=y,
        global_box=global_box,
        node_box=node_box,
        has_linear_term=has_linear_term,
        has_repeated_term=has_repeated_term,
    )


def _draw_boxes(
    drawn: DrawnRows, need: np.ndarray, kind: BoundsKind
) -> tuple[FactorBounds, FactorBounds]:
    """Return the global box and the node's box of each term, for a test of a `Separator`.

    `need = r / delta` is the `x y` at which a term alone satisfies its row. At the node, `x` has
    its drawn bounds, and `y` gets bounds at or around its value. Each global bound is the same or
    looser. `mix_bits` hashes the term's `x`, `y` and cost `d`, and the hash makes these choices.
    Unless the kind is "node", the two boxes are one object. The drawn rows have neither bounds on
    `y` nor two boxes, which a `Separator` must handle.
    """
    given = (drawn.lower, drawn.u, drawn.x, drawn.y, drawn.d)
    lower, u, x, y, d = (np.array(values, float) for values in given)
    if kind == "plain":
        box = FactorBounds(
            lower=np.zeros_like(u), u=u, y_lower=np.zeros_like(u), y_upper=np.full_like(u, np.inf)
        )
        return box, box

    hashes = mix_bits(x.view("uint64") ^ (mix_bits(y.view("uint64")) + d.view("uint64")))

    def choose(options: list[Any], byte: int) -> np.ndarray:
        """Pick one option for each term's bound, by one byte of the hash of the term's data.

        A hash, unlike a random generator, makes the same choice when a saved row is replayed.
        """
        random_byte = np.asarray(hashes >> (8 * byte)).astype("uint8")
        return np.choose(random_byte % len(options), options)

    y = np.maximum(y, 0)
    node_box = FactorBounds(
        lower=lower,
        u=u,
        y_lower=y * choose([0, 0, 0.3, 1], byte=0),
        y_upper=choose([np.inf, y, 1.7 * y, y + need / (u + 3)], byte=1),
    )
    if kind == "bounded":
        return node_box, node_box
    global_box = FactorBounds(
        lower=lower * choose([0, 1], byte=2),
        u=u + choose([0, 0, 3, np.inf], byte=3),
        y_lower=node_box.y_lower * choose([0, 0.5, 1], byte=4),
        y_upper=node_box.y_upper + choose([0, np.inf], byte=5),
    )
    return global_box, node_box


def _build_separator(rows: RowsAtNode) -> Separator:
    """Return the `Separator` under test, built from the rows and their global box.

    Its columns are every term's `x`, row by row, and then every term's `y`. A linear term is a
    coefficient on its `y`, and a repeated term leaves its own columns unused. `_column_bounds`
    lists a box's bounds in the order of the columns.
    """
    count, n = rows.x.shape
    x_columns = np.arange(count * n).reshape(count, n)
    x_columns[rows.has_repeated_term, -1] = x_columns[rows.has_repeated_term, 0]
    y_columns = x_columns.size + x_columns

    product_weights = rows.delta.copy()
    product_weights[rows.has_linear_term, _LINEAR_TERM] = 0
    row, term = np.nonzero(rows.delta - product_weights)
    linear = sparse.csr_array(
        (rows.delta[row, term], (row, y_columns[row, term])), shape=(count, 2 * x_columns.size)
    )
    lower, upper = _column_bounds(rows.global_box)
    return Separator(Rows(x_columns, y_columns, rows.r, product_weights, linear), upper, lower)


def _column_bounds(box: FactorBounds) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper bounds of all columns: every `x`, and then every `y`.

    A `Separator` takes its bounds as flat vectors in this order.
    """
    return np.append(box.lower, box.y_lower), np.append(box.u, box.y_upper)


def _separate_rows(
    rows: RowsAtNode, kind: BoundsKind, rule: Rule, arrays: str, dtype: np.dtype
) -> _CutsByRow:
    """Call a `Separator` at the rows' point, and return its cuts as dense arrays.

    The point has this dtype, and is an array of the library `arrays`. The columns are every term's
    `x`, row by row, and then every term's `y`. The result is indexed by row and term, so that the
    checks can test all rows at once.
    """
    count, n = rows.x.shape
    z = np.append(rows.x, rows.y).astype(dtype)
    point = jax.device_put(z) if arrays == "jax" else z
    lower, upper = _column_bounds(rows.node_box) if kind == "node" else (None, None)
    cuts = jax.device_get(_build_separator(rows)(point, rule, lower=lower, upper=upper))

    csr_parts = (np.array(cuts.A.data, float), np.array(cuts.A.indices), np.array(cuts.A.indptr))
    entries = sparse.csr_array(csr_parts, shape=cuts.A.shape).tocoo()
    entries.eliminate_zeros()
    # No two rows share a column, so the sum of all cuts still shows each one.
    a, b = np.bincount(entries.col, entries.data, len(z)).reshape(2, count, n)
    # `cuts.rows` has the row that each cut was made for. A column is stray if it belongs to another
    # row.
    row_of_cut = cuts.rows[entries.row]
    row_of_column = entries.col // n % count
    has_stray_column = np.zeros(count, bool)
    has_stray_column[row_of_cut[row_of_cut != row_of_column]] = True

    is_cut = cuts.rows >= 0  # with a JAX point, the other entries pad the result to a fixed shape

    def by_row(values: np.ndarray) -> np.ndarray:
        """Reindex one value per cut, such as its depth, by row. A row with no cut gets 0."""
        row_values = np.zeros(count)
        row_values[cuts.rows[is_cut]] = values[is_cut]
        return row_values

    return _CutsByRow(
        a=a,
        b=b,
        rhs=by_row(cuts.rhs),
        depth=by_row(cuts.depth),
        is_local=by_row(cuts.local) > 0,
        has_stray_column=has_stray_column,
    )


def _format_faults(rows: RowsAtNode, cuts: _CutsByRow, allowance: float) -> dict[str, np.ndarray]:
    """Return, by fault, the rows whose cut breaks a promise about the form of the result.

    A cut may use only its own row's columns, its coefficients must be 0 or from 1.4e-8 to 1.1e9,
    and its depth must be positive and equal its violation over its norm. A cut `0 >= rhs` has an
    infinite depth.
    """
    coefficients = np.hstack([cuts.a, cuts.b])
    is_in_range = (coefficients >= _LEAST_COEFFICIENT) & (coefficients <= _LARGEST_COEFFICIENT)
    is_allowed = is_in_range | (coefficients == 0)

    products = coefficients * np.hstack([rows.x, rows.y])
    violation = cuts.rhs - products.sum(axis=1)
    norm = np.linalg.norm(coefficients, axis=1)
    rounding = allowance * (cuts.rhs + np.abs(products).sum(axis=1))
    # A device may read a value below float32's least normal number as zero.
    underflow = _FLUSHED * (coefficients.sum(axis=1) + norm)
    is_distance = np.abs(cuts.depth * norm - violation) <= rounding + underflow
    has_right_depth = (cuts.depth > 0) & np.where(norm > 0, is_distance, cuts.depth == np.inf)
    return {
        "a Separator's cut has another row's column": cuts.has_stray_column,
        "a Separator's coefficient is out of range": ~is_allowed.all(axis=1),
        "a Separator's depth is not the distance to its cut": (cuts.rhs != 0) & ~has_right_depth,
    }


def _strength_faults(
    rows: RowsAtNode, cuts: _CutsByRow, rule: str, allowance: float
) -> dict[str, np.ndarray]:
    """Return, by fault, the rows that should have had a cut, or a more violated one.

    Each cut is compared with the one that sums the terms' lowest pieces. Only rows with
    `1e-6 <= s <= 100` and `u <= 1e6` are tested, and only at points within the node's bounds on
    `x`. Beyond those limits a `Separator` may multiply a cut by a power of two to keep its
    coefficients in a solver's range, which would change its violation.
    """
    box = rows.node_box
    s = rows.delta / rows.r[:, None]
    is_term = rows.delta > 0
    is_moderate = (s >= 1e-6) & (s <= 100) & (box.u <= 1e6)
    is_in_box = (rows.x >= box.lower) & (rows.x <= box.u) & (rows.y >= 0)
    is_tested = np.all((is_moderate & is_in_box) | ~is_term, axis=1)

    # One of McCormick's overestimators of `s x y` has the constant `-shift`, and a term's rounding
    # error grows with it. No piece is used whose constant exceeds `_LARGEST_SHIFT`.
    shift = s * box.y_lower * box.u
    term_magnitudes = np.where(is_term, 1 + np.fmin(shift, _LARGEST_SHIFT), 0)
    error = 2 * allowance * (1 + cuts.rhs + term_magnitudes.sum(axis=1))
    # The value at the point of each term's lowest piece.
    lowest = np.where(is_term, _lowest_piece_values(rows, s, shift), 0)
    required_violation = 1 - lowest.sum(axis=1) - error

    violation = cuts.rhs - (cuts.a * rows.x + cuts.b * rows.y).sum(axis=1)
    has_cut = cuts.rhs > 0
    # By default a `Separator` returns a cut only if it is violated by more than this tolerance.
    misses_row = ~has_cut & (required_violation > DEFAULT_TOL)
    misses_piece = has_cut & (rule == "violation") & (violation < required_violation)
    return {
        "a Separator misses a violated row": is_tested & misses_row,
        "a Separator misses a lower piece": is_tested & misses_piece,
    }


def _lowest_piece_values(rows: RowsAtNode, s: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Return the value at the point of each term's lowest piece in the node's box.

    The candidates are the term's part `a (x - lower) + b y` of the facet that `separate` finds from
    the bounds on `x` alone, and McCormick's overestimators `s (y_upper (x - lower) + lower y)` and
    `s (y_lower x + u (y - y_lower))`. The second is used only if `shift = s y_lower u`, the
    constant that it subtracts, is at most 64. McCormick's slopes in `x` are raised a little, since
    a `Separator` rounds a tiny coefficient up to the least that it allows. One minus the sum of a
    row's results is the violation that a `Separator`'s cut should reach.
    """
    box = rows.node_box
    x = rows.x
    y = rows.y
    weights = np.where(rows.delta > 0, rows.delta, rows.r[:, None])  # a `Cover` needs delta > 0
    cover = Cover(rows.r, box.u, weights, box.lower)
    facet = separate(cover, np.clip(x, box.lower, box.u), np.maximum(y, 0))
    hull_piece = facet.a * (x - box.lower) + facet.b * y

    slope_margin = 2 * _LEAST_COEFFICIENT
    first_mccormick = (s * box.y_upper + slope_margin) * (x - box.lower) + s * box.lower * y
    second_mccormick = (s * box.y_lower + slope_margin) * x + s * box.u * (y - box.y_lower)
    lowest = np.fmin(hull_piece, first_mccormick)
    return np.where(shift <= _MODERATE_SHIFT, np.fmin(lowest, second_mccormick), lowest)


def _is_invalid(rows: RowsAtNode, cuts: _CutsByRow, needs_exact_proof: np.ndarray) -> np.ndarray:
    """Return the rows whose cut cannot be proven where it claims to hold: at the node, or globally.

    A proof in floating-point arithmetic is tried first. The cuts for which it fails, and those of
    the rows in `needs_exact_proof`, are decided in exact rational arithmetic.
    """
    with_cut = np.flatnonzero(cuts.rhs != 0)
    claimed_box = jax.tree.map(
        lambda at_node, at_root: np.where(cuts.is_local[:, None], at_node, at_root),
        rows.node_box,
        rows.global_box,
    )
    s = rows.delta[with_cut] / rows.r[with_cut, None]
    _merge_repeated_terms(s, rows.has_repeated_term[with_cut])
    # A cut is proven by a multiplier of its row whose Lagrangian bound on `a . x + b . y` reaches
    # `rhs`. The multiplier is NaN where none was found.
    multipliers = proving_multipliers(
        cuts.a[with_cut], cuts.b[with_cut], cuts.rhs[with_cut], s, claimed_box.of_rows(with_cut)
    )

    is_invalid = np.zeros(len(cuts.rhs), bool)
    # These cuts go on to the proof in rationals, which first tries the same multiplier, as `hint`.
    goes_to_rationals = np.isnan(multipliers) | needs_exact_proof[with_cut]
    for row, hint in zip(with_cut[goes_to_rationals], multipliers[goes_to_rationals], strict=True):
        exact_s = np.array([[Fraction(delta) / Fraction(rows.r[row]) for delta in rows.delta[row]]])
        _merge_repeated_terms(exact_s, rows.has_repeated_term[[row]])
        is_invalid[row] = not is_proven_exactly(
            a=cuts.a[row],
            b=cuts.b[row],
            rhs=cuts.rhs[row],
            s=exact_s[0].tolist(),
            box=claimed_box.of_rows(row),
            hint=hint,
        )
    return is_invalid


def _merge_repeated_terms(s: np.ndarray, has_repeated_term: np.ndarray) -> None:
    """Add the last term's `s` to the first's, in place, in the rows where they share their columns.

    A cut has one coefficient for each column, so the proof of its validity must see the two as one
    term.
    """
    s[has_repeated_term, 0] += s[has_repeated_term, -1]
    s[has_repeated_term, -1] = 0
