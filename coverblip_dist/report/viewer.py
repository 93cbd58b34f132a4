"""The numbers that the page's script, viewer.js, draws: maps, and voxels' signals."""

import base64
import zlib
from typing import Any

import numpy as np

from coverblip_dist.report.colours import UNEXPLAINED, choose_scale, is_deviation
from coverblip_dist.report.planes import Volume
from coverblip_dist.stores.result import ResultStore

MAP_BITS, SIGNAL_BITS = 13, 10  # of a float's mantissa: four digits, and three


def viewer_data(store: ResultStore) -> dict[str, Any]:
    """JSON values. Each plane is packed on its own, so the browser unpacks only those it shows."""
    volume, stored_mask = Volume.of(store), store.read("mask")
    mask = volume.arrange(stored_mask)
    names = [name for name in store.map_names if name != "mask"]
    names.sort(key=lambda name: is_deviation(name, store.parameter_names))
    views, abridged = volume.views(mask, len(names)), volume.is_too_large(len(names))
    masks = [view.cut(mask) for view in views]
    maps = []
    for name in names:
        values = volume.arrange(store.read(name))
        values = abs(values) if np.iscomplexobj(values) else values
        if name == "fit":  # near 1, a correlation hides differences that this shows
            values = 100 * np.sqrt(1 - np.minimum(values, 1) ** 2)
        tissue = values[mask] if mask.any() else values
        scale = choose_scale(UNEXPLAINED if name == "fit" else name, tissue, store.parameter_names)
        cuts = [view.cut(values) for view in views]
        if abridged:
            cuts = [np.where(inside, cut, np.nan) for cut, inside in zip(cuts, masks, strict=True)]
        maps.append(
            {
                "name": name,
                **{key: getattr(scale, key) for key in ("title", "unit", "low", "high")},
                "colours": scale.colours().tolist(),
                "planes": [[pack(plane, MAP_BITS) for plane in cut] for cut in cuts],
            }
        )
    return {
        "maps": maps,
        "masks": [[pack(plane, 1) for plane in cut] for cut in masks],
        "views": [{**vars(v), "indices": [i.tolist() for i in v.indices]} for v in views],
        "shape": volume.shape,
        "order": volume.order,
        "depth": volume.depth,
        "oriented": volume.oriented,
        "abridged": abridged,
        "signals": _signals(store, volume, stored_mask),
    }


def pack(values: np.ndarray, bits: int) -> str:
    """float32 with its mantissa rounded to `bits`: its three high bytes in turn, compressed."""
    whole = np.where(np.isfinite(values), values, np.nan).astype("<f4").ravel().view("<u4")
    dropped = 23 - bits
    whole = (whole + (1 << dropped - 1)) >> dropped << dropped
    planes = whole.view(np.uint8).reshape(-1, 4).T[1:]
    return base64.b64encode(zlib.compress(planes.tobytes(), 4)).decode()


def _signals(store: ResultStore, volume: Volume, mask: np.ndarray) -> dict[str, Any] | None:
    voxels, signals, basis = store.read_signals()
    if (inside := mask[tuple(voxels.T)]).any():
        voxels, signals = voxels[inside], signals[inside]
    if not len(voxels):
        return None

    def parts(values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values, np.complex64).view(np.float32)

    return {
        "places": pack(volume.places(voxels).T, 15),
        "coefficients": pack(parts(signals), SIGNAL_BITS),
        "rank": signals.shape[-1],
        "basis": None if basis is None else pack(parts(basis), MAP_BITS),
    }
