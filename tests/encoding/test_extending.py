"""The operator example of docs/extending.md, as it is printed there."""

import re
import sys
from pathlib import Path
from types import ModuleType

import numpy as np

import coverblip_dist
from tests.support.experiment import experiment, write_spec
from tests.support.fourier_sums import difference
from tests.support.operators import check_operator

PAGE = Path(__file__).parents[2] / "docs/extending.md"


def test_the_example_undoes_a_drift(tmp_path, monkeypatch):
    section = PAGE.read_text(encoding="utf-8").split("## An operator term")[1].split("\n## ")[0]
    scan = experiment()
    steady = scan.arrays["kspace"]
    drifting = steady * np.exp(1j * np.linspace(0, 2, len(steady)))[:, None, None]
    monkeypatch.chdir(tmp_path)
    coverblip_dist.import_scan({**scan.arrays, "kspace": drifting}, "scan.zarr")
    coverblip_dist.dictionary(write_spec(tmp_path), "dict.zarr")

    example = ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", example)  # so that its class can be pickled
    exec("".join(re.findall(r"^```python\n(.*?)^```", section, re.M | re.S)), vars(example))
    assert (scan.errors(example.result)[:2] < 5).all()
    term = example.Drift(example.drift_rad)
    assert difference(term.forward(steady), drifting) < 1e-6
    check_operator(term, steady.shape)
