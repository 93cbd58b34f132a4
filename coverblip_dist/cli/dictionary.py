"""`coverblip dictionary`."""

from typing import Any

import click

from coverblip_dist.cli.options.dictionary import fingerprint_options
from coverblip_dist.cli.options.machine import cluster_options, overwrite_option


@click.command("dictionary", short_help="Simulate or import a dictionary.")
@click.argument("source")
@click.argument("target", metavar="DICT.zarr")
@click.option("--rank", metavar="S|full", help="Keep S components, or every frame.")
@click.option(
    "--energy",
    type=float,
    metavar="SHARE",
    help="Choose the rank that keeps this share of the atoms' energy.  "
    "[default: 0.99999, in at most 200 components]",
)
@click.option("--basis", metavar="FILE", help="Use this (frame, component) basis.")
@click.option(
    "--conjugate-basis/--no-conjugate-basis",
    default=None,
    help="Whether the basis is MATLAB's V, with coefficients = fingerprints * V.",
)
@fingerprint_options
@click.option("--dry-run", is_flag=True, help="Show atoms, size and time, and write nothing.")
@cluster_options
@overwrite_option
def command(rank: Any, dry_run: bool, overwrite: bool, **arguments: Any) -> None:
    """Make a dictionary from SOURCE: compress it and build its tree.

    SOURCE is a .toml spec to simulate, or fingerprints in a .npz, .mat or HDF5 file.
    FILE:NAME picks one of several arrays in a file.
    """
    from coverblip_dist.jobs.dictionary import dictionary, estimate_dictionary

    rank = int(rank) if rank is not None and rank.isdecimal() else rank
    if dry_run:
        click.echo(estimate_dictionary(rank=rank, **arguments))
    else:
        dictionary(rank=rank, overwrite=overwrite, **arguments)
