"""What a spec that names a Pulseq file may leave out, and how to say what was chosen."""

from collections.abc import Collection
from typing import Any

import numpy as np

from coverblip_dist.formats.sequences.pulseq.train import Train
from coverblip_dist.signals.sequence import Sequence
from coverblip_dist.signals.slice_profiles import thickness_mm

# The values on each axis, by how many axes there are. Refinement finds what lies between them.
_COUNTS = {2: 140, 3: 48, 4: 22}


def default_grid(sequence: Sequence) -> dict[str, Any]:
    """A [grid] table for any tissue at any field strength, with what else the sequence encodes."""
    locks = any(shape.locks for shape in sequence.shapes)
    count = _COUNTS[2 + sequence.balanced + locks]

    def times_ms(shortest: int, longest: int) -> dict[str, Any]:
        return {"from": shortest, "to": longest, "count": count, "spacing": "log"}

    grid = {"t1_ms": times_ms(50, 5000), "t2_ms": times_ms(5, 2500)}
    if sequence.balanced:
        # One period of the bands. Its ends are alike, so one is left out.
        step_hz = round(1e3 / float(np.median(sequence.tr_ms)) / count, 2)
        half_hz = step_hz * count / 2
        grid["b0_hz"] = {"from": -half_hz, "to": round(half_hz - step_hz, 2), "count": count}
    if locks:
        grid["t1rho_ms"] = times_ms(5, 2500)
    return grid


def describe(
    train: Train, sequence: Sequence, axes: Collection[str], added: dict[str, Any]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Notes and warnings on `sequence`, which a spec made of `train`, and on the `added` axes."""
    names = {False: "FISP", True: "balanced SSFP"}
    parts = [f"{count} {name}{'s' * (count > 1)}" for name, count in train.kinds.items()]
    notes = [
        f"The Pulseq file plays {names[train.sequence.balanced]} with {train.sequence.frames} "
        f"frames and {', '.join(parts) or 'no preparation'}."
    ]
    if sequence.excitation is not None:
        thickness = thickness_mm(sequence.excitation)
        notes.append(f"The profile of the {thickness:.2g} mm slice follows the pulse's shape.")
    if added:
        notes.append(f"The default grid is {_as_toml(added)}. A spec can give another.")
    warnings = list(train.warnings)
    if sequence.balanced != train.sequence.balanced:
        warnings.append(
            f"The gradients are those of {names[train.sequence.balanced]}, but the spec's model, "
            f"{names[sequence.balanced]}, is simulated."
        )
    if "spin-lock preparation" in train.kinds and "t1rho_ms" not in axes:
        warnings.append("The grid has no t1rho_ms, so T2 is taken to hold during spin locks.")
    return tuple(notes), tuple(warnings)


def _as_toml(axes: dict[str, Any]) -> str:
    """Axes of `default_grid`, as a user would write them."""

    def table(axis: dict[str, Any]) -> str:
        values = (
            f'"{value}"' if isinstance(value, str) else f"{value:g}" for value in axis.values()
        )
        return ", ".join(f"{key} = {value}" for key, value in zip(axis, values, strict=True))

    return "; ".join(f"{name} = {{ {table(axis)} }}" for name, axis in axes.items())
