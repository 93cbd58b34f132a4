"""The HTML report of a result: one file, which loads nothing from anywhere."""

import base64
import io
from collections.abc import Iterator, Mapping
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined
from matplotlib.ticker import MaxNLocator
from PIL import Image

from coverblip_dist.report.charts import convergence_chart, signal_chart
from coverblip_dist.report.colours import LEVELS, choose_scale, is_deviation, name_and_unit
from coverblip_dist.report.planes import Planes, View
from coverblip_dist.report.text import plain
from coverblip_dist.stores.result import ResultStore

MOST_EXAMPLES = 6
UNKNOWN_ORIENTATION = (
    "The source gave no orientation, so left and right are unknown, here and in the NIfTI files."
)


def render_report(store: ResultStore, title: str) -> str:
    """The page. It names no source file, since file names often identify the patient."""
    facts = store.describe()
    planes, view = Planes.choose(store), View.of(store.geometry)
    mask = planes.read(store, "mask")
    names = [name for name in store.map_names if name != "mask"]
    names.sort(key=lambda name: is_deviation(name, store.parameter_names))
    panels = [_panel(store, name, planes.read(store, name), mask, view) for name in names]
    objective = [value for value in facts["objective"] if value is not None and np.isfinite(value)]
    examples = store.attributes.get("examples") or []
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        title=title,
        facts=facts,
        warnings=facts["warnings"],
        notes=facts.get("notes"),
        orientation_note="" if view.top else UNKNOWN_ORIENTATION,
        planes=planes,
        view=view,
        aspect=view.aspect(store.matrix),
        panels=panels,
        columns=3 if len(panels) in (3, 5, 6, 9) else 4,
        veils=[_png(view.arrange(plane), np.zeros((2, 3)), transparency=1) for plane in mask],
        convergence=_address("image/svg+xml", convergence_chart(objective)) if objective else "",
        examples=[_example(example) for example in examples[:MOST_EXAMPLES]],
        tables={
            "Settings": list(_rows(facts.get("settings") or {})),
            "Run": list(_rows(_run(facts))),
        },
    )


def _panel(
    store: ResultStore, name: str, values: np.ndarray, mask: np.ndarray, view: View
) -> dict[str, Any]:
    scale = choose_scale(name, values[mask] if mask.any() else values, store.parameter_names)
    palette = np.vstack([np.zeros(3), scale.colours()])
    ticks = np.array(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(scale.low, scale.high))
    percents = 100 * (ticks - scale.low) / (scale.high - scale.low)
    return {
        "name": name,
        "scale": scale,
        "images": [_png(view.arrange(scale.levels(plane)), palette) for plane in values],
        "bar": _png(1 + np.arange(LEVELS)[None], palette),
        "ticks": [
            (f"{percent:.1f}", plain(float(tick)))
            for percent, tick in zip(percents, ticks, strict=True)
            if -0.01 < percent < 100.01
        ],
    }


def _example(example: Mapping[str, Any]) -> dict[str, str]:
    values = []
    for name, value in example["parameters"].items():
        title, unit = name_and_unit(name)
        values.append(f"{title} {plain(value)} {unit}".strip())
    return {
        "place": f"Slice {example['slice']}, voxel ({plain(example['voxel'])})",
        "values": " · ".join(values),
        "chart": _address("image/svg+xml", signal_chart(example)),
    }


def _run(facts: Mapping[str, Any]) -> dict[str, Any]:
    ranges = facts.get("parameter_ranges") or {}
    return {
        "iterations": facts["iterations"],
        "projections": facts["projections"],
        "distance evaluations": facts["distance_evaluations"],
        "dictionary range": {name: " to ".join(map(plain, ends)) for name, ends in ranges.items()},
        "seconds": facts.get("timings") or {},
    }


def _rows(facts: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in facts.items():
        if isinstance(value, Mapping):
            yield from _rows(value, f"{prefix}{name}: ")
        else:
            yield f"{prefix}{name}", plain(value)


def _png(levels: np.ndarray, palette: np.ndarray, **options: Any) -> str:
    image = Image.fromarray(np.ascontiguousarray(levels, np.uint8))
    image.putpalette(palette.astype(np.uint8).tobytes())
    buffer = io.BytesIO()
    image.save(buffer, "png", **options)
    return _address("image/png", buffer.getvalue())


def _address(media_type: str, content: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"
