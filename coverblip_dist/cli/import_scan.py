"""`coverblip import`."""

from collections.abc import Callable
from typing import Any

import click

from coverblip_dist.cli.options.machine import cluster_options, overwrite_option
from coverblip_dist.cli.options.scan import scan_options

_PREPARATION = (
    click.option(
        "--virtual-coils",
        type=int,
        metavar="N",
        help="Compress to N coils. [default: 99 % of the signal, at least 8]",
    ),
    click.option("--whiten/--no-whiten", default=True, help="Use the noise scan. [default: on]"),
    click.option(
        "--decouple/--no-decouple",
        default=True,
        help="Cut a stack of spirals with full kz sampling into slices. [default: on]",
    ),
)


def import_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add all options of `import_scan`, which reach the command as keywords."""
    for option in reversed(_PREPARATION):
        command = option(command)
    return scan_options(command)


@click.command("import")
@click.argument("source")
@click.argument("target", metavar="SCAN.zarr")
@import_options
@cluster_options
@overwrite_option
def command(source: str, target: str, **options: Any) -> None:
    """Store raw data, with coil maps and density weights.

    SOURCE is an ISMRMRD, Siemens .dat, BART .cfl, MATLAB, HDF5 or .npz file. Coil maps and
    weights are estimated unless they are given.
    """
    from coverblip_dist.jobs.import_scan import import_scan

    import_scan(source, target, **options)
