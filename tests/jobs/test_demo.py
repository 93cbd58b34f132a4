import re

import numpy as np
import pytest
from PIL import Image

from coverblip_dist import InputError, demo


def test_the_demo_gives_good_maps_and_can_be_repeated(tmp_path, coverblip):
    folder = tmp_path / "demo"
    printed = coverblip("demo", folder).stdout
    truth, maps = np.load(folder / "simulation/truth.npz"), np.load(folder / "maps.npz")
    density = abs(truth["pd"]).squeeze()
    tissue = density > 0.15 * density.max()
    for name, title, most_percent in (("t1_ms", "T1", 4), ("t2_ms", "T2", 7)):
        ratios = maps[name][0][tissue] / truth[name].squeeze()[tissue]
        percent = 100 * np.mean(abs(ratios - 1))
        assert percent < most_percent
        assert re.search(rf"{title} +{percent:.1f} %", printed)
    assert len(Image.open(folder / "maps.png").getcolors(2**24)) > 500
    assert (folder / "maps/sub-01_report.html").is_file()

    def times():
        return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}

    before = times()
    assert coverblip("demo", folder).stdout == printed
    assert times() == before


def test_a_folder_in_use_is_refused(tmp_path):
    (tmp_path / "spec.toml").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        demo(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
