"""Tables of regions, against statistics of voxels that are picked one by one."""

import csv
import statistics

import nibabel
import numpy as np
import pytest
from nibabel.affines import apply_affine
from PIL import Image

from coverblip_dist import InputError, export, regions
from tests.support.stored import TILT, oblique, random_maps, store_result

SHAPE = (3, 9, 6)
LABELS = np.random.default_rng(1).choice([0, 2, 5, 40], SHAPE)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    maps = random_maps(SHAPE)
    maps["t1_ms"][tuple(np.argwhere(LABELS == 5)[0])] = np.nan
    return store_result(tmp_path_factory.mktemp("regions") / "result.zarr", maps), maps


def read(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def assert_means(rows, maps, labels):
    assert [row["voxels"] for row in rows] == [(labels == row["label"]).sum() for row in rows]
    expected = [maps["t2_ms"][labels == row["label"]].mean() for row in rows]
    np.testing.assert_allclose([row["t2_ms_mean"] for row in rows], expected, rtol=1e-5)


def test_the_command_gives_statistics_bias_and_plots(tmp_path, coverblip, stored):
    result, maps = stored
    np.save(tmp_path / "labels.npy", LABELS.astype(float))
    certified = "Phantom 12\nVial;Name;T1 (s);T2 [ms]\n5;=A1;1,25;\n2;B;0,5;800,5\n7;C;2,5;10\n"
    (tmp_path / "true.csv").write_text(certified, encoding="utf-16")
    command = "regions", result, "labels.npy", "table.csv", "--reference", "true.csv"
    assert "not in the labels: 7" in coverblip(*command, cwd=tmp_path).stderr
    rows = read(tmp_path / "table.csv")
    assert [(row["label"], row["name"]) for row in rows] == [("2", "B"), ("5", "'=A1"), ("40", "")]
    for row in rows:
        inside = int(row["label"]) == LABELS
        assert int(row["voxels"]) == inside.sum()
        for name in ("t1_ms", "t2_ms_std", "pd", "fit"):
            values = [float(abs(value)) for value in maps[name][inside] if np.isfinite(value)]
            found = [float(row[f"{name}_{part}"]) for part in ("mean", "median", "std")]
            expected = statistics.mean(values), statistics.median(values), statistics.stdev(values)
            np.testing.assert_allclose(found, expected, rtol=1e-5)
    bias = float(rows[1]["t1_ms_mean"]) - 1250
    assert float(rows[1]["t1_ms_bias"]) == pytest.approx(bias, abs=1e-2)
    assert float(rows[1]["t1_ms_bias_percent"]) == pytest.approx(bias / 12.5, abs=1e-3)
    assert [row["t2_ms_reference"] for row in rows] == ["800.5", "", ""]
    assert len(Image.open(tmp_path / "table.png").getcolors(2**24)) > 100


@pytest.mark.parametrize(("matrix", "heights_mm"), [((9, 6), [0, 11, 4]), ((9, 6, 5), [0, 27])])
def test_labels_on_another_grid_go_by_position(tmp_path, matrix, heights_mm):
    maps, geometry = random_maps((len(heights_mm), *matrix)), oblique(matrix, heights_mm)
    affine = np.array([[0, -0.7, 0, -1.03], [0, 0, 0.9, -20.1], [1.1, 0, 0, 30.07], [0, 0, 0, 1]])
    volume = np.random.default_rng(0).integers(4, size=(70, 70, 60)).astype(np.uint8)
    nibabel.Nifti1Image(volume, affine).to_filename(tmp_path / "labels.nii.gz")
    labels = np.zeros(maps["pd"].shape, int)
    for index, *voxel in np.ndindex(labels.shape):
        place = apply_affine(geometry.affine, [*voxel, 0][:3]) + heights_mm[index] * TILT[:, 2]
        nearest = np.floor(apply_affine(np.linalg.inv(affine), place) + 0.501).astype(int)
        if (nearest >= 0).all() and (nearest < volume.shape).all():
            labels[index, *voxel] = volume[*nearest]
    assert (labels > 0).mean() > 0.3
    result = store_result(tmp_path / "result.zarr", maps, geometry)
    assert_means(regions(result, tmp_path / "labels.nii.gz", tmp_path / "t.csv"), maps, labels)


def test_labels_for_maps_without_a_position(tmp_path, stored, caplog):
    """Drawn on the export and saved in another order of axes, or saved with any affine."""
    result, maps = stored
    export(result, tmp_path / "maps")
    affine = nibabel.load(tmp_path / "maps/sub-01/anat/sub-01_T1map.nii.gz").affine
    volume = np.moveaxis(LABELS, 0, -1).astype(np.int16)
    drawn = nibabel.Nifti1Image(volume, affine).as_reoriented(np.array([[1, -1], [2, 1], [0, -1]]))
    for name, image in (("drawn", drawn), ("plain", nibabel.Nifti1Image(volume, np.eye(4)))):
        image.to_filename(tmp_path / f"{name}.nii")
        rows = regions(result, tmp_path / f"{name}.nii", tmp_path / f"{name}.csv")
        assert_means(rows, maps, LABELS)
        assert ("mirrored" in caplog.text) == (name == "plain")


def test_nothing_is_replaced_unasked(tmp_path, stored):
    table, reference = tmp_path / "table.csv", tmp_path / "true.csv"
    regions(stored[0], LABELS, table)
    written = table.stat().st_mtime_ns
    regions(stored[0], LABELS, table)
    with pytest.raises(InputError, match="--overwrite"):
        regions(stored[0], LABELS > 0, table)
    assert table.stat().st_mtime_ns == written
    regions(stored[0], LABELS > 0, table, overwrite=True)
    assert len(read(table)) == 1
    reference.write_text("label,t1_ms\n2,900\n")
    with pytest.raises(InputError, match="is an input"):
        regions(stored[0], LABELS, reference, reference=reference, overwrite=True)


@pytest.mark.parametrize(
    ("labels", "reference", "message"),
    [
        (LABELS / 3, None, "not whole numbers"),
        (0 * LABELS, None, "0 regions"),
        (LABELS[:, :5], None, "is not the maps'"),
        (LABELS, "label,t1_ms\n2,0.9\n5,1.4\n", "looks like seconds"),
        (LABELS, "label,t1_ms\n2,900\n2,950\n", "lines 2 and 3"),
        (LABELS, "label,T2*\n2,90\n", "its header must name"),
        (LABELS, "label,T1,t1_ms\n2,900,900\n", "two columns"),
        (LABELS, "label,t1_ms\n3,900\n", "no value for any region"),
    ],
)
def test_bad_input_is_refused(tmp_path, stored, labels, reference, message):
    if reference:
        (tmp_path / "true.csv").write_text(reference)
    with pytest.raises(InputError, match=message):
        regions(
            stored[0], labels, tmp_path / "t.csv", reference=reference and tmp_path / "true.csv"
        )
    assert not list(tmp_path.glob("t.*"))
