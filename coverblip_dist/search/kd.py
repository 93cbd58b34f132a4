"""Approximate search by a library's k-d trees, as the paper's KDBLIP. It has no guarantee."""

import logging

import numpy as np

from coverblip_dist.search.scores import as_rows

CHECKS = 256  # the leaves that FLANN visits for a voxel, as in the paper's table
_TREES = 4
_SCIPY_AXES = 12  # a plain k-d tree is no use in more
_SCIPY_CANDIDATES = 16

logger = logging.getLogger(__name__)


class KdIndex:
    """FLANN's randomised trees, or without them SciPy's tree on the leading principal axes.

    A k-d tree knows only Euclidean distance. For a complex proton density, atoms and voxels are
    turned to the phase of the first principal component, as in the paper.
    """

    def __init__(self, unit: np.ndarray, norms: np.ndarray, real_pd: bool) -> None:
        self._atoms, self._is_complex = np.flatnonzero(norms), np.iscomplexobj(unit)
        unit = unit if len(self._atoms) == len(unit) else unit[self._atoms]
        every = slice(None, None, max(1, len(unit) // 1000))
        self._reference = None if real_pd else _principal_axes(unit[every], 1)[:, 0]
        self._points = self._to_points(unit)  # FLANN reads them in place
        try:
            from pyflann_ibeis import FLANN
        except ImportError:
            from scipy.spatial import KDTree

            logger.warning("Using SciPy's k-d tree; install coverblip-dist[flann] for the paper's")
            self._axes = _principal_axes(self._points[every], _SCIPY_AXES)
            self._flann, self._scipy = None, KDTree(self._points @ self._axes)
        else:
            # The index keeps its settings. As no search changes them, threads can share it.
            self._flann = FLANN(checks=CHECKS, cores=1)
            self._flann.build_index(self._points, algorithm="kdtree", trees=_TREES, random_seed=1)

    def candidates(self, voxels: np.ndarray) -> tuple[np.ndarray, int]:
        """(voxel, candidate) atoms, -1 for none, and the nominal count of distances evaluated."""
        sizes = np.linalg.norm(as_rows(voxels).astype(np.float64), axis=1)
        usable = np.isfinite(sizes) & (sizes > 0)
        if not usable.any():
            return np.full((len(voxels), 1), -1), 0
        points = self._to_points((voxels[usable] / sizes[usable, None]).astype(np.complex64))
        if self._flann is None:
            checks = min(_SCIPY_CANDIDATES, len(self._atoms))
            nearest = self._scipy.query(points @ self._axes, checks, eps=1.0)[1]
        else:
            checks = min(CHECKS, len(self._atoms))
            nearest = self._flann.nn_index(points, 1)[0]
        nearest = nearest.reshape(len(points), -1)
        found = np.full((len(voxels), nearest.shape[1]), -1)
        found[usable] = self._atoms[nearest]
        return found, checks * len(points)

    def _to_points(self, vectors: np.ndarray) -> np.ndarray:
        if self._reference is not None:
            along = np.vecdot(self._reference, vectors)
            vectors = vectors * np.where(along == 0, 1, np.sign(along).conj())[:, None]
        return as_rows(vectors if self._is_complex else vectors.real)


def _principal_axes(vectors: np.ndarray, count: int) -> np.ndarray:
    """(component, axis)."""
    return np.linalg.svd(vectors, full_matrices=False)[2][:count].T
