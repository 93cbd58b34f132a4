"""One set of images, saved as each program would."""

import nibabel
import numpy as np
import pytest
import scipy.io

from coverblip_dist import InputError
from coverblip_dist.formats.maps import images as reader
from coverblip_dist.formats.maps.images import open_images
from tests.support.matching import noise

FRAMES, RANK = 21, 4
SERIES = noise(np.random.default_rng(0), (2, FRAMES, 7, 5, 3)).astype(np.complex64)
PLANE, VOLUME, SLICES = SERIES[0, ..., 0], SERIES[0], SERIES[..., 0]


def save(folder, suffix, array):
    path = folder / f"images.{suffix}"
    if suffix == "cfl":
        path.write_bytes(array.tobytes("F"))
        path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    elif suffix == "mat":
        scipy.io.savemat(path, {"anything": array})
    elif suffix == "npz":
        np.savez(path, images=array, other=np.ones(3))
    elif suffix == "npy":
        np.save(path, array)
    else:
        nibabel.save(nibabel.Nifti1Image(array, np.diag([2, 3, 4, 1])), path)
    return path


def read(source, **options):
    """Whether these are time series, and their (slice, channel, *matrix) values."""
    with open_images(source, FRAMES, RANK, **options) as images:
        rows = slice(0, images.matrix[0])
        values = [images.coefficients(s, rows, None, images.channels) for s in range(images.slices)]
    return images.is_series, np.moveaxis(values, -1, 1)


def last(array):
    return np.moveaxis(array, 0, -1)


@pytest.mark.parametrize(
    ("suffix", "saved", "expected"),
    [
        ("npy", PLANE, PLANE[None]),
        ("npy", VOLUME, VOLUME[None]),
        ("npy", SLICES, SLICES),
        ("npy", SERIES, SERIES),
        ("npy", last(PLANE), PLANE[None]),
        ("npy", PLANE[:, :, 0], PLANE[None, :, :, :1]),
        ("npz", np.asfortranarray(PLANE[:RANK]), PLANE[None, :RANK]),
        ("mat", PLANE, PLANE[None]),
        ("mat", last(VOLUME[:RANK]), VOLUME[None, :RANK]),
        ("nii.gz", last(PLANE)[:, :, None], PLANE[None]),
        ("nii", last(VOLUME)[:, :, :, None], VOLUME[None]),
        ("cfl", last(PLANE).reshape(7, 5, 1, 1, 1, FRAMES), PLANE[None]),
        ("cfl", last(VOLUME[:2]).reshape(7, 5, 3, 1, 1, 1, 2), VOLUME[None, :2]),
        ("cfl", SLICES.transpose(2, 3, 1, 0).reshape(7, 5, 1, 1, 1, FRAMES, *[1] * 7, 2), SLICES),
    ],
)
def test_layouts_are_worked_out(tmp_path, suffix, saved, expected):
    is_series, values = read(save(tmp_path, suffix, saved))
    assert is_series == (expected.shape[1] == FRAMES)
    np.testing.assert_array_equal(values, expected, strict=True)


def test_axes_can_be_named(tmp_path):
    path = save(tmp_path, "mat", SLICES.transpose(3, 2, 0, 1))
    np.testing.assert_array_equal(read(path, axes="y, x, slice, frame")[1], SLICES)


@pytest.mark.parametrize("saved", [VOLUME, last(VOLUME)])
def test_series_are_compressed_alike_in_pieces_of_any_size(monkeypatch, saved):
    basis = np.linalg.qr(noise(np.random.default_rng(1), (FRAMES, RANK)))[0]
    with open_images(saved, FRAMES, RANK) as images:
        whole = images.coefficients(0, slice(2, 7), basis, RANK)
        monkeypatch.setattr(reader, "PIECE_VALUES", 40)
        np.testing.assert_array_equal(images.coefficients(0, slice(2, 7), basis, RANK), whole)
    np.testing.assert_allclose(whole, last(VOLUME)[2:] @ basis.conj(), atol=1e-6)


def test_a_second_possible_reading_is_pointed_out():
    with open_images(np.ones((RANK, 5, FRAMES)), FRAMES, RANK) as images:
        assert images.matrix == (5, FRAMES)
        assert "read as component,x,y" in images.notes[0]


@pytest.mark.parametrize(
    ("suffix", "shape", "options", "words"),
    [
        ("npy", (20, 7, 5), {}, "21 frames or 4 components"),
        ("npy", (3, 7, 5), {}, "--rank"),
        ("npy", (), {}, "does not show"),
        ("npy", (FRAMES, 0, 5), {}, "empty"),
        ("npy", (FRAMES, 2, 2, 2, 2), {}, "too many axes"),
        ("npy", (FRAMES, 7, 5), {"axes": "x,y,frame"}, "5 frames"),
        ("npy", (FRAMES, 7, 5), {"axes": "frame,x"}, "2 axes named"),
        ("npy", (FRAMES, 7, 5), {"axes": "frame,x,x"}, "not a list"),
        ("mat", (FRAMES, 7, FRAMES), {}, "first or the last"),
        ("cfl", (7, 5, 1, 8, 1, FRAMES), {}, "8 coils"),
        ("cfl", (7, 5, FRAMES), {}, "dimension 5"),
        ("cfl", (7, 5, 1, 1, 1, 1, 6), {}, "only 4"),
        ("cfl", (7, 5, 1, 1, 1, 1, 2), {"rank": 3}, "only 2 components"),
    ],
)
def test_unclear_or_mismatched_images_are_refused(tmp_path, suffix, shape, options, words):
    with pytest.raises(InputError, match=words):
        read(save(tmp_path, suffix, np.ones(shape, np.complex64)), **options)
