"""The [grid] table of a spec: axes written as numbers, MATLAB ranges and spaced ranges."""

import difflib
import math
import re
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np

from coverblip_dist.errors import InputError
from coverblip_dist.signals.grid import Grid
from coverblip_dist.signals.models import PARAMETERS

MAX_AXIS_VALUES = 1_000_000
MAX_ATOMS = 10**13
_ALLOW = "allow_t2_above_t1"
# Arrays and axes that stand beside the parameters in dictionaries and results.
_RESERVED = {"pd", "fit", "mask", "region", "atom", "fingerprints", "basis", "slice", "x", "y", "z"}
_FORMS = (
    'write numbers, ranges like "100:40:2000", a list of them, or '
    '{ from = 10, to = 1200, count = 240, spacing = "log" }'
)
# name: lowest value, highest value, remedy
_LIMITS = {
    "t1_ms": (1e-6, 1e12, "give times in milliseconds, above 0"),
    "t2_ms": (1e-6, 1e12, "give times in milliseconds, above 0"),
    "t1rho_ms": (1e-6, 1e12, "give times in milliseconds, above 0"),
    "b0_hz": (-1e5, 1e5, "give the offset from the scanner's frequency in hertz"),
    "b1": (0, 10, "give B1 as a fraction: 1 is nominal"),
    "inversion_efficiency": (0, 1, "give a fraction: 1 is a perfect inversion"),
    "diffusion_um2_per_ms": (0, 100, "give it in µm²/ms, in which free water has about 3"),
}


def suggestion(key: str, known: Collection[str]) -> str:
    """The remedy for a mistyped key."""
    plain = key.strip().lower()
    close = [name for name in known if name.startswith(f"{plain}_")]
    close = close or difflib.get_close_matches(plain, known, 1)
    return f"did you mean {close[0]}?" if close else f"use one of {', '.join(known)}"


def read_grid(table: Mapping[str, Any], source: object) -> Grid:
    """A grid with any parameter names. Those of the simulators come first, in a fixed order."""
    allow = table.get(_ALLOW, False)
    if not isinstance(allow, bool | np.bool_):
        raise InputError(source, f"{_ALLOW} is {allow!r}", "write true or false, without quotes")
    names = [name for name in PARAMETERS if name in table]
    names += [name for name in table if name not in (*PARAMETERS, _ALLOW)]
    axes: dict[str, np.ndarray] = {}
    for name in names:
        _check_name(name, axes, source)
        axes[name] = axis = parse_axis(table[name], f"{source}: {name}")
        check_range(name, axis[0], axis[-1], source)
    if not axes:
        raise InputError(source, "the grid has no axis", "add one, such as t1_ms")
    grid = Grid(axes, bool(allow))
    if not grid.count:
        raise InputError(source, "every T2 is above every T1", f"mend them, or set {_ALLOW} = true")
    if grid.count > MAX_ATOMS:
        cause = f"the grid has {grid.count:,} atoms; the limit is {MAX_ATOMS:,}"
        raise InputError(source, cause, "use coarser steps")
    return grid


def _check_name(name: Any, earlier: Collection[str], source: object) -> None:
    """A name becomes that of arrays and files, beside NAME_std for its standard deviation."""
    plain = str(name).lower()
    if not re.fullmatch(r"[a-z]\w{0,62}(?<!_std)", plain, re.ASCII) or plain in _RESERVED:
        taken = ", ".join(sorted(_RESERVED))
        remedy = f"use letters, digits and underscores, no final _std, and none of {taken}"
        raise InputError(source, f"{name!r} cannot name a parameter", remedy)
    if plain in map(str.lower, earlier):
        raise InputError(source, f"{name} differs from another name only in case", "rename it")


def check_range(name: str, lowest: float, highest: float, source: object) -> None:
    """Refuse values that a parameter cannot have."""
    low, high, remedy = _LIMITS.get(name, (-1e30, 1e30, "use a unit that gives smaller values"))
    if lowest < low or highest > high:
        raise InputError(source, f"{name} runs from {lowest:g} to {highest:g}", remedy)


def check_unit(name: str, lowest: float, highest: float, source: object) -> None:
    """Refuse the range of a whole grid or object if it suggests another unit."""
    if (name == "t1_ms" and highest < 10) or (
        name in ("t2_ms", "t1rho_ms") and highest < 5 and lowest < 0.1
    ):
        cause = f"{name} reaches only {highest:g}, which looks like seconds"
        raise InputError(source, cause, "give it in milliseconds")
    if name == "diffusion_um2_per_ms" and 0 < highest < 0.01:
        cause = f"{name} reaches only {highest:g}, which looks like mm²/s"
        raise InputError(source, cause, "give it in µm²/ms, in which free water has about 3")


