"""Twins: atoms with the same signal, up to a phase, and clearly different parameters."""

from typing import Any, NamedTuple

import numpy as np

TWIN_DISTANCE = 2e-4  # between unit atoms: rounding in a long train, and far below any noise
_CANDIDATES = 64  # examined for each probe
_DIRECTIONS = 3
_RELATIVE_DIFFERENCE = 0.1  # of the value, for a parameter that is always positive
_RANGE_DIFFERENCE = 0.02  # of the range, for one that is not


class Probes(NamedTuple):
    """Random atoms of a dictionary: unit (probe, component) and parameters (probe, parameter)."""

    unit: np.ndarray
    parameters: np.ndarray


def find_twins(
    probes: Probes, unit: np.ndarray, parameters: np.ndarray, ranges: np.ndarray
) -> list[dict[str, Any]]:
    """For each parameter, the `probes` that have a twin with another value, and an `example`.

    `unit` and `parameters` are the atoms of a shard; `ranges` (parameter, 2) is the whole
    dictionary's. The example is the first such probe's own value, then its twin's.
    """
    # Twins have the same |overlap| with any direction, so sorting by one brings them together.
    directions = np.random.default_rng(0).standard_normal((unit.shape[1], _DIRECTIONS))
    directions = (directions / np.linalg.norm(directions, axis=0)).astype(np.float32)
    keys, wanted = np.abs(unit @ directions), np.abs(probes.unit @ directions)
    order = np.argsort(keys[:, 0])
    keys = keys[order]
    sides = np.array([-TWIN_DISTANCE, TWIN_DISTANCE], np.float32)
    windows = np.searchsorted(keys[:, 0], wanted[:, :1] + sides)
    found: list[dict[str, Any]] = [{"probes": [], "example": None} for _ in ranges]
    for probe, (first, last) in enumerate(windows):
        gaps = np.abs(keys[first:last] - wanted[probe]).max(axis=1)
        close = np.flatnonzero(gaps <= TWIN_DISTANCE)
        atoms = order[first + close[np.argsort(gaps[close])]]
        differs = _differ(parameters[atoms], probes.parameters[probe], ranges)
        rivals = np.flatnonzero(differs.any(axis=1))[:_CANDIDATES]
        if not len(rivals):
            continue
        signals = unit[atoms[rivals]]
        turns = np.exp(1j * np.angle(signals @ probes.unit[probe].conj()))
        distances = np.linalg.norm(signals - turns[:, None] * probes.unit[probe], axis=1)
        twins = rivals[distances <= TWIN_DISTANCE]
        for column in np.flatnonzero(differs[twins].any(axis=0)):
            twin = atoms[twins[differs[twins, column].argmax()]]
            pair = [float(probes.parameters[probe, column]), float(parameters[twin, column])]
            found[column]["probes"].append(probe)
            found[column]["example"] = found[column]["example"] or pair
    return found


def _differ(parameters: np.ndarray, values: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    low, high = ranges.T
    relative = _RELATIVE_DIFFERENCE * np.maximum(parameters, values)
    least = np.where(low > 0, relative, _RANGE_DIFFERENCE * (high - low))
    return np.abs(parameters - values) > least
