"""The report's line charts, as SVG."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

ACCENT, MUTED, INK = "#1f5fa8", "#a9b1bb", "#3a4350"
MOST_POINTS = 3000


def convergence_chart(objective: Sequence[float]) -> bytes:
    """The objective at each accepted iteration."""
    figure, axes = _chart("Iteration", "Objective")
    values = np.asarray(objective, float)
    axes.plot(np.arange(1, len(values) + 1), values, "o-", color=ACCENT, markersize=3.5)
    if values.min() > 0 and values.max() > 10 * values.min():
        axes.set_yscale("log")
    return _svg(figure)


def signal_chart(example: Mapping[str, Any]) -> bytes:
    """One voxel's measured and matched signals, each given as [real parts, imaginary parts]."""
    measured, matched = (
        np.asarray(example[name][0], float) + 1j * np.asarray(example[name][1], float)
        for name in ("measured", "matched")
    )
    # Magnitudes would hide an inversion, so turn the match's main direction to the real axis.
    turn = np.exp(-0.5j * np.angle(np.sum(matched**2)))
    turn *= -1 if (matched * turn).real.sum() < 0 else 1
    measured, matched = measured * turn, matched * turn
    parts: list[tuple[str, Any, str]] = [("", np.real, "-")]
    if np.linalg.norm(matched.imag) > 0.05 * np.linalg.norm(matched):
        parts = [(", real", np.real, "-"), (", imaginary", np.imag, "--")]
    figure, axes = _chart("Frame", "Signal (a.u.)")
    frames = np.arange(0, len(matched), -(-len(matched) // MOST_POINTS))
    for note, part, dashes in parts:
        axes.plot(frames, part(measured[frames]), dashes, c=MUTED, lw=2.6, label=f"measured{note}")
        axes.plot(frames, part(matched[frames]), dashes, c=ACCENT, lw=1, label=f"matched{note}")
    figure.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=9, labelcolor=INK)
    return _svg(figure)


def _chart(across: str, up: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(5.4, 2.9), layout="constrained")
    axes = figure.add_subplot()
    axes.set_xlabel(across, color=INK)
    axes.set_ylabel(up, color=INK)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    axes.tick_params(colors=INK, labelsize=9)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(MUTED)
    axes.grid(axis="y", color="#eceff3")
    return figure, axes


def _svg(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return buffer.getvalue()
