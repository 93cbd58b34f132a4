"""The tree's invariants when built, truncated and edited, checked by following its links."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coverblip_dist.search.atom_set import AtomSet
from coverblip_dist.search.tree import build as tree
from tests.support.atoms import (
    KINDS,
    assert_within,
    coefficients,
    distances,
    numbered,
    tree_only,
    voxels_near,
)

seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)
any_atoms = given(
    kind=st.sampled_from(KINDS),
    count=st.sampled_from([1, 2, 16, 17, 200, 700]),
    rank=st.sampled_from([1, 2, 5, 19, 53]),
    is_complex=st.booleans(),
    seed=st.integers(0, 2**16),
)


def assert_sound(atoms, generator):
    """Every atom is reachable, radii bound descendants, and so the search is exact."""
    children, reached = tree.child_ranges(atoms.parent), []
    waiting = [tree.TOP]
    while waiting:
        first, count = children[waiting.pop()]
        reached += range(first, first + count)
        waiting += range(first, first + count)
    assert len(set(reached)) == len(reached)
    live = np.flatnonzero(atoms.norms)
    assert set(live) <= set(reached)
    if not len(live):
        return
    voxels = voxels_near(atoms, 20, generator)
    for metric, real_pd in enumerate((False, True)):
        table = distances(atoms.unit, atoms.unit[live], real_pd)
        table[np.isinf(table)] = np.sqrt(2)
        rows, node = np.arange(len(live)), atoms.parent[live]
        while (node >= 0).any():
            rows, node = rows[node >= 0], node[node >= 0]
            assert (table[rows, node] <= atoms.radius[node, metric]).all()
            node = atoms.parent[node]
        found = atoms.search(voxels, real_pd=real_pd, effort=tree_only(voxels))
        assert_within(found, distances(atoms.unit, voxels, real_pd), 0)


def assert_holds(atoms, values, numbers):
    held = atoms.parameters[:, 0].astype(int)
    assert sorted(held) == sorted(numbers)
    np.testing.assert_allclose(atoms.unit * atoms.norms[:, None], values[held], rtol=1e-5)


@seeded
@any_atoms
def test_a_new_tree_is_sound_at_any_rank(kind, count, rank, is_complex, seed):
    generator = np.random.default_rng(seed)
    values = coefficients(kind, count, rank, is_complex, generator)
    atoms = numbered(values)
    assert_holds(atoms, values, range(count))
    assert_sound(atoms, generator)
    shorter = atoms.truncated(max(1, rank // 2))
    assert_holds(shorter, values[:, : max(1, rank // 2)], range(count))
    assert_sound(shorter, generator)


@seeded
@any_atoms
def test_insertions_and_removals_keep_it_sound(kind, count, rank, is_complex, seed):
    generator = np.random.default_rng(seed)
    values = coefficients(kind, 2 * count, rank, is_complex, generator)
    atoms, numbers = numbered(values[:count]), set(range(count))
    for new in np.array_split(np.arange(count, 2 * count), 2):
        removed = generator.random(len(atoms)) < generator.choice([0.1, 0.9])
        removed[atoms.parent == tree.TOP] = generator.random() < 0.5
        numbers = numbers - set(atoms.parameters[removed, 0].astype(int)) | set(new)
        atoms = atoms.without(removed).inserted(values[new], new[:, None])
        assert_holds(atoms, values, numbers)
        assert_sound(atoms, generator)


@pytest.mark.parametrize("kind", KINDS)
def test_covering_balls_hold_every_atom(kind):
    atoms = numbered(coefficients(kind, 900, 6, True, np.random.default_rng(0)))
    centres, radii = atoms.covering(40)
    table = distances(atoms.unit[centres], atoms.unit[atoms.norms > 0], False)
    assert len(centres) < 60 and (table <= radii + 1e-7).any(axis=1).all()


def test_equal_atoms_make_a_shallow_tree():
    node = parent = numbered(np.ones((20_000, 3), np.float32)).parent
    for _ in range(4):
        node = parent[node[node >= 0]]
    assert (node < 0).all()


def test_stored_and_pickled_forms_search_alike():
    generator = np.random.default_rng(0)
    atoms = numbered(coefficients("zeros", 500, 7, True, generator))
    voxels = voxels_near(atoms, 30, generator)
    expected = atoms.search(voxels, epsilon=0.4)
    for copy in (AtomSet.from_arrays(atoms.to_arrays()), pickle.loads(pickle.dumps(atoms))):
        np.testing.assert_equal(copy.search(voxels, epsilon=0.4), expected)


@pytest.mark.parametrize(("place", "value"), [(3, 3), (3, 10**6), (3, -7), (3, -2), (99, -1)])
def test_links_that_form_no_tree_are_refused(place, value):
    arrays = numbered(coefficients("surface", 100, 4, False, np.random.default_rng(0))).to_arrays()
    arrays["parent"] = arrays["parent"].copy()
    arrays["parent"][place] = value
    with pytest.raises(ValueError, match="cover tree"):
        AtomSet.from_arrays(arrays)


def test_atoms_that_are_not_finite_are_refused():
    with pytest.raises(ValueError, match="not finite"):
        numbered(np.array([[1, 2], [np.nan, 1]]))
