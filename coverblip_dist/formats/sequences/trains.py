"""Joining a schedule's columns into one train of pulses, and refusing an implausible one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from coverblip_dist.errors import InputError
from coverblip_dist.formats.sequences.schedules import MAX_PULSES, Column, in_units

_REQUIRED = {"flip": "flip_deg", "tr": "tr_ms", "te": "te_ms"}


def join_columns(
    columns: Mapping[str, Column], settings: Mapping[str, Any], spec: str, available: list[str]
) -> dict[str, np.ndarray]:
    """(pulse,) degrees or milliseconds for each quantity. `available` are the schedule's names."""
    for quantity, key in _REQUIRED.items():
        if quantity in columns:
            continue
        remedy = f"set {key} in [sequence] to a number, a list, a file or a column's name"
        if available and all(name.isdigit() for name in available):
            remedy += ', or name the columns in order, as in columns = ["flip_deg", "tr_ms"]'
        holds = f"; the schedule's columns are {', '.join(available[:20])}" if available else ""
        raise InputError(spec, f"nothing gives {key}{holds}", remedy)
    pulses = _count_pulses(columns, settings.get("frames"), spec)
    train = {}
    for quantity, column in columns.items():
        values = np.atleast_1d(in_units(quantity, column, settings, spec))[:pulses]
        train[quantity] = np.broadcast_to(values, pulses)
        if fault := _fault(quantity, column, train[quantity]):
            raise InputError(column.source, f"{column.name} {fault[0]}", fault[1])
    if len(late := np.flatnonzero(train["te"] > train["tr"] * (1 + 1e-9))):
        te_ms, tr_ms = train["te"][late[0]], train["tr"][late[0]]
        cause = f"at pulse {late[0] + 1}, TE ({te_ms:g} ms) is longer than TR ({tr_ms:g} ms)"
        raise InputError(columns["te"].source, cause, "check their columns and units")
    return train


def _count_pulses(columns: Mapping[str, Column], frames: int | None, spec: str) -> int:
    """The common length of the columns, or that which gives the first `frames` frames."""
    # A single TR, TE or phase in a file is a constant. A single flip angle is not a train.
    lists = [
        column
        for quantity, column in columns.items()
        if column.values.size > 1 or (quantity == "flip" and column.values.ndim)
    ]
    if not lists and frames is None:
        raise InputError(spec, "nothing gives the number of pulses", "give a schedule, or frames")
    if frames is None:
        longest = max(lists, key=lambda column: column.values.size)
        pulses, against = longest.values.size, f"{longest.name} has {longest.values.size}"
    else:
        pulses, against = frames, f"frames = {frames} needs more"
        if "acquire" in columns and columns["acquire"].values.size > 1:
            pulses = int(np.searchsorted(np.cumsum(columns["acquire"].values != 0), frames)) + 1
    for column in lists:
        if (size := column.values.size) < pulses:
            raise InputError(
                column.source,
                f"{column.name} has {size} value{'s' * (size > 1)}, but {against}",
                "give one value per pulse; frames = N in the spec keeps only the first N",
            )
    if pulses > MAX_PULSES:
        cause = f"the train has {pulses:,} pulses; the limit is {MAX_PULSES:,}"
        raise InputError(spec, cause, "keep fewer, with frames = N")
    return pulses


def _fault(quantity: str, column: Column, values: np.ndarray) -> tuple[str, str] | None:
    """What is wrong with a column in degrees or milliseconds, and the remedy."""
    if not (finite := np.isfinite(values)).all():
        return f"is not a finite number at pulse {finite.argmin() + 1}", "put a number there"
    peak, written = abs(values).max(), abs(column.values).max()
    if quantity == "acquire" and (not peak or not np.isin(values, (0, 1)).all()):
        return "must mark the pulses that have a readout", "write 1 for those and 0 for the rest"
    if quantity == "flip":
        return _flip_fault(column, peak, written)
    if quantity.endswith("phase"):
        if column.unit in (None, "deg") and 1.5 < peak < 6.3 and np.ptp(values):
            cause = f"reaches only {peak:.3g}, which looks like radians, not degrees"
            return cause, f"convert it, or name it {quantity}_rad"
        if column.unit == "rad" and peak >= 90 * 180 / np.pi and not (column.values % 1).any():
            return "holds whole numbers that look like degrees", f"name it {quantity}_deg"
    if quantity in ("tr", "te"):
        return _time_fault(quantity, column, values)
    return None


def _flip_fault(column: Column, peak_deg: float, written: float) -> tuple[str, str] | None:
    if peak_deg == 0:
        return "is 0 for every pulse", "check that it is the right column"
    if peak_deg > 360:
        cause = f"reaches {written:g}, an implausible flip angle of {peak_deg:.0f} degrees"
        return cause, "check its unit; if it is in degrees, name it flip_deg"
    if peak_deg < 3.3 and written == peak_deg:
        return (
            f"reaches only {written:.3g}, which is implausible in degrees",
            "if it is in radians, name it flip_rad; if it is a fraction, name it flip_fraction and "
            "set nominal_flip_deg. A spec can name a column, as in "
            f'flip_rad = "{column.name}". Give angles that really are so small in radians',
        )
    return None


def _time_fault(quantity: str, column: Column, values: np.ndarray) -> tuple[str, str] | None:
    label, typical = quantity.upper(), float(np.median(values))
    if values.min() < 0 or (quantity == "tr" and values.min() == 0):
        remedy = f"give a positive time; if it adds to a base {label}, set base_{quantity}_ms"
        return f"is {values.min():g} at pulse {values.argmin() + 1}", remedy
    if 0 < typical < (1 if quantity == "tr" else 0.02):
        cause = f"gives a {label} of about {typical:.3g} ms, which is implausible"
        return cause, f"if it is in seconds, name it {quantity}_s, or convert it to milliseconds"
    # A few long intervals occur in real scans. Hundreds of them mean a wrong unit.
    if quantity == "tr" and (values.max() > 1e7 or (typical >= 2500 and len(values) >= 100)):
        cause = f"gives a TR of up to {values.max():g} ms, which is implausible"
        return cause, "convert it to milliseconds and name it tr_ms"
    if column.unit == "s" and typical >= 2500:
        return (
            f"gives a {label} of {typical / 1000:g} s",
            f"if that is in ms, name it {quantity}_ms",
        )
    return None
