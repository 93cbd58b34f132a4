"""Telling whether an off-resonance map has the wrong sign.

The misfit cannot tell: a blurred image explains the data nearly as well as a sharp one. But the
wrong sign doubles the blur that the right one removes, which adds ripples of magnitude and phase
to the conjugate-phase image AᴴWy, and so raises its total variation.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from coverblip_dist.geometry import Blocks
from coverblip_dist.pipelines.encode.deblurring import Deblurring
from coverblip_dist.pipelines.encode.direct import BackProjection
from coverblip_dist.pipelines.encode.shared import EncodingProblem
from coverblip_dist.runtime.pool import Pool
from coverblip_dist.stores.scan import ScanStore
from coverblip_dist.stores.workspace import Workspace

MOST_SLICES = 3


def variation_ratio(
    scans: Sequence[ScanStore], course: np.ndarray, deblurring: Deblurring, pool: Pool
) -> float:
    """The image's total variation with the opposite sign, over that with the given one.

    scans: the store of each slice; a few slices stand for all. course: (frame,) the time course
    whose image is compared.
    """
    workspace = deblurring.workspace.child("sign")
    if (ratio := workspace.recall("ratio")) is not None:
        return float(ratio)
    blocks, basis = Blocks.cut(scans[0].matrix, 1), course.astype(np.complex64)[:, None]
    slices = np.unique((2 * np.arange(MOST_SLICES) + 1) * len(scans) // (2 * MOST_SLICES))
    room, variations = (pool.memory_bytes, pool.slots), []
    for signed in (deblurring, deblurring.opposite()):
        sums = []
        for index in slices.tolist():
            problem = EncodingProblem(scans[index], basis, blocks, workspace, *room, signed)
            back_projection = BackProjection(problem)
            pool.require(back_projection.task_bytes, scans[index].folder, "deblurring this scan")
            back_projection.run(pool, index, workspace, "image")
            measure = partial(_variation_and_energy, workspace)
            sums += pool.map(measure, range(len(blocks)), task_bytes=8 * problem.block_bytes)
        variation, energy = np.sum(sums, axis=0)
        variations.append(variation / np.sqrt(energy or 1))
    ratio = float(variations[1] / variations[0]) if variations[0] else 1.0
    workspace.note("ratio", ratio)
    workspace.drop("image")
    return ratio


def _variation_and_energy(workspace: Workspace, block: int) -> tuple[float, float]:
    image = workspace.get(f"image/{block}")[..., 0].astype(np.complex128)
    variation = sum(np.abs(np.diff(image, axis=axis)).sum() for axis in range(image.ndim))
    return float(variation), float(np.vdot(image, image).real)
