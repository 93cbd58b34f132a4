"""`coverblip demo`."""

from pathlib import Path
from typing import Any

import click

from coverblip_dist.cli.options.machine import cluster_options, overwrite_option


@click.command("demo")
@click.argument("folder", type=click.Path(path_type=Path))
@cluster_options
@overwrite_option
def command(folder: Path, **options: Any) -> None:
    """Simulate a brain scan and reconstruct it.

    FOLDER receives the sequence, the scan, the maps, a report and a picture.
    """
    from coverblip_dist.jobs.compiling.job import compiling_beside
    from coverblip_dist.jobs.demo import MAPS, PICTURE, REPORT, demo
    from coverblip_dist.report.colours import name_and_unit

    with compiling_beside(["refinement", "convolution", "prior"], options["cluster"]):
        errors = demo(folder, **options)
    click.echo("Mean error against the truth")
    for name, percent in errors.items():
        click.echo(f"  {name_and_unit(name)[0]:<16}{percent:.1f} %")
    for label, name in (("Picture", PICTURE), ("Report", REPORT), ("Maps", MAPS)):
        click.echo(f"{label:<9}{folder / name}")
