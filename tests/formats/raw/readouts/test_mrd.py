"""ISMRMRD files with a trajectory, written by the ismrmrd package."""

import h5py
import ismrmrd
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from coverblip_dist import InputError
from coverblip_dist.formats.raw.raw_scan import BATCH_BYTES
from coverblip_dist.formats.raw.scans import open_scan
from tests.support.raw_files import Read, header, readout, spiral_arm, turned, write_mrd
from tests.support.stored import complex_noise

FRAMES, COILS, SIZE, STEP_DEG = 7, 3, 32, 50.0
ARM = spiral_arm(SIZE)
POINTS = turned(ARM, STEP_DEG * np.arange(FRAMES))
KSPACE = complex_noise((FRAMES, COILS, len(ARM)))
XML = header((SIZE, SIZE))


@pytest.fixture
def write(tmp_path):
    """Writes the spiral above; each keyword is a field with one value per frame."""

    def write(points=POINTS, kspace=KSPACE, xml=XML, before=(), order=range(FRAMES), **fields):
        readouts = [
            readout(
                kspace[n],
                None if points is None else points[n],
                **{name: values[n] for name, values in fields.items()},
            )
            for n in order
        ]
        return write_mrd(tmp_path / "scan.h5", xml, [*before, *readouts])

    return write


def assert_is_the_spiral(read):
    assert_array_equal(read.kspace, [KSPACE])
    assert_allclose(read.points, POINTS, atol=1e-4)


@pytest.mark.parametrize("expected_frames", [None, FRAMES])
@pytest.mark.parametrize(
    "counter",
    ["contrast", "repetition", "kspace_encode_step_1", "slice", "user_int", "scan_counter"],
)
def test_frames_are_found_in_any_counter_and_any_order(write, counter, expected_frames):
    values = [[n] if counter == "user_int" else n for n in range(1, FRAMES + 1)]
    read = Read(write(order=[3, 0, 6, 1, 5, 2, 4], **{counter: values}), expected_frames)
    assert_is_the_spiral(read)
    assert f"--frame-counter {'order' if counter == 'scan_counter' else counter}" in read.notes


def test_a_counter_of_arms_is_not_taken_for_the_frames(write):
    assert_is_the_spiral(Read(write(kspace_encode_step_1=np.arange(FRAMES) % 3)))


def test_counters_that_disagree_need_the_flag(write):
    path = write(contrast=range(FRAMES), user_int=[[FRAMES - n] for n in range(FRAMES)])
    with pytest.raises(InputError, match=r"contrast and user_int0 could each.*--frame-counter"):
        Read(path, FRAMES)
    assert_is_the_spiral(Read(path, frame_counter="idx.contrast"))
    assert_array_equal(Read(path, frame_counter="user_int[0]").kspace[0], KSPACE[::-1])
    with pytest.raises(InputError, match="nothing in it counts the 9 frames"):
        Read(path, 9)


@pytest.mark.parametrize(
    ("counter", "frames"),
    [("order", [[0, 1], [2, 3], [4, 5]]), ("cycle", [[0, 3], [1, 4], [2, 5]])],
)
def test_several_arms_in_a_frame(write, counter, frames):
    path = write(order=range(6))
    with pytest.raises(InputError, match="--frame-counter"):
        Read(path, 3)
    read = Read(path, frames=3, frame_counter=counter)
    assert_array_equal(read.kspace[0], [np.hstack(KSPACE[arms]) for arms in frames])
    assert_allclose(read.points, [np.vstack(POINTS[arms]) for arms in frames], atol=1e-5)


def test_frames_of_unequal_length_are_padded(write):
    read = Read(write(repetition=[0, 0, 1, 2, 2, 3, 4]))
    assert read.valid.sum(axis=1).tolist() == [120, 60, 120, 60, 60]
    assert_array_equal(read.kspace[0, 1], np.pad(KSPACE[2], ((0, 0), (0, 60))))


@pytest.mark.parametrize(
    ("unit", "factor"),
    [
        ("cycles/fov", 1),
        ("cycles/pixel", 1 / SIZE),
        ("radians/pixel", 2 * np.pi / SIZE),
        ("cycles/m", 1 / 0.2),
        ("radians/m", 2 * np.pi / 0.2),
    ],
)
def test_the_unit_is_worked_out_and_named(write, unit, factor):
    read = Read(write(POINTS * factor))
    assert_is_the_spiral(read)
    assert f"taken as {unit}" in read.notes


def test_a_trajectory_that_stops_short_is_not_stretched(write):
    assert_allclose(Read(write(0.8 * POINTS / SIZE)).points, 0.8 * POINTS, atol=1e-4)


