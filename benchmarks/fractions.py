"""Tissue fractions against the true shares of the volume, and the mask against the true brain."""

import numpy as np

from benchmarks.harness import case, dictionary, output, scan, table
from coverblip_dist import reconstruct

TISSUES = {"fluid": "4000,900,1.0", "grey": "1350,80,0.8", "white": "850,55,0.7"}


def main() -> None:
    folder, rows = output("fractions"), []
    lines = ["name,t1_ms,t2_ms,pd", *map(",".join, TISSUES.items())]
    (folder / "tissues.csv").write_text("\n".join(lines), encoding="utf-8")
    for name in ("scanner-clean", "scanner-fat"):
        stores = scan(name, estimated=True), dictionary(name), folder / f"{name}.zarr"
        result = reconstruct(*stores, tissues=folder / "tissues.csv", overwrite=True)
        truth = np.load(case(name) / "truth.npz")
        brain = truth["scored"][0]
        found = np.array([result[f"fraction_{tissue}"][0] for tissue in TISSUES])
        errors = abs(found - truth["shares"])[:, brain].mean(axis=1, dtype=float)
        rows.append([name, *errors, errors.mean(), int((brain & ~result["mask"][0]).sum())])
    table("fractions", ["Case", *TISSUES, "Mean", "Brain voxels outside the mask"], rows)


if __name__ == "__main__":
    main()
