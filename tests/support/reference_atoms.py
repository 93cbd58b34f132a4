"""How far the simulators are from atoms that other people's programs computed."""

import numpy as np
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


def _fisp_dictionary_of_snapmrf(data):
    t1_ms, t2_ms, b0_hz, b1 = raw_array(data / "snapmrf/params_mrf.ra").T
    keys = {**SNAPMRF, "schedule": data / "snapmrf/MRF_100.csv"}
    atoms = fingerprints(keys, t1_ms=t1_ms, t2_ms=t2_ms, b0_hz=b0_hz, b1=b1)
    return misfit(unit(atoms), raw_array(data / "snapmrf/atoms_mrf.ra"))


def _short_fisp_of_snapmrf(data):
    atoms = fingerprints({**SNAPMRF, "schedule": data / "snapmrf/MRF_5.csv"}, **FOUR_TISSUES)
    return misfit(unit(atoms), raw_array(data / "snapmrf/atoms_epg_ssfp.ra"))


def _balanced_atoms_of_snapmrf(data):
    changes = {"model": "bssfp", "base_te_ms": 8, "inversion_ms": 0}
    atoms = fingerprints(
        {**SNAPMRF, **changes, "schedule": data / "snapmrf/MRF_5.csv"}, **FOUR_TISSUES
    )
    # Their Bloch simulator has the opposite sign to their phase graph.
    return misfit(-unit(atoms), raw_array(data / "snapmrf/atoms_roa_ssfp.ra"))


def _scale_of_snapmrf(data):
    atom = fingerprints({"flip_deg": [30] * 3, "tr_ms": 10, "te_ms": 5}, t1_ms=1000, t2_ms=100)
    return misfit(atom, raw_array(data / "snapmrf/atoms_epg_fisp.ra").ravel())


def _rf_spoiling_of_epgx(data):
    expected = loadmat(data / "epgx-reference/EPGX_GRE.mat")["Fn0"][100]
    keys = {"flip_deg": 10, "frames": 200, "tr_ms": 5, "te_ms": 0, "rf_spoiling_deg": 117}
    atom = fingerprints({**keys, "receiver_phase_deg": 0}, t1_ms=779, t2_ms=45)
    return misfit(atom, expected)


# Each takes the folder of public data, and returns the worst relative difference.
REFERENCES = {
    "snapMRF, FISP dictionary": _fisp_dictionary_of_snapmrf,
    "snapMRF, short FISP": _short_fisp_of_snapmrf,
    "snapMRF, balanced SSFP": _balanced_atoms_of_snapmrf,
    "snapMRF, absolute scale": _scale_of_snapmrf,
    "EPG-X, RF spoiling": _rf_spoiling_of_epgx,
}
