"""The errors of the maps on the reference cases, and whether the prior keeps detail."""

import sys
import tomllib
from pathlib import Path

import numpy as np

import coverblip_dist
from benchmarks.harness import case, coverblip, dictionary, output, scan, score, table

PLAIN = ("--prior", "none", "--no-refine")
FOLDER = output("accuracy")


def reconstructed(name: str, scan: Path, dictionary: Path, *flags: object) -> Path:
    target = FOLDER / f"{name}.zarr"
    coverblip("reconstruct", scan, dictionary, target, "--overwrite", *flags)
    return target


def row(label: str, truth: Path, result: Path) -> list[object]:
    errors, facts = score(truth, result), coverblip_dist.info(result)
    counts = facts["settings"]["rank"], facts["projections"]
    print(label, errors, file=sys.stderr)
    return [label, *counts, errors["t1_ms"], errors["t2_ms"], errors["pd"]]


def simulated(name: str, phantom: object, like: str = "spiral") -> tuple[Path, Path]:
    """A scan with the sequence, the trajectory and the noise of a case, and its truth."""
    spiral = case(like)
    coverblip_dist.simulate(
        spiral / "dictionary.toml",
        FOLDER / name,
        phantom=phantom,
        subvoxels=1,
        sampling=spiral / "scan.npz",
        snr_db={"spiral": 30, "spiral-short": 20}[like],
        estimate_coil_maps=True,
        overwrite=True,
    )
    return FOLDER / name / "scan.zarr", FOLDER / name / "truth.npz"


def spiral_dictionary(name: str, **grid: object) -> Path:
    """That of `spiral`, with some axes changed."""
    spec = tomllib.loads((case("spiral") / "dictionary.toml").read_text())
    spec["sequence"]["schedule"] = str(case("spiral") / "schedule.csv")
    spec["grid"] |= grid
    return Path(coverblip_dist.dictionary(spec, FOLDER / f"{name}.zarr", overwrite=True))


def paper_rows() -> list[list[object]]:
    name, real = "paper-epi", ("--pd", "real", *PLAIN)
    runs = {
        "defaults": (dictionary(name), ()),
        "real PD": (dictionary(name), ("--pd", "real")),
        "rank 200, real PD, plain": (dictionary(name, 200), ("--rank", 200, *real)),
        "rank 20, real PD, plain": (dictionary(name, 20), ("--rank", 20, *real)),
        "full rank, real PD, plain": (dictionary(name, "full"), real),
    }
    return [
        row(f"`{name}`, {label}", case(name) / "truth.npz", reconstructed(name, scan(name), d, *f))
        for label, (d, f) in runs.items()
    ]


def spiral_rows() -> list[list[object]]:
    two = ("--rank", 6, "--workers", 2)
    coarse = spiral_dictionary(
        "coarse",
        t1_ms={"from": 100, "to": 5500, "count": 63, "spacing": "log"},
        t2_ms={"from": 10, "to": 1200, "count": 76, "spacing": "log"},
    )
    runs = [  # case, label, whether the coil maps are estimated, dictionary, flags
        ("spiral", "tm", False, None, ("--rank", 6, "--method", "tm", "--no-refine")),
        ("spiral", "rank 6, plain, 2 workers", False, None, (*two, *PLAIN)),
        ("spiral", "defaults", False, None, ()),
        ("spiral", "defaults", True, None, ()),
        ("spiral", "not refined", True, None, ("--no-refine",)),
        ("spiral", "a tenth of the atoms", True, coarse, ()),
        ("spiral-short", "tm", True, None, ("--method", "tm", "--no-refine")),
        ("spiral-short", "plain", True, None, PLAIN),
        ("spiral-short", "defaults", True, None, ()),
    ]
    rows = []
    for name, label, estimated, atoms, flags in runs:
        stem = f"{name}-{label}".replace(" ", "")
        result = reconstructed(stem, scan(name, estimated), atoms or dictionary(name), *flags)
        label = f"`{name}`, {label}, {'estimated' if estimated else 'given'} coil maps"
        rows.append(row(label, case(name) / "truth.npz", result))
    return rows


def b1_rows() -> list[list[object]]:
    """The object of `spiral` under a uniform B1, and under one that falls from 1.2 to 0.8."""
    maps = {name: values[0] for name, values in np.load(case("spiral") / "truth.npz").items()}
    del maps["b0_hz"]
    x, y = np.meshgrid(*(np.linspace(-1, 1, n) for n in maps["pd"].shape), indexing="ij")
    square = (x - 0.1) ** 2 + y**2
    b1 = np.maximum(1.2 - 0.4 * square / square[maps["pd"] != 0].max(), 0.8)
    even, truth = simulated("uniform", maps)
    uneven, uneven_truth = simulated("uneven", {**maps, "b1": b1})
    atoms = spiral_dictionary("b1-atoms", b1=["0.75:0.05:1.25"])
    runs = {
        "uniform": (even, dictionary("spiral")),
        "±20 %, map given": (uneven, atoms, "--b1-map", f"{uneven_truth}:b1"),
        "±20 %, ignored": (uneven, dictionary("spiral")),
    }
    return [row(f"As `spiral`, B1 {k}", truth, reconstructed("b1", *v)) for k, v in runs.items()]


