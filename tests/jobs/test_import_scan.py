"""What the import does to the data: whitening, compression, weights, coil maps and stacks."""

import logging

import numpy as np
import pytest

from coverblip_dist.errors import InputError
from coverblip_dist.jobs.import_scan import import_scan
from coverblip_dist.pipelines.prepare import coil_maps as preparation_maps
from coverblip_dist.pipelines.prepare import source as preparation_source
from coverblip_dist.pipelines.prepare import weights as preparation_weights
from coverblip_dist.runtime import steps
from coverblip_dist.runtime.cluster import Cluster
from coverblip_dist.stores import scan as scan_store
from coverblip_dist.stores.scan import ScanStore
from tests.support.coil_scans import coil_scan, inside, lines, smooth_coils, spokes
from tests.support.fourier_sums import difference, fourier_matrix, noise

MATRIX = (21, 26)
ARRAYS = ("kspace", "shot_of_frame", "trajectory", "weights", "coil_maps")
MAP_ERROR = 0.06  # so few frames alias a little; unrelated maps are off by 0.9
ONE_THREAD = Cluster(threads_per_worker=1)


@pytest.fixture
def imported(tmp_path):
    def run(arrays, name="scan", **options):
        return ScanStore.open(import_scan(arrays, tmp_path / f"{name}.zarr", **options))

    return run


@pytest.fixture(scope="module")
def radial():
    return coil_scan(smooth_coils(MATRIX, 4), spokes(MATRIX, 40, 3), noise_level=0.1)


def use_small_blocks(monkeypatch):
    for name in ("SMALL_CHUNK_BYTES", "TRAJECTORY_CHUNK_BYTES", "MAP_CHUNK_BYTES"):
        monkeypatch.setattr(scan_store, name, 2**11 if name.startswith("MAP") else 2**14)
    monkeypatch.setattr(preparation_source.ScanReader, "block_bytes", 2**16)


def map_errors(found, expected):
    """The sine of the angle between true and estimated coil vectors, within the object."""
    overlap = abs((found.conj() * expected).sum(axis=0))[inside(expected.shape[1:])]
    return np.sqrt(np.maximum(0, 1 - overlap**2))


def test_data_and_given_weights_and_maps_are_stored_as_they_are(imported):
    random, shot_of_frame = np.random.default_rng(0), [0, 1, 0, 2, 1]
    arrays = {
        "kspace": noise(random, 2, 5, 3, 52),
        "trajectory": spokes(MATRIX, 3, 1)[shot_of_frame],
        "weights": random.uniform(0, 2, (3, 52)).astype(np.float32)[shot_of_frame],
        "coil_maps": noise(random, 2, 3, *MATRIX),
    }
    scan = imported({**arrays, "matrix": MATRIX})
    assert scan.shot_of_frame.tolist() == shot_of_frame
    for name, given in arrays.items():
        stored = scan.read(name)
        assert np.array_equal(stored if given.dtype.kind == "c" else stored[shot_of_frame], given)


def test_whitening_mixes_data_and_maps_alike_and_leaves_white_noise(imported):
    random = np.random.default_rng(0)
    coupling = noise(random, 4, 4) * [1, 3, 0.3, 1]
    maps, trajectory = smooth_coils(MATRIX, 4), spokes(MATRIX, 6, 2)
    arrays = {**coil_scan(maps, trajectory), "noise": coupling @ noise(random, 4, 20_000)}
    scan = imported(arrays, coil_maps=maps)
    assert difference(scan.kspace(0), coil_scan(scan.coil_maps(0), trajectory)["kspace"]) < 1e-5
    mixing = scan.coil_maps(0).reshape(4, -1) @ np.linalg.pinv(maps.reshape(4, -1))
    covariance = mixing @ coupling @ (mixing @ coupling).conj().T
    assert np.allclose(covariance / np.trace(covariance) * 4, np.eye(4), atol=0.03)
    assert np.array_equal(imported(arrays, "plain", whiten=False).kspace(0), arrays["kspace"])


def test_a_dead_channel_is_not_amplified_for_ever(imported, radial):
    alive = np.float32([1, 0, 1, 1])[:, None]
    samples = alive * noise(np.random.default_rng(0), 4, 2000)
    scan = imported({**radial, "kspace": alive * radial["kspace"], "noise": samples})
    assert abs(scan.kspace(0)).max() < 2 * abs(radial["kspace"]).max()
    assert np.isfinite(scan.coil_maps(0)).all()


@pytest.mark.parametrize(("virtual_coils", "kept"), [(None, 8), (3, 3), (20, 12)])
def test_compression_keeps_the_signal_and_the_model(imported, monkeypatch, virtual_coils, kept):
    use_small_blocks(monkeypatch)
    maps = np.tensordot(noise(np.random.default_rng(0), 12, 3), smooth_coils(MATRIX, 3), 1)
    arrays = coil_scan(maps, spokes(MATRIX, 9, 2))
    scan = imported(arrays, coil_maps=maps, virtual_coils=virtual_coils)
    assert (scan.coils, scan.attributes["acquired_coils"]) == (kept, 12)
    assert np.linalg.norm(scan.kspace(0)) == pytest.approx(np.linalg.norm(arrays["kspace"]), 1e-5)
    expected = coil_scan(scan.coil_maps(0), arrays["trajectory"])["kspace"]
    assert difference(scan.kspace(0), expected) < 1e-5


