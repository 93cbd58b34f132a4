"""`coverblip export`."""

from typing import Any

import click


@click.command("export")
@click.argument("store")
@click.argument("target")
@click.option("--subject", metavar="LABEL", help="The BIDS subject of a result.  [default: 01]")
@click.option("--session", metavar="LABEL", help="The BIDS session of a result.")
@click.option(
    "--format", type=click.Choice(["nifti", "dicom"]), help="Of a result's maps.  [default: nifti]"
)
@click.option("--like", metavar="FILE", help="A DICOM file whose patient and study to take.")
@click.option(
    "--overwrite", is_flag=True, help="Replace earlier files; others in a folder are kept."
)
def command(store: str, target: str, **options: Any) -> None:
    """Write a store as .npz, NIfTI, DICOM or BART files.

    A TARGET that ends in .npz takes the arrays of any store. Any other TARGET is a folder:

    \b
    result      NIfTI maps as a BIDS derivative, and an HTML report; or DICOM
    scan        k-space, trajectory, coil maps and weights for BART
    dictionary  its basis, for BART and as .npy
    """
    from coverblip_dist.jobs.exports.job import export

    export(store, target, **options)
