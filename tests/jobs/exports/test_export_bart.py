"""Scans and bases for BART, checked by the real `bart`."""

import shutil
import subprocess

import numpy as np
import pytest

import coverblip_dist
from coverblip_dist import export
from tests.conftest import missing
from tests.support.stored import complex_noise, store_scan

FRAMES, COILS, RANK = 6, 3, 2
SHOTS = [0, 1, 2, 0, 1, 2]


def bart(folder, command):
    """Run a command, and return the array that it names last."""
    if not shutil.which("bart"):
        missing("bart is not installed")
    subprocess.run(["bart", *command.split()], cwd=folder, check=True, capture_output=True)
    name = command.split()[-1]
    sizes = [int(size) for size in (folder / f"{name}.hdr").read_text().split("\n")[1].split()]
    return np.fromfile(folder / f"{name}.cfl", np.complex64).reshape(sizes, order="F").squeeze()


def encoding_matrix(points, coil_maps, basis):
    """The forward model as a direct sum: (frame, coil, sample) by (*matrix, component)."""
    matrix = np.array(coil_maps.shape[1:])
    places = (np.indices(matrix).reshape(len(matrix), -1).T - matrix // 2) / matrix
    waves = np.exp(-2j * np.pi * points @ places.T) / np.sqrt(matrix.prod())
    model = np.einsum("fsr,cr,fk->fcsrk", waves, coil_maps.reshape(len(coil_maps), -1), basis)
    return model.reshape(-1, matrix.prod() * basis.shape[1])


@pytest.fixture(scope="module")
def dictionary(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dictionary")
    fingerprints = complex_noise((20, RANK)) @ complex_noise((RANK, FRAMES), seed=1)
    np.savez(folder / "atoms.npz", fingerprints=fingerprints, t1_ms=np.arange(100.0, 120))
    return coverblip_dist.dictionary(folder / "atoms.npz", folder / "atoms.zarr", rank=RANK)


def export_scan(folder, kspace, points, coil_maps):
    """Export with uneven weights, of which some mark padding, and return those."""
    weights = np.random.default_rng(3).uniform(0, 1, points.shape[:2]) ** 2
    weights[0, -20:], kspace[:, ::3, :, -20:] = 0, 1000
    export(
        store_scan(folder.with_suffix(".zarr"), kspace, points, weights, SHOTS, coil_maps), folder
    )
    return weights


def pics_on_second_slice(folder, options):
    bart(folder, "slice 13 1 kspace one_kspace")
    bart(folder, "slice 13 1 coil_maps one_maps")
    return bart(folder, f"pics -w 1 -i 50 {options} -p weights -B basis one_kspace one_maps images")


@pytest.mark.parametrize("matrix", [(16, 12), (8, 10, 8)])
def test_bart_solves_our_weighted_least_squares_problem(tmp_path, dictionary, matrix):
    """The data are noise, so the answer depends on every weight, sign and axis."""
    # BART's gridding is inexact within a few cells of the edge of k-space.
    reach = np.array(matrix) / 2 - 2
    points = np.random.default_rng(2).uniform(-reach, reach, (3, 100, len(matrix)))
    kspace, coil_maps = complex_noise((2, FRAMES, COILS, 100)), complex_noise((2, COILS, *matrix))
    folder = tmp_path / "bart"
    weights = export_scan(folder, kspace, points, coil_maps)
    export(dictionary, folder)

    model = encoding_matrix(points[SHOTS], coil_maps[1], np.load(folder / "basis.npy"))
    adjoint = model.conj().T * np.repeat(weights[SHOTS], COILS, axis=0).ravel()
    normal = adjoint @ model + np.eye(len(adjoint))
    expected = np.linalg.solve(normal, adjoint @ kspace[1].ravel()).reshape(*matrix, RANK)
    found = pics_on_second_slice(folder, "-t trajectory -l2 -r 1")
    assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected)


@pytest.mark.parametrize("matrix", [(10, 6), (4, 8, 4)])
def test_bart_recovers_images_from_a_cartesian_scan(tmp_path, dictionary, matrix):
    folder = tmp_path / "bart"
    export(dictionary, folder)
    points = np.rint(np.random.default_rng(2).uniform(-0.5, 0.5, (3, 300, len(matrix))) * matrix)
    images, coil_maps = complex_noise((*matrix, RANK), 4), complex_noise((2, COILS, *matrix))
    basis = np.load(folder / "basis.npy")
    kspace = [encoding_matrix(points[SHOTS], maps, basis) @ images.ravel() for maps in coil_maps]
    export_scan(folder, np.reshape(kspace, (2, FRAMES, COILS, 300)), points, coil_maps)
    np.testing.assert_allclose(pics_on_second_slice(folder, ""), images, atol=1e-3)


def test_an_odd_matrix_follows_barts_fft_and_is_warned_of(tmp_path, caplog):
    image, coil_maps = complex_noise((7, 5), 4), complex_noise((1, COILS, 7, 5))
    points = np.indices((7, 5)).reshape(1, 2, -1).transpose(0, 2, 1) - [3, 2]
    kspace = encoding_matrix(points, coil_maps[0], np.ones((1, 1))) @ image.ravel()
    scan = kspace.reshape(1, 1, COILS, 35), points, np.ones((1, 35)), [0], coil_maps
    export(store_scan(tmp_path / "scan.zarr", *scan), tmp_path / "bart")
    found = bart(tmp_path / "bart", "fft -u -i 3 kspace coil_images")
    np.testing.assert_allclose(np.moveaxis(found, 2, 0), coil_maps[0] * image, atol=1e-4)
    assert "odd size" in caplog.text
