"""What the model leaves of the data, compared with the noise, and the warning that follows.

A misfit is a ratio of root mean squares over samples: 1 means that only noise is left.
"""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from coverblip_dist.solver.rank import MOST_ENERGY_LOST

SHELLS = 12
# Without a noise scan, the noise is what is left in the outer shells of the quietest frames.
OUTER_SHARE, FRAME_GROUPS, QUIET_SHARE = 0.3, 20, 0.15
# A poor fit must be clear of the noise, and of the energy that estimated coil maps leave.
POOR_MISFIT, POOR_SHARE = 1.35, 0.0007
# Of the image's energy. Mixed tissues and noise give up to a third of this.
MOST_OUT_OF_PHASE = 0.0006
# Frames differ if the worst twentieth leave this many times the share of their signal that
# typical ones do.
UNEVEN_FRAMES = 3.0

# By the name of the correction that removes it, if there is one.
CAUSES = {
    "schedule": "a schedule that is shifted against the frames, or a missing or extra inversion",
    "motion": "motion (--motion rigid)",
    "delay": "gradient delays (--delay-us)",
    "off_resonance": "off-resonance (--b0-map)",
    "coils": "errors of the coil maps or of the trajectory",
    "settings": "--conjugate, --pd or too low a --rank",
}
IF_UNEVEN = ("schedule", "motion", "delay", "off_resonance", "coils", "settings")
IF_EVEN = ("delay", "off_resonance", "motion", "coils", "schedule", "settings")


def residual_table(
    measured: np.ndarray, predicted: np.ndarray, radii: np.ndarray, sampled: np.ndarray
) -> np.ndarray:
    """(frame, shell, 3): sums of |residual|², of |data|² and of 1. It overwrites `predicted`.

    The data are (frame, coil, sample). `radii` and `sampled` are (frame, sample), the first 1 at
    the edge of the matrix. The last shell takes the corners too.
    """
    frames, coils, _ = measured.shape
    shells = np.minimum(radii * SHELLS, SHELLS - 1).astype(np.intp)
    places = (shells + SHELLS * np.arange(frames)[:, None]).ravel()
    unit = np.float32(1 / (np.abs(measured[:, :, ::8]).max() or 1))  # squares must fit float32

    def power(values: np.ndarray) -> np.ndarray:
        parts = np.multiply(values, unit, out=predicted).view(np.float32)
        squares = np.einsum("fcs,fcs->fs", parts, parts)
        return np.asarray((squares[:, ::2] + squares[:, 1::2]) / np.float64(unit) ** 2)

    left, whole = power(np.subtract(predicted, measured, out=predicted)), power(measured)
    sums = [
        np.bincount(places, (sampled * v).ravel(), frames * SHELLS) for v in (left, whole, coils)
    ]
    return np.stack(sums, axis=-1).reshape(frames, SHELLS, 3)


def out_of_phase_energies(voxels: np.ndarray) -> np.ndarray:
    """The energy of (voxel, component) signals that is in quadrature to the rest, and all of it.

    Tissues with real fingerprints mix to a real signal times one phase. Blurring by off-resonance
    gives each its own. Such an image still fits the data, so the misfit does not show it.
    """
    voxels = voxels.astype(np.complex128)
    energy = np.vecdot(voxels, voxels).real.sum()
    return np.array([(energy - np.abs(np.einsum("vc,vc->v", voxels, voxels)).sum()) / 2, energy])


class Residual(NamedTuple):
    """One slice's `residual_table`, summed to (frame, 3) and (shell, 3).

    noise_variance: of one sample, from the noise scan or else from the residual.
    out_of_phase: that share of the image's energy; 0 unless the fingerprints are real.
    """

    by_frame: np.ndarray
    by_shell: np.ndarray
    noise_variance: float
    out_of_phase: float

    @classmethod
    def of(cls, table: np.ndarray, noise_variance: float | None, out_of_phase: float) -> Self:
        quiet_variance = _quiet_variance(table)
        # No fit leaves so much less than the noise: that noise scan is on another scale.
        if not noise_variance or noise_variance > 4 * quiet_variance > 0:
            noise_variance = quiet_variance
        return cls(table.sum(axis=1), table.sum(axis=0), noise_variance, out_of_phase)

    @property
    def misfit(self) -> float:
        return float(_ratios([self], "by_shell", total=True))

    @property
    def unexplained_share(self) -> float:
        """Of the data's energy, beyond the noise."""
        left, whole, count = self.by_shell.sum(axis=0)
        return float((left - self.noise_variance * count) / whole) if whole else 0.0


