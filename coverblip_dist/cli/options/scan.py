"""The options that say how to read a raw scan."""

from collections.abc import Callable
from typing import Any

import click

_OPTIONS = (
    click.option("--coil-maps", metavar="FILE", help="Coil maps. [default: estimated]"),
    click.option("--noise", metavar="FILE", help="A noise scan, if the raw file has none."),
    click.option(
        "--trajectory", metavar="FILE", help="The whole trajectory, its arms, or one arm."
    ),
    click.option(
        "--trajectory-unit",
        metavar="UNIT",
        help="cycles/fov, cycles/pixel, radians/pixel, cycles/m, cycles/cm, cycles/mm, radians/m "
        "or cycles/encoded-fov.",
    ),
    click.option(
        "--rotation-deg", type=float, metavar="ANGLE", help="The arm's turn between readouts."
    ),
    click.option("--frames", type=int, metavar="N", help="The length of the schedule."),
    click.option(
        "--frame-counter",
        metavar="NAME",
        help="What numbers the frames in ISMRMRD or twix: contrast, repetition, user_int0, "
        "order, cycle, ...",
    ),
    click.option("--axes", metavar="NAMES", help="Of a k-space array, like sample,coil,frame."),
    click.option("--matrix", metavar="SIZES", help="The image's size, like 224,224."),
    click.option("--fov-mm", metavar="LENGTHS", help="The field of view, like 220,220."),
    click.option("--conjugate", is_flag=True, help="The file holds the conjugate of the signal."),
)


def scan_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the fields of `ScanOptions`, which reach the command as keywords."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
