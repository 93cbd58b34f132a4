"""From a voxel and its matched atom to a signal, a proton density and parameters."""

import threading
import weakref
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from coverblip_dist.compiled import kernel
from coverblip_dist.search import refinement
from coverblip_dist.search.atom_set import AtomSet
from coverblip_dist.search.deviation import linearised_deviation
from coverblip_dist.search.lattice import Lattice, build_lattice

_TANGENT_VALUES = 2**17  # held at once while deviations are computed

_lattices: dict[int, Lattice] = {}
_lattice_lock = threading.Lock()


class Projection(NamedTuple):
    """Voxels projected on the dictionary's cone.

    Attributes:
        atom: (voxel,) int64, the matched atom; -1 for none.
        signal: (voxel, component) complex64, the point on the cone; zero without an atom.
        pd: (voxel,) complex64, such that signal = pd times the fingerprint, not normalised.
        parameters: (voxel, parameter) float32; NaN without an atom.
        fit: (voxel,) float32, the correlation of voxel and signal, from 0 to 1.
        deviation: (voxel, parameter) float32 standard deviations, if they were asked for.
        evaluations: the distances that the search computed.
    """

    atom: np.ndarray
    signal: np.ndarray
    pd: np.ndarray
    parameters: np.ndarray
    fit: np.ndarray
    deviation: np.ndarray | None = None
    evaluations: int = 0


def project(
    atoms: AtomSet,
    voxels: np.ndarray,
    atom: np.ndarray,
    *,
    real_pd: bool,
    refine: bool,
    fixed: Mapping[int, np.ndarray] | None = None,
    covariance: np.ndarray | None = None,
    limits: np.ndarray | None = None,
) -> Projection:
    """Project each voxel on its atom, or on the best point between the atoms around it.

    A refined signal is never farther from the voxel than the atom's, unless `fixed` moves it.

    Args:
        atoms: the dictionary, or a shard of it.
        voxels: (voxel, component) complex.
        atom: (voxel,) indices into `atoms`; -1 for none.
        real_pd: keep the proton density real and not negative.
        refine: look between grid points.
        fixed: measured values, (voxel,) by parameter column, NaN where free. Refinement takes
            them as they are, within the grid. Their deviation is zero.
        covariance: (component, component) of the voxels' circular complex noise, to get
            deviations. They are NaN along an axis where the atom has no usable neighbour.
        limits: for a shard, (parameter, 2): the whole dictionary's ranges. Within them, refinement
            may go one step beyond the shard's last atom.
    """
    voxels, atom = np.ascontiguousarray(voxels, np.complex64), np.array(atom, np.int64)
    count, axes = len(voxels), atoms.parameters.shape[1]
    found = Projection(
        atom,
        signal=np.zeros_like(voxels),
        pd=np.zeros(count, np.complex64),
        parameters=np.take(atoms.parameters, atom, axis=0),
        fit=np.zeros(count, np.float32),
        deviation=None if covariance is None else np.empty((count, axes), np.float32),
    )
    if axes and (refine or covariance is not None):
        measured = np.full((count, axes), np.nan, np.float32)
        for column, values in (fixed or {}).items():
            measured[:, column] = values
        _refine(atoms, voxels, found, real_pd, refine, measured, covariance, limits)
    if not (axes and refine):
        unit, norms = _read_only(atoms.unit), _read_only(atoms.norms)
        _scale_atoms(
            unit, norms, _read_only(voxels), atom, real_pd, found.signal, found.pd, found.fit
        )
    found.parameters[atom < 0] = np.nan
    return found


@kernel(fastmath={"reassoc", "contract"})
def _scale_atoms(
    unit: np.ndarray,
    norms: np.ndarray,
    voxels: np.ndarray,
    atom: np.ndarray,
    real_pd: bool,
    signal: np.ndarray,
    pd: np.ndarray,
    fit: np.ndarray,
) -> None:
    for voxel in range(len(voxels)):
        row = atom[voxel]
        if row < 0 or norms[row] == 0:
            continue
        real, imaginary, energy = 0.0, 0.0, 0.0
        for k in range(voxels.shape[1]):
            x, y = np.float64(voxels[voxel, k].real), np.float64(voxels[voxel, k].imag)
            real += unit[row, k].real * x + unit[row, k].imag * y
            imaginary += unit[row, k].real * y - unit[row, k].imag * x
            energy += x * x + y * y
        if real_pd:
            real, imaginary = max(real, 0.0), 0.0
        scale = np.complex64(complex(real, imaginary))
        for k in range(voxels.shape[1]):
            signal[voxel, k] = scale * unit[row, k]
        pd[voxel] = complex(real / norms[row], imaginary / norms[row])
        if energy > 0:
            fit[voxel] = min(np.sqrt((real * real + imaginary * imaginary) / energy), 1.0)


