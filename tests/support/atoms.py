"""Awkward sets of atoms, and distances in double precision that share no code with the product."""

import numpy as np

from coverblip_dist.search.atom_set import AtomSet
from tests.support.matching import noise

KINDS = ("scattered", "surface", "fine", "duplicates", "zeros")


def coefficients(kind, count, rank, is_complex, generator):
    """(atom, component) of any length."""

    def draw(*shape):
        return noise(generator, shape) if is_complex else generator.normal(size=shape)

    if kind == "scattered":
        values = draw(count, rank)
    else:  # a curved sheet, whose components fade as those of a compressed dictionary do
        span = 2e-3 if kind == "fine" else 3.0
        angles = generator.uniform(0, span, (count, 2)) @ generator.normal(size=(2, rank))
        angles += generator.uniform(0, 6, rank)
        values = (np.exp(1j * angles) if is_complex else np.cos(angles)) / np.arange(1, rank + 1)
    if kind == "duplicates":
        values = values[generator.integers(1 + count // 40, size=count)]
        values *= generator.choice([1, 1, -1, 1j if is_complex else 2], (count, 1))
    else:
        values *= generator.uniform(0.1, 10, (count, 1))
    if kind == "zeros":
        values[generator.random(count) < 0.3] = 0
        values[generator.random(count) < 0.1, : rank // 2] = 0
    return values.astype(np.complex64 if is_complex else np.float32)


def numbered(values, first=0):
    """A set whose one parameter is each atom's number."""
    return AtomSet.build(values, first + np.arange(len(values))[:, None])


def voxels_near(atoms, count, generator):
    """From exact atoms to pure noise; half of them with a phase."""
    clean = atoms.unit[generator.integers(len(atoms), size=count)]
    levels = generator.choice([0, 1e-4, 0.01, 0.3, 30], (count, 1)) / np.sqrt(clean.shape[1])
    pd = np.exp(2j * generator.normal(size=(count, 1)) * generator.integers(2, size=(count, 1)))
    voxels = pd * (clean + (levels + ~clean.any(axis=1)[:, None]) * noise(generator, clean.shape))
    return (voxels * 10.0 ** generator.integers(-25, 25, (count, 1))).astype(np.complex64)


def tree_only(voxels):
    """An effort that is never reached, and keeps the search from turning to brute force."""
    return np.full(len(voxels), 10**9)


def distances(atoms, voxels, real_pd):
    """(voxel, atom) between directions; infinite for an atom of zeros."""
    atoms, voxels = atoms.astype(complex), voxels.astype(complex)
    lengths = np.linalg.norm(atoms, axis=1)
    products = voxels @ atoms.conj().T / np.linalg.norm(voxels, axis=1)[:, None]
    scores = (products.real if real_pd else np.abs(products)) / np.where(lengths, lengths, 1)
    return np.where(lengths > 0, np.sqrt(np.maximum(2 - 2 * scores, 0)), np.inf)


def assert_within(found, table, epsilon):
    """The 1 + ε guarantee. Squares are compared, as double precision resolves those evenly."""
    assert (found.atom >= 0).all()
    reached = table[np.arange(len(table)), found.atom]
    np.testing.assert_allclose(found.distance**2, reached**2, rtol=0, atol=1e-13)
    assert (reached**2 <= ((1 + epsilon) * table.min(axis=1)) ** 2 + 1e-13).all()
