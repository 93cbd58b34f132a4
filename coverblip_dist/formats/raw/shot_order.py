"""Whether a list of arms runs frame by frame, or through the whole train for each shot in turn.

Its shape cannot tell. The samples can: under the right order, readouts agree where they cross.
"""

from collections.abc import Callable

import numpy as np

from coverblip_dist.formats.raw.arms import Arms
from coverblip_dist.formats.raw.raw_scan import RawScan, batches
from coverblip_dist.formats.raw.trajectory_units import Extent

MOST_READOUTS = 256
# In cycles per field of view. Further in, any turn of an arm gives the same; further out is noise.
RING = (1.0, 6.0)
CELL = 0.5
LEAST_AGREEMENT, CLEARLY_BETTER = 0.1, 1.15
MEANINGS = {"frame": "frame by frame", "acquisition": "in the order of acquisition"}


def choose_order(
    scan: RawScan,
    arms: Arms,
    orders: dict[str, np.ndarray],
    matrix: tuple[int, ...],
    read: Callable[[np.ndarray], np.ndarray],
    usable: np.ndarray,
) -> np.ndarray:
    """One of `orders`, each of which gives every readout the number of its arm. `scan` is told.

    read: the (readout, coil, sample) values of some readouts.
    usable: the readouts of one slice, in the order of their frames.
    """
    if scan.options.trajectory_order is not None:
        return orders[scan.options.trajectory_order]
    if arms.same(*orders.values()):
        return orders["frame"]
    count = max(32, next(batches(MOST_READOUTS, 8 * scan.coils * arms.samples)).stop)
    some = usable[max(0, (len(usable) - count) // 2) :][:count]
    values = read(some)
    scores = {name: _agreement(values, arms.points(n[some]), matrix) for name, n in orders.items()}
    worse, better = sorted(scores, key=scores.__getitem__)
    if scores[better] > max(LEAST_AGREEMENT, CLEARLY_BETTER * scores[worse]):
        scan.notes.append(
            f"The samples show that the arms are listed {MEANINGS[better]} "
            f"(--trajectory-order {better})."
        )
        return orders[better]
    scan.warnings.append(
        "The samples do not show in which order the arms are listed, so they were taken frame by "
        "frame. If each shot runs through the whole train, set --trajectory-order acquisition."
    )
    return orders["frame"]


def _agreement(values: np.ndarray, points: np.ndarray, matrix: tuple[int, ...]) -> float:
    """The mean cosine between the coil vectors of two readouts at one place in k-space."""
    points = points[..., Extent.survey([points], "the trajectory").columns(len(matrix))]
    with np.errstate(all="ignore"):
        points = points * (max(matrix) / 2 / np.abs(points).max())
        radii = np.linalg.norm(points, axis=-1)
        # A frame's contrast is divided out by the phase of its most central sample.
        centres = np.nan_to_num(values[np.arange(len(values)), :, radii.argmin(axis=1)])
        phases = np.angle(centres @ centres[np.abs(centres).sum(axis=1).argmax()].conj())
        readout, sample = np.nonzero((RING[0] < radii) & (radii < RING[1]))
        cells = np.floor(points[readout, sample] / CELL)
        once = np.unique(np.c_[cells, readout], axis=0, return_index=True)[1]
        vectors = values[readout[once], :, sample[once]] * np.exp(-1j * phases[readout[once], None])
        vectors = np.nan_to_num(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
    _, starts, counts = np.unique(cells[once], axis=0, return_index=True, return_counts=True)
    pairs = (counts * (counts - 1)).sum()
    if pairs < 100:
        return 0.0
    together = (np.abs(np.add.reduceat(vectors, starts)) ** 2).sum()
    return float((together - (np.abs(vectors) ** 2).sum()) / pairs)
