"""What a store holds and how it was made."""

import json
from typing import Any

from coverblip_dist.pipelines.reconstruct.progress import progress_of
from coverblip_dist.stores.files.folder import Location
from coverblip_dist.stores.kinds import open_store
from coverblip_dist.stores.result import ResultStore

HEADLINES = ("kind", "complete", "format_version")


def info(store: Location) -> dict[str, Any]:
    """A description of a dictionary, scan or result, in plain JSON values.

    It always has `kind`, `complete` and `format_version`. An unfinished store is described as
    far as it got.
    """
    opened = open_store(store, unfinished=True)
    facts = {name: opened.attributes[name] for name in HEADLINES}
    facts.update(opened.describe())
    if isinstance(opened, ResultStore) and not opened.complete:
        facts.update(progress_of(opened))
    # JSON has no NaN or infinity, and strict parsers refuse Python's spelling of them.
    return dict(json.loads(json.dumps(facts), parse_constant=lambda _: None))
