"""The options for measured maps and known tissues, shared by `match` and `reconstruct`."""

from collections.abc import Callable
from typing import Any

import click

tissues_option = click.option(
    "--tissues",
    metavar="FILE",
    help="A table of name, t1_ms, t2_ms, ... and optionally pd. Adds each one's fraction.",
)


def field_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options, which reach the command as `b1_map`, `b1_nominal` and `b0_map`."""
    options = [
        click.option("--b1-map", metavar="FILE", help="Fix B1 in each voxel to a measured map."),
        click.option(
            "--b1-nominal",
            type=float,
            metavar="VALUE",
            help="The B1 map's value at the nominal flip angle, such as 1, 100 or 800.",
        ),
        click.option(
            "--b0-map",
            metavar="FILE",
            help="A measured map in Hz. It fixes B0, and deblurs raw data.",
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command
