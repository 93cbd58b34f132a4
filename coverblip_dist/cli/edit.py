"""`coverblip edit`."""

from typing import Any

import click

from coverblip_dist.cli.options.dictionary import fingerprint_options, named_values
from coverblip_dist.cli.options.machine import cluster_options


@click.command("edit", short_help="Add atoms to a dictionary, or remove some.")
@click.argument("dictionary", metavar="DICT.zarr")
@click.option(
    "--add", metavar="SOURCE", help="A spec of the same sequence, or a file of fingerprints."
)
@click.option(
    "--widen",
    multiple=True,
    callback=named_values,
    metavar="NAME=VALUES",
    help="More values for an axis of the grid, such as t1_ms=5000:500:8000. May be repeated.",
)
@click.option(
    "--remove",
    multiple=True,
    metavar="CONDITION",
    help="Such as 'b0_hz>100' or 't1_ms<200 and t2_ms>100'. May be repeated.",
)
@fingerprint_options
@cluster_options
def command(**arguments: Any) -> None:
    """Change the atoms of a dictionary in place, without building it again.

    The change takes effect whole or not at all. The basis stays the same, and results that were
    made with the dictionary stay readable.
    """
    from coverblip_dist.jobs.edit import edit

    edit(**arguments)
