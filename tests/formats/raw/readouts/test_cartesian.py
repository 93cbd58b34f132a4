"""Cartesian and EPI readouts of ISMRMRD files, against NumPy's FFT."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from coverblip_dist import InputError
from tests.support.raw_files import Read, centred_fft, header, readout, write_mrd
from tests.support.stored import complex_noise


def lines(images, epi=False, first_sample=0):
    """The readouts of (frame, coil, x, y, z) images, in a random order."""
    kspace, readouts = centred_fft(images, (2, 3, 4)), []
    for frame, y, z in np.ndindex(len(images), *images.shape[3:]):
        backwards = epi and y % 2
        readouts.append(
            readout(
                kspace[frame, :, first_sample:, y, z][:, :: -1 if backwards else 1],
                flags=[22] * backwards,
                center_sample=images.shape[2] // 2 - first_sample,
                repetition=frame,
                kspace_encode_step_1=y,
                kspace_encode_step_2=z,
            )
        )
    return [readouts[n] for n in np.random.default_rng(0).permutation(len(readouts))]


@pytest.mark.parametrize("trajectory", ["cartesian", "epi"])
@pytest.mark.parametrize("matrix", [(15, 18, 1), (16, 15, 1), (6, 5, 3), (7, 4, 4)])
def test_lines_give_their_images(tmp_path, matrix, trajectory):
    images, xml = complex_noise((3, 2, *matrix)), header(matrix, trajectory=trajectory)
    read = Read(write_mrd(tmp_path / "scan.h5", xml, lines(images, trajectory == "epi")))
    assert_allclose(read.images()[0], images.squeeze(), atol=1e-5)
    assert ("ghosts" in read.notes) == (trajectory == "epi")


@pytest.mark.parametrize(("size", "epi"), [(32, False), (32, True), (15, False)])
def test_readout_oversampling_is_removed(tmp_path, size, epi):
    images, start = complex_noise((2, 2, 2 * size, 6, 1)), size - size // 2
    xml = header((size, 6), (200, 60, 5), "cartesian", ((2 * size, 6), (400, 60, 5)))
    read = Read(write_mrd(tmp_path / "scan.h5", xml, lines(images, epi)))
    assert read.matrix == (size, 6)
    assert_allclose(read.geometry.voxel_mm, [200 / size, 10, 5])
    assert_allclose(read.images()[0], images[:, :, start : start + size, :, 0], atol=1e-5)


def test_phase_oversampling_widens_the_maps_and_says_so(tmp_path):
    images = complex_noise((1, 2, 8, 12, 1))
    xml = header((8, 8), (200, 200, 5), "cartesian", ((8, 12), (200, 300, 5)))
    read = Read(write_mrd(tmp_path / "scan.h5", xml, lines(images)))
    assert_allclose(read.images()[0], images[..., 0], atol=1e-5)
    assert_allclose(read.geometry.voxel_mm, [25, 25, 5])
    assert "200 × 300 mm" in read.notes


def test_a_partial_echo_and_partial_fourier(tmp_path):
    images = complex_noise((1, 2, 12, 10, 1))
    readouts = [line for line in lines(images, first_sample=4) if line.idx.kspace_encode_step_1 > 2]
    for line in readouts:
        line.idx.kspace_encode_step_1 -= 3
    limits = "<kspace_encoding_step_1><center>2</center></kspace_encoding_step_1>"
    xml = header((12, 10), trajectory="cartesian", limits=limits)
    kspace = centred_fft(images[..., 0], (2, 3))
    kspace[:, :, :4] = kspace[..., :3] = 0
    read = Read(write_mrd(tmp_path / "scan.h5", xml, readouts))
    assert_allclose(read.images()[0], centred_fft(kspace, (2, 3), inverse=True), atol=1e-5)


def test_lines_beyond_the_matrix_are_never_wrapped(tmp_path):
    readouts = lines(complex_noise((1, 1, 8, 12, 1)))
    with pytest.raises(InputError, match="out of range for 8 voxels"):
        Read(write_mrd(tmp_path / "scan.h5", header((8, 8), trajectory="cartesian"), readouts))


def test_ramp_sampled_epi_is_not_taken_for_a_grid(tmp_path):
    ramp = "<userParameterLong><name>rampUpTime</name><value>100</value></userParameterLong>"
    description = f"<trajectoryDescription>{ramp}</trajectoryDescription>"
    xml = header((8, 8), trajectory="epi", description=description)
    with pytest.raises(InputError, match=r"ramp-sampled EPI.*--trajectory"):
        Read(write_mrd(tmp_path / "scan.h5", xml, lines(complex_noise((1, 1, 8, 8, 1)), True)))
