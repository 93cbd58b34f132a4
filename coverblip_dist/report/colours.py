"""How each map is shown: its title, unit, colours and range."""

import math
from dataclasses import dataclass

import numpy as np
from cmap import Colormap

from coverblip_dist.stores.result import DEVIATION_SUFFIX, FRACTION_PREFIX

LEVELS = 255
UNEXPLAINED = "1/fit"  # the fit as the page shows it; no map can have this name
# Title, unit and colour table. Lipari and navia are the consensus for relaxometry
# (Fuderer et al., Magn Reson Med 2025, doi 10.1002/mrm.30290).
KNOWN_MAPS = {
    "t1_ms": ("T1", "ms", "crameri:lipari"),
    "t2_ms": ("T2", "ms", "crameri:navia"),
    "b0_hz": ("B0", "Hz", "crameri:vik"),
    "b1": ("B1", "× nominal", "crameri:batlow"),
    "diffusion_um2_per_ms": ("Diffusion", "µm²/ms", "crameri:batlow"),
    "pd": ("Proton density", "a.u.", "matlab:gray"),
    "fit": ("Fit", "correlation", "bids:viridis"),
    UNEXPLAINED: ("Unexplained signal", "%", "bids:inferno"),
    "mask": ("Foreground", "", "matlab:gray"),
}
RELAXATION_TIMES = ("t1_ms", "t2_ms")


@dataclass(frozen=True)
class Scale:
    """The colours of one map from `low` to `high`; values beyond take the end colours."""

    title: str
    unit: str
    table: str
    low: float
    high: float
    logarithmic: bool = False

    def colours(self) -> np.ndarray:
        """(LEVELS, 3) uint8 colours of equal steps in value."""
        share = (np.arange(LEVELS) + 0.5) / LEVELS
        if self.logarithmic:
            # Linear up to 1/e of the upper limit and logarithmic above, with no kink.
            share = np.where(share < np.exp(-1), share * np.exp(1) / 2, 1 + np.log(share) / 2)
        return np.round(255 * Colormap(self.table)(share)[:, :3]).astype(np.uint8)


def name_and_unit(name: str, parameters: tuple[str, ...] = ()) -> tuple[str, str]:
    """A map's title and unit. A user's own parameter keeps its name, which holds its unit."""
    if is_deviation(name, parameters):
        title, unit = name_and_unit(name.removesuffix(DEVIATION_SUFFIX))
        return f"{title} standard deviation", unit
    if name.startswith(FRACTION_PREFIX) and name not in parameters:
        return f"Fraction of {name.removeprefix(FRACTION_PREFIX)}", ""
    return KNOWN_MAPS[name][:2] if name in KNOWN_MAPS else (name, "")


def is_deviation(name: str, parameters: tuple[str, ...]) -> bool:
    return name not in parameters and name.removesuffix(DEVIATION_SUFFIX) in parameters


def choose_scale(name: str, tissue: np.ndarray, parameters: tuple[str, ...] = ()) -> Scale:
    """A scale with round limits that suits `tissue`, the map's values in the foreground."""
    finite = tissue[np.isfinite(tissue)].astype(float)
    percentiles = np.percentile(finite if finite.size else [0, 1], [0.5, 50, 85, 99.5])
    low, median, most, high = percentiles.tolist()
    table = KNOWN_MAPS[name][2] if name in KNOWN_MAPS else "crameri:batlow"
    deviation = is_deviation(name, parameters)
    if name in RELAXATION_TIMES or deviation:
        # A little fluid must not push all other tissue into the darkest colours.
        low, high = 0, min(1.1 * high, max(3 * median, most))
    elif name == "pd":
        low = 0
    elif name == "b0_hz":
        high = max(-low, high, 1)
        low = -high
    elif name == "fit":
        low, high = min(low, 0.99), 1
    elif name == UNEXPLAINED:  # a typical voxel is dark, however noisy the scan
        low, high = 0, min(100, max(5 * median, 1))
    elif name.startswith(FRACTION_PREFIX) and name not in parameters:
        low, high, table = 0, 1, "bids:viridis"
    title, unit = name_and_unit(name, parameters)
    table = "bids:plasma" if deviation else table
    return Scale(title, unit, table, *_round_outwards(low, high), name in RELAXATION_TIMES)


def _round_outwards(low: float, high: float) -> tuple[float, float]:
    if high <= low:
        high = low + (abs(low) / 10 or 1)
    decade = 10 ** math.floor(math.log10((high - low) / 4))
    step = next(n * decade for n in (1, 2, 5, 10) if (high - low) / (n * decade) <= 10)
    return math.floor(low / step + 1e-6) * step, math.ceil(high / step - 1e-6) * step
