"""The HTML report of a result: one file, which loads nothing from anywhere."""

from collections.abc import Mapping
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined

from coverblip_dist.report.diagnosis import correction_cards, misfit_cards, verdict
from coverblip_dist.report.text import plain, table_rows
from coverblip_dist.report.viewer import viewer_data
from coverblip_dist.stores.result import ResultStore


def render_report(store: ResultStore, title: str) -> str:
    """The page. It names no source file, since file names often identify the patient."""
    facts = store.describe()
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    template, script = (
        files(__package__).joinpath(name).read_text(encoding="utf-8")
        for name in ("page.html", "viewer.js")
    )
    return environment.from_string(template).render(
        title=title,
        facts=facts,
        data=viewer_data(store),
        script=script,
        verdict=verdict(facts),
        misfit=misfit_cards(facts),
        corrections=correction_cards(facts.get("corrections") or {}, facts),
        tables={
            "Settings": table_rows(facts.get("settings") or {}),
            "Run": table_rows(_run(facts)),
        },
    )


def _run(facts: Mapping[str, Any]) -> dict[str, Any]:
    ranges = facts.get("parameter_ranges") or {}
    return {
        "iterations": facts["iterations"],
        "projections": facts["projections"],
        "distance evaluations": facts["distance_evaluations"],
        "dictionary range": {name: " to ".join(map(plain, ends)) for name, ends in ranges.items()},
        "seconds": facts.get("timings") or {},
    }