def test_compression_keeps_more_coils_where_they_hold_signal(imported):
    random = np.random.default_rng(0)
    kspace = np.linalg.qr(noise(random, 16, 11))[0] @ noise(random, 9, 11, 104)
    assert (
        imported({"kspace": kspace, "trajectory": spokes(MATRIX, 9, 2), "matrix": MATRIX}).coils
        == 11
    )


@pytest.mark.parametrize(
    "trajectory", [spokes(MATRIX, 40, 3), spokes((19, 8, 7), 40, 9), lines(MATRIX, 12, 3)]
)
def test_weights_made_in_slabs_are_those_of_the_whole(imported, monkeypatch, trajectory):
    matrix = MATRIX if trajectory.shape[-1] == 2 else (19, 8, 7)
    kspace = np.ones((len(trajectory), 1, trajectory.shape[1]), np.complex64)
    arrays = {"kspace": kspace, "trajectory": trajectory, "matrix": matrix}
    whole = imported(arrays)
    use_small_blocks(monkeypatch)
    monkeypatch.setattr(preparation_weights, "SLAB_SAMPLES", 1)
    assert difference(imported(arrays, "slabs").weights(), whole.weights()) < 0.01
    if whole.cartesian:
        assert np.allclose(whole.weights(), 1 / 4)
    assert (whole.coil_maps(0) == 1).all()


@pytest.mark.parametrize(
    ("matrix", "trajectory"),
    [
        (MATRIX, spokes(MATRIX, 40, 3)),
        (MATRIX, lines(MATRIX, 42, 3)),
        ((13, 14, 11), spokes((13, 14, 11), 30, 12)),
    ],
)
def test_estimated_maps_are_the_true_ones_up_to_a_smooth_phase(imported, matrix, trajectory):
    maps = smooth_coils(matrix, 5)
    scan = imported(coil_scan(maps, trajectory, noise_level=0.1))
    found = scan.coil_maps(0)
    assert not scan.attributes["warnings"]
    assert np.allclose(np.linalg.norm(found, axis=0), 1, atol=1e-5)
    assert map_errors(found, maps).mean() < MAP_ERROR
    overlap = (found.conj() * maps).sum(axis=0)
    assert abs(np.angle(overlap[1:] / overlap[:-1]))[inside(matrix)[1:]].max() < 0.15


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_estimated_maps_do_not_depend_on_the_scale_of_the_data(imported, radial, scale):
    scaled = imported({**radial, "kspace": radial["kspace"] * np.float32(scale)}, "scaled")
    assert map_errors(scaled.coil_maps(0), imported(radial).coil_maps(0)).max() < 2e-3


def test_a_share_of_the_central_samples_gives_the_maps_too(imported, radial, monkeypatch):
    whole = imported(radial).coil_maps(0)
    monkeypatch.setattr(preparation_maps, "MOST_SAMPLES", 3000)
    thinned = imported(radial, "thinned").coil_maps(0)
    assert not np.array_equal(thinned, whole)
    assert map_errors(thinned, smooth_coils(MATRIX, 4)).mean() < 1.5 * MAP_ERROR


def test_each_slice_gets_its_own_maps_and_an_empty_one_does_no_harm(imported, radial):
    kspace = np.stack([radial["kspace"], 0 * radial["kspace"], radial["kspace"][:, ::-1]])
    scan, maps = imported({**radial, "kspace": kspace}), smooth_coils(MATRIX, 4)
    assert map_errors(scan.coil_maps(0), maps).mean() < MAP_ERROR
    assert map_errors(scan.coil_maps(2), maps[::-1]).mean() < MAP_ERROR
    assert np.isfinite(scan.coil_maps(1)).all()


def test_doubtful_maps_come_with_a_warning(imported, radial, caplog):
    with caplog.at_level(logging.WARNING):
        imported({**radial, "kspace": noise(np.random.default_rng(0), *radial["kspace"].shape)})
        assert "unexplained" in caplog.text
        imported(coil_scan(smooth_coils(MATRIX, 4), lines(MATRIX, 1, 3).repeat(4, 0)), "gaps")
        assert "do not fill the centre" in caplog.text


def stack(partitions, kz):
    """A volume's arrays, with its (coil, *matrix) coil images and one plane's trajectory."""
    random, matrix = np.random.default_rng(0), (7, 10, partitions)
    plane = spokes(matrix[:2], 4, 2)
    points = [np.c_[np.tile(p, (len(kz), 1)), np.repeat(kz, len(p))] for p in plane]
    maps, image = noise(random, 3, *matrix), noise(random, *matrix)
    kspace = (maps * image).reshape(3, -1) @ fourier_matrix(matrix, np.array(points)).swapaxes(1, 2)
    arrays = {"kspace": kspace, "trajectory": np.array(points), "matrix": matrix, "coil_maps": maps}
    return arrays, image, plane


