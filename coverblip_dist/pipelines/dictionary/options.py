"""The options that define a dictionary. `--help` imports this: keep it light."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Literal, TypeAlias

from coverblip_dist.errors import InputError
from coverblip_dist.inputs import ArraySource, Location, option

Rank: TypeAlias = int | Literal["full"] | None


@dataclass(frozen=True, kw_only=True)
class PulseOptions:
    """For every command that simulates a dictionary."""

    ideal_pulses: bool = option(
        False,
        "",
        "Take a Pulseq file's pulses as instantaneous and uniform over the slice, and its "
        "inversions as perfect.",
    )


@dataclass(frozen=True, kw_only=True)
class DictionaryOptions(PulseOptions):
    """The job `dictionary` explains each. The last three need flags of their own kind."""

    scan: Location | None = option(
        None, "FILE", "For a triggered Pulseq file: the scan whose time stamps give the waits."
    )
    rank: Rank = option(None, "S|full", "Keep S components, or every frame.")
    energy: float | None = option(
        None,
        "SHARE",
        "Choose the rank that keeps this share of the atoms' energy.  "
        "[default: 0.99999, in at most 200 components]",
        float,
    )
    basis: ArraySource | None = option(None, "FILE", "Use this (frame, component) basis.")
    conjugate_basis: bool | None = None
    parameters: Mapping[str, ArraySource] | None = None
    select: str | None = None

    def __post_init__(self) -> None:
        if self.conjugate_basis and self.basis is None:
            raise InputError("--conjugate-basis", "there is no basis", "give --basis too")
        rank: object = self.rank
        if isinstance(rank, str) and rank.isdecimal():
            rank = int(rank)
        if self.energy is not None:
            if rank is not None or self.basis is not None:
                remedy = "drop --rank and --basis"
                raise InputError("--energy", "chooses the rank of a new basis", remedy)
            if not 0 < self.energy < 1:
                remedy = "give a share below 1, such as 0.9999, or --rank full"
                raise InputError("--energy", f"{self.energy} is not between 0 and 1", remedy)
            object.__setattr__(self, "energy", float(self.energy))
        if isinstance(rank, Integral) and not isinstance(rank, bool) and int(rank) >= 1:
            object.__setattr__(self, "rank", int(rank))
        elif rank not in (None, "full"):
            raise InputError("--rank", f"{rank!r} is not a rank", "give a number from 1, or full")
