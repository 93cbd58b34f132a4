"""Solving a volume on a team of workers, and going on from the checkpoint when they change."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from coverblip_dist.pipelines.reconstruct.iteration import SliceImages
from coverblip_dist.pipelines.reconstruct.plan import ReconstructionPlan
from coverblip_dist.runtime.pool import Pool, WorkersChanged

if TYPE_CHECKING:
    from coverblip_dist.runtime.workers import WorkerPool

log = logging.getLogger(__name__)
Outcome = TypeVar("Outcome")
Work = Callable[[SliceImages, Pool, Callable[[], None]], Outcome]

# A new team loads its kernel anew and repeats a little work, which a few more workers do not repay.
LEAST_GROWTH = 1.25
MOST_SETBACKS = 3  # teams in a row that end before their first checkpoint


def run_on_teams(
    plan: ReconstructionPlan, images: SliceImages, pool: "WorkerPool", work: Work[Outcome]
) -> Outcome:
    """`work(images, pool, at_checkpoint)`, begun anew from its checkpoint as often as it takes.

    Images stay in the workers' memory whenever they fit there, and else pass through storage.
    `work` must call `at_checkpoint` after each checkpoint.
    """
    from coverblip_dist.runtime.team import Team

    setbacks = 0

    def at_checkpoint(workers: int) -> None:
        nonlocal setbacks
        setbacks = -1
        if len(pool.present()) >= LEAST_GROWTH * workers:
            raise WorkersChanged

    while setbacks < MOST_SETBACKS:
        pool.wait_for_a_worker()
        encoding, held_bytes = plan.on_team(images.encoding, pool)
        check = partial(at_checkpoint, pool.processes)
        try:
            if not held_bytes:
                return work(images, pool, check)
            with Team.formed(pool, held_bytes) as team:
                workspace = team.workspace(images.workspace.folder, len(images.blocks))
                return work(replace(images, encoding=encoding, workspace=workspace), team, check)
        except WorkersChanged:
            log.info("The workers have changed; going on from the last checkpoint")
            setbacks += 1
    log.warning(
        "The workers keep changing, or cannot reach each other. Images will pass through the "
        "result store instead, which is slower."
    )
    return work(images, pool, lambda: None)
