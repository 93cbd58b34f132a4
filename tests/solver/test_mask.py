"""The foreground keeps dark tissue, and drops noise, streaks and ringing."""

import numpy as np
import pytest
from scipy.ndimage import binary_dilation

from coverblip_dist.solver import mask as masking
from tests.support.matching import noise


def mask_of(sizes):
    parts = np.array_split(sizes.astype(np.float32), 3)
    return sizes > masking.foreground_level(map(masking.level_histogram, parts))


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
@pytest.mark.parametrize("background", [300, 30_000])
@pytest.mark.parametrize(("noise_level", "dark"), [(0, 0.03), (0.002, 0.03), (0.015, 0.12)])
def test_the_mask_keeps_dark_tissue_and_drops_noise(scale, background, noise_level, dark):
    generator = np.random.default_rng(0)
    tissue = np.concatenate([generator.uniform(0.5, 1.3, 3000), [dark] * 100, [8] * 10])
    clean = np.concatenate([tissue, np.zeros(background)])
    mask = mask_of(scale * np.abs(clean + noise_level * noise(generator, len(clean))))
    assert mask[: len(tissue)].all()
    assert mask[len(tissue) :].mean() < 0.01


def test_an_object_that_fills_the_view_is_all_foreground():
    assert mask_of(np.random.default_rng(0).uniform(0.1, 1, 5000)).all()
    assert not mask_of(np.zeros(50)).any()


@pytest.mark.parametrize("components", [2, 6, 300])
def test_a_fit_that_noise_cannot_reach_keeps_any_voxel(components):
    voxels = noise(np.random.default_rng(0), (3000, components))
    fit = np.append(np.abs(voxels[:, 0]) / np.linalg.norm(voxels, axis=1), 1)
    mask = masking.candidates(np.full(3001, 1e-9), fit, 1.0, masking.telling_fit(components))
    assert np.flatnonzero(mask).tolist() == [3000]


def test_cleaning_drops_artefacts_that_are_brighter_than_the_tissue_it_keeps():
    generator = np.random.default_rng(0)
    rows, columns = np.indices((60, 75))
    body = np.hypot(rows - 30, columns - 30) < 20
    vial = np.hypot(rows - 30, columns - 65) < 5
    tissue = body + 0.04 * vial
    tissue[25:32, 25:32] = 0.03  # dark, and too noisy to fit well
    tissue[25:35, 8:14] = 0.08  # dark, at the surface and beside bright tissue
    sizes = np.where(tissue > 0, tissue, generator.uniform(0, 0.2, tissue.shape))
    fit = np.where(tissue > 0.035, 0.98, generator.uniform(0.3, 0.95, tissue.shape))
    ringing = binary_dilation(body) & (tissue == 0) & (columns > 16)
    sizes[ringing], fit[ringing] = 0.08, 0.97
    sizes[3], fit[3] = 0.15, 0.97  # a streak
    mask = masking.clean(sizes > 0.02, sizes, fit, typical=1.0, good_fit=0.9)
    assert mask[tissue > 0].all()
    assert mask[tissue == 0].sum() < 8
