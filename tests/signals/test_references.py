"""The simulators against atoms that other people's programs computed."""

import numpy as np
import pytest
from scipy.io import loadmat

from tests.support.sequences import fingerprints, misfit

SNAPMRF = {"nominal_flip_deg": 60, "base_tr_ms": 16, "base_te_ms": 3.5, "inversion_ms": 40}
FOUR_TISSUES = {"t1_ms": [100, 200, 100, 200], "t2_ms": [20, 20, 40, 40]}


def raw_array(path):
    """A column-major RawArray file, with its last axis first."""
    _, _, kind, _, _, axes = np.fromfile(path, "<u8", 6)
    shape = np.fromfile(path, "<u8", axes, offset=48)
    values = np.fromfile(path, {3: "<f4", 4: "<c8"}[kind], offset=48 + 8 * int(axes))
    return values.reshape(shape[::-1])


def unit(atoms):
    return atoms / np.linalg.norm(atoms, axis=1, keepdims=True)


@pytest.fixture
def snapmrf(public_data):
    return public_data / "snapmrf"


def test_fisp_dictionary_of_snapmrf(snapmrf):
    t1_ms, t2_ms, b0_hz, b1 = raw_array(snapmrf / "params_mrf.ra").T
    keys = {**SNAPMRF, "schedule": snapmrf / "MRF_100.csv"}
    atoms = fingerprints(keys, t1_ms=t1_ms, t2_ms=t2_ms, b0_hz=b0_hz, b1=b1)
    assert misfit(unit(atoms), raw_array(snapmrf / "atoms_mrf.ra")) < 1e-4


def test_short_fisp_of_snapmrf(snapmrf):
    atoms = fingerprints({**SNAPMRF, "schedule": snapmrf / "MRF_5.csv"}, **FOUR_TISSUES)
    assert misfit(unit(atoms), raw_array(snapmrf / "atoms_epg_ssfp.ra")) < 1e-4


def test_balanced_atoms_of_snapmrf(snapmrf):
    changes = {"model": "bssfp", "base_te_ms": 8, "inversion_ms": 0}
    atoms = fingerprints({**SNAPMRF, **changes, "schedule": snapmrf / "MRF_5.csv"}, **FOUR_TISSUES)
    # Their Bloch simulator has the opposite sign to their phase graph.
    assert misfit(-unit(atoms), raw_array(snapmrf / "atoms_roa_ssfp.ra")) < 1e-4


def test_scale_of_snapmrf(snapmrf):
    atom = fingerprints({"flip_deg": [30] * 3, "tr_ms": 10, "te_ms": 5}, t1_ms=1000, t2_ms=100)
    assert misfit(atom, raw_array(snapmrf / "atoms_epg_fisp.ra").ravel()) < 1e-4


def test_rf_spoiling_of_epgx(public_data):
    expected = loadmat(public_data / "epgx-reference/EPGX_GRE.mat")["Fn0"][100]
    keys = {"flip_deg": 10, "frames": 200, "tr_ms": 5, "te_ms": 0, "rf_spoiling_deg": 117}
    atom = fingerprints({**keys, "receiver_phase_deg": 0}, t1_ms=779, t2_ms=45)
    assert misfit(atom, expected) < 1e-4
