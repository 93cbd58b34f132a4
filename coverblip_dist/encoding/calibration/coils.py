"""Mixing receive coils: noise whitening and compression to fewer virtual coils.

A mixing matrix is (virtual coil, coil). Applied to k-space and to the coil maps alike, it
leaves the image, and so the scale of the proton density, as it was.
"""

import numpy as np

# Unless told otherwise, compression keeps this share of the signal, and never fewer coils.
SIGNAL_KEPT = 0.99
FEWEST_COILS = 8
QUIETEST = 1e-4  # of the loudest noise power; a dead channel must not be amplified for ever


def whitening(noise_covariance: np.ndarray) -> np.ndarray:
    """The mixing that makes noise of this (coil, coil) covariance white, at its mean power."""
    powers, directions = np.linalg.eigh(noise_covariance.astype(np.complex128))
    gains = np.sqrt(powers.mean() / np.maximum(powers, QUIETEST * powers[-1]))
    return np.asarray((directions * gains) @ directions.conj().T)


def noise_variance(mixings: list[np.ndarray], noise_covariance: np.ndarray) -> float:
    """E|n|² of one sample after mixing, as the mean over the virtual coils of these mixings."""
    return float(np.mean([(m @ noise_covariance @ m.conj().T).diagonal().real for m in mixings]))


def coil_covariance(kspace: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(coil, coil) of `kspace` (frame, coil, sample) with density `weights` (frame, sample).

    With the weights this is the covariance over the image. Without, the centre of k-space,
    which every frame of a spiral repeats, would make any scan look like a single coil's.
    """
    covariance = np.zeros((kspace.shape[1],) * 2, np.complex128)
    for frame, frame_weights in zip(kspace, weights, strict=True):
        samples = frame.astype(np.complex128)  # squares of raw values may leave single precision
        covariance += (samples * frame_weights) @ samples.conj().T
    return covariance


def principal_coils(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unitary mixing to virtual coils, strongest first, and (coil,) signal shares.

    Share i is the part of the signal that the first i + 1 virtual coils hold. The weakest
    one's energy is taken for the noise, which they all have in common.
    """
    energies, directions = np.linalg.eigh(covariance)
    signal = np.cumsum(energies[::-1] - energies[0])
    shares = signal / signal[-1] if signal[-1] > 0 else np.ones(len(signal))
    return directions[:, ::-1].conj().T, shares


def coils_needed(shares: np.ndarray) -> int:
    """How many virtual coils to keep by default, given the shares of `principal_coils`."""
    return min(len(shares), max(FEWEST_COILS, int(np.searchsorted(shares, SIGNAL_KEPT)) + 1))
