"""EPI lines: regridding those sampled on the ramps, and the phase that causes Nyquist ghosts.

Lines are (..., sample) and run towards positive k. A step is one cycle per encoded field of view.
"""

from typing import NamedTuple, Self

import numpy as np

REGULARISATION = 2e-3
FINE = 16  # shifts tried per step
LARGEST_SHIFT = 8  # steps, for lines without phase-correction readouts
ANGLES = 32


class Trapezoid(NamedTuple):
    """The readout gradient, and the time into it at which sampling starts; None if centred."""

    ramp_up_us: float
    flat_top_us: float
    ramp_down_us: float
    start_us: float | None
    sampling_us: float
    sinusoidal: bool = False

    @property
    def is_sound(self) -> bool:
        """Whether the times are stated, and the samples lie on the gradient."""
        spare_us = sum(self[:3]) - (self.start_us or 0) - self.sampling_us
        positive = min(self.ramp_up_us, self.ramp_down_us, self.sampling_us) > 0
        return positive and self.flat_top_us >= 0 and -0.02 * self.sampling_us <= spare_us < np.inf

    def positions(self, samples: int, steps: int, delay_us: float) -> tuple[np.ndarray, np.ndarray]:
        """Where a forward line's samples lie if the gradient is late, and would without ramps.

        Both are (sample,), from the middle of the gradient. Sampling spans `steps`.
        """
        start_us = (sum(self[:3]) - self.sampling_us) / 2
        # Headers round the start of a centred window to a whole microsecond.
        if self.start_us is not None and abs(self.start_us - start_us) > 1:
            start_us = self.start_us
        times_us = start_us + (np.arange(samples) + 0.5) * self.sampling_us / samples
        first, last, whole = self._area(start_us + np.array([0, self.sampling_us, np.inf]))
        scale = steps / (last - first)
        played = self._area(times_us - delay_us) - whole / 2
        return scale * played, scale * (times_us - sum(self[:3]) / 2)

    def _area(self, times_us: np.ndarray) -> np.ndarray:
        def ramp(share: np.ndarray) -> np.ndarray:
            share = np.clip(share, 0, 1)
            return 2 / np.pi * (1 - np.cos(np.pi / 2 * share)) if self.sinusoidal else share**2 / 2

        up, flat, down = self[:3]
        falling = ramp(np.ones(1)) - ramp((up + flat + down - times_us) / down)
        return up * ramp(times_us / up) + np.clip(times_us - up, 0, flat) + down * falling


def regridding(positions: np.ndarray, steps: int) -> np.ndarray:
    """(step, sample): sinc interpolation by least squares, to `steps` whole steps around 0.

    Where samples lie over a step apart, the object must leave that much of the field of view free.
    """
    width = 1 / max(1, np.abs(np.diff(positions)).max())
    among = np.sinc(width * (positions - positions[:, None]))
    to_grid = np.sinc(width * (np.arange(steps) - steps // 2 - positions[:, None]))
    return np.linalg.solve(among + REGULARISATION * np.eye(len(among)), to_grid).T


class LinePhase(NamedTuple):
    """By how much the profile of a reversed line leads: 2π · shift · x + offset.

    x is in encoded fields of view from the centre, so `shift` is in steps of k-space.
    """

    shift: float = 0.0
    offset: float = 0.0

    @classmethod
    def of_pairs(cls, forward: np.ndarray, backward: np.ndarray) -> Self:
        """From lines without phase encoding, each (..., sample), taken one after the other."""
        products = np.fft.ifft(forward).conj() * np.fft.ifft(backward)
        products = products.reshape(-1, products.shape[-1]).sum(axis=0, dtype=complex)
        x = np.fft.fftfreq(len(products))
        shifts = np.fft.fftfreq(FINE * len(x), 1 / len(x))
        sums = np.fft.fft(np.fft.fftshift(products), len(shifts))
        shift = shifts[np.abs(sums).argmax()]
        offset = np.angle(products @ np.exp(-2j * np.pi * shift * x))
        # What is left is small, so no phase wraps in the weighted fit.
        left = np.angle(products * cls(shift, offset).factors(len(x)).conj())
        roots = np.sqrt(np.abs(products))
        more = np.linalg.lstsq(np.c_[2 * np.pi * x * roots, roots], left * roots, None)[0]
        return cls(float(shift + more[0]), float(offset + more[1]))

    @classmethod
    def of_image(cls, kspace: np.ndarray, is_reversed: np.ndarray) -> tuple[Self, float]:
        """From one fully sampled (line, coil, sample) frame: the phase with the sparsest image.

        Ghosts spread the same energy over more voxels. Also returns the share by which the sum of
        the image's magnitudes falls.
        """
        from scipy.optimize import minimize

        forward, backward = (
            np.fft.ifft2(kspace * chosen[:, None, None], axes=(0, 2))
            for chosen in (~is_reversed, is_reversed)
        )
        energy = np.sum(np.abs(forward) ** 2 + np.abs(backward) ** 2, axis=1)
        cross = 2 * np.sum(forward.conj() * backward, axis=1)
        x = np.fft.fftfreq(kspace.shape[-1])

        def image(shift: float, offset: float) -> np.ndarray:
            mixed = (cross * cls(shift, offset).factors(len(x)).conj()).real
            return np.asarray(np.sqrt(np.maximum(0, energy + mixed)))

        angles = np.arange(ANGLES)
        costs = np.array([image(0, 2 * np.pi * angle / ANGLES).sum(axis=0) for angle in angles])
        shifts = np.arange(-LARGEST_SHIFT, LARGEST_SHIFT, 2 / FINE)
        tried = np.rint(ANGLES * np.outer(shifts, x)).astype(int) + angles[:, None, None]
        totals = costs[tried % ANGLES, np.arange(len(x))].sum(axis=-1)
        angle, index = np.unravel_index(totals.argmin(), totals.shape)
        start, before = np.array([shifts[index], 2 * np.pi * angle / ANGLES]), image(0, 0).sum()
        simplex = {"initial_simplex": start + 0.1 * np.eye(3, 2)}
        best = minimize(
            lambda p: image(*p).sum() / before, start, method="Nelder-Mead", options=simplex
        )
        # Half a turn more swaps a single shot's image and ghost. The image is the central one.
        outwards = 1 + np.fft.fftfreq(len(kspace)) ** 2
        shift, offset = best.x
        offset = min(offset, offset + np.pi, key=lambda o: outwards @ image(shift, o).sum(axis=1))
        return cls(float(shift), float(np.angle(np.exp(1j * offset)))), 1 - float(best.fun)

    def factors(self, samples: int, share: float = 1) -> np.ndarray:
        """(sample,) this share of the phase, in the order of an unshifted FFT."""
        return np.exp(1j * share * (2 * np.pi * self.shift * np.fft.fftfreq(samples) + self.offset))

    def removed(self, lines: np.ndarray, is_reversed: bool) -> np.ndarray:
        """Each direction gives up half."""
        factors = self.factors(lines.shape[-1], -0.5 if is_reversed else 0.5)
        return np.fft.fft(np.fft.ifft(lines) * factors.astype(np.complex64))
