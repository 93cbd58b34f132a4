"""The options that steer the preparation of a scan. `--help` imports this: keep it light."""

from dataclasses import dataclass

from coverblip_dist.errors import InputError
from coverblip_dist.inputs import option


@dataclass(frozen=True, kw_only=True)
class PreparationOptions:
    """What the import does to the data. docs/preparation.md explains each option."""

    virtual_coils: int | None = option(
        None, "N", "Compress to N coils. [default: 99 % of the signal, at least 8]", int
    )
    whiten: bool = option(True, "", "Use the noise scan. [default: on]")
    decouple: bool = option(
        True, "", "Cut a stack of spirals with full kz sampling into slices. [default: on]"
    )

    def __post_init__(self) -> None:
        if self.virtual_coils is not None:
            if not self.virtual_coils >= 1 or self.virtual_coils % 1:
                cause = f"{self.virtual_coils} is no count of coils"
                raise InputError("--virtual-coils", cause, "give 1 or more")
            object.__setattr__(self, "virtual_coils", int(self.virtual_coils))
