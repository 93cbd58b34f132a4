"""Scans in NumPy, MATLAB, HDF5 and BART arrays."""

import tracemalloc

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from coverblip_dist import InputError
from coverblip_dist.formats.arrays.named import open_array
from tests.support.raw_files import (
    Read,
    centred_fft,
    spiral_arm,
    turned,
    write_bart,
    write_matlab_73,
)
from tests.support.stored import complex_noise

ARM = spiral_arm(20)
POINTS = turned(ARM, 40.0 * np.arange(9))
KSPACE, MAPS = complex_noise((9, 5, len(ARM))), complex_noise((5, 20, 20), 1)
SCAN = {"kspace": KSPACE, "trajectory": POINTS, "matrix": [20, 20], "coil_maps": MAPS}


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.create_group("scan").update(arrays)


WRITERS = {
    "plain.npz": np.savez,
    "packed.npz": np.savez_compressed,
    "v5.mat": lambda path, **arrays: savemat(path, arrays),
    "v7.mat": lambda path, **arrays: savemat(path, arrays, do_compression=True),
    "struct.mat": lambda path, **arrays: savemat(path, {"scan": arrays}),
    "v73.mat": write_matlab_73,
    "scan.h5": write_hdf5,
}


def assert_is_the_scan(read):
    assert_array_equal(read.kspace, [KSPACE])
    assert_allclose(read.points, POINTS, atol=1e-5)
    assert_array_equal(read.coil_maps, [MAPS])


@pytest.mark.parametrize("name", WRITERS)
def test_every_container_gives_the_same_scan(tmp_path, name):
    WRITERS[name](tmp_path / name, **SCAN, fov_mm=[200, 240])
    read = Read(tmp_path / name)
    assert_is_the_scan(read)
    assert_allclose(read.geometry.voxel_mm, [10, 12])


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0, 0.01, 0.3, 0.9])
def test_a_truncated_file(tmp_path, name, share):
    WRITERS[name](path := tmp_path / name, **SCAN)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=f"{name}.*truncated"):
        Read(path)


def test_matlab_73_is_read_lazily(tmp_path):
    values = np.zeros((500, 8, 1000), np.complex64)
    values[..., 7] = complex_noise((500, 8))
    write_matlab_73(tmp_path / "large.mat", kspace=values)
    tracemalloc.start()
    with open_array(tmp_path / "large.mat") as array:
        part = array[..., 7]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(part, values[..., 7])
    assert peak < values.nbytes / 10


@pytest.mark.parametrize("name", ["v7.mat", "v73.mat"])
def test_arrays_as_matlab_users_keep_them(tmp_path, name):
    kx, ky = POINTS.T / 20
    WRITERS[name](tmp_path / name, raw=KSPACE.T, kx=kx, ky=ky, smaps=np.moveaxis(MAPS, 0, -1))
    read = Read(tmp_path / name, matrix="20", coil_maps=f"{tmp_path / name}:smaps")
    assert_is_the_scan(read)
    assert "sample,coil,frame" in read.notes


def test_axes_in_doubt_are_asked_for(tmp_path):
    savemat(path := tmp_path / "scan.mat", {"kspace": KSPACE.T, "k": ARM @ [1, 1j]})
    options = {"matrix": 20, "rotation_deg": 40, "coil_maps": MAPS}
    with pytest.raises(InputError, match=r"several ways. Set --axes"):
        Read(path, **options)
    assert_is_the_scan(Read(path, 9, **options))
    assert_is_the_scan(Read(path, axes="samples, coils, frames", **options))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (lambda x, y: f"{x} {y}", "ascii"),
        (lambda x, y: f"{x},{y}" if x or y else "kx,ky\n0,0", "utf-8-sig"),
        (lambda x, y: f"{y};{x}".replace(".", ",") if x or y else "Ky [1/FOV];Kx\n0;0", "utf-16"),
    ],
)
def test_one_arm_as_text(tmp_path, text, encoding):
    (tmp_path / "arm.csv").write_text("\n".join(text(*point) for point in ARM), encoding)
    assert_is_the_scan(Read(SCAN, trajectory=tmp_path / "arm.csv", rotation_deg=40))


