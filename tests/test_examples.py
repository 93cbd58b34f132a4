"""The commands of docs/examples.md, as they are printed there."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import nibabel
import numpy as np
import pytest

from coverblip_dist import Result
from tests.conftest import missing
from tests.support import small_fingerprinting as small
from tests.support.raw_files import header, readout, write_bart, write_matlab_73, write_mrd
from tests.support.stored import complex_noise

PAGE = (Path(__file__).parents[1] / "docs/examples.md").read_text(encoding="utf-8")
PREAMBLE, *SECTIONS = re.split(r"^## ", PAGE, flags=re.MULTILINE)


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def write_raw_files(folder):
    scan, xml = small.scan(), header(small.MATRIX)
    kspace, points, maps = scan["kspace"], small.POINTS, scan["coil_maps"]
    noise = readout(1e-3 * complex_noise((3, 2000)), flags=[19])
    arms = [readout(kspace[n], points[n] / 20, contrast=n) for n in range(small.FRAMES)]
    write_mrd(folder / "spiral.h5", xml, [noise, *arms])
    write_mrd(folder / "converted.h5", xml, map(readout, kspace.conj()))
    np.savetxt(folder / "arm.csv", small.ARM / 0.2, delimiter=",", header="kx,ky", comments="")
    arrays = {"raw": kspace.T, "k": (points @ [1, 1j]).T / 20, "smaps": np.moveaxis(maps, 0, -1)}
    write_matlab_73(folder / "scan.mat", **arrays)
    write_bart(folder / "kspace", kspace, [5, 3, 1])
    write_bart(folder / "trajectory", np.pad(points, ((0, 0), (0, 0), (0, 1))), [5, 1, 0])
    write_bart(folder / "sens", maps, [3, 0, 1])


@pytest.fixture(scope="module")
def run(tmp_path_factory, coverblip):
    """Runs the commands of a part of the page, and returns their folder."""
    folder = tmp_path_factory.mktemp("examples")
    write_raw_files(folder)
    small.write_schedule(folder / "schedule.csv")
    (folder / "spec.toml").write_text(blocks(PREAMBLE, "toml")[0])

    def run(text):
        for line in "".join(blocks(text, "sh")).replace("\\\n", "").splitlines():
            program, *arguments = shlex.split(line)
            if program == "coverblip":
                coverblip(*arguments, cwd=folder)
            elif shutil.which(program):
                subprocess.run([program, *arguments], cwd=folder, check=True)
            else:
                missing(f"{program} is not installed")
        return folder

    run(PREAMBLE)
    return run


@pytest.mark.parametrize("section", SECTIONS, ids=lambda text: text.splitlines()[0])
def test_an_example_gives_the_true_maps(run, section):
    folder, results = run(section), set(re.findall(r"[\w-]*result\.zarr", section))
    assert results
    for name in results:
        assert small.share_right(Result(folder / name)) > 0.9, name
    for name in re.findall(r"[\w/-]+\.nii\.gz", section):
        t1_ms = 1000 * nibabel.load(folder / name).get_fdata()
        assert small.share_right({"t1_ms": t1_ms}, ["t1_ms"]) > 0.9
    for name in re.findall(r"[\w/-]+\.html", section):
        assert (folder / name).is_file()
