"""Finding many values' bins at once."""

import numpy as np

from dml4ssi.arrays import Floats, Ints

CELLS = 16_384


def count_below(edges: Floats, values: Floats) -> Ints:
    """How many of the ascending edges lie below each value; anything for a NaN.

    This is `np.searchsorted`, several times faster on long arrays: an even grid answers for the
    values whose cell holds no edge, and only the rest are searched.
    """
    if len(edges) == 1:
        return np.asarray(values > edges[0], np.intp)
    if len(edges) == 0 or len(values) < CELLS / 2:
        return np.searchsorted(edges, values)
    scale = (CELLS - 2) / (edges[-1] - edges[0])

    def cell(of: Floats) -> Ints:
        place = (of - np.float64(edges[0])) * scale + 1
        return np.asarray(np.fmin(np.fmax(place, 0, out=place), CELLS, out=place), np.intp)

    held = np.bincount(cell(edges), minlength=CELLS + 1)
    counts: Ints = np.where(held > 0, -1, held.cumsum())[cell(values)]
    unsure = np.flatnonzero(counts < 0)
    counts[unsure] = np.searchsorted(edges, values[unsure])
    return counts