def test_columns_of_text_are_never_guessed(tmp_path):
    np.savetxt(tmp_path / "arm.txt", np.c_[np.arange(60), ARM], header="time gx gy")
    with pytest.raises(InputError, match=r"time, gx, gy.*kx, ky"):
        Read(SCAN, trajectory=tmp_path / "arm.txt", rotation_deg=40)


def test_bart_with_shots_and_slices(tmp_path):
    kspace, maps = complex_noise((2, 3, 5, 3, 60)), complex_noise((2, 5, 20, 20))
    points = np.pad(POINTS.reshape(3, 3, 60, 2), ((0, 0),) * 3 + ((0, 1),))
    write_bart(tmp_path / "kspace", kspace, [13, 5, 3, 2, 1])
    write_bart(tmp_path / "trajectory", points, [5, 2, 1, 0])
    write_bart(tmp_path / "maps", maps, [13, 3, 0, 1])
    for coil_maps in (None, tmp_path / "maps.hdr"):
        read = Read(tmp_path / "kspace", trajectory=tmp_path / "trajectory", coil_maps=coil_maps)
        assert read.matrix == (20, 20)
    assert_array_equal(read.kspace, kspace.reshape(2, 3, 5, 180))
    assert_allclose(read.points, POINTS.reshape(3, 180, 2), atol=1e-5)
    assert_array_equal(read.coil_maps, maps)
    with pytest.raises(InputError, match="--trajectory"):
        Read(tmp_path / "kspace")
    (tmp_path / "kspace.cfl").write_bytes(b"\0" * 80)
    with pytest.raises(InputError, match="truncated"):
        Read(tmp_path / "kspace")


@pytest.mark.parametrize("matrix", [(15, 18), (6, 5, 4)])
def test_barts_zeros_are_unsampled(tmp_path, matrix):
    sampled = np.random.default_rng(0).random((4, 1, *matrix)) < 0.4
    grid, axes = complex_noise((4, 3, *matrix)) * sampled, tuple(range(2, 2 + len(matrix)))
    read = Read(write_bart(tmp_path / "kspace", grid, [5, 3, *range(len(matrix))]))
    assert_array_equal(read.valid.sum(axis=1), sampled.sum(axis=(1, *axes)))
    assert_allclose(read.images()[0], centred_fft(grid, axes, inverse=True), atol=1e-5)


@pytest.mark.parametrize(
    ("factor", "unit"), [(1 / 20, "cycles/pixel"), (np.pi / 10, "radians/pixel"), (5, "cycles/m")]
)
def test_another_unit_in_npz_is_refused_with_both_ranges_and_the_flag(factor, unit):
    scan = {**SCAN, "trajectory": POINTS * factor, "fov_mm": 200}
    expected = rf"to {10 * factor:.6g} and.*expects ±10 and ±10.*--trajectory-unit \({unit}"
    with pytest.raises(InputError, match=expected):
        Read(scan)
    assert_is_the_scan(Read(scan, trajectory_unit=unit))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kspace": KSPACE.real}, "not complex"),
        ({"kspace": KSPACE[:0]}, "empty"),
        ({"kspace": KSPACE[0]}, r"shape \(5, 60\)"),
        ({"kspace": KSPACE[..., 1:]}, "9 frames of 59 samples"),
        ({"trajectory": POINTS * [1, np.nan]}, "trajectory holds NaN"),
        ({"trajectory": None}, "no trajectory"),
        ({"matrix": None}, "--matrix"),
        ({"matrix": [20, 20, 20]}, "2 columns, but the matrix has 3 axes"),
        ({"matrix": [20.5, 20]}, "not whole"),
        ({"matrix": [10**6, 20]}, "limit"),
        ({"coil_maps": MAPS[1:]}, r"\(coil, x, y\) = \(5, 20, 20\)"),
        ({"coil_maps": MAPS * np.nan}, "NaN"),
        ({"weights": -np.ones((9, 60))}, "negative"),
        ({"weights": np.ones(7)}, "weights"),
        ({"noise": complex_noise((4, 99))}, "5 coils"),
    ],
)
def test_bad_arrays(change, message):
    with pytest.raises(InputError, match=message):
        Read({**SCAN, **change})


def test_pickled_arrays_are_never_loaded(tmp_path):
    np.savez(tmp_path / "scan.npz", **{**SCAN, "kspace": np.array([{}])})
    with pytest.raises(InputError, match="never loaded"):
        Read(tmp_path / "scan.npz")
