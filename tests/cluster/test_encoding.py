"""The encoding on stores and pools, against direct Fourier sums."""

import numpy as np
import pytest

from coverblip_dist.cluster.encoding import Encoding
from coverblip_dist.cluster.pool import Pool
from coverblip_dist.geometry import Blocks
from coverblip_dist.sizes import GIB
from coverblip_dist.stores.folder import Folder
from coverblip_dist.stores.workspace import Workspace
from tests.support.fourier_sums import difference, noise, small_scan


class Run:
    """A small scan with its store, encoding and workspace."""

    def __init__(self, scan, folder, memory_bytes=GIB, pool=None, slots=1, store=None):
        self.pool = pool or Pool()
        self.store = store or scan.store(folder / "scan.zarr")
        self.blocks = Blocks(scan.matrix, 4)
        self.workspace = Workspace(Folder.at(folder / "work"), in_memory=self.pool.in_process)
        self.encoding = Encoding(
            self.store, scan.basis, self.blocks, self.workspace, memory_bytes, slots
        )
        self.encoding.prepare(self.pool)

    def normal(self, field, slice_index=0):
        blocks = range(len(self.blocks))
        for block in blocks:
            self.workspace.put(f"x/{block}", field[self.blocks.span(block)])
        self.encoding.apply(self.pool, slice_index, self.workspace, "x", "h")
        return np.concatenate([self.encoding.gather(self.workspace, "h", b) for b in blocks])

    def back_projection(self, slice_index=0):
        energy = self.encoding.back_project(self.pool, slice_index, self.workspace, "b")
        durable = Workspace(self.workspace.folder)
        return np.concatenate([durable.get(f"b/{b}") for b in range(len(self.blocks))]), energy


@pytest.mark.parametrize(
    ("matrix", "pattern", "options"),
    [
        ((15, 18), "anywhere", {}),
        ((21, 10), "anywhere", {"basis": "real", "coils": 1, "rank": 4}),
        ((9, 6, 11), "anywhere", {"coils": 5, "rank": 2}),
        ((6, 17, 5), "anywhere", {"basis": "real", "shots": 9}),
        ((11, 8), "anywhere", {"basis": "identity", "frames": 40, "coils": 2}),
        ((15, 18), "grid", {}),
        ((7, 6, 5), "grid", {"coils": 1}),
        ((15, 18), 0, {"basis": "real"}),
        ((15, 18), 1, {"basis": "identity", "coils": 1}),
        ((9, 6, 11), 1, {}),
    ],
)
def test_operators_match_fourier_sums(tmp_path, matrix, pattern, options):
    scan = small_scan(matrix, pattern, **options)
    run = Run(scan, tmp_path)
    tolerance = 3e-4 if pattern == "anywhere" else 2e-6
    field = noise(np.random.default_rng(1), *matrix, scan.basis.shape[1])
    for index in (1, 0):
        assert difference(run.normal(field, index), scan.normal(field, index)) < tolerance
    found, energy = run.back_projection(1)
    assert difference(found, scan.adjoint(scan.kspace[1], 1)) < tolerance
    weights = scan.weights[scan.shot_of_frame, None]
    assert energy == pytest.approx((weights * np.abs(scan.kspace[1].astype(complex)) ** 2).sum())


def test_moments_are_a_voxels_gain_and_noise(tmp_path):
    scan = small_scan((7, 6))
    scan.coil_maps /= np.linalg.norm(scan.coil_maps, axis=1, keepdims=True)
    gain, covariance, weight_sum = Run(scan, tmp_path).encoding.moments()
    assert weight_sum == pytest.approx(scan.weights[scan.shot_of_frame].sum())
    field = np.zeros((7, 6, 3), complex)
    field[2, 3] = [1, 2j, -0.5]
    assert np.allclose(scan.normal(field)[2, 3], gain @ field[2, 3], rtol=1e-5)
    scan.weights **= 2
    assert np.allclose(scan.normal(field)[2, 3], covariance @ field[2, 3], rtol=1e-5)
