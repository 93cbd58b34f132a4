"""Case `spiral` as ISMRMRD and as BART files must give the maps that its .npz gives."""

from pathlib import Path

import numpy as np

from benchmarks.harness import case, coverblip, output, score, table
from coverblip_dist import Result
from tests.support.raw_files import header, readout, write_bart, write_mrd

SAME_MAPS_PERCENT = 99.9  # of the object's voxels, with T1 and T2 within 1 %


def write_sources(npz: Path, folder: Path) -> dict[str, list[object]]:
    """Each format's file and the flags that `import` needs for it."""
    with np.load(npz) as scan:
        kspace, points, matrix = scan["kspace"], scan["trajectory"], scan["matrix"]
    mrd = folder / "scan.h5"
    mrd.unlink(missing_ok=True)
    # Shuffled and in cycles per pixel, so that the frames and the unit must be worked out.
    order = np.random.default_rng(0).permutation(len(kspace))
    readouts = (readout(kspace[n], points[n] / matrix, contrast=n) for n in order)
    write_mrd(mrd, header(matrix), readouts)
    cfl = write_bart(folder / "kspace", kspace, [5, 3, 1])
    side = write_bart(folder / "trajectory", np.pad(points, ((0, 0), (0, 0), (0, 1))), [5, 1, 0])
    return {"npz": [npz], "ISMRMRD": [mrd], "BART": [cfl, "--trajectory", side]}


def same_percent(first: Result, second: Result, inside: np.ndarray) -> float:
    close = [np.isclose(first[name], second[name], rtol=0.01) for name in ("t1_ms", "t2_ms")]
    return 100 * float(np.all(close, axis=0).squeeze()[inside].mean())


def main() -> None:
    source, folder = case("spiral"), output("file_formats")
    dictionary, maps = folder / "dictionary.zarr", ("--coil-maps", source / "coil_maps.npy")
    coverblip("dictionary", source / "dictionary.toml", dictionary, "--overwrite")
    density = abs(np.load(source / "truth.npz")["pd"]).squeeze()
    rows = []
    for name, (file, *flags) in write_sources(source / "scan.npz", folder).items():
        scan, result = folder / f"{name}-scan.zarr", folder / f"{name}-result.zarr"
        run = coverblip("import", file, scan, *flags, *maps, "--overwrite")
        coverblip("reconstruct", scan, dictionary, result, "--overwrite")
        reference = Result(folder / "npz-result.zarr")
        same = same_percent(Result(result), reference, density > 0.15 * density.max())
        errors = score(source / "truth.npz", result)
        figures = run.seconds, run.peak_bytes / 1e6, errors["t1_ms"], errors["t2_ms"]
        rows.append([name, *figures, f"{same:.2f}", "yes" if same >= SAME_MAPS_PERCENT else "NO"])
    columns = ["Import, s", "Import, MB", "T1 error, %", "T2 error, %", "Voxels as from .npz, %"]
    table("file_formats", ["Format", *columns, "Same maps"], rows)


if __name__ == "__main__":
    main()
