"""The cuts of ragged rows for NumPy arrays, in two passes.

The first pass finds the violated rows, and the second writes cuts for those alone.
"""

import numpy as np

from jaxcover.backends import native
from jaxcover.backends.ragged import CompressedCuts, Query, fallback, in_native


def cuts(query: Query, top: int | None) -> CompressedCuts:
    """Return a cut for each violated row in order, or the `top` deepest with the deepest first."""
    passes = in_native if native.active() else fallback
    rows = passes.violated_rows(query)
    if top is not None:
        measured = passes.cuts_of(query, rows, with_matrix=False)
        rows = measured.rows[_deepest_first(measured.depth, top)]
    found: CompressedCuts = passes.cuts_of(query, rows, with_matrix=True)
    return found


def _deepest_first(depth: np.ndarray, count: int) -> np.ndarray:
    """Return the places of the `count` largest depths. Of equal ones, the first come first."""
    places = np.arange(len(depth))
    if 0 < count < len(depth):
        places = np.flatnonzero(depth >= np.partition(depth, -count)[-count])
    return places[np.argsort(-depth[places], kind="stable")[:count]]
