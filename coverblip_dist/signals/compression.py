"""Temporal compression: a basis for a dictionary's atoms, and what it keeps of them.

Atoms count equally, whatever their norm, and are never centred: a mean would not commute with
the proton density.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

DEFAULT_LOSS = 1e-5
DEFAULT_RANK_LIMIT = 200
# The atoms of a narrow grid nearly coincide, so a tiny share of the energy tells them apart.
_LOSS_OF_DIFFERENCES = 1e-3
_ROUNDING = 1e-10  # a share of an atom's energy that single precision can explain
_SPARE_COMPONENTS = 64
_POWER_ITERATIONS = 2
_BATCH_VALUES = 2**19


class Loss(NamedTuple):
    """What a basis does to some atoms, as shares of each atom's energy.

    energy: (component,) the mean share in each component.
    mean, worst: the share outside the basis.
    """

    energy: np.ndarray
    mean: float
    worst: float


@dataclass(frozen=True)
class Compression:
    """From fingerprints to the rows that a dictionary stores.

    basis: (frame, component) complex64 with orthonormal columns; None keeps the frames.
    phases: (component,) unit numbers that a given basis needs for real rows, or None.
        Time series = basis @ (phases * row).
    real: whether rows are expected to be real.
    """

    frames: int
    basis: np.ndarray | None = None
    phases: np.ndarray | None = None
    real: bool = False

    @classmethod
    def given(cls, unit: np.ndarray, basis: np.ndarray | None) -> Self:
        """Keep a basis, or the frames, as they are; `unit` (atom, frame) is a sample."""
        plain = cls(unit.shape[1], None if basis is None else basis.astype(np.complex64))
        phases = _real_phases(plain.rows(unit))
        if phases is None:
            return plain
        return replace(plain, real=True, phases=None if (phases == 1).all() else phases)

    @classmethod
    def fitted(cls, unit: np.ndarray, rank: int) -> Self:
        """The leading singular vectors of `unit` (atom, frame), by subspace iteration."""
        phases = _real_phases(unit)
        if phases is not None:
            unit = np.concatenate([(batch * phases.conj()).real for batch in _batches(unit)])
        frames = unit.shape[1]
        precise = np.result_type(unit, np.float64)
        width = min(frames, rank + _SPARE_COMPONENTS)
        basis = np.random.default_rng(0).standard_normal((frames, width))
        for _ in range(_POWER_ITERATIONS + 1):
            turned = basis.conj().astype(unit.dtype)
            product = sum((batch.T @ (batch @ turned)).astype(precise) for batch in _batches(unit))
            basis = np.linalg.qr(product)[0]
        turned = basis.conj().astype(unit.dtype)
        parts = ((batch @ turned).astype(precise) for batch in _batches(unit))
        vectors = np.linalg.eigh(sum(part.T @ part.conj() for part in parts))[1]
        basis = basis @ vectors[:, ::-1][:, :rank]
        if phases is not None:
            basis = phases[:, None] * basis
        return cls(frames, basis.astype(np.complex64), real=phases is not None)

    @property
    def rank(self) -> int:
        return self.frames if self.basis is None else self.basis.shape[1]

    def leading(self, rank: int) -> Self:
        """The same with only the first components of the basis."""
        assert self.basis is not None
        phases = None if self.phases is None else self.phases[:rank]
        return replace(self, basis=np.ascontiguousarray(self.basis[:, :rank]), phases=phases)

    def rows(self, fingerprints: np.ndarray) -> np.ndarray:
        """(atom, component): float32 where that is expected and loses nothing, else complex64."""
        rows = fingerprints if self.basis is None else fingerprints @ self.basis.conj()
        if self.phases is not None:
            rows = rows * self.phases.conj()
        return np.ascontiguousarray(rows.real if self.real and _is_real(rows) else rows)

    def fingerprints(self, rows: np.ndarray) -> np.ndarray:
        """(atom, frame) complex64, the inverse of `rows` but for what the basis loses."""
        rows = rows.astype(np.complex64) if self.phases is None else rows * self.phases
        return rows if self.basis is None else rows @ self.basis.T

    def loss(self, unit: np.ndarray) -> Loss:
        """Measure the basis on unit atoms (atom, frame), none of them zero."""
        energy, lost = np.zeros(self.rank), []
        for batch in _batches(unit):
            rows = self.rows(batch)
            energy += np.sum(np.abs(rows) ** 2, axis=0, dtype=np.float64)
            lost.append(_energies(batch - self.fingerprints(rows)))
        shares = np.concatenate(lost)
        return Loss(energy / len(unit), float(shares.mean()), float(shares.max()))


def fit_to_energy(fitting: np.ndarray, checking: np.ndarray, energy: float | None) -> Compression:
    """The smallest basis of the atoms `fitting` that keeps this share of the atoms `checking`.

    Without `energy`, the default share and the default limit on the rank apply.
    """
    frames, rank = fitting.shape[1], DEFAULT_RANK_LIMIT
    while True:
        compression = Compression.fitted(fitting, min(rank, frames))
        loss = compression.loss(checking)
        lost_beyond = loss.mean + np.append(np.cumsum(loss.energy[:0:-1])[::-1], 0)
        allowed = min(DEFAULT_LOSS, _LOSS_OF_DIFFERENCES * lost_beyond[0])
        enough = lost_beyond <= max(allowed if energy is None else 1 - energy, _ROUNDING)
        if enough.any():
            return compression.leading(int(enough.argmax()) + 1)
        if energy is None or rank >= frames:
            return compression
        rank *= 2


def normalise(fingerprints: np.ndarray) -> None:
    """Scale rows to unit norm, in place. Zero rows stay."""
    for batch in _batches(fingerprints):
        norms = np.sqrt(_energies(batch))
        batch /= np.where(norms > 0, norms, 1)[:, None]


def _real_phases(atoms: np.ndarray) -> np.ndarray | None:
    """A phase for each column that leaves all atoms real, if there is one."""
    squares = sum(np.sum(batch * batch, axis=0, dtype=np.complex128) for batch in _batches(atoms))
    common = np.full(atoms.shape[1], np.sum(squares))
    for candidate in (common, squares):
        phases = np.exp(0.5j * np.angle(candidate)).astype(np.complex64)
        if all(_is_real(batch * phases.conj()) for batch in _batches(atoms)):
            return phases
    return None


def _is_real(rows: np.ndarray) -> bool:
    return bool((_energies(rows.imag) <= _ROUNDING * _energies(rows.real)).all())


def _energies(rows: np.ndarray) -> np.ndarray:
    """Squared norms in double precision, which no single-precision scale can overflow."""
    if np.iscomplexobj(rows):
        return _energies(rows.real) + _energies(rows.imag)
    return np.einsum("ac,ac->a", rows, rows, dtype=np.float64)


def _batches(atoms: np.ndarray) -> Iterator[np.ndarray]:
    step = max(1, _BATCH_VALUES // atoms.shape[1])
    return (atoms[start : start + step] for start in range(0, len(atoms), step))
