"""`coverblip regions`."""

from typing import Any

import click


@click.command("regions")
@click.argument("result", metavar="RESULT.zarr")
@click.argument("labels")
@click.argument("table", metavar="TABLE.csv")
@click.option(
    "--reference",
    metavar="FILE",
    help="A table of label, t1_ms, t2_ms, ... Adds the bias, and plots in TABLE.png.",
)
@click.option("--overwrite", is_flag=True, help="Replace the table and its plots.")
def command(**arguments: Any) -> None:
    """Measure the maps in regions.

    LABELS numbers the regions, with 0 elsewhere: a NIfTI file on any grid, or an array of the
    maps' shape. TABLE.csv gets each region's count, and every map's mean, median and spread.
    """
    from coverblip_dist.jobs.regions import regions

    regions(**arguments)
