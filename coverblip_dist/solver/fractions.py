"""Each voxel's shares of known tissues, by non-negative least squares.

This is the partial volume analysis of Deshmane et al., NMR Biomed 2019, doi 10.1002/nbm.4082,
with the shares held to be real and not negative.
"""

from itertools import combinations

import numpy as np

MOST_TISSUES = 8  # every subset of them is tried
PIECE_VOXELS = 2**14


def tissue_fractions(voxels: np.ndarray, tissues: np.ndarray) -> np.ndarray:
    """(voxel, tissue) float32 weights that sum to 1; NaN for a voxel without signal.

    voxels: (voxel, component), turned to the tissues' phase, up to a sign.
    tissues: (tissue, component), the signal of a voxel that each tissue fills.
    """
    tissues = tissues.astype(np.complex128)
    gram, count = (tissues.conj() @ tissues.T).real, len(tissues)
    subsets = [np.array(s) for size in range(count) for s in combinations(range(count), size + 1)]
    inverses = [np.linalg.pinv(gram[np.ix_(subset, subset)]) for subset in subsets]
    fractions = np.empty((len(voxels), count), np.float32)
    for start in range(0, len(voxels), PIECE_VOXELS):
        overlaps = (tissues.conj() @ voxels[start : start + PIECE_VOXELS].T).real
        best, explained = np.zeros_like(overlaps), np.zeros(overlaps.shape[1])
        # The solution is the best of the subsets' unconstrained ones whose weights share a sign.
        for subset, inverse in zip(subsets, inverses, strict=True):
            weights = inverse @ overlaps[subset]
            energy = np.sum(weights * overlaps[subset], axis=0)
            agree = (weights >= 0).all(axis=0) | (weights <= 0).all(axis=0)
            better = np.flatnonzero(agree & (energy > explained))
            explained[better], best[:, better] = energy[better], 0
            best[np.ix_(subset, better)] = abs(weights[:, better])
        with np.errstate(invalid="ignore"):
            fractions[start : start + PIECE_VOXELS] = (best / best.sum(axis=0)).T
    return fractions


def distinctness(tissues: np.ndarray) -> np.ndarray:
    """(tissue,) the share of each signal's norm that no sum of the others can imitate.

    An error of that size in a voxel's signal can change the tissue's fraction by 1.
    """
    rows = np.concatenate([tissues.real, tissues.imag], axis=1).astype(float)
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    shares = []
    for index, row in enumerate(rows):
        others = np.delete(rows, index, axis=0).T
        shares.append(np.linalg.norm(row - others @ np.linalg.lstsq(others, row, 1e-6)[0]))
    return np.array(shares)
