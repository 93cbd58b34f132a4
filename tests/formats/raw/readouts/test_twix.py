"""A real Siemens file, against twixtools' own sorting and geometry."""

import numpy as np
import pytest
import twixtools
from numpy.testing import assert_allclose

from coverblip_dist import InputError, import_scan
from tests.support.raw_files import Read, spiral_arm, turned
from tests.support.stored import complex_noise


@pytest.fixture(scope="module")
def path(public_data):
    return public_data / "siemens-twix/gre.dat"


def test_the_geometry_is_that_of_twixtools(path):
    (expected,) = twixtools.read_twix(str(path), verbose=False)[-1]["geometry"]
    affine = np.diag([-1, -1, 1, 1]) @ Read(path).geometry.affine
    read_phase_slice = expected.prs_to_pcs()[:, [1, 0, 2]]
    assert_allclose(affine[:3, :3], read_phase_slice * [1.375, 1.375, 5], atol=1e-4)
    assert_allclose(affine[:3] @ [80, 80, 0, 1], expected.offset, atol=1e-3)


def test_conjugating_moves_nothing_in_the_scanner(path):
    places = []
    for conjugate in (False, True):
        read = Read(path, conjugate=conjugate)
        power = (abs(read.images()[0, 0]) ** 2).sum(axis=0)
        places.append(read.geometry.affine @ [*np.unravel_index(power.argmax(), power.shape), 0, 1])
    assert_allclose(*places, atol=1e-3)
    assert np.linalg.norm(places[0][:3] - read.geometry.slice_positions[0]) > 10


@pytest.mark.parametrize("share", [0, 0.001, 0.1, 0.6, 0.99])
def test_a_truncated_file(path, tmp_path, share):
    (tmp_path / "cut.dat").write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=r"cut\.dat.*truncated"):
        Read(tmp_path / "cut.dat")


def test_the_patients_name_stays_behind(path, tmp_path):
    blanked = twixtools.read_twix(str(path), verbose=False)[-1]["hdr"]["Config"]["PatientName"]
    named = path.read_bytes().replace(blanked.encode(), b"Roe^Jane".ljust(len(blanked), b"_"))
    assert b"Roe^Jane" in named
    (tmp_path / "meas_Roe^Jane.dat").write_bytes(named)
    import_scan(tmp_path / "meas_Roe^Jane.dat", tmp_path / "scan.zarr")
    files = [file for file in (tmp_path / "scan.zarr").rglob("*") if file.is_file()]
    assert files and not any(b"Roe^" in file.read_bytes() for file in files)


def rewritten(path, target, change):
    """A copy by twixtools' writer, with the readouts that `change` makes of the file's."""
    measurements = twixtools.read_twix(
        str(path), verbose=False, keep_syncdata=True, keep_acqend=True, parse_geometry=False
    )
    *lines, end = (block.convert_to_local() for block in measurements[-1]["mdb"])
    measurements[-1]["mdb"] = [*change([line for line in lines if line.is_image_scan()]), end]
    twixtools.write_twix(measurements, str(target))
    return target


def test_a_spiral_with_a_noise_scan_and_a_side_file(path, tmp_path):
    """As Pulseq's interpreter leaves it: no counters, and a header that says Cartesian."""
    values = complex_noise((12, 2, 320))

    def change(lines):
        lines[0].add_flag("NOISEADJSCAN")
        for line, samples in zip(lines, values, strict=False):
            line.data, line.mdh.Counter.Lin = samples, 0
        return lines[:12]

    spiral, arm = rewritten(path, tmp_path / "spiral.dat", change), spiral_arm(160, 320)
    with pytest.raises(InputError, match="--trajectory FILE"):
        Read(spiral)
    read = Read(spiral, 11, trajectory=arm / 0.22, rotation_deg=30, conjugate=True)
    assert_allclose(read.kspace[0], values[1:].conj())
    assert_allclose(read.points, turned(arm, 30.0 * np.arange(11)), atol=1e-3)
    assert_allclose(read.noise, values[0].conj() @ values[0].T / 320, atol=1e-5)


def test_the_table_moves_the_maps(public_data, tmp_path):
    path = public_data / "siemens-twix/gre.dat"
    before, after = (b'<ParamLong."lGlobalTablePosTra">' + end for end in (b"  { }", b"{-60}"))
    (tmp_path / "moved.dat").write_bytes(path.read_bytes().replace(before, after))
    moved = Read(tmp_path / "moved.dat").geometry.affine - Read(path).geometry.affine
    np.testing.assert_allclose(moved[:3, 3], [0, 0, -60], atol=1e-4)
