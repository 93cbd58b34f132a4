"""The signal model of docs/extending.md, as it is printed there."""

import re
from pathlib import Path

import numpy as np

PAGE = Path(__file__).parents[2] / "docs/extending.md"


def test_the_example_finds_its_own_parameters(tmp_path, monkeypatch):
    section = PAGE.read_text(encoding="utf-8").split("## A signal model")[1].split("\n## ")[0]
    monkeypatch.chdir(tmp_path)
    example = {}
    exec("".join(re.findall(r"^```python\n(.*?)^```", section, re.M | re.S)), example)
    np.testing.assert_allclose(example["result"]["t2_star_ms"], 33.3, rtol=0.005)
    np.testing.assert_allclose(example["result"]["shift_hz"], -7.4, atol=0.05)
