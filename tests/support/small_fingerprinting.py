"""A small fingerprinting scan of an object without symmetry, by direct Fourier sums."""

from itertools import product

import numpy as np

from tests.support.fourier_sums import fourier_matrix
from tests.support.raw_files import spiral_arm, turned

MATRIX, FRAMES, STEP_DEG = (20, 20), 120, 37.0
FLIP_DEG = 10 + 50 * np.abs(np.sin(np.arange(FRAMES) / 13))
TR_MS, TE_MS, INVERSION_MS = 12.0, 4.0, 20.0
T1_MS, T2_MS, B0_HZ = [400, 800, 1600], [40, 80, 160], [-12, 0, 12]
ARM = spiral_arm(MATRIX[0], samples=160, turns=4)
POINTS = turned(ARM, STEP_DEG * np.arange(FRAMES))
MARKER = (4, 13)  # the first of its 2 × 2 voxels, the only ones with the longest T1


def fingerprints(t1_ms, t2_ms, b0_hz):
    """(..., frame) by the Bloch equations, for pulses of alternating phase."""
    across, along, signal = 0j * t1_ms, 1 - 2 * np.exp(-INVERSION_MS / t1_ms), []
    rate = -1 / t2_ms + 2j * np.pi * b0_hz / 1000
    for frame, flip in enumerate(np.deg2rad(FLIP_DEG)):
        sign = (-1) ** frame
        tipped = (across.imag + 1j * along) * np.exp(1j * sign * flip)
        across, along = across.real + 1j * tipped.real, tipped.imag
        signal.append(sign * across * np.exp(rate * TE_MS))
        across, along = across * np.exp(rate * TR_MS), 1 + (along - 1) * np.exp(-TR_MS / t1_ms)
    return np.stack(signal, axis=-1)


def truth():
    maps = {"t1_ms": 800.0, "t2_ms": 80.0, "b0_hz": 0.0, "pd": 0j}
    maps = {name: np.full(MATRIX, value) for name, value in maps.items()}
    maps["pd"][3:17, 5:16] = np.exp(0.7j)
    maps["t1_ms"][MARKER[0] : MARKER[0] + 2, MARKER[1] : MARKER[1] + 2] = 1600
    maps["t1_ms"][12:], maps["t2_ms"][:, :9], maps["b0_hz"][9:] = 400, 40, 12
    return maps


def scan():
    """The arrays of a `.npz` scan with three coils and a little noise."""
    maps, (x, y) = truth(), np.indices(MATRIX) / MATRIX[0] - 0.5
    coils = np.exp([x + 2j * y, -x + y - 1j * x + 1j, -y + 2j])
    coils /= np.linalg.norm(coils, axis=0)
    series = maps["pd"][..., None] * fingerprints(maps["t1_ms"], maps["t2_ms"], maps["b0_hz"])
    kspace = np.array(
        [
            (coils * series[..., frame]).reshape(3, -1) @ fourier_matrix(MATRIX, points).T
            for frame, points in enumerate(POINTS)
        ]
    )
    kspace += np.random.default_rng(0).normal(0, 1e-3, (*kspace.shape, 2)) @ [1, 1j]
    return {"kspace": kspace, "trajectory": POINTS, "matrix": MATRIX, "coil_maps": coils}


def atoms():
    """The arrays of a `.npz` dictionary."""
    columns = np.array(list(product(T1_MS, T2_MS, B0_HZ)), float).T
    names = ("t1_ms", "t2_ms", "b0_hz")
    return {"fingerprints": fingerprints(*columns), **dict(zip(names, columns, strict=True))}


def write_schedule(path):
    rows = np.c_[FLIP_DEG, 180 * (np.arange(FRAMES) % 2)]
    np.savetxt(path, rows, "%.6g", ",", header="flip_deg,phase_deg", comments="")


def share_right(maps, names=("t1_ms", "t2_ms", "b0_hz")):
    """The share of the object's voxels in which these maps are all within 10 % of the truth."""
    true = truth()
    right = [np.isclose(maps[n].squeeze(), true[n], rtol=0.1, atol=2) for n in names]
    return np.all(right, axis=0)[true["pd"] != 0].mean()
