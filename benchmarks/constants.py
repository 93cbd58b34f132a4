"""What each of the solver's constants is worth: errors and work with it halved and doubled.

The scans are drawn phantoms, not the reference cases on which the figures are reported.
"""

import logging
from unittest.mock import patch

import numpy as np

import coverblip_dist
from benchmarks.harness import case, output, table
from coverblip_dist.solver import constants
from tests.support.experiment import experiment, write_spec

FOLDER = output("constants")
ONE_THREAD = coverblip_dist.Cluster(threads_per_worker=1)
# Their doubles have no meaning, so they go half way to 1 instead.
SHARES = ("STEP_MARGIN", "LONG_STEP_SHARE")


def drawn(name: str, **options: object) -> tuple[object, object, dict[str, np.ndarray]]:
    spec = case("spiral-short") / "dictionary.toml"
    coverblip_dist.simulate(spec, FOLDER / name, estimate_coil_maps=True, overwrite=True, **options)
    atoms = coverblip_dist.dictionary(spec, FOLDER / "fisp.zarr")
    return FOLDER / name / "scan.zarr", atoms, dict(np.load(FOLDER / name / "truth.npz"))


def banded() -> tuple[object, object, dict[str, np.ndarray]]:
    """bSSFP with one coil and scattered bands of B0, where every voxel stays on the cone."""
    b0_hz = np.random.default_rng(1).choice([-8.0, 0, 6, 14], (33, 38))
    scan = experiment((33, 38), b0_hz=b0_hz, cartesian=True, coils=1, snr_db=45)
    spec = write_spec(FOLDER, 'b0_hz = ["-18:2:18"]\n')
    return scan.arrays, coverblip_dist.dictionary(spec, FOLDER / "bssfp.zarr"), scan.truth


def outcome(scan: object, atoms: object, truth: dict[str, np.ndarray]) -> np.ndarray:
    """The mean of the errors of T1 and T2 in percent, and the distances computed in millions."""
    result = coverblip_dist.reconstruct(
        scan, atoms, FOLDER / "result.zarr", cluster=ONE_THREAD, overwrite=True
    )
    inside = np.abs(truth["pd"]) > 0.15 * np.nanmax(np.abs(truth["pd"]))
    ratios = np.array([result[name][inside] / truth[name][inside] for name in ("t1_ms", "t2_ms")])
    facts = result.info
    counts = facts["projections"], facts["distance_evaluations"] / 1e6
    return np.array([100 * np.nanmean(np.abs(ratios - 1)), *counts])


def main() -> None:
    logging.disable(logging.WARNING)
    scans = {
        "Mixed, spiral": drawn("mixed", matrix=(72, 64), snr_db=30),
        "Bands of B0": banded(),
    }

    def cells() -> list[str]:
        return ["{:.2f} %, {:.0f}, {:.1f} M".format(*outcome(*scan)) for scan in scans.values()]

    rows = [["As they are", "", *cells()]]
    for name in filter(str.isupper, vars(constants)):
        value = getattr(constants, name)
        for other in (type(value)(value / 2), (1 + value) / 2 if name in SHARES else 2 * value):
            with patch.object(constants, name, other):
                rows.append([name, f"{other:g}", *cells()])
            print(rows[-1], flush=True)
    table("constants", ["Constant", "Value", *scans], rows)


if __name__ == "__main__":
    main()
