"""Long rows: bounds after a rotation, and the scan in local subspaces, against brute force."""

import numpy as np
import pytest

from coverblip_dist.search.atom_set import Found
from coverblip_dist.search.scores import NO_SCORE, Matches, as_rows, to_distance
from coverblip_dist.search.tree import rotation, subspaces
from tests.support.atoms import (
    KINDS,
    assert_within,
    coefficients,
    distances,
    numbered,
    tree_only,
    voxels_near,
)
from tests.support.matching import noise


def uncompressed(kind, count, frames, is_complex, generator):
    """With the energy spread evenly over the columns."""
    mixing = noise(generator, (frames, frames))
    turn = np.linalg.qr(mixing if is_complex else mixing.real)[0]
    return numbered(coefficients(kind, count, frames, is_complex, generator) @ turn)


@pytest.mark.parametrize("kind", ["surface", "fine", "duplicates", "zeros"])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("real_pd", [False, True])
def test_the_guarantee_holds_after_a_rotation(kind, is_complex, real_pd):
    generator = np.random.default_rng(0)
    atoms = uncompressed(kind, 2000, 101, is_complex, generator)
    axes = rotation.leading_axes(as_rows(atoms.unit), is_complex and not real_pd)
    np.testing.assert_allclose(axes @ axes.T, np.eye(32), atol=1e-13)
    voxels = voxels_near(atoms, 100, generator)
    truth = distances(atoms.unit, voxels, real_pd)
    for epsilon in 0, 0.05, 0.4:
        found = atoms.search(voxels, epsilon=epsilon, real_pd=real_pd, effort=tree_only(voxels))
        assert_within(found, truth, epsilon)


def test_a_compressed_dictionary_is_not_rotated():
    atoms = numbered(coefficients("surface", 2000, 101, True, np.random.default_rng(0)))
    assert not len(rotation.leading_axes(as_rows(atoms.unit), False))


@pytest.mark.parametrize("level", [0.02, 30])
def test_an_uncompressed_voxel_costs_little_more_than_its_rotation(level):
    generator = np.random.default_rng(0)
    atoms = uncompressed("surface", 6000, 300, True, generator)
    voxels = atoms.unit[::60] + level * noise(generator, (100, 300)) / 300**0.5
    assert 32 < atoms.search(voxels, epsilon=0.4, real_pd=True).evaluations / 100 < 80


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("rank", "is_complex"), [(17, False), (9, True), (70, True)])
@pytest.mark.parametrize("real_pd", [False, True])
def test_the_scan_in_subspaces_is_exact_or_says_that_it_is_unfinished(
    kind, rank, is_complex, real_pd
):
    generator = np.random.default_rng(0)
    atoms = uncompressed(kind, 4500, rank, is_complex, generator)
    rows, voxels = as_rows(atoms.unit), voxels_near(atoms, 40, generator)
    local = subspaces.build(rows, atoms.parent)
    assert sorted(local.atoms[local.atoms >= 0]) == list(np.flatnonzero(atoms.norms))
    best = Matches(np.full(40, -1), np.full(40, NO_SCORE))
    left = subspaces.search(rows, local, as_rows(voxels), real_pd, np.arange(40), best)[1]
    done = np.setdiff1d(np.arange(40), left)
    assert len(done) == 40 or kind != "surface"
    found = Found(best.atom[done], to_distance(best.score[done]), 0)
    assert_within(found, distances(atoms.unit, voxels[done], real_pd), 0)


def test_noise_is_matched_exactly_for_a_fraction_of_brute_force():
    generator = np.random.default_rng(0)
    atoms = uncompressed("surface", 20_000, 60, True, generator)
    voxels = noise(generator, (100, 60)).astype(np.complex64)
    found = atoms.search(voxels)
    assert_within(found, distances(atoms.unit, voxels, False), 0)
    assert found.evaluations < 100 * len(atoms) / 5
    scattered = numbered(coefficients("scattered", 5000, 60, True, generator))
    assert subspaces.scan_work(as_rows(scattered.unit)) is None