def parse_axis(value: Any, source: object) -> np.ndarray:
    """The sorted, distinct float64 values of one axis."""
    if isinstance(value, str):
        value = _split_text(value, source)
    elif isinstance(value, np.ndarray | range):
        _check_length(np.size(value) if isinstance(value, np.ndarray) else len(value), source)
        value = np.ravel(value).tolist()
    parts, length = [], 0
    for item in value if isinstance(value, list | tuple) else [value]:
        parts.append(_values(item, source))
        length += len(parts[-1])
        _check_length(length, source)
    if not length:
        raise InputError(source, "it has no values", _FORMS)
    # Rounding makes 0.1 + 0.2 the same value as 0.3 where two ranges overlap.
    return np.unique([float(f"{number:.12g}") + 0.0 for part in parts for number in part])


def _split_text(text: str, source: object) -> list[str]:
    """Commas separate values, so refuse those that look decimal: "0,8" and "1:2,5:20"."""
    items = re.split(r"[\s,;]+", re.sub(r"\s*:\s*", ":", text).strip(" \t\r\n[]"))
    cut_range = re.search(r"\d,\d", text) and any(item.count(":") == 1 for item in items)
    if cut_range or re.search(r"(?<![\d.,])0,\d+(?![\d.,])", text):
        remedy = "use decimal points, and a space after a comma between values"
        raise InputError(source, f"the comma in {text!r} is unclear", remedy)
    return items


def _values(item: Any, source: object) -> Any:
    if isinstance(item, Mapping):
        return _spaced(item, source)
    if isinstance(item, np.ndarray | range):
        return parse_axis(item, source)
    if isinstance(item, str) and ":" in item:
        return _matlab_range(item, source)
    return [_number(item, source)]


def _number(value: Any, source: object) -> float:
    try:
        if isinstance(value, Real | str) and not isinstance(value, bool):
            number = float(value.replace("−", "-") if isinstance(value, str) else value)
            if math.isfinite(number):
                return number
    except (ValueError, OverflowError):
        pass
    raise InputError(source, f"{value!r:.60} is not a finite number", _FORMS)


def _matlab_range(text: str, source: object) -> np.ndarray:
    numbers = [_number(part, source) for part in text.split(":")]
    if len(numbers) > 3:
        raise InputError(source, f"{text!r} is not a range", "write start:step:stop")
    start, step, stop = numbers if len(numbers) == 3 else (numbers[0], 1.0, numbers[1])
    if step == 0 or (stop - start) / step < 0:
        raise InputError(source, f"the range {text!r} is empty", "write start:step:stop")
    steps = (stop - start) / step
    _check_length(steps, source)
    if 0 < steps < 1 - 1e-9:
        raise InputError(
            source,
            f"the range {text!r} holds only its start",
            "write start:step:stop, with the step in the middle as in MATLAB",
        )
    values = start + step * np.arange(int(steps + 1e-9) + 1)
    return np.where(abs(values) < 1e-9 * abs(step), 0.0, values) if start * stop <= 0 else values


def _spaced(table: Mapping[str, Any], source: object) -> np.ndarray:
    keys = ("from", "to", "count", "spacing")
    for key in table:
        if key not in keys:
            raise InputError(source, f"{key} is not a known key", suggestion(str(key), keys))
    for key in keys[:3]:
        if key not in table:
            raise InputError(source, f"{key} is missing", _FORMS)
    start, stop, count = (_number(table[key], source) for key in keys[:3])
    if count % 1 or count < (1 if start == stop else 2):
        raise InputError(source, f"count is {count:g}", "give a whole number, 2 or more")
    _check_length(count, source)
    spacing = str(table.get("spacing", "linear")).strip().lower()
    if spacing == "linear":
        return np.linspace(start, stop, int(count))
    if spacing != "log":
        raise InputError(source, f"spacing is {spacing!r}", 'write "linear" or "log"')
    if min(start, stop) <= 0:
        raise InputError(source, "a log spacing cannot reach 0", "give from and to above 0")
    return np.geomspace(start, stop, int(count))


def _check_length(length: float, source: object) -> None:
    if length > MAX_AXIS_VALUES:
        cause = f"it has more than {MAX_AXIS_VALUES:,} values, the limit for one axis"
        raise InputError(source, cause, "use a coarser step")
