"""`coverblip dictionary`."""

from typing import Any

import click

from coverblip_dist.cli.options.declared import flags_of
from coverblip_dist.cli.options.dictionary import fingerprint_options
from coverblip_dist.cli.options.machine import cluster_options, overwrite_option
from coverblip_dist.pipelines.dictionary.options import DictionaryOptions
from coverblip_dist.runtime.cluster import Cluster


@click.command("dictionary", short_help="Simulate or import a dictionary.")
@click.argument("source")
@click.argument("target", metavar="DICT.zarr")
@flags_of(DictionaryOptions)
@click.option(
    "--conjugate-basis/--no-conjugate-basis",
    default=None,
    help="Whether the basis is MATLAB's V, with coefficients = fingerprints * V.",
)
@fingerprint_options
@click.option("--dry-run", is_flag=True, help="Show atoms, size and time, and write nothing.")
@cluster_options
@overwrite_option
def command(
    source: str, target: str, dry_run: bool, cluster: Cluster, overwrite: bool, **options: Any
) -> None:
    """Make a dictionary from SOURCE: compress it and build its tree.

    SOURCE is a .toml spec or a Pulseq .seq file to simulate, or fingerprints in a .npz, .mat or
    HDF5 file. FILE:NAME picks one of several arrays in a file.
    """
    from coverblip_dist.jobs.dictionary import dictionary, estimate_dictionary

    if dry_run:
        click.echo(estimate_dictionary(source, target, DictionaryOptions(**options), cluster))
    else:
        dictionary(source, target, cluster=cluster, overwrite=overwrite, **options)
