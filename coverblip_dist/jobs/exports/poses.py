"""The poses of a result that was corrected for motion, as arrays and as a table."""

from pathlib import Path

import numpy as np

from coverblip_dist.stores.result import ResultStore


def pose_arrays(store: ResultStore) -> dict[str, np.ndarray]:
    """Arrays with one row for each pose of each slice; none unless motion was estimated."""
    motion = (store.attributes.get("corrections") or {}).get("motion")
    if not motion:
        return {}
    tables = motion.get("slices", [motion])
    counts = [len(table["first_frames"]) for table in tables]
    arrays = {"slice": np.repeat(np.arange(len(tables)), counts)}
    for key in tables[0]:
        name = "first_frame" if key == "first_frames" else key
        arrays[name] = np.concatenate([table[key] for table in tables])
    return arrays


def write_poses(store: ResultStore, path: Path) -> None:
    """A tab-separated table, if there are poses. A column that ends in a number is an axis's."""
    columns: dict[str, np.ndarray] = {}
    for name, values in pose_arrays(store).items():
        by_axis = {f"{name}_{axis}": row for axis, row in enumerate(values.T)}
        columns.update(by_axis if values.ndim > 1 else {name: values})
    if columns:
        path.parent.mkdir(exist_ok=True)
        rows, header = np.column_stack(list(columns.values())), "\t".join(columns)
        np.savetxt(path, rows, "%.7g", "\t", header=header, comments="")
