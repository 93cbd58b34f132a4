"""Exports to .npz, and what every export does about its target."""

import tracemalloc

import numpy as np
import pytest

import coverblip_dist
from coverblip_dist import InputError, Result, export
from coverblip_dist.geometry import Geometry
from coverblip_dist.stores import scan as scan_module
from coverblip_dist.stores.result import ResultStore
from coverblip_dist.stores.writer import writing
from tests.support.stored import complex_noise, random_maps, store_result, store_scan


@pytest.fixture
def result(tmp_path):
    return store_result(tmp_path / "result.zarr", random_maps((1, 7, 5)))


@pytest.fixture
def other_result(tmp_path):
    return store_result(tmp_path / "other.zarr", random_maps((1, 7, 5), ["t1_ms"], seed=1))


def contents(path):
    files = [path] if path.is_file() else [file for file in path.rglob("*") if file.is_file()]
    return {file: (file.read_bytes(), file.stat().st_mtime_ns) for file in files}


def test_maps_keep_their_names_types_and_values(tmp_path, coverblip):
    maps = random_maps((3, 7, 5), ["t1_ms", "file", "T2* µs"])
    coverblip("export", store_result(tmp_path / "result.zarr", maps), tmp_path / "new/maps.npz")
    found = np.load(tmp_path / "new/maps.npz")
    assert list(found) == list(maps)
    for name, values in maps.items():
        np.testing.assert_array_equal(found[name], values, strict=True)
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["maps.npz"]


def test_no_whole_map_is_held(tmp_path):
    maps = random_maps((16, 256, 200), [])
    path = store_result(tmp_path / "result.zarr", maps)
    export(path, tmp_path / "imports-done.npz")
    tracemalloc.start()
    export(path, tmp_path / "maps.npz")
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < maps["pd"].nbytes / 3


