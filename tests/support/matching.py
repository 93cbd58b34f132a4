"""A small signal model and brute-force matching that share no code with the product."""

import numpy as np

FRAMES = 60
FLIP_DEG = 12 + 45 * np.abs(np.sin(np.arange(FRAMES) * np.pi / 24))


def bssfp(t1_ms, t2_ms, b0_hz=0.0, b1=1.0, flip_deg=FLIP_DEG, tr_ms=25.0, alternate=True):
    """(tissue, frame) echoes of one isochromat after an inversion, at half the TR."""
    t1_ms, t2_ms, b0_hz, b1 = np.broadcast_arrays(*map(np.atleast_1d, (t1_ms, t2_ms, b0_hz, b1)))
    half, recovery = np.exp(tr_ms / 2 * (2e-3j * np.pi * b0_hz - 1 / t2_ms)), np.exp(-tr_ms / t1_ms)
    across, along = np.zeros(len(t1_ms), complex), -np.ones(len(t1_ms))
    echoes = np.empty((len(flip_deg), len(t1_ms)), np.complex64)
    for frame, angle in enumerate(np.deg2rad(flip_deg)):
        cos, sin = np.cos(b1 * angle), np.sin(b1 * angle)
        across.imag, along = cos * across.imag - sin * along, sin * across.imag + cos * along
        echoes[frame] = across = across * half
        across, along = across * (-half if alternate else half), 1 + (along - 1) * recovery
    return echoes.T


def grid(**axes):
    """{name: (atom,)} for every combination of the axes' values."""
    columns = np.meshgrid(*axes.values(), indexing="ij")
    return {name: column.ravel() for name, column in zip(axes, columns, strict=True)}


def table(columns):
    return np.stack(list(columns.values()), axis=1).astype(np.float32)


def leading_basis(fingerprints, rank):
    """(frame, component), such that coefficients = fingerprints @ basis.conj()."""
    unit = fingerprints / np.linalg.norm(fingerprints, axis=1, keepdims=True)
    return np.linalg.eigh(unit.T @ unit.conj())[1][:, ::-1][:, :rank]


def nearest(atoms, voxels, real_pd=False):
    """(voxel,) index of the best correlated atom, in double precision."""
    atoms = atoms.astype(complex)
    norms = np.maximum(np.linalg.norm(atoms, axis=1), 1e-300)
    products = voxels @ (atoms.conj().T / norms)
    return np.argmax(products.real if real_pd else np.abs(products), axis=1)


def noise(generator, shape):
    """Circular complex noise with E|n|² = 1."""
    return (generator.normal(size=shape) + 1j * generator.normal(size=shape)) / np.sqrt(2)
