"""The command line, which also prints how many shards each pass over a huge dictionary wants."""

import runpy
from typing import Any

from coverblip_dist.pipelines.match.travel import _Travel

MARK = "Shards wanted: "

if __name__ == "__main__":
    visit_all = _Travel.visit_all

    def counted(travel: _Travel, pool: Any, routed: list[Any], *rest: Any) -> None:
        print(f"\n{MARK}{len({shard for one in routed for shard in one.shards})}", flush=True)
        visit_all(travel, pool, routed, *rest)

    _Travel.visit_all = counted
    runpy.run_module("coverblip_dist", run_name="__main__")