@pytest.mark.parametrize("kz", [[0, 1, -2, -1, 2], [-3, -2, -1, 0, 1, 2]])
@pytest.mark.parametrize("virtual_coils", [None, 2])
def test_a_stack_becomes_slices_that_obey_the_model(imported, kz, virtual_coils):
    arrays, image, plane = stack(len(kz), kz)
    scan = imported(arrays, virtual_coils=virtual_coils)
    assert (scan.matrix, scan.slices) == ((7, 10), len(kz))
    assert np.array_equal(scan.trajectory(), plane)
    rows = fourier_matrix((7, 10), plane).swapaxes(1, 2)
    for index in range(len(kz)):
        seen = (scan.coil_maps(index) * image[..., index]).reshape(scan.coils, -1)
        assert difference(scan.kspace(index), seen @ rows) < 1e-5


def test_a_volume_stays_whole_if_kz_has_gaps_or_if_asked(imported):
    assert imported(stack(4, [-2, 0, 0, 1])[0]).matrix == (7, 10, 4)
    assert imported(stack(4, [-2, -1, 0, 1])[0], "asked", decouple=False).matrix == (7, 10, 4)


def assert_same(found, expected):
    for name in ARRAYS:
        assert np.array_equal(found.read(name), expected.read(name)), name


@pytest.mark.parametrize("given_maps", [False, True])
def test_an_import_stopped_in_every_step_repeats_no_block(
    imported, radial, monkeypatch, given_maps
):
    use_small_blocks(monkeypatch)
    maps = smooth_coils(MATRIX, 4) if given_maps else None
    options = {"coil_maps": maps, "virtual_coils": 3, "cluster": ONE_THREAD}
    expected = imported(radial, "undisturbed", **options)
    run_and_note, stopped, finished = steps._run_and_note, set(), []

    def stops_once_a_step(function, done, task):
        step = done.folder.url
        if task[0] == 1 and step not in stopped:
            stopped.add(step)
            function(task[1])  # its work is there, but not its note
            raise RuntimeError("stopped")
        finished.append((step, task[0]))
        return run_and_note(function, done, task)

    monkeypatch.setattr(steps, "_run_and_note", stops_once_a_step)
    for _ in range(20):
        try:
            found = imported(radial, **options)
            break
        except RuntimeError:
            with pytest.raises(InputError, match="unfinished"):
                ScanStore.open(expected.folder.url.replace("undisturbed", "scan"))
    assert len(stopped) >= 6
    assert len(set(finished)) == len(finished)
    assert_same(found, expected)


def test_the_command_on_workers_gives_the_same_store(imported, radial, coverblip, tmp_path):
    np.savez(tmp_path / "scan.npz", **radial)
    coverblip("import", tmp_path / "scan.npz", tmp_path / "workers.zarr", "--workers", 2)
    found, expected = ScanStore.open(tmp_path / "workers.zarr"), imported(radial)
    for name in ARRAYS:  # to rounding, as two compilations of a kernel can differ in bits
        assert difference(found.read(name), expected.read(name)) < 1e-3, name


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda a: {"kspace": 0 * a["kspace"]}, {}, "k-space is all zeros"),
        (lambda a: {"weights": np.zeros(a["trajectory"].shape[:2])}, {}, "weights are all zeros"),
        (lambda a: {"coil_maps": np.zeros((4, *MATRIX), complex)}, {}, "maps are all zeros"),
        (lambda a: {"trajectory": abs(a["trajectory"]) / 4 + 7}, {}, "near the centre"),
        (lambda a: {}, {"virtual_coils": 0}, "no count of coils"),
        (lambda a: {}, {"virtual_coils": 2.5}, "no count of coils"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_store(
    imported, radial, tmp_path, change, options, message
):
    with pytest.raises(InputError, match=message):
        imported({**radial, **change(radial)}, **options)
    assert not (tmp_path / "scan.zarr").exists()


def test_the_noise_variance_is_that_of_the_stored_samples(imported, radial):
    random = np.random.default_rng(0)
    coupling = noise(random, 4, 4) * [1, 3, 0.3, 1]
    kspace = coupling @ noise(random, *radial["kspace"].shape)
    arrays = {**radial, "kspace": kspace, "noise": coupling @ noise(random, 4, 20_000)}
    for name, options in {"white": {}, "few": {"virtual_coils": 2}}.items():
        scan = imported(arrays, name, coil_maps=smooth_coils(MATRIX, 4), **options)
        assert scan.noise_variance == pytest.approx(scan.kspace(0).var(), rel=0.05)
    assert imported(radial).noise_variance is None


def test_the_samples_times_are_kept_and_follow_a_stack_into_its_slices(imported):
    arrays, _, plane = stack(4, [-2, -1, 0, 1])
    time_ms = 0.01 * np.arange(plane.shape[1])
    assert imported(arrays).sample_time_ms is None
    arrays["sample_time_ms"] = np.tile(time_ms, 4)
    assert np.array_equal(imported(arrays, "timed").sample_time_ms, time_ms)
    with pytest.raises(InputError, match="one finite time"):
        imported({**arrays, "sample_time_ms": time_ms[:7]}, "short")