def test_an_ambiguous_unit_is_asked_for(write):
    path = write(POINTS / 1.1, xml=header((SIZE, SIZE), (1100, 1100, 5)))
    with pytest.raises(InputError, match=r"--trajectory-unit \(cycles/fov or cycles/m"):
        Read(path)
    assert_is_the_spiral(Read(path, trajectory_unit="cycles/m"))


def test_samples_a_hair_beyond_the_edge_are_kept_as_they_are(write):
    points = POINTS / SIZE
    points[0, -2:, 0] = -0.500015, 0.5
    assert_allclose(Read(write(points)).points[0, -2:, 0], [-0.500015 * SIZE, SIZE / 2], rtol=1e-7)


@pytest.mark.parametrize("meaning", ["zeros", "density weights"])
def test_a_third_column(write, meaning):
    column = np.linalg.norm(POINTS, axis=-1, keepdims=True) * (meaning != "zeros")
    read = Read(write(np.concatenate([POINTS / SIZE, column], axis=-1)))
    assert_is_the_spiral(read)
    assert meaning in read.notes
    assert read.weights is None if meaning == "zeros" else np.allclose(read.weights, column[..., 0])


def test_a_spiral_without_its_trajectory_names_the_flag(write):
    with pytest.raises(InputError, match=r"trajectory of its spiral readouts.*--trajectory FILE"):
        Read(write(None, kspace_encode_step_1=range(FRAMES)))


@pytest.mark.parametrize(
    ("side", "rotation_deg"),
    [
        (POINTS, None),
        (POINTS.T / SIZE, None),
        (POINTS @ [1, 1j], None),
        (ARM / SIZE, STEP_DEG),
        (ARM.T, STEP_DEG),
        (POINTS[:2], 2 * STEP_DEG),
    ],
)
def test_a_trajectory_in_a_side_file(write, tmp_path, side, rotation_deg):
    np.save(tmp_path / "side.npy", side)
    options = {"trajectory": tmp_path / "side.npy", "rotation_deg": rotation_deg}
    assert_is_the_spiral(Read(write(None, order=range(FRAMES)), **options))


def test_one_arm_needs_its_rotation(write):
    with pytest.raises(InputError, match="--rotation-deg"):
        Read(write(None), trajectory=ARM)


def test_the_line_counter_picks_arms_from_a_side_file(write):
    lines, arms = [0, 2, 1, 1, 0, 2, 0], turned(ARM, np.array([0, 120, 240]))
    read = Read(write(None, contrast=range(FRAMES), kspace_encode_step_1=lines), trajectory=arms)
    assert_allclose(read.points, arms[lines], atol=1e-5)


@pytest.mark.parametrize("held", ["in the file", "aside", "aside and trimmed"])
def test_discarded_samples_leave_data_and_trajectory_together(write, held):
    points = np.pad(POINTS, ((0, 0), (3, 2), (0, 0)), constant_values=1e4)
    kspace = np.pad(KSPACE, ((0, 0), (0, 0), (3, 2)), constant_values=np.nan)
    side = {"aside": points, "aside and trimmed": POINTS}.get(held)
    discards = {"discard_pre": [3] * FRAMES, "discard_post": [2] * FRAMES}
    path = write(points if side is None else None, kspace, **discards)
    assert_is_the_spiral(Read(path, trajectory=side))


def test_other_readouts_are_counted_and_never_a_frame(write):
    noise = complex_noise((COILS, COILS), 1) @ complex_noise((COILS, 500), 2)
    others = [
        readout(noise, flags=[19], sample_time_us=5.0),
        *[readout(KSPACE[0], POINTS[0], flags=[27])] * 2,
        readout(KSPACE[0, :2], flags=[29]),
        readout(KSPACE[0, :2], POINTS[0]),
        *(readout(KSPACE[0], flags=[flag]) for flag in (20, 23, 24, 26, 28, 30, 31)),
    ]
    flags = [[20, 21]] * FRAMES
    read = Read(write(before=others, sample_time_us=[2.5] * FRAMES, flags=flags), FRAMES)
    assert_is_the_spiral(read)
    for count in ("1 noise", "2 dummy", "1 surface-coil", "1 from other coils", "2 feedback"):
        assert count in read.notes
    # Half the dwell time is twice the bandwidth.
    assert_allclose(read.noise, 2 * noise @ noise.conj().T / 500, rtol=1e-4)


def test_noise_from_another_file_is_conjugated_with_the_data(write, tmp_path):
    noise = complex_noise((COILS, 50), 2)
    side = write_mrd(tmp_path / "noise.h5", XML, [readout(noise, flags=[19])])
    read = Read(write(), noise=side, conjugate=True)
    assert_array_equal(read.kspace[0], KSPACE.conj())
    assert_allclose(read.noise, noise.conj() @ noise.T / 50, rtol=1e-4)


