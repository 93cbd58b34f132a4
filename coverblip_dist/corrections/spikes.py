"""Finding spikes: samples whose misfit is far beyond that of their neighbours.

The misfit is what the images of the centre leave: beyond their radius, the whole sample. A spike
stands out from its own readout, and also from other frames at that place in k-space. A peak of
the object's spectrum does only the first.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from coverblip_dist.corrections.centre import Centre, power, squared_radii

BLOCK = 32  # samples whose median is the usual misfit; a longer burst hides in it
SPIKE = 50  # times the usual power of the misfit
COMPARABLE = 5  # a factor of power within which another frame confirms a sample
WITNESSES = 2  # other frames that must do so
REACH = {2: 1.5, 3: 3.0}  # cycles per field of view, by the count of axes
NEAREST = 48
NEAR_FRAMES = 10  # on each side
MODEL_ERROR = 0.001  # the usual misfit in the centre, over the highest power at that radius


class Outliers(NamedTuple):
    """Samples that stand out from their readouts, and their misfit over the usual one."""

    frames: np.ndarray
    samples: np.ndarray
    ratios: np.ndarray

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def where(self, chosen: np.ndarray) -> Self:
        return type(self)(*(part[chosen] for part in self))


def find_outliers(misfit: np.ndarray, valid: np.ndarray, least: np.ndarray | float = 0) -> Outliers:
    """Among the `valid` of (frame, sample) powers. The usual one is no lower than `least`."""
    frames, samples = misfit.shape
    blocks = np.full((frames, -(-samples // BLOCK), BLOCK), np.inf, np.float32)
    np.copyto(blocks.reshape(frames, -1)[:, :samples], misfit, where=valid & (misfit > 0))
    blocks.sort()
    middles = np.count_nonzero(blocks < np.inf, axis=-1, keepdims=True) // 2
    medians = np.pad(np.take_along_axis(blocks, middles, -1)[..., 0], [(0, 0), (1, 1)], "reflect")
    before, own, after = medians[:, :-2], medians[:, 1:-1], medians[:, 2:]
    usual = np.clip(own, np.minimum(before, after), np.maximum(before, after))
    usual = np.where(usual < np.inf, usual, own).repeat(BLOCK, axis=1)[:, :samples]
    ratios = misfit / np.maximum(usual, least)
    places = np.flatnonzero(valid & (ratios > SPIKE / COMPARABLE))
    return Outliers(places // samples, places % samples, ratios.ravel()[places])


def central_outliers(centre: Centre, predicted: np.ndarray) -> Outliers:
    """The outliers of a centre, whose samples are its slots.

    Here the model's errors outweigh the noise, and they grow with the signal. They differ much
    along the train, so a spike must also far exceed the worst of the frames around it.
    """
    valid = centre.weights > 0
    shells = (2 * np.sqrt(squared_radii(centre.points))).astype(np.intp) * valid
    peaks = np.full(shells.max() + 1, 1e-20, np.float32)
    np.maximum.at(peaks, shells.ravel(), (valid * power(predicted)).ravel())
    shares = valid * power(centre.values - predicted) / peaks[shells]
    worst = np.pad(shares.max(axis=1), NEAR_FRAMES)
    nearby = np.sort(sliding_window_view(worst, 2 * NEAR_FRAMES + 1))[:, -1 - WITNESSES]
    return find_outliers(shares, valid, MODEL_ERROR + nearby[:, None] * COMPARABLE * 2 / SPIKE)


def are_spikes(outliers: Outliers, points: np.ndarray) -> np.ndarray:
    """(outlier,) which are spikes. `points` is (outlier, axis), in cycles per field of view."""
    from scipy.spatial import KDTree

    spikes, tree = outliers.ratios > SPIKE, KDTree(points)
    for number in np.flatnonzero(spikes):
        near = tree.query(points[number], NEAREST, distance_upper_bound=REACH[points.shape[1]])[1]
        others = outliers.where(near[near < len(points)])
        frames = others.frames[COMPARABLE * others.ratios > outliers.ratios[number]]
        spikes[number] = len(set(frames.tolist())) <= WITNESSES  # its own frame is among them
    # The weaker ends of a burst go with it.
    places = (outliers.frames << 32) + outliers.samples
    return np.isin(places, places[spikes][:, None] + np.arange(-2, 3))