@pytest.mark.parametrize(("slices", "matrix"), [(1, (9, 6)), (3, (9, 6)), (1, (7, 6, 5))])
def test_an_exported_scan_imports_again(tmp_path, monkeypatch, slices, matrix):
    monkeypatch.setattr(scan_module, "FRAME_BLOCK_BYTES", 2000)  # several chunks of frames
    random = np.random.default_rng(1)
    shots, axes = [0, 1, 2, 3, 0, 2, 3], len(matrix)
    points = (random.uniform(-0.5, 0.5, (4, 40, axes)) * matrix).astype(np.float32)
    weights = random.uniform(0.1, 1, (4, 40)).astype(np.float32)
    kspace, coil_maps = complex_noise((slices, 7, 2, 40)), complex_noise((slices, 2, *matrix))
    geometry = Geometry(voxel_mm=np.array([2, 3, 4][:axes]))
    store_scan(tmp_path / "a.zarr", kspace, points, weights, shots, coil_maps, geometry)

    first = np.load(export(tmp_path / "a.zarr", tmp_path / "a.npz"))
    np.testing.assert_array_equal(first["kspace"], kspace[0] if slices == 1 else kspace)
    np.testing.assert_array_equal(first["coil_maps"], coil_maps[0] if slices == 1 else coil_maps)
    np.testing.assert_array_equal(first["trajectory"], points[shots])
    np.testing.assert_array_equal(first["weights"], weights[shots])
    np.testing.assert_array_equal(first["fov_mm"], geometry.voxel_mm * matrix)

    again = coverblip_dist.import_scan(tmp_path / "a.npz", tmp_path / "b.zarr")
    second = np.load(export(again, tmp_path / "b.npz"))
    assert list(second) == list(first)
    for name in first:
        np.testing.assert_allclose(second[name], first[name], rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("rank", ["full", 3])
def test_an_exported_dictionary_imports_again(tmp_path, rank):
    fingerprints = complex_noise((50, 3)) @ complex_noise((3, 11), seed=1)
    source = {"fingerprints": fingerprints, "t1_ms": np.arange(50.0) + 100, "k": np.arange(50) % 7}
    np.savez(tmp_path / "0.npz", **source)
    for turn in range(2):
        store = tmp_path / f"{turn}.zarr"
        coverblip_dist.dictionary(tmp_path / f"{turn}.npz", store, rank=rank)
        found = np.load(export(store, tmp_path / f"{turn + 1}.npz"))
        assert set(found) == set(source)
        order = np.argsort(found["t1_ms"])
        for name, values in source.items():
            np.testing.assert_allclose(found[name][order], values, atol=2e-5)


@pytest.mark.parametrize("name", ["maps.npz", "maps"])
def test_a_repeat_does_nothing_and_another_store_is_refused(tmp_path, result, other_result, name):
    target = tmp_path / name
    assert export(result, target) == str(target)
    before = contents(target)
    export(Result(result), target)
    with pytest.raises(InputError, match="--overwrite"):
        export(other_result, target)
    assert contents(target) == before
    export(other_result, target, overwrite=True)
    left = list(np.load(target)) if target.is_file() else [f.name for f in contents(target)]
    assert [name for name in left if "t1" in name]
    assert not [name for name in left if "t2" in name.lower()]


@pytest.mark.parametrize("name", ["maps.npz", "maps"])
def test_a_failed_export_leaves_the_target_as_it_was(tmp_path, result, other_result, name):
    export(other_result, tmp_path / "old" / name)
    before = contents(tmp_path / "old")
    (result / "fit/c/0/1/0").unlink()
    for folder in ("old", "new"):
        with pytest.raises(InputError, match="missing"):
            export(result, tmp_path / folder / name, overwrite=True)
    assert contents(tmp_path / "old") == before
    assert not list((tmp_path / "new").iterdir())


def test_the_users_own_files_are_safe(tmp_path, result):
    np.savez(tmp_path / "mine.npz", notes=[1])
    (tmp_path / "study").mkdir()
    (tmp_path / "study/README").write_text("mine")
    for name in ("mine.npz", "study"):
        before = contents(tmp_path / name)
        with pytest.raises(InputError, match="--overwrite"):
            export(result, tmp_path / name)
        assert contents(tmp_path / name) == before
    export(result, tmp_path / "study", overwrite=True)
    assert (tmp_path / "study/README").read_text() == "mine"


def test_a_lost_file_comes_back_and_an_edited_one_is_kept(tmp_path, result):
    export(result, tmp_path / "maps")
    t1 = tmp_path / "maps/sub-01/anat/sub-01_T1map.nii.gz"
    original = t1.read_bytes()
    t1.unlink()
    export(result, tmp_path / "maps")
    assert t1.read_bytes() == original
    t1.write_bytes(b"edited")
    with pytest.raises(InputError, match="was changed"):
        export(result, tmp_path / "maps")
    assert t1.read_bytes() == b"edited"


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        ("maps.nii.gz", {}, "no export to a .gz file"),
        ("result.zarr/maps.npz", {}, "inside a Zarr store"),
        ("maps", {"subject": "a b"}, "not a BIDS label"),
        ("maps.npz", {"subject": "01"}, "Leave out --subject"),
    ],
)
def test_bad_targets_are_refused(tmp_path, result, target, options, message):
    with pytest.raises(InputError, match=message):
        export(result, tmp_path / target, **options)
    assert not (tmp_path / target).exists()


def test_an_unfinished_store_is_not_exported(tmp_path):
    with writing(ResultStore, tmp_path / "result.zarr", {}):
        pass
    with pytest.raises(InputError, match="unfinished"):
        export(tmp_path / "result.zarr", tmp_path / "maps.npz")


def test_source_files_stand_for_their_stores(tmp_path):
    fingerprints, kspace = complex_noise((9, 5)), complex_noise((5, 1, 12))
    np.savez(tmp_path / "atoms.npz", fingerprints=fingerprints, t1_ms=np.arange(100.0, 109))
    found = np.load(export(tmp_path / "atoms.npz", tmp_path / "copy.npz"))
    np.testing.assert_allclose(found["fingerprints"], fingerprints, atol=1e-5)

    points = np.tile(np.indices((4, 3)).reshape(2, -1).T - [2, 1], (5, 1, 1))
    scan = {"kspace": kspace, "trajectory": points, "coil_maps": np.ones((1, 4, 3))}
    np.savez(tmp_path / "scan.npz", matrix=[4, 3], **scan)
    for _ in range(2):
        export(tmp_path / "scan.npz", tmp_path / "bart")
    stored = np.fromfile(tmp_path / "bart/kspace.cfl", np.complex64).reshape(5, 3, 4)
    np.testing.assert_array_equal(stored, kspace.reshape(5, 4, 3).transpose(0, 2, 1))
    with pytest.raises(InputError, match="is the file to be exported"):
        export(tmp_path / "scan.npz", tmp_path / "scan.npz", overwrite=True)
    assert not list(tmp_path.glob(".*"))
