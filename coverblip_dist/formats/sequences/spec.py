"""The dictionary spec: a TOML file, or a mapping, with a [sequence] and a [grid]."""

import inspect
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coverblip_dist.errors import InputError
from coverblip_dist.formats.sequences.grids import check_unit, parse_axis, read_grid, suggestion
from coverblip_dist.formats.sequences.schedules import ScheduleFiles
from coverblip_dist.formats.sequences.sequence_table import read_sequence
from coverblip_dist.formats.sequences.spec_schema import SequenceKeys, validate
from coverblip_dist.formats.tables import read_text
from coverblip_dist.signals.grid import Grid
from coverblip_dist.signals.models import PARAMETERS, CustomModel, Model, SequenceModel
from coverblip_dist.signals.sequence import Sequence

__all__ = ["Spec", "parse_axis", "read_grid", "read_spec"]

_TABLES = ("sequence", "grid")
_GRID_KEYS = (*PARAMETERS, "allow_t2_above_t1")


@dataclass(frozen=True)
class Spec:
    model: Model
    grid: Grid
    files: tuple[Path, ...]  # all that were read, the spec first


def read_spec(spec: str | os.PathLike[str] | Mapping[str, Any]) -> Spec:
    """Read and check a spec. In a mapping, files are relative to the working directory."""
    if isinstance(spec, Mapping):
        tables, files = spec, ScheduleFiles("the spec", Path())
    else:
        path = Path(spec)
        tables, files = _read_toml(path), ScheduleFiles(str(path), path.parent)
        files.paths.append(path)
    source = files.source
    _check_tables(tables, source)
    if callable(tables["sequence"].get("model")):
        grid = read_grid(tables["grid"], source)
        return Spec(_custom_model(tables["sequence"], grid, source), grid, ())

    keys = validate(SequenceKeys, tables["sequence"], source, "[sequence]")
    for key in tables["grid"]:
        if key not in _GRID_KEYS:
            misplaced = key in SequenceKeys.model_fields
            remedy = "move it to [sequence]" if misplaced else suggestion(str(key), _GRID_KEYS)
            raise InputError(source, f"{key} is not a key of [grid]", remedy)
    for key in PARAMETERS[:2]:
        if key not in tables["grid"]:
            raise InputError(source, f"[grid] has no {key}", f'add one, as in {key} = "20:20:2000"')
    grid = read_grid(tables["grid"], source)
    sequence = read_sequence(keys, files)
    _check_axes(grid, sequence, keys, source)
    return Spec(SequenceModel(sequence), grid, tuple(files.paths))


def _read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        fault = error
    # Word processors and web pages curl quotation marks and harden spaces.
    try:
        return tomllib.loads(text.translate(str.maketrans("“”„‘’\xa0−", '"""\'\' -')))
    except (ValueError, RecursionError):
        place = re.search(r"line (\d+)", str(fault))
        line = text.split("\n")[int(place[1]) - 1].strip()[:80] if place else ""
    remedy = "write key = value, with decimal points, and with text and ranges in quotation marks"
    if "\\" in line:
        remedy = "write paths with forward slashes, or between single quotation marks"
    raise InputError(path, f"it is not valid TOML: {fault}{line and ': '}{line}", remedy)


def _check_tables(tables: Mapping[str, Any], source: str) -> None:
    for key in tables:
        if key not in _TABLES:
            remedy = suggestion(str(key), _TABLES)
            if key in (*SequenceKeys.model_fields, *_GRID_KEYS):
                remedy = f"put it under [{'grid' if key in _GRID_KEYS else 'sequence'}]"
            raise InputError(source, f"{key} is not a table of a spec", remedy)
    for name in _TABLES:
        if not isinstance(tables.get(name), Mapping):
            raise InputError(source, f"it has no [{name}] table", "add one")


def _custom_model(table: Mapping[str, Any], grid: Grid, source: str) -> CustomModel:
    if others := [str(key) for key in table if key != "model"]:
        remedy = "remove it; the function holds its own sequence"
        raise InputError(source, f"{others[0]} has no effect on a model that is a function", remedy)
    try:
        inspect.signature(table["model"]).bind(**grid.axes)
    except TypeError as error:
        remedy = f"give it the arguments {', '.join(grid.names)}"
        raise InputError(source, f"the model does not fit the grid: {error}", remedy) from None
    except ValueError:
        pass  # compiled functions may have no signature
    return CustomModel.probed(table["model"], grid)


def _check_axes(grid: Grid, sequence: Sequence, keys: SequenceKeys, source: str) -> None:
    """Refuse axes in the wrong unit, and those that would leave every fingerprint unchanged."""
    for name, axis in grid.axes.items():
        check_unit(name, axis[0], axis[-1], source)
    givers = ("inversion_efficiency" in grid.axes) + (keys.inversion_efficiency is not None)
    if givers == 2:
        cause = "inversion_efficiency is in both [sequence] and [grid]"
        raise InputError(source, cause, "remove one")
    if givers and not any(module.kind == "inversion" for module in sequence.preparations):
        cause = "inversion_efficiency is given, but there is no inversion"
        raise InputError(source, cause, "set inversion_ms, or remove it")
    if "diffusion_um2_per_ms" not in grid.axes:
        if sequence.spoiler_cycles_per_mm or sequence.spoiler_ms:
            cause = "the spoiler's size matters only with diffusion"
            raise InputError(source, cause, "add diffusion_um2_per_ms to [grid]; one value will do")
    elif sequence.balanced:
        raise InputError(source, "diffusion is simulated for FISP only", "remove it from [grid]")
    elif not sequence.spoiler_cycles_per_mm:
        remedy = "set spoiler_cycles_per_mm in [sequence] to its dephasing in each TR"
        raise InputError(source, "diffusion needs the size of the spoiler gradient", remedy)
