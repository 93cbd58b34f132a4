"""Points of k-space that lie on the grid of the FFT."""

from collections.abc import Sequence

import numpy as np

# Wide enough for the rounding of a single-precision trajectory converted from another unit.
INTEGER_TOLERANCE = 2e-4


def is_cartesian(points: np.ndarray) -> bool:
    """Whether all of `points` (..., axis), in cycles per field of view, are integers."""
    rows = points.reshape(-1, points.shape[-1])
    step = 1 << 14  # in pieces, so that a spiral is told from its first samples
    pieces = (rows[start : start + step] for start in range(0, len(rows), step))
    return all(np.abs(piece - np.rint(piece)).max() <= INTEGER_TOLERANCE for piece in pieces)


def grid_index(matrix: Sequence[int], points: np.ndarray) -> np.ndarray:
    """Where integer `points` (..., axis) lie in the flattened, unshifted FFT of an image."""
    whole = np.moveaxis(np.rint(points).astype(np.intp), -1, 0)
    return np.asarray(np.ravel_multi_index(tuple(whole), tuple(matrix), mode="wrap"))
