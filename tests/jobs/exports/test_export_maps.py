"""Results as NIfTI files in a BIDS derivative."""

import json
import os
import subprocess
from importlib.resources import files

import nibabel
import numpy as np
import pytest
from deno import find_deno_bin
from nibabel.affines import apply_affine

from coverblip_dist import export
from coverblip_dist.geometry import Geometry
from tests.support.stored import TILT, oblique, random_maps, store_result


def exported(tmp_path, maps, geometry=None):
    export(store_result(tmp_path / "result.zarr", maps, geometry), tmp_path / "maps")
    return tmp_path / "maps/sub-01"


@pytest.mark.parametrize(
    ("matrix", "heights_mm", "mirror", "file_count"),
    [
        ((9, 6), [0], 1, 1),
        ((9, 6, 5), [0], -1, 1),
        ((9, 6), [0, 4, 8], -1, 1),
        ((9, 6), [0, 12, 6, 18], 1, 1),  # interleaved, with gaps
        ((9, 6), [0, -4, -8], 1, 1),
        ((9, 6), [0, 4, 11], 1, 3),
        ((9, 6, 5), [0, 27], 1, 2),
    ],
)
def test_a_marker_lies_where_it_was_scanned(tmp_path, matrix, heights_mm, mirror, file_count):
    geometry, voxel = oblique(matrix, heights_mm, mirror), (7, 1, 3)[: len(matrix)]
    maps = random_maps((len(heights_mm), *matrix))
    maps["t1_ms"][(-1, *voxel)] = 9000
    expected = apply_affine(geometry.affine, [*voxel, 0][:3]) + heights_mm[-1] * TILT[:, 2]
    paths = list(exported(tmp_path, maps, geometry).glob("anat/*_T1map.nii.gz"))
    assert len(paths) == file_count
    (image,) = [image for image in map(nibabel.load, paths) if image.get_fdata().max() == 9]
    for affine, code in (image.get_qform(coded=True), image.get_sform(coded=True)):
        assert code == 1
        found = apply_affine(affine, np.argwhere(image.get_fdata() == 9))
        np.testing.assert_allclose(found, [expected], atol=1e-3)


def test_units_names_and_missing_values(tmp_path):
    own_names = ["t1rho_ms", "k (1:s)", "K [1:s]", "pd_phase"]
    maps = random_maps((2, 7, 5), ["t1_ms", "t2_ms", "b0_hz", "b1", *own_names])
    maps["t2_ms"][1, 2, 3] = np.nan
    folder = exported(tmp_path, maps, Geometry(voxel_mm=[2, 3]))

    def read(path):
        return np.moveaxis(nibabel.load(path).get_fdata(), 2, 0)

    for name, values, unit in [
        ("anat/sub-01_T1map", maps["t1_ms"] / 1000, "s"),
        ("anat/sub-01_T2map", maps["t2_ms"] / 1000, "s"),
        ("anat/sub-01_M0map", abs(maps["pd"]), "arbitrary"),
        ("anat/sub-01_desc-foreground_mask", maps["mask"], None),
        ("fmap/sub-01_fieldmap", maps["b0_hz"], "Hz"),
        ("fmap/sub-01_TB1map", maps["b1"] * 100, "percent"),
        ("extra/sub-01_pd_phase", np.angle(maps["pd"]), "rad"),
        ("extra/sub-01_t1rho_ms", maps["t1rho_ms"], None),
    ]:
        np.testing.assert_allclose(read(folder / f"{name}.nii.gz"), values, rtol=1e-6)
        assert json.loads((folder / f"{name}.json").read_text()).get("Units") == unit
    sidecars = {json.loads(p.read_text())["SourceMap"]: p for p in folder.glob("*/*.json")}
    assert set(sidecars) == set(maps)
    for name in own_names:
        np.testing.assert_array_equal(read(sidecars[name].with_suffix(".nii.gz")), maps[name])
    header = nibabel.load(folder / "anat/sub-01_T1map.nii.gz").header
    assert header.get_zooms() == (2, 3, 1)
    assert (header["sform_code"], header["descrip"]) == (2, b"orientation unknown")


def test_the_bids_validator_accepts_a_study(tmp_path):
    study, everything = tmp_path / "study", ["t1_ms", "t2_ms", "b0_hz", "b1", "my rate"]
    for subject, shape, geometry in [
        ("01", (3, 9, 6), oblique((9, 6), [0, 4, 8])),
        ("sub-02", (1, 9, 6), None),
        ("uneven", (3, 9, 6), oblique((9, 6), [0, 4, 11])),
        ("volume", (1, 9, 6, 5), oblique((9, 6, 5), [0])),
    ]:
        store = store_result(tmp_path / f"{subject}.zarr", random_maps(shape, everything), geometry)
        export(store, study, subject=subject, session="a")
    # The validator's own launcher grants it the network, which it does not need.
    validator = files("bids_validator_deno") / "bids-validator.js"
    permissions = ["--no-prompt", "--allow-read", "--allow-env", "--allow-run=git"]
    done = subprocess.run(
        [find_deno_bin(), "run", *permissions, str(validator), study, "--format", "json"],
        env={**os.environ, "DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(tmp_path / "deno")},
        capture_output=True,
        text=True,
    )
    assert done.stdout, done.stderr
    report = json.loads(done.stdout)
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []
    assert done.returncode == 0
    assert sorted(report["summary"]["subjects"]) == ["01", "02", "uneven", "volume"]
    assert sorted(report["summary"]["dataTypes"]) == ["anat", "fmap"]


def test_slices_that_form_no_stack_are_kept_apart(tmp_path):
    geometry = Geometry(voxel_mm=[1, 1, 5], slice_positions=[[0, 0, 0], [0, 0, 10], [0, 0, 5]])
    folder = exported(tmp_path, random_maps((3, 4, 4)), geometry)
    assert len(list(folder.glob("anat/*_chunk-?_T1map.nii.gz"))) == 3
