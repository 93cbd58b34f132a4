"""`coverblip info`."""

import json

import click


@click.command("info")
@click.argument("store")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with nothing shortened.")
def command(store: str, as_json: bool) -> None:
    """Show what a store holds and how it was made."""
    from coverblip_dist.jobs.info import info
    from coverblip_dist.report.text import summary

    facts = info(store)
    click.echo(json.dumps(facts, indent=2) if as_json else summary(facts))
