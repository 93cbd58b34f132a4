"""The types of public arguments, and the one way to declare an option."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import field
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

# A path, or a URL such as s3://bucket/name.
Location: TypeAlias = str | os.PathLike[str]
# One array: a file, `FILE:NAME` for a variable in a file, or the values.
ArraySource: TypeAlias = Location | ArrayLike
# Arrays by name, as an .npz file holds them.
NamedArrays: TypeAlias = Mapping[str, ArrayLike]
# A scan store, a raw file, or the arrays of a scan.
ScanSource: TypeAlias = Location | NamedArrays
# A .toml file, or its tables `sequence` and `grid`.
SpecSource: TypeAlias = Location | Mapping[str, Mapping[str, object]]
# A dictionary store, a spec, or fingerprints in a file or in arrays.
DictionarySource: TypeAlias = SpecSource | NamedArrays | ArrayLike
# One number for all axes, one for each, or text such as "224,224".
Sizes: TypeAlias = float | Sequence[float] | str
# The value of a keyword that a job hands on to another.
OptionValue: TypeAlias = ArraySource | Sizes | Sequence[str] | bool | None


def option(default: Any, metavar: str, help: str, parse: type = str) -> Any:
    """A field of a dataclass that is also a flag; `cli.options.declared` makes the flag.

    A field `fov_mm` gives `--fov-mm METAVAR`. A default of True or False gives a switch.
    """
    return field(default=default, metadata={"metavar": metavar, "help": help, "type": parse})
