"""`coverblip import`."""

from typing import Any

import click

from coverblip_dist.cli.options.declared import flags_of
from coverblip_dist.cli.options.machine import cluster_options, overwrite_option
from coverblip_dist.formats.raw.options import ScanOptions
from coverblip_dist.pipelines.prepare.options import PreparationOptions

import_options = flags_of(ScanOptions, PreparationOptions)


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
