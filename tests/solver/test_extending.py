"""The prior of docs/extending.md, as it is printed there."""

import re
from pathlib import Path

import numpy as np
import pytest

import coverblip_dist
from tests.support.experiment import experiment, write_spec

PAGE = Path(__file__).parents[2] / "docs/extending.md"


def test_the_example_denoises_on_workers(tmp_path, monkeypatch):
    section = PAGE.read_text(encoding="utf-8").split("## A prior")[1].split("\n## ")[0]
    scan = experiment(snr_db=15)
    monkeypatch.chdir(tmp_path)
    coverblip_dist.import_scan(scan.arrays, "scan.zarr")
    coverblip_dist.dictionary(write_spec(tmp_path), "dict.zarr")
    example = {"__name__": "__main__"}
    exec("".join(re.findall(r"^```python\n(.*?)^```", section, re.M | re.S)), example)
    result = example["result"]
    plain = coverblip_dist.reconstruct("scan.zarr", "dict.zarr", "plain.zarr", prior="none")
    assert np.all(scan.errors(result) < 0.9 * scan.errors(plain))
    here = coverblip_dist.reconstruct("scan.zarr", "dict.zarr", "here.zarr", prior=example["prior"])
    scan.assert_same_maps(here, result)
    assert result.info["settings"]["prior"] == "own: wiener"

    broken = coverblip_dist.Denoiser(lambda image, noise: image[1:], "short")
    with pytest.raises(coverblip_dist.InputError, match="'short'"):
        coverblip_dist.reconstruct("scan.zarr", "dict.zarr", "broken.zarr", prior=broken)
