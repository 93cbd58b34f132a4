"""Coil maps and noise samples that come with a scan."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from coverblip_dist.errors import InputError
from coverblip_dist.formats.arrays import cfl
from coverblip_dist.formats.arrays.named import LazyArray, file_kind, open_array, split_name
from coverblip_dist.formats.raw.raw_scan import RawScan, batches

MAP_NAMES = ("coil_maps", "smaps", "smap", "sens", "csm", "maps")


def bart_map_matrix(source: Any) -> tuple[int, ...] | None:
    """The matrix of coil maps in a BART file; None for any other source."""
    if not isinstance(source, str | os.PathLike) or file_kind(split_name(source)[0]) != "cfl":
        return None
    with open_array(source) as maps:
        return maps.shape[:2] if maps.shape[2] == 1 else maps.shape[:3]


def arrange_coil_maps(maps: LazyArray, kind: str, scan: RawScan) -> LazyArray:
    """A view of shape (slice, coil, *matrix), from a file of this kind."""
    image = "xyz"[: len(scan.matrix)]
    size = dict(zip("sc" + image, (scan.slices, scan.coils, *scan.matrix), strict=True))
    ours, coils_last, slices_last = "sc" + image, image + "sc", image + "cs"
    by_kind = {
        "cfl": [slices_last],
        "nifti": [coils_last],
        "mat": [ours, coils_last, slices_last],
        "hdf5": [ours, coils_last, slices_last],
    }
    squeezed = maps.squeeze()
    layouts = {tuple(a for a in layout if size[a] > 1) for layout in by_kind.get(kind, [ours])}
    fitting = [axes for axes in layouts if tuple(size[a] for a in axes) == squeezed.shape]
    if len(fitting) == 1 and (kind != "cfl" or maps.shape[cfl.COIL] == scan.coils):
        return squeezed.arranged([fitting[0].index(a) if size[a] > 1 else None for a in ours])
    words = {"s": "slice", "c": "coil"}
    wanted = [axis for axis in by_kind.get(kind, [ours])[0] if axis != "s" or scan.slices > 1]
    raise InputError(
        maps.source,
        f"coil maps of shape {squeezed.shape if kind == 'cfl' else maps.shape} "
        + ("can be read in several ways" if len(fitting) > 1 else "do not suit the scan"),
        f"Give ({', '.join(words.get(axis, axis) for axis in wanted)}) = "
        f"{tuple(size[axis] for axis in wanted)}" + (" in a .npy file." if fitting else "."),
    )


def noise_pieces(noise: LazyArray, coils: int) -> Iterable[np.ndarray]:
    """(coil, sample) pieces of an array with one axis of coils, which comes first if in doubt."""
    noise = noise.squeeze()
    if coils == 1:
        noise = noise.arranged([None, *range(noise.ndim)])
    if noise.ndim < 2 or coils not in noise.shape or noise.dtype.kind != "c":
        raise InputError(
            noise.source,
            f"the noise is {noise.dtype} of shape {noise.shape}",
            f"Give complex samples of shape (coil, sample), with the scan's {coils} coils.",
        )
    axis = noise.shape.index(coils)
    noise = noise.arranged([axis, *(other for other in range(noise.ndim) if other != axis)])
    runs = batches(noise.shape[1], noise.nbytes // max(1, noise.shape[1]))
    return (noise[:, run].reshape(coils, -1) for run in runs)


def measure_noise(scan: RawScan, pieces: Iterable[np.ndarray], source: str) -> None:
    """Give the scan the covariance of (coil, sample) pieces of noise, if they determine one."""
    total, count = np.zeros((scan.coils, scan.coils), complex), 0
    for piece in pieces:
        piece = piece.astype(complex)
        total += piece @ piece.conj().T
        count += piece.shape[1]
    if not np.isfinite(total).all():
        raise InputError(
            source, "the noise holds NaN or infinite samples", "Export the raw data again."
        )
    if count < 2 * scan.coils or not total.any():
        scan.notes.append(f"The {count} noise samples are too few, or zero, and were not used.")
        return
    scan.noise_covariance = (total.conj() if scan.options.conjugate else total) / count
    scan.notes.append(f"The coils' noise covariance was measured on {count} samples.")
