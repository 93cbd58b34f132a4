"""`coverblip simulate`."""

from typing import Any

import click

from coverblip_dist.cli.options.machine import cluster_options, overwrite_option


@click.command("simulate")
@click.argument("spec", metavar="SPEC.toml")
@click.argument("folder")
@click.option(
    "--phantom",
    default="brain",
    metavar="NAME|FILE",
    help="brain, lesions, vials, or a file of maps: pd, t1_ms, t2_ms, ... [default: brain]",
)
@click.option("--matrix", metavar="SIZES", help="Such as 256,256 or 64,64,64. [default: 192,192]")
@click.option(
    "--sampling",
    default="spiral",
    metavar="NAME|SCAN",
    help="spiral, radial, epi, or a scan whose trajectory to take. [default: spiral]",
)
@click.option("--coils", default=8, metavar="N", help="Receive coils. [default: 8]")
@click.option("--snr-db", default=30.0, metavar="DB", help="inf for no noise. [default: 30]")
@click.option("--seed", default=0, metavar="N", help="Of the noise. [default: 0]")
@click.option(
    "--estimate-coil-maps", is_flag=True, help="Store estimated coil maps, not the true ones."
)
@cluster_options
@overwrite_option
def command(spec: str, folder: str, **options: Any) -> None:
    """Simulate a scan of a phantom.

    The sequence is that of a dictionary spec. FOLDER receives scan.zarr and truth.npz.
    """
    from coverblip_dist.jobs.simulate import simulate

    simulate(spec, folder, **options)
