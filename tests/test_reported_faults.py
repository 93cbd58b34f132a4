"""Faults that users have reported against other MRI tools, and that span several of our layers."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.harness import timed
from coverblip_dist import Result, dictionary, match
from coverblip_dist.pipelines.encode import encoding
from coverblip_dist.pipelines.encode.cartesian import CartesianOperator
from coverblip_dist.pipelines.encode.direct import DirectOperator
from coverblip_dist.pipelines.encode.toeplitz import ToeplitzOperator
from tests.pipelines.encode.test_encoding import Run
from tests.support.fourier_sums import SmallScan
from tests.support.stored import complex_noise


@pytest.mark.parametrize("matrix", [(15, 15), (16, 16), (18, 18), (15, 18)])
@pytest.mark.parametrize(
    ("operator", "shift"), [(CartesianOperator, 0), (DirectOperator, 0.3), (ToeplitzOperator, 0.3)]
)
def test_a_point_source_at_the_centre(tmp_path, monkeypatch, matrix, operator, shift):
    """Its k-space is flat. A shifted grid is as complete as the grid, but needs the NUFFT."""
    centre, voxels = np.array(matrix) // 2, np.prod(matrix)
    source = np.zeros((*matrix, 1), np.complex64)
    source[*centre] = np.exp(0.7j)
    scan = SmallScan(
        matrix,
        points=(np.argwhere(np.ones(matrix)) - centre + shift)[None].astype(np.float32),
        weights=np.ones((1, voxels), np.float32),
        shot_of_frame=np.zeros(1, int),
        basis=np.ones((1, 1), np.complex64),
        coil_maps=np.ones((1, 1, *matrix), np.complex64),
        kspace=np.full((1, 1, 1, voxels), np.exp(0.7j) / np.sqrt(voxels), np.complex64),
    )
    monkeypatch.setattr(encoding, "_choose", operator)
    run = Run(scan, tmp_path)
    assert_allclose(run.back_projection()[0], source, atol=1e-3)
    assert_allclose(run.normal(source), source, atol=1e-3)


def test_a_voxel_keeps_its_phase_and_is_not_matched_to_the_conjugate_atom(tmp_path):
    atoms = {"fingerprints": np.array([[1, 1j], [1, -1j]]), "t1_ms": np.array([500.0, 900])}
    images = np.multiply.outer(np.exp(0.7j) * atoms["fingerprints"][1], np.ones((3, 4)))
    result = match(images, atoms, tmp_path / "result.zarr")
    assert_array_equal(result["t1_ms"], 900)
    assert_allclose(result["pd"], np.exp(0.7j), rtol=1e-5)


def test_256_squared_voxels_and_13_400_atoms_fit_in_500_mb(tmp_path):
    """All their inner products at once would take 7 GB."""
    fingerprints, t1_ms = complex_noise((13_400, 6)), 100.0 + np.arange(13_400)
    atoms = dictionary({"fingerprints": fingerprints, "t1_ms": t1_ms}, tmp_path / "atoms.zarr")
    chosen = np.random.default_rng(1).integers(13_400, size=(256, 256))
    np.save(images := tmp_path / "images.npy", np.moveaxis(fingerprints[chosen], -1, 0))
    roomy = match(images, atoms, tmp_path / "roomy.zarr")  # also leaves the kernels compiled
    command = "match", images, atoms, tmp_path / "tight.zarr", "--memory-limit", "500MB"
    assert timed(sys.executable, "-m", "coverblip_dist", *command).peak_bytes < 500e6
    for result in (roomy, Result(tmp_path / "tight.zarr")):
        assert_array_equal(result["t1_ms"][0], t1_ms[chosen])