def _refine(
    atoms: AtomSet,
    voxels: np.ndarray,
    found: Projection,
    real_pd: bool,
    move: bool,
    measured: np.ndarray,
    covariance: np.ndarray | None,
    limits: np.ndarray | None,
) -> None:
    """Fill `found` in place; `measured` is (voxel, parameter), NaN where free."""
    lattice = _lattice_of(atoms)
    problem = _problem(atoms, lattice, real_pd, limits)
    count, axes = measured.shape
    width = 0 if covariance is None else problem.unit.shape[1]
    batch = max(1, _TANGENT_VALUES // (axes * width) if width else count)
    wanted = lattice.to_coordinates(measured)
    centres, offsets = found.atom.copy(), np.zeros((count, axes), np.float32)
    for first in range(0, count, batch):
        part = slice(first, first + batch)
        frames = np.zeros((len(centres[part]), axes + 1, width), np.float32)
        outputs = [whole[part] for whole in (centres, offsets, found.signal, found.pd, found.fit)]
        refinement.refine_voxels(
            problem, _read_only(voxels[part]), wanted[part], move, *outputs, frames
        )
        if covariance is not None and found.deviation is not None:
            frames = frames.view(atoms.unit.dtype)
            point, tangents = frames[:, -1], frames[:, :-1]
            tangents[~np.isnan(measured[part])] = 0
            size = np.linalg.norm(found.signal[part].astype(np.complex128), axis=1, keepdims=True)
            deviation = linearised_deviation(point, tangents, covariance, real_pd)
            with np.errstate(divide="ignore", over="ignore"):
                found.deviation[part] = deviation / size

    values = found.parameters
    np.take(atoms.parameters, centres, axis=0, out=values, mode="wrap")
    for axis, logarithmic in enumerate(lattice.logarithmic):
        column, offset = values[:, axis], offsets[:, axis]
        column += column * np.expm1(offset) if logarithmic else offset
        low, high = (lattice.ranges if limits is None else limits)[axis]
        np.clip(column, low, high, out=column)  # rounding alone can step over an end
    is_measured = ~np.isnan(measured)
    if is_measured.any():
        reached = np.abs(values - measured) <= 1e-5 * np.maximum(np.abs(values), np.abs(offsets))
        values[reached] = measured[reached]
    if found.deviation is not None:
        deviations = found.deviation
        deviations[:, lattice.logarithmic] *= values[:, lattice.logarithmic]
        deviations[is_measured] = 0
        deviations[found.atom < 0] = np.nan


def _problem(
    atoms: AtomSet, lattice: Lattice, real_pd: bool, limits: np.ndarray | None
) -> refinement.Problem:
    unit, axes = _read_only(atoms.unit).view(np.float32), len(lattice.logarithmic)
    ends = np.full((axes, 2), np.nan) if limits is None else np.asarray(limits)
    row_count = refinement.SLOPES + 2 * axes + axes**2
    return refinement.Problem(
        unit,
        _read_only(atoms.norms),
        lattice.neighbours,
        lattice.coordinates,
        lattice.to_coordinates(ends.T),
        np.iscomplexobj(atoms.unit),
        bool(real_pd),
        rows=np.zeros((row_count, unit.shape[1] + refinement.GAIN_COLUMNS), np.float32),
        state=np.zeros((refinement.STATE_ROWS, axes)),
        normal=np.zeros((axes, axes)),
        system=np.zeros((axes, axes + 1)),
    )


def _lattice_of(atoms: AtomSet) -> Lattice:
    """Built on first use, and kept as long as the atoms are."""
    with _lattice_lock:
        if id(atoms) not in _lattices:
            _lattices[id(atoms)] = build_lattice(atoms.unit, atoms.norms, atoms.parameters)
            weakref.finalize(atoms, _lattices.pop, id(atoms), None)
        return _lattices[id(atoms)]


def _read_only(array: np.ndarray) -> np.ndarray:
    """A contiguous read-only view, so that one compiled version serves every caller."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