def detail_rows() -> list[list[object]]:
    """Each lesion's contrast and each vial's bias, as means over its voxels."""
    from scipy.ndimage import binary_dilation, binary_erosion

    rows = []
    for phantom in ("lesions", "vials"):
        source, truth_file = simulated(phantom, phantom)
        truth = np.load(truth_file)
        regions = [truth["region"].squeeze() == n + 1 for n in range(truth["region"].max())]
        for prior in ("low-rank", "none"):
            result = reconstructed(phantom, source, dictionary("spiral"), "--prior", prior)
            cells = []
            for name in ("t1_ms", "t2_ms"):
                found, true = coverblip_dist.Result(result)[name].squeeze(), truth[name].squeeze()
                if phantom == "lesions":
                    rings = [(r, binary_dilation(r, iterations=3) & ~r) for r in regions]
                    shares = [
                        (found[r].mean() - found[ring].mean())
                        / (true[r].mean() - true[ring].mean())
                        for r, ring in rings
                    ]
                else:
                    cores = map(binary_erosion, regions)
                    shares = [found[core].mean() / true[core].mean() - 1 for core in cores]
                low, mean, high = 100 * np.array([min(shares), np.mean(shares), max(shares)])
                cells.append(f"{mean:.1f} ({low:.1f} to {high:.1f})")
            measure = "contrast kept" if phantom == "lesions" else "bias"
            rows.append([f"{len(regions)} {phantom}: {measure}", prior, *cells])
    return rows


def draw_maps() -> None:
    """Maps and error maps of the drawn brain with lesions, sampled as `spiral-short`."""
    from cmap import Colormap
    from matplotlib.figure import Figure

    from coverblip_dist.report.colours import KNOWN_MAPS

    source, truth_file = simulated("drawn", "lesions", "spiral-short")
    truth, atoms = np.load(truth_file), dictionary("spiral-short")
    outside = abs(truth["pd"][0]) <= 0.15 * abs(truth["pd"]).max()
    runs = {
        "Template matching": ("--method", "tm"),
        "No prior": ("--prior", "none"),
        "Defaults": (),
    }
    columns = {
        k: dict(coverblip_dist.Result(reconstructed("drawn", source, atoms, *flags)))
        for k, flags in runs.items()
    }
    figure = Figure(figsize=(9.5, 8.6), layout="constrained")
    axes = figure.subplots(4, 4)
    for (maps, errors), name, top in zip(
        axes.reshape(2, 2, 4), ("t1_ms", "t2_ms"), (2500, 200), strict=True
    ):
        true = np.ma.masked_array(truth[name][0], outside)
        style = {"cmap": Colormap(KNOWN_MAPS[name][2]).to_mpl(), "vmin": 0, "vmax": top}
        shown = maps[0].imshow(true, **style)
        maps[0].set_title("Truth")
        for column, (title, result) in enumerate(columns.items(), 1):
            found = result[name][0]
            maps[column].imshow(np.ma.masked_array(found, outside), **style)
            error = 100 * (found / true - 1)
            wrong = errors[column].imshow(error, cmap="RdBu_r", vmin=-50, vmax=50)
            maps[column].set_title(title)
            errors[column].set_title(f"mean error {abs(error).mean():.1f} %")
        figure.colorbar(shown, ax=maps, label=f"{name[:2].upper()} (ms)")
        figure.colorbar(wrong, ax=errors, label="error (%)")
    for axis in axes.flat:
        axis.set_axis_off()
    figure.savefig(output("tables") / "error-maps.png", dpi=110)


def realistic() -> None:
    """Mixed voxels and flaws, given no correction: at the default stop, and long after it."""
    flaws = ("clean", "fat", "b0", "delay", "motion")
    runs = {
        "Defaults": (),
        "60 iterations": ("--tolerance", 0, "--max-iterations", 60),
        "No prior": ("--prior", "none"),
        "Template matching": ("--method", "tm"),
    }
    rows = []
    for name in ("abdomen", *(f"scanner-{flaw}" for flaw in flaws), "radial-clean"):
        atoms, cells = dictionary(name if name == "abdomen" else "spiral"), []
        for flags in runs.values():
            result = reconstructed(name, scan(name, estimated=True), atoms, *flags)
            errors = score(case(name) / "truth.npz", result)
            cells.append(f"{errors['t1_ms']:.2f} / {errors['t2_ms']:.2f}")
            if not flags:
                facts = coverblip_dist.info(result)
        warned = "; ".join(" ".join(text.split()[:6]) for text in facts["warnings"])
        rows.append([f"`{name}`", *cells, facts["iterations"], facts["misfit"], warned])
        print(rows[-1], file=sys.stderr)
    table("realistic", ["Case", *runs, "Iterations", "Misfit", "Warnings"], rows)


def ideal() -> None:
    rows = [*paper_rows(), *spiral_rows(), *b1_rows()]
    table("accuracy", ["Run", "Rank", "Projections", "T1 %", "T2 %", "PD %"], rows)
    table("detail", ["Mean (range)", "Prior", "T1 %", "T2 %"], detail_rows())
    draw_maps()


def main(parts: list[str]) -> None:
    for part in parts or ["realistic", "ideal"]:
        {"realistic": realistic, "ideal": ideal}[part]()


if __name__ == "__main__":
    main(sys.argv[1:])
