"""A model, not a measurement: one iteration on a cube, by single-threaded workers.

Stages follow one another, and each waits for its slowest task. Nothing is taken to overlap, but for
the checkpoint, which is written while the operator runs. The kernel is taken to stay in memory.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from coverblip_dist.pipelines.encode.slabs import ROUND_BYTES

LINK_BYTES_PER_S = 1.25e9  # 10 Gbit/s for each worker, in each direction
HALO_ROWS = 5  # on each side: three for the prior, and one of two iterates for the roughness
CALLS = 4  # to all workers in an iteration: three to drop arrays, and one to wait for writes


def sent_bytes(side: int, rank: int, coils: int, workers: int) -> float:
    """By the busiest worker: padded planes for each coil and the image, there and back; halos."""
    image_bytes = 8 * rank * side**3
    halo_bytes = min(2, workers - 1) * HALO_ROWS * image_bytes / side
    return (4 * coils + 2) * image_bytes * (workers - 1) / workers**2 + halo_bytes


@dataclass(frozen=True)
class Model:
    """`side` is that of the recorded volume, and `overheads` are those of `recorded_run`."""

    side: int
    rank: int
    coils: int
    overheads: dict[str, float]

    def seconds(
        self, record: dict[str, Any], side: int, workers: int, link: float = LINK_BYTES_PER_S
    ) -> dict[str, float]:
        """The parts of an iteration's time. Tasks take as long for each voxel as in `record`."""
        growth, cost = (side / self.side) ** 3, self.overheads
        computing = waiting = 0.0
        block_stages = 0
        for stages in zip(*(attempt["stages"] for attempt in record["attempts"]), strict=True):
            seconds = growth * np.median([stage["task_s"] for stage in stages], axis=0)
            if stages[0]["in_slabs"]:  # FFTs, in even parts
                computing += seconds.sum() * math.log(2 * side, 2 * self.side) / workers
                continue
            block_stages += 1
            shares = np.repeat(seconds / workers, workers).reshape(workers, -1).sum(axis=1)
            computing, waiting = computing + shares.mean(), waiting + shares.max() - shares.mean()
        planes_bytes = 16 * self.rank * self.coils * side**3 / workers
        rounds = 2 ** max(0, math.ceil(math.log2(planes_bytes / ROUND_BYTES)))
        sent = sent_bytes(side, self.rank, self.coils, workers)
        requests = (2 * rounds + 2) * (workers - 1)
        stages = block_stages + 2 * rounds + 1
        scheduling = stages * (cost["stage_s"] + workers * cost["task_s"])
        return {
            "Computing": float(computing),
            "Waiting for the slowest": float(waiting),
            "Link": sent / link,
            "Copying": sent * cost["byte_s"] + requests * cost["request_s"],
            "Scheduling": scheduling + CALLS * workers * cost["call_s"],
        }
