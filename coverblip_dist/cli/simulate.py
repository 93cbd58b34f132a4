"""`coverblip simulate`."""

from typing import Any

import click

from coverblip_dist.cli.options.declared import flags_of
from coverblip_dist.cli.options.machine import cluster_options, overwrite_option
from coverblip_dist.pipelines.prepare.simulation_options import Flaws, SimulationOptions


@click.command("simulate")
@click.argument("spec", metavar="SPEC.toml")
@click.argument("folder")
@flags_of(SimulationOptions, Flaws)
@cluster_options
@overwrite_option
def command(spec: str, folder: str, **options: Any) -> None:
    """Simulate a scan of a phantom.

    The sequence is that of a dictionary spec. FOLDER receives scan.zarr and truth.npz.
    """
    from coverblip_dist.jobs.simulate import simulate

    simulate(spec, folder, **options)
