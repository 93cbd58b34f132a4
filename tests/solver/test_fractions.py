import numpy as np
import pytest
from scipy.optimize import nnls

from coverblip_dist.solver.fractions import distinctness, tissue_fractions
from tests.support.stored import complex_noise


@pytest.mark.parametrize("count", [2, 3, 5])
@pytest.mark.parametrize("scale", [1e-20, -1, 1e20])
def test_fractions_are_those_of_scipys_non_negative_least_squares(count, scale):
    tissues = complex_noise((count, 7)) + 1
    voxels = np.random.default_rng(0).random((60, count)) @ tissues + complex_noise((60, 7), 1) / 3
    rows = np.hstack([tissues.real, tissues.imag]).T
    weights = np.array([nnls(rows, np.r_[voxel.real, voxel.imag])[0] for voxel in voxels])
    assert (weights == 0).any()
    found = tissue_fractions(np.complex64(scale * voxels), tissues)
    np.testing.assert_allclose(found, weights / weights.sum(axis=1, keepdims=True), atol=1e-4)


def test_a_voxel_without_signal_has_no_fractions():
    assert np.isnan(tissue_fractions(np.zeros((1, 4), complex), complex_noise((2, 4)))).all()


def test_distinctness_is_the_sine_of_the_angle_to_the_others():
    tissues = np.array([[2, 0, 0], [np.cos(0.1), 1j * np.sin(0.1), 0], [0, 0, 5]])
    np.testing.assert_allclose(distinctness(tissues), [np.sin(0.1), np.sin(0.1), 1])
