"""A whole run on a simulated brain, from the sequence to a picture of the maps."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from coverblip_dist.jobs.dictionary import dictionary
from coverblip_dist.jobs.exports.job import export
from coverblip_dist.jobs.reconstruct import reconstruct
from coverblip_dist.jobs.simulate import simulate
from coverblip_dist.report.picture import draw_comparison
from coverblip_dist.runtime.cluster import Cluster
from coverblip_dist.stores.exports import ExportPart, export_path, place_part
from coverblip_dist.stores.files.digests import digest
from coverblip_dist.stores.files.folder import Location

PICTURE, MAPS, REPORT = "maps.png", "maps.npz", "maps/sub-01_report.html"
MATRIX, COILS, SNR_DB = (160, 160), 4, 30
FRAMES, TR_MS = 600, 12.0
LOBE_PEAKS_DEG = (35, 65, 20, 55)
TISSUE_SHARE = 0.15  # of the highest proton density; errors count in voxels above it
SPEC = f"""\
# A FISP sequence. Copy this file and its schedule to describe your own.
[sequence]
model = "fisp"
schedule = "schedule.csv"
tr_ms = {TR_MS}
te_ms = 2.0
inversion_ms = 20.0

[grid]
t1_ms = {{ from = 100, to = 5000, count = 100, spacing = "log" }}
t2_ms = {{ from = 10, to = 2500, count = 100, spacing = "log" }}
"""


def demo(
    folder: Location, *, cluster: Cluster | None = None, overwrite: bool = False
) -> dict[str, float]:
    """Simulate a spiral scan of a brain phantom, reconstruct it and export the maps.

    The folder receives every step's files, and `maps.png`, the maps beside the truth. Returns the
    mean relative errors of `t1_ms`, `t2_ms` and `pd`, in percent.
    """
    root = export_path(folder)
    sequence = ExportPart("demo", "sequence", digest([SPEC, _flip_angles_deg()]), _write_sequence)
    place_part(root, sequence, overwrite)
    spec, simulation = root / "spec.toml", root / "simulation"
    simulate(
        spec,
        simulation,
        phantom="brain",
        matrix=MATRIX,
        coils=COILS,
        snr_db=SNR_DB,
        cluster=cluster,
        overwrite=overwrite,
    )
    atoms = dictionary(spec, root / "dictionary.zarr", cluster=cluster, overwrite=overwrite)
    result = reconstruct(
        simulation / "scan.zarr", atoms, root / "result.zarr", cluster=cluster, overwrite=overwrite
    )
    export(result, root / MAPS, overwrite=overwrite)
    export(result, (root / REPORT).parent, overwrite=overwrite)

    with np.load(simulation / "truth.npz") as arrays:
        truth = _compared_maps(arrays)
    tissue = truth["pd"] > TISSUE_SHARE * truth["pd"].max()
    truth = {name: np.where(tissue, values, np.nan) for name, values in truth.items()}
    maps = _compared_maps(result)

    def draw(into: Path) -> None:
        caption = f"Simulated spiral FISP scan: {FRAMES} frames, {COILS} coils, SNR {SNR_DB} dB"
        draw_comparison(into / PICTURE, truth, maps, caption)

    place_part(root, ExportPart("demo", "picture", digest(maps), draw), overwrite)
    # Tissue without an estimate counts as wholly wrong.
    ratios = {name: np.nan_to_num(maps[name] / truth[name])[tissue] for name in truth}
    return {name: 100 * float(np.mean(abs(ratio - 1))) for name, ratio in ratios.items()}


def _flip_angles_deg() -> np.ndarray:
    lobe = np.sin(np.linspace(0, np.pi, FRAMES // len(LOBE_PEAKS_DEG)))
    return np.round(5 + np.outer(np.subtract(LOBE_PEAKS_DEG, 5), lobe).ravel(), 2)


def _write_sequence(folder: Path) -> None:
    (folder / "spec.toml").write_text(SPEC, encoding="utf-8")
    np.savetxt(folder / "schedule.csv", _flip_angles_deg(), "%g", header="flip_deg", comments="")


def _compared_maps(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: abs(arrays[name]).reshape(MATRIX) for name in ("t1_ms", "t2_ms", "pd")}
