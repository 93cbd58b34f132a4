"""Stacks of spirals or stars, which a Fourier transform along kz turns into slices."""

import numpy as np

from coverblip_dist.encoding.fourier import is_cartesian

SAME_POINT = 1e-3  # cycles per field of view


def partition_order(points: np.ndarray, partitions: int) -> np.ndarray | None:
    """(partition, sample) indices that sort one frame's `points` (sample, 3) by kz.

    Partition p has kz = p modulo `partitions`. None unless the frame samples every kz, each at
    the same points in the plane.
    """
    if len(points) % partitions or not is_cartesian(points[:, 2:]):
        return None
    planes = np.rint(points[:, 2]).astype(np.intp) % partitions
    order = np.argsort(planes, kind="stable").reshape(partitions, -1)
    if (planes[order] != np.arange(partitions)[:, None]).any():
        return None
    in_plane = points[order, :2]
    return order if np.abs(in_plane - in_plane[0]).max() <= SAME_POINT else None


def decouple(kspace: np.ndarray, order: np.ndarray) -> np.ndarray:
    """One frame's (coil, sample) as (slice, coil, sample in the plane). Noise stays white."""
    slices = np.fft.ifft(kspace[:, order], axis=1, norm="ortho")
    return np.fft.fftshift(slices, axes=1).swapaxes(0, 1)
