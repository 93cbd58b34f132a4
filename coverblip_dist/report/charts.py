"""The report's line charts, as the addresses of SVG images."""

import base64
import io
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

ACCENT, MUTED, INK = "#1f5fa8", "#a9b1bb", "#3a4350"
LINES = (ACCENT, "#d1651b", "#2a8c55")


def convergence_chart(objective: ArrayLike) -> str:
    """The objective at each accepted iteration."""
    figure, axes = _chart("Iteration", "Objective")
    values = np.asarray(objective, float)
    axes.plot(np.arange(1, len(values) + 1), values, "o-", color=ACCENT, markersize=3.5)
    if values.min() > 0 and values.max() > 10 * values.min():
        axes.set_yscale("log")
    return _address(figure)


def misfit_chart(places: ArrayLike, misfit: ArrayLike, across: str) -> str:
    """From 0 to at least 2, so that noise looks flat and a good scan like any other."""
    figure, axes = _chart(across, "Misfit")
    values = np.asarray(misfit, float)
    axes.axhline(1, color=INK, lw=1, ls="--", label="noise alone", zorder=3)
    axes.plot(places, values, color=ACCENT, lw=1.2)
    axes.set_ylim(0, max(2, 1.1 * np.max(values, where=np.isfinite(values), initial=0)))
    figure.legend(loc="outside upper right", frameon=False, fontsize=9, labelcolor=INK)
    return _address(figure)


def steps_chart(edges: ArrayLike, curves: Mapping[str, np.ndarray], up: str) -> str:
    """Values that hold from one of the frames `edges` to the next."""
    figure, axes = _chart("Frame", up)
    for index, (label, values) in enumerate(curves.items()):
        axes.stairs(values, edges, baseline=None, label=label, lw=1.5, color=LINES[index % 3])
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, -0.5), max(high, 0.5))  # lest jitter look like motion
    figure.legend(loc="outside upper right", ncols=3, frameon=False, fontsize=9, labelcolor=INK)
    return _address(figure)


def _chart(across: str, up: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(5, 2.8), layout="constrained")
    axes = figure.add_subplot()
    axes.set_xlabel(across, color=INK)
    axes.set_ylabel(up, color=INK)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=3, steps=[1, 2, 5, 10]))
    axes.tick_params(colors=INK, labelsize=9)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(MUTED)
    axes.grid(axis="y", color="#eceff3")
    return figure, axes


def _address(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
