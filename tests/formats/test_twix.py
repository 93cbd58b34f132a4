"""A real Siemens file, against twixtools' own sorting and geometry."""

import numpy as np
import pytest
import twixtools
from numpy.testing import assert_allclose

from coverblip_dist import InputError, import_scan
from tests.support.raw_files import Read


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