def misfit_attributes(slices: Sequence[Residual]) -> dict[str, Any]:
    """The result's `misfit`, with its course over the frames and the radius in k-space."""

    def rounded(values: np.ndarray) -> list[float]:
        return [float(f"{value:.4g}") for value in np.ravel(values)]

    sampled = sum(part.by_shell[:, 2] for part in slices) > np.zeros(SHELLS)
    return {
        "misfit": rounded(_ratios(slices, "by_shell", total=True))[0],
        "misfit_by_frame": rounded(_ratios(slices, "by_frame")),
        "misfit_by_radius": {
            "radius": rounded((np.flatnonzero(sampled) + 0.5) / SHELLS),
            "misfit": rounded(_ratios(slices, "by_shell")[sampled]),
        },
    }


def misfit_warnings(
    slices: dict[int, Residual],
    slice_count: int,
    truncated_share: float,
    corrected: Collection[str],
) -> list[str]:
    """Warn of a poor fit. `slices` go by their number, since one would vanish among the others.

    `truncated_share` is the fingerprints' energy that the rank leaves out, which no fit explains.
    `corrected` names the corrections that were applied.
    """

    def where(chosen: dict[int, Residual]) -> str:
        numbers = ", ".join(map(str, chosen))
        return f" in slice(s) {numbers} of {slice_count}" if slice_count > 1 else ""

    least_share = POOR_SHARE + min(truncated_share, MOST_ENERGY_LOST)
    poor = {
        number: part
        for number, part in slices.items()
        if part.misfit > POOR_MISFIT and part.unexplained_share > least_share
    }
    warnings = []
    if poor:
        worst = max(poor.values(), key=lambda part: part.unexplained_share)
        uneven = _is_uneven(worst)
        order = IF_UNEVEN if uneven else IF_EVEN
        causes = [CAUSES[name] for name in order if name not in corrected]
        if "motion" in corrected:
            causes.insert(0, "the coils, which do not move with the object as their maps do")
        warnings.append(
            f"The model fits the data poorly{where(poor)}, so the maps may be wrong: the misfit is "
            f"{worst.misfit:.1f} times the noise, and {100 * worst.unexplained_share:.2g} % of the "
            f"energy is not explained. It {'is greatest in some' if uneven else 'shows in all'} "
            f"frames. {_in_order(*causes)}"
        )
    if blurred := {n: part for n, part in slices.items() if part.out_of_phase > MOST_OUT_OF_PHASE}:
        share = max(part.out_of_phase for part in blurred.values())
        causes = ["blurring by off-resonance (--b0-map)", "fat"]
        if "off_resonance" in corrected:
            causes = ["fat", "an error of the B0 map, or a field that varies within voxels"]
        warnings.append(
            f"The dictionary fits some voxels poorly{where(blurred)}: {100 * share:.2g} % of the "
            "image's energy is out of phase with the rest of its voxel, which no mixture of "
            "tissues explains. The maps may be wrong where the fit map is low. "
            f"{_in_order(*causes, 'motion or flow')}"
        )
    return warnings


def _in_order(*causes: str) -> str:
    listed = "; ".join(f"({number}) {cause}" for number, cause in enumerate(causes, 1))
    return f"Likely causes, in order: {listed}."


def _ratios(slices: Sequence[Residual], name: str, total: bool = False) -> np.ndarray:
    """The misfit of each row of the table `name`, or of all; 0 where nothing was sampled."""
    left = np.sum([getattr(part, name)[:, 0] for part in slices], axis=0)
    noise = np.sum([getattr(part, name)[:, 2] * part.noise_variance for part in slices], axis=0)
    left, noise = (left.sum(), noise.sum()) if total else (left, noise)
    return np.asarray(np.sqrt(left / np.where(noise > 0, noise, np.inf)))


def _quiet_variance(table: np.ndarray) -> float:
    counts = table[:, :, 2].sum(axis=0)
    outer = np.cumsum(counts) > (1 - OUTER_SHARE) * counts.sum()
    groups = np.array_split(table[:, outer].sum(axis=1), min(FRAME_GROUPS, len(table)))
    sums = np.array([group.sum(axis=0) for group in groups])
    sums = sums[(sums[:, 1] > 0) & (sums[:, 2] > 0)]  # frames of zeros are padding
    return float(np.quantile(sums[:, 0] / sums[:, 2], QUIET_SHARE)) if len(sums) else 0.0


def _is_uneven(part: Residual) -> bool:
    groups = np.array_split(part.by_frame, min(FRAME_GROUPS, len(part.by_frame)))
    left, whole, count = np.transpose([group.sum(axis=0) for group in groups])
    shares = (left - part.noise_variance * count) / (whole + whole.mean())
    return bool(shares.max() > UNEVEN_FRAMES * np.median(shares))
