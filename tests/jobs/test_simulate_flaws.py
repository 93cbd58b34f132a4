"""Mixed voxels and flaws, against isochromats and sums over the points of the object."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from coverblip_dist import simulate
from coverblip_dist.stores.scan import ScanStore
from tests.support.isochromats import Spins

FRAMES = 20
TRAIN = {"flip_deg": np.linspace(8, 70, FRAMES), "tr_ms": 11.0, "te_ms": 3.0}
SPEC = {"sequence": {"model": "fisp", **TRAIN}, "grid": {"t1_ms": [300, 900], "t2_ms": [40, 90]}}
TISSUES = np.array([[500.0, 40], [1400, 110], [3000, 300]])
EXACT = {"coils": 1, "snr_db": math.inf}


def fingerprint(t1_ms, t2_ms):
    return Spins(t1_ms, t2_ms, 0, 1, count=32).train(**TRAIN)


def random_object(shape):
    """Maps, and their (frame, *shape) images."""
    random = np.random.default_rng(0)
    labels = random.integers(len(TISSUES), size=shape)
    density = random.uniform(0.5, 1, shape) * np.exp(0.7j) * (random.random(shape) > 0.2)
    maps = {"t1_ms": TISSUES[labels, 0], "t2_ms": TISSUES[labels, 1], "pd": density}
    return maps, np.array([fingerprint(*tissue) for tissue in TISSUES]).T[:, labels] * density


def positions(matrix, subvoxels=1):
    """(point, axis) in voxels from the centre."""
    axes = [(np.arange(n * subvoxels) + 0.5) / subvoxels - 0.5 - n // 2 for n in matrix]
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(matrix))


def waves(points, places, matrix):
    return np.exp(-2j * np.pi * (points / matrix) @ places.T) / math.prod(matrix) ** 0.5


def assert_frame(scan, frame, expected, tolerance=1e-3):
    error = scan.kspace(0, slice(frame, frame + 1))[0] - expected
    assert np.linalg.norm(error) < tolerance * np.linalg.norm(expected)


def points_of(scan, frame):
    return scan.trajectory()[scan.shot_of_frame[frame]].astype(float)


@pytest.mark.parametrize(("matrix", "subvoxels"), [((9, 12), 3), ((8, 9, 10), 2)])
def test_a_finer_object_gives_its_own_kspace(tmp_path, matrix, subvoxels):
    maps, images = random_object([subvoxels * size for size in matrix])
    options = {"phantom": maps, "subvoxels": subvoxels, "sampling": "epi", **EXACT}
    scan = ScanStore.open(simulate(SPEC, tmp_path, **options))
    assert scan.matrix == matrix
    for frame in (0, 13):
        rows = waves(points_of(scan, frame), positions(matrix, subvoxels), matrix)
        assert_frame(scan, frame, rows @ images[frame].ravel() / subvoxels ** len(matrix))


def test_the_truth_of_a_mixed_voxel_is_its_best_single_tissue(tmp_path):
    maps, images = random_object((16, 18))
    simulate(SPEC, tmp_path, phantom=maps, subvoxels=2, sampling="epi", **EXACT)
    truth = {name: values[0] for name, values in np.load(tmp_path / "truth.npz").items()}
    mixtures = images.reshape(FRAMES, 8, 2, 9, 2).mean(axis=(2, 4))
    for voxel in [(0, 0), (3, 5), (7, 2)]:

        def distance(logarithms, signal=mixtures[:, *voxel]):
            atom = fingerprint(*np.exp(logarithms))
            return np.linalg.norm(signal - atom * np.vdot(atom, signal) / np.vdot(atom, atom))

        best = minimize(distance, np.log([1000, 100]), method="Nelder-Mead")
        found = truth["t1_ms"][voxel], truth["t2_ms"][voxel]
        np.testing.assert_allclose(found, np.exp(best.x), rtol=0.01)
        left = mixtures[:, *voxel] - truth["pd"][voxel] * fingerprint(*found)
        assert np.linalg.norm(left) < 1.02 * best.fun + 1e-4


def test_drawn_phantoms_mix_tissues_but_not_inside_their_regions(tmp_path):
    simulate(SPEC, tmp_path, phantom="vials", matrix=(40, 45), sampling="epi", **EXACT)
    truth = np.load(tmp_path / "truth.npz")
    t1_ms, region = truth["t1_ms"], truth["region"]
    assert len(np.unique(t1_ms[region > 0])) == len(np.unique(region)) - 1 == 16
    assert len(np.unique(t1_ms[truth["pd"] != 0])) > 17 + 30


def test_off_resonance_acts_from_the_pulse_to_each_sample(tmp_path):
    maps, images = random_object((9, 12))
    scan = ScanStore.open(simulate(SPEC, tmp_path, phantom=maps, off_resonance_hz=150, **EXACT))
    b0_hz = np.load(tmp_path / "truth.npz")["b0_hz"].ravel()
    assert abs(b0_hz).max() == 150
    turns = np.exp(2e-3j * np.pi * np.outer(scan.sample_time_ms + TRAIN["te_ms"], b0_hz))
    rows = waves(points_of(scan, 7), positions(scan.matrix), scan.matrix) * turns
    assert_frame(scan, 7, rows @ images[7].ravel())


def test_late_gradients_sample_earlier_points_of_each_spoke(tmp_path):
    maps, images = random_object((9, 12))
    options = {"phantom": maps, "sampling": "radial", "delay_us": "4,-1.5", **EXACT}
    scan = ScanStore.open(simulate(SPEC, tmp_path, **options))
    spokes = points_of(scan, 7).reshape(-1, 24, 2)
    per_us = (spokes[:, 1:2] - spokes[:, :1]) / (1000 * np.diff(scan.sample_time_ms)[0])
    played = (spokes - per_us * [4, -1.5]).reshape(-1, 2)
    assert_frame(scan, 7, waves(played, positions(scan.matrix), scan.matrix) @ images[7].ravel())


@pytest.mark.parametrize(
    ("matrix", "angles", "shift"),
    [((15, 18), [9], [0.7, -0.4]), ((9, 8, 11), [3, -2, 4], [0.2, 0, -0.3])],
)
def test_the_object_moves_and_the_coils_stay(tmp_path, matrix, angles, shift):
    from scipy.interpolate import interpn

    maps, images = random_object(matrix)
    options = {"phantom": maps, "coils": 3, "snr_db": math.inf, "sampling": "radial"}
    scan = ScanStore.open(simulate(SPEC, tmp_path, poses=[[8, *angles, *shift]], **options))
    turn = Rotation.from_rotvec([0, 0, *angles][-3:], degrees=True).as_matrix()
    still, coil_maps = positions(matrix), np.moveaxis(scan.coil_maps(0), 0, -1)
    moved = still @ turn[: len(matrix), : len(matrix)].T + shift
    axes = [np.arange(size) - size // 2 for size in matrix]
    for frame, places in ((7, still), (8, moved)):
        seen = interpn(axes, coil_maps, np.clip(places, still.min(0), still.max(0))).T
        rows = waves(points_of(scan, frame), places, matrix)
        assert_frame(scan, frame, (seen * images[frame].ravel()) @ rows.T)


def test_ghosts_and_spikes(tmp_path):
    def kspace(name, **flaws):
        options = {"matrix": (64, 18), "sampling": "epi", "coils": 2, "snr_db": math.inf}
        return ScanStore.open(simulate(SPEC, tmp_path / name, **options, **flaws)).kspace(0)

    clean = kspace("clean")
    turned = (kspace("ghost", ghost_deg=30) * clean.conj()).reshape(-1, 4, 18).sum(axis=(0, 2))
    np.testing.assert_allclose(np.angle(turned, deg=True), [15, -15, 15, -15], atol=0.01)
    added = abs(kspace("spikes", spikes=3) - clean)
    assert added.any(axis=2).sum(axis=0).tolist() == [3, 3]
    assert added.max() == pytest.approx(abs(clean).max() / 2, rel=1e-3)
