"""Options that `dictionary` and `edit` share."""

from collections.abc import Callable
from typing import Any

import click


def named_values(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    """A click callback that turns repeated NAME=VALUES into a mapping, in the order given."""
    pairs = {}
    for text in texts:
        name, _sign, values = (part.strip() for part in text.partition("="))
        if not (name and values):
            raise click.BadParameter(f"{text!r} is not like t1_ms=200:10:300.")
        if name in pairs:
            raise click.BadParameter(f"{name} is given twice. Join its values with commas.")
        pairs[name] = values
    return pairs


def fingerprint_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options that describe a file of fingerprints."""
    parameters = click.option(
        "--parameter",
        "parameters",
        multiple=True,
        callback=named_values,
        metavar="NAME=VALUES",
        help="A parameter of imported fingerprints: numbers and ranges such as 200:10:300, "
        "a VARIABLE of the file, or TABLE[COLUMN]. Repeat it, in the order of the axes.",
    )
    select = click.option(
        "--select", metavar="INDEX", help="The part of the array to import, such as ':,:,:,2'."
    )
    return parameters(select(command))
