"""The foreground mask, and what a result says about its own maps."""

import json

import numpy as np
import pytest

from coverblip_dist.geometry import Blocks
from coverblip_dist.pipelines.match import maps
from coverblip_dist.search.projection import Projection
from tests.support.matching import noise

RANGES = {"t1_ms": [100, 2000], "b1": [1, 1]}


def mask_of(sizes):
    parts = np.array_split(sizes.astype(np.float32), 3)
    return sizes > maps.foreground_level(map(maps.level_histogram, parts))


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
    mask = maps.foreground(np.full(3001, 1e-9), fit, 1.0, maps.telling_fit(components))
    assert np.flatnonzero(mask).tolist() == [3000]


def projection(t1_ms, fit=0.99, deviation=5.0):
    count = len(t1_ms)
    parameters = np.column_stack([t1_ms, np.ones(count)]).astype(np.float32)
    return Projection(
        atom=np.where(np.isnan(t1_ms), -1, 0),
        signal=np.outer(np.arange(count), [1, 2j]).astype(np.complex64),
        pd=np.arange(count, dtype=np.complex64),
        parameters=parameters,
        fit=np.full(count, fit, np.float32),
        deviation=np.tile(np.float32([deviation, np.nan]), (count, 1)),
    )


def attributes(found, fixed=None):
    mask, blocks = np.ones(6, bool), Blocks((4, 3), 2)
    summary = maps.summarise_block(found, 2 * found.signal, mask, RANGES, blocks, 7, 1, fixed)
    return maps.result_attributes([summary], np.array([[0, 1j], [1, 0], [0, 0]]), RANGES)


def test_only_voxels_without_an_estimate_are_nan():
    found = projection([np.nan, 500, 600], deviation=np.nan)
    written = maps.block_maps(found, RANGES, np.array([True, False, True]))
    assert written.pop("mask").tolist() == [False, False, True]
    assert all(np.isfinite(values[1:]).all() for values in written.values())
    assert all(np.isnan(written[name][0]) for name in ("t1_ms", "t1_ms_std", "pd", "fit"))
    assert written["t1_ms_std"][1] == 950 and written["b1_std"][1] == 0


@pytest.mark.parametrize(
    ("found", "words"),
    [
        (projection([500] * 4 + [2000] * 2), "33 % of the foreground lies on the edge"),
        (projection([500] * 6, fit=0.5), "does not describe"),
        (projection([500] * 6, deviation=np.nan), "no usable neighbours along t1_ms"),
        (projection([np.nan] * 6), "No voxel"),
    ],
)
def test_doubtful_maps_carry_one_warning(found, words):
    (warning,) = attributes(found)["warnings"]
    assert words in warning


def test_measured_values_on_the_edge_are_no_reason_to_warn():
    assert not attributes(projection([2000] * 6), {0: np.full(6, 2000.0)})["warnings"]


def test_examples_give_their_place_and_time_series():
    examples = json.loads(json.dumps(attributes(projection(np.arange(500, 506)))))["examples"]
    assert len(examples) == 2
    for example in examples:
        index = example["parameters"]["t1_ms"] - 500
        assert (example["slice"], example["voxel"]) == (7, [2 + index // 3, index % 3])
        assert example["matched"] == [[-2 * index, index, 0], [0, 0, 0]]
        assert example["measured"][0] == [-4 * index, 2 * index, 0]
