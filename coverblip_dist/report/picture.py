"""Maps beside the truth, as one picture."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from cmap import Colormap
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from coverblip_dist.report.colours import choose_scale

INK, MUTED = "#eef1f5", "#a3adba"
ERROR_LIMIT_PERCENT = 20


def draw_comparison(
    path: Path, truth: Mapping[str, np.ndarray], maps: Mapping[str, np.ndarray], caption: str
) -> None:
    """Write a PNG with a column for each real 2D map in `truth`, whose NaN voxels stay black."""
    figure = Figure(figsize=(3.3 * len(truth) + 0.4, 9), facecolor="black", layout="constrained")
    figure.suptitle(caption, color=MUTED, fontsize=11)
    grid = figure.subplots(3, len(truth), squeeze=False)
    for (name, expected), (top, middle, bottom) in zip(truth.items(), grid.T, strict=True):
        scale = choose_scale(name, expected)
        colours = ListedColormap(scale.colours() / 255)
        _show(top, expected, colours, scale.low, scale.high)
        found = np.where(np.isnan(expected), np.nan, maps[name])
        image = _show(middle, found, colours, scale.low, scale.high)
        _colour_bar(figure, image, [top, middle], scale.unit, aspect=40)
        top.set_title(scale.title, color=INK, fontsize=15)

        diverging = Colormap("crameri:berlin").to_matplotlib()
        error = 100 * (found / expected - 1)
        image = _show(bottom, error, diverging, -ERROR_LIMIT_PERCENT, ERROR_LIMIT_PERCENT)
        _colour_bar(figure, image, [bottom], "%", aspect=19)
        bottom.set_xlabel(f"mean {np.nanmean(abs(error)):.1f} %", color=INK, fontsize=11)
    for axes, label in zip(grid[:, 0], ("Truth", "Reconstruction", "Error"), strict=True):
        axes.set_ylabel(label, color=INK, fontsize=13)
    figure.savefig(path, dpi=110, metadata={"Software": None})


def _show(axes: Axes, values: np.ndarray, colours: Any, low: float, high: float) -> Any:
    axes.set(xticks=[], yticks=[], facecolor="black")
    return axes.imshow(values, cmap=colours, vmin=low, vmax=high, interpolation="nearest")


def _colour_bar(figure: Figure, image: Any, beside: list[Axes], unit: str, aspect: int) -> None:
    bar = figure.colorbar(image, ax=beside, shrink=0.8, aspect=aspect, pad=0.02)
    bar.ax.set_title(unit, color=MUTED, fontsize=9, loc="left")
    bar.ax.tick_params(colors=MUTED, labelsize=9, length=2)
