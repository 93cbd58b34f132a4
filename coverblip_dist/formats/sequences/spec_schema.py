"""The keys of a spec's [sequence] table, and plain messages for mistakes in them."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, StrictBool, ValidationError

from coverblip_dist.errors import InputError
from coverblip_dist.formats.sequences.grids import suggestion
from coverblip_dist.formats.sequences.schedules import MAX_PULSES
from coverblip_dist.signals.sequence import PreparationKind

MAX_SLICE_POSITIONS = 1000


def _word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it should be a number; leave the key out for none")
    return value


def _listed(value: Any) -> Any:
    return list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]


Number = Annotated[float, BeforeValidator(_not_boolean)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Time = Annotated[Number, Field(ge=0, le=1e7)]


class Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)


class PreparationKeys(Keys):
    kind: Annotated[PreparationKind, BeforeValidator(_word)]
    before_pulse: Annotated[list[Whole], BeforeValidator(_listed), Field(min_length=1)]
    wait_ms: Time = 0.0
    duration_ms: Time | None = None


class SincKeys(Keys):
    time_bandwidth: Annotated[Number, Field(ge=1, le=50)]
    window: Annotated[Literal["hann", "hamming", "none"], BeforeValidator(_word)] = "hann"
    points: Annotated[Whole, Field(ge=2, le=MAX_SLICE_POSITIONS)] = 16


class SequenceKeys(Keys):
    model: Annotated[Literal["fisp", "bssfp"], BeforeValidator(_word)] | None = None
    schedule: Any = None
    columns: list[str] | None = None
    lines: tuple[Whole, Whole] | None = None
    frames: Annotated[Whole, Field(ge=1, le=MAX_PULSES)] | None = None

    # Each of these is a number, a list, a file or a column's name; see `schedules`.
    flip_deg: Any = None
    flip_rad: Any = None
    flip_fraction: Any = None
    tr_ms: Any = None
    tr_s: Any = None
    te_ms: Any = None
    te_s: Any = None
    phase_deg: Any = None
    phase_rad: Any = None
    receiver_phase_deg: Any = None
    acquire: Any = None
    nominal_flip_deg: Annotated[Number, Field(gt=0, le=360)] | None = None
    base_tr_ms: Time | None = None
    base_te_ms: Time | None = None

    inversion_ms: Time | None = None
    inversion_efficiency: Annotated[Number, Field(ge=0, le=1)] | None = None
    preparations: Annotated[list[Any], BeforeValidator(_listed)] = []
    rf_spoiling_deg: Annotated[Number, Field(ge=-360, le=360)] = 0.0
    slice_profile: Any = None
    dummy_trains: Annotated[Whole, Field(ge=0, le=1000)] = 0
    recorded_trains: Annotated[Whole, Field(ge=1, le=1000)] = 1
    recovery_ms: Time | None = None
    spoiler_cycles_per_mm: Annotated[Number, Field(gt=0, le=1e4)] | None = None
    spoiler_ms: Annotated[Number, Field(gt=0)] | None = None

    # For a Pulseq file.
    ideal_pulses: StrictBool = False
    heartbeat_ms: Any = None


AnyKeys = TypeVar("AnyKeys", bound=Keys)


def validate(schema: type[AnyKeys], table: Any, source: str, where: str) -> AnyKeys:
    """Check a table, which messages call `where`."""
    if not isinstance(table, Mapping):
        raise InputError(source, f"{where} is not a table", "write it as keys with values")
    # A mistyped key comes first, since it also explains a missing one.
    for key in table:
        if key not in schema.model_fields:
            remedy = suggestion(str(key), schema.model_fields)
            if schema is not SequenceKeys and key in SequenceKeys.model_fields:
                remedy = "move it up, directly under [sequence]"
            raise InputError(source, f"{key} is not a key of {where}", remedy)
    try:
        return schema.model_validate(dict(table))
    except ValidationError as error:
        fault = error.errors()[0]
        key = fault["loc"][0]
        if key not in table:
            raise InputError(source, f"{where} has no {key}", "add it") from None
        remedy = fault["msg"].removeprefix("Value error, ").replace("Input", "it", 1)
        raise InputError(source, f"{key} in {where} is {table[key]!r:.60}", remedy) from None