def test_the_encoded_space_is_not_the_image(write):
    xml = header((32, 32), (200, 200, 5), encoded=((64, 64), (400, 400, 5)))
    read = Read(write(POINTS / 32, xml=xml))
    assert_is_the_spiral(read)
    assert (read.matrix, read.geometry.voxel_mm.tolist()) == ((32, 32), [6.25, 6.25, 5])


@pytest.mark.parametrize("matrix", ["40", "40x40", "40,40,1"])
def test_a_larger_matrix_leaves_the_trajectory_where_it_is(write, matrix):
    read = Read(write(POINTS / SIZE), matrix=matrix, trajectory_unit="cycles/pixel")
    assert_is_the_spiral(read)
    assert (read.matrix, read.geometry.voxel_mm.tolist()) == ((40, 40), [5, 5, 5])


def test_one_flip_angle_in_the_header_is_never_repeated(write):
    more = "<sequenceParameters><flipAngle_deg>60</flipAngle_deg></sequenceParameters>"
    assert "flip angles are not used" in Read(write(xml=header((32, 32), more=more))).notes


@pytest.mark.parametrize("numbered", [True, False])
def test_interleaved_slices_come_in_the_order_of_their_places(tmp_path, numbered):
    heights_mm = [0, 12, 6]
    readouts = [
        readout(
            KSPACE[n] * (1 + height), POINTS[n], position=[1, 2, height], slice=index * numbered
        )
        for n in range(FRAMES)
        for index, height in enumerate(heights_mm)
    ]
    read = Read(write_mrd(tmp_path / "scan.h5", XML, readouts))
    assert_allclose(read.kspace, np.multiply.outer([1, 7, 13], KSPACE), rtol=1e-6)
    assert_allclose(read.geometry.affine @ [16, 16, 2, 1], [-1, -2, 12, 1], atol=1e-5)


def test_a_stack_of_spirals(tmp_path):
    readouts = [
        readout(KSPACE[n] * (z + 1), POINTS[n], kspace_encode_step_2=z)
        for z in (2, 0, 3, 1)
        for n in range(FRAMES)
    ]
    read = Read(write_mrd(tmp_path / "scan.h5", header((32, 32, 4), (200, 200, 20)), readouts))
    assert read.matrix == (32, 32, 4)
    assert_allclose(read.kspace[0], np.dstack([KSPACE * n for n in (1, 2, 3, 4)]), rtol=1e-6)
    assert_array_equal(read.points[3, :, 2], np.repeat([-2, -1, 0, 1], len(ARM)))


@pytest.mark.parametrize("start", [-0.5, 0])  # from the centre, kz is never negative, like weights
def test_3d_spokes(write, start):
    directions = np.vstack([np.eye(3), np.full((4, 3), 0.5) * [1, -1, 1]])
    spokes = np.linspace(start, 0.5, len(ARM))[:, None] * directions[:, None]
    read = Read(write(spokes, xml=header((32, 24, 16), (200, 150, 100), "radial")))
    assert_allclose(read.points, spokes * [32, 24, 16], atol=1e-5)
    assert_allclose(read.geometry.voxel_mm, 6.25)


def test_a_file_of_two_scans_needs_a_name(write):
    path = write_mrd(write(), XML, [readout(KSPACE[0], POINTS[0])], group="other")
    with pytest.raises(InputError, match="scans dataset, other"):
        Read(path)
    assert_is_the_spiral(Read(f"{path}:dataset"))


@pytest.mark.parametrize("xml", ["<ismrmrdHeader", "<ismrmrdHeader/>", header((1, 1))])
def test_a_broken_header(write, xml):
    with pytest.raises(InputError, match="XML header"):
        Read(write(xml=xml))


def test_50_000_short_readouts_are_read_in_batches(tmp_path, monkeypatch):
    count, path = (
        50_000,
        write_mrd(tmp_path / "scan.h5", XML, [readout(KSPACE[0, :, :4], ARM[-4:])]),
    )
    with h5py.File(path, "r+") as file:
        records = np.repeat(file["dataset/data"][:], count)
        records["head"]["idx"]["repetition"] = np.arange(count) // 50
        del file["dataset/data"]
        file["dataset"].create_dataset("data", data=records, dtype=ismrmrd.hdf5.acquisition_dtype)
    sizes, plain = [], h5py.Dataset.__getitem__

    def counting(dataset, *arguments):
        values = plain(dataset, *arguments)
        sizes.append(np.size(values))
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counting)
    with open_scan(path) as scan:
        kspace = scan.kspace(0, slice(None))
    assert_array_equal(kspace, np.tile(KSPACE[0, :, :4], (1000, 1, 50)))
    assert len(sizes) < count / 500
    assert max(sizes) * (records.itemsize + KSPACE[0, :, :4].nbytes) < BATCH_BYTES
