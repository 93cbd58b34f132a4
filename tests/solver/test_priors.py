import itertools

import numpy as np
import pytest

from coverblip_dist.solver.constants import LOW_RANK_THRESHOLD
from coverblip_dist.solver.priors import PRIORS, low_rank, named_prior


def noise(random, shape):
    return (random.standard_normal((*shape, 2)) @ [1, 1j] / 2**0.5).astype(np.complex64)


def whole(image, level, real_atoms, name="low-rank"):
    return named_prior(name, real_atoms).denoise(image, level, 0, slice(0, len(image)))


def by_singular_values(image, level, real_atoms):
    """The prior as its description states it, one SVD per tile."""
    *matrix, components = image.shape
    total = np.zeros(image.shape, complex)
    for shift in low_rank.SHIFTS:
        starts = [range(-s, size, low_rank.TILE) for s, size in zip(shift, matrix, strict=False)]
        for corner in itertools.product(*starts):
            box = tuple(slice(max(start, 0), start + low_rank.TILE) for start in corner)
            voxels = image[box].reshape(-1, components).astype(complex)
            mean = voxels.mean(axis=0)
            side = 0 if real_atoms else 1
            tile = np.concatenate([(voxels - mean).real, (voxels - mean).imag], axis=side)
            samples = (len(voxels) - 1) * (2 if real_atoms else 1)
            edge = level**2 / 2 * (tile.shape[1] ** 0.5 + samples**0.5) ** 2
            left, values, right = np.linalg.svd(tile, full_matrices=False)
            values *= 1 - (1 + (values**2 / (LOW_RANK_THRESHOLD * edge)) ** 2) ** -2
            real, imaginary = np.split((left * values) @ right, 2, axis=side)
            total[box] += (mean + real + 1j * imaginary).reshape(image[box].shape)
    return total / len(low_rank.SHIFTS)


@pytest.mark.parametrize("real_atoms", [True, False])
@pytest.mark.parametrize("shape", [(11, 9, 5), (7, 10, 37), (6, 9, 5, 3), (1, 5, 2), (5, 6, 2, 4)])
def test_it_equals_an_svd_of_every_tile(shape, real_atoms):
    random = np.random.default_rng(0)
    image = noise(random, shape) + 3 * noise(random, (*shape[:-1], 1)) * noise(random, shape[-1:])
    expected = by_singular_values(image, 1.0, real_atoms)
    np.testing.assert_allclose(whole(image, 1.0, real_atoms), expected, atol=3e-3)


@pytest.mark.parametrize("shape", [(17, 9, 4), (13, 6, 7, 3)])
@pytest.mark.parametrize("rows", [1, 3, 5])
@pytest.mark.parametrize("name", PRIORS)
def test_block_borders_leave_no_trace(shape, rows, name):
    prior = named_prior(name, True)
    image = noise(np.random.default_rng(1), shape)
    pieces = []
    for start in range(0, len(image), rows):
        stop = min(start + rows, len(image))
        first = max(0, start - prior.reach_voxels)
        part = image[first : stop + prior.reach_voxels]
        pieces.append(prior.denoise(part, 0.7, first, slice(start, stop)))
    np.testing.assert_array_equal(np.concatenate(pieces), whole(image, 0.7, True, name))


def test_noise_goes_and_a_small_lesion_stays():
    random = np.random.default_rng(2)
    truth = np.ones((31, 29, 1)) * np.array([20, 5, 3, 1, 0, 0]) * np.exp(0.7j)
    truth[14:17, 10:13, 1] += 12 * np.exp(0.7j)
    denoised = whole(truth + noise(random, truth.shape), 1.0, True)
    assert np.std(denoised - truth) < 0.5
    assert abs(denoised[14:17, 10:13, 1].mean()) - 5 > 0.9 * 12


@pytest.mark.parametrize("factor", [1e-12, 1e12 * np.exp(1j)])
@pytest.mark.parametrize("real_atoms", [True, False])
def test_scale_and_phase_do_not_matter(factor, real_atoms):
    image = noise(np.random.default_rng(3), (9, 7, 4))
    scaled = whole(image * np.complex64(factor), 0.5 * abs(factor), real_atoms) / factor
    np.testing.assert_allclose(scaled, whole(image, 0.5, real_atoms), atol=1e-4)


def test_total_variation_lowers_its_own_objective_and_keeps_an_edge():
    truth = np.ones((23, 17, 1)) * np.array([9, 4, 1]) * np.exp(0.7j)
    truth[11:] *= -1
    noisy = (truth + noise(np.random.default_rng(4), truth.shape)).astype(np.complex64)
    denoised = whole(noisy, 1.0, True, "total-variation")

    def objective(image):
        steps = [np.diff(image, axis=axis, append=image.take([-1], axis)) for axis in (0, 1)]
        variation = np.sqrt(sum(np.abs(step) ** 2 for step in steps).sum(axis=-1)).sum()
        return np.linalg.norm(image - noisy) ** 2 / 2 + 0.5 * 3**0.5 * variation

    assert objective(denoised) < min(objective(noisy), objective(truth))
    assert np.std(denoised - truth) < 0.4
