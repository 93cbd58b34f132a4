"""Schedules: the public ones, every unit and container, and those that must be refused."""

import h5py
import numpy as np
import pytest
from scipy.io import loadmat, savemat

from coverblip_dist import InputError
from tests.support.sequences import sequence_of

FLIP_DEG, TR_MS = np.array([6.0, 12, 33, 60]), np.array([13.0, 12.5, 11, 14])
FRACTION_FILES = [f"snapmrf/{name}.csv" for name in ("MRF_5", "MRF_100", "MRF001", "MRF103")]


def assert_train(sequence, **expected):
    for name, values in expected.items():
        np.testing.assert_allclose(getattr(sequence, name), values, rtol=1e-6, err_msg=name)


def write(tmp_path, header, *columns):
    path = tmp_path / "schedule.csv"
    np.savetxt(
        path, np.transpose(columns), "%.9g", ",", header=header, comments="", encoding="utf8"
    )
    return path


@pytest.mark.parametrize("name", [*FRACTION_FILES, "usc-spiral/mrf_params_ni48_nt1036.csv"])
def test_public_tables_of_fractions_and_extensions(public_data, name):
    flip, phase, tr, te = np.loadtxt(public_data / name, delimiter=",", skiprows=1).T
    keys = {"nominal_flip_deg": 60, "base_tr_ms": 16, "base_te_ms": 3.5}
    sequence = sequence_of(schedule=public_data / name, **keys)
    assert_train(sequence, flip_deg=60 * flip, phase_deg=phase, tr_ms=16 + tr, te_ms=3.5 + te)
    for key in keys:
        with pytest.raises(InputError, match=f"Set {key}"):
            sequence_of(schedule=public_data / name, **{**keys, key: None})


def test_public_lists(public_data):
    flip, tr = (public_data / f"openmrf-schedules/yun_{name}.txt" for name in ("fa", "tr"))
    sequence = sequence_of(flip_deg=flip, tr_ms=tr, te_ms=2, frames=400)
    assert_train(sequence, flip_deg=np.loadtxt(flip)[:400], tr_ms=np.loadtxt(tr)[:400])


def test_public_matlab_files(public_data):
    path = public_data / "koma-bssfp-radial-mrf/MRFinput.mat"
    names = {"flip_deg": "FA", "phase_deg": "PH", "te_ms": "TE", "tr_ms": "TR"}
    expected = {key: loadmat(path)[name].squeeze() for key, name in names.items()}
    assert_train(sequence_of(schedule=path), **expected)

    path = public_data / "coverblip-schedule/FAnTR_bSSFP.mat"
    sequence = sequence_of(schedule=path, flip_rad="RFpulses", te_ms=5)
    assert_train(sequence, flip_deg=np.rad2deg(loadmat(path)["RFpulses"].ravel()), tr_ms=10)
    with pytest.raises(InputError, match='flip_rad = "RFpulses"'):
        sequence_of(schedule=path, te_ms=5)


def test_public_trains_in_one_archive(public_data):
    path = public_data / "delft-brain-spiral/sequences.npz"
    trains = {name: values for name, values in np.load(path).items() if values.size > 1}
    assert len(trains) == 10
    for name, radians in trains.items():
        sequence = sequence_of(flip_rad=f"{path}:{name}", tr_ms=path, te_ms=0)
        assert_train(sequence, flip_deg=np.rad2deg(radians.ravel()), tr_ms=15)
    with pytest.raises(InputError, match="unclear what to take"):
        sequence_of(flip_rad=path, tr_ms=15, te_ms=0)


def test_one_block_of_a_public_file_of_several(public_data):
    """Its spin echoes are not simulated; this shows only that its numbers are read."""
    path = public_data / "oxford-se-epi-mrf/Fingerprint_List.txt"
    tr, _, flip, _ = np.loadtxt(path, skiprows=9, max_rows=24).T
    keys = {
        "schedule": path,
        "columns": ["tr_ms", "", "flip_deg", ""],
        "base_tr_ms": 130,
        "te_ms": 32,
    }
    assert_train(sequence_of(**keys, lines=[10, 33]), flip_deg=flip, tr_ms=130 + tr)
    with pytest.raises(InputError):
        sequence_of(**keys)


@pytest.mark.parametrize(
    ("header", "flip_unit", "tr_unit"),
    [
        ("flip_deg,tr_ms", 1, 1),
        ("FA (deg),TR [ms]", 1, 1),
        ("Flip Angle [°],Repetition Time (msec)", 1, 1),
        ("flipAngle,TR", 1, 1),
        ("α (rad),TR (s)", np.pi / 180, 1e-3),
        ("FA_radians,TR [µs]", np.pi / 180, 1e3),
        ("FA (%),TR/ms", 100 / 60, 1),
        ("flip_fraction,tr_s", 1 / 60, 1e-3),
    ],
)
def test_headers_as_people_type_them(tmp_path, caplog, header, flip_unit, tr_unit):
    path = write(tmp_path, f"Pulse,{header}", range(4), FLIP_DEG * flip_unit, TR_MS * tr_unit)
    nominal = 60 if "%" in header or "fraction" in header else None
    sequence = sequence_of(schedule=path, te_ms=2, nominal_flip_deg=nominal)
    assert_train(sequence, flip_deg=FLIP_DEG, tr_ms=TR_MS)
    assert not caplog.text


def test_every_container_gives_the_same_train(tmp_path):
    savemat(tmp_path / "fields.mat", {"seq": {"FA": FLIP_DEG, "TR": TR_MS}})
    savemat(tmp_path / "matrix.mat", {"table": np.c_[FLIP_DEG, TR_MS]})
    np.savez(tmp_path / "arrays.npz", flip_deg=FLIP_DEG, tr_s=TR_MS / 1000)
    np.save(tmp_path / "rows.npy", [FLIP_DEG, TR_MS])
    np.savetxt(tmp_path / "bare.txt", np.c_[FLIP_DEG, TR_MS])
    np.savetxt(tmp_path / "line.csv", [FLIP_DEG], "%g", ",")
    named = {"columns": ["flip_deg", "tr_ms"]}
    for keys in (
        {"schedule": tmp_path / "fields.mat"},
        {"schedule": tmp_path / "arrays.npz"},
        {"schedule": {"FA": FLIP_DEG, "TR": TR_MS}},
        *(
            {"schedule": tmp_path / name, **named}
            for name in ("matrix.mat", "rows.npy", "bare.txt")
        ),
        {"flip_deg": tmp_path / "line.csv", "tr_ms": f"{tmp_path}/bare.txt:2"},
    ):
        assert_train(sequence_of(**keys, te_ms=2), flip_deg=FLIP_DEG, tr_ms=TR_MS)


@pytest.mark.parametrize(
    ("header", "flip", "tr", "message"),
    [
        ("flip_deg,tr_ms", FLIP_DEG, TR_MS / 1000, "implausible.*tr_s"),
        ("flip_deg,tr_ms", np.deg2rad(FLIP_DEG), TR_MS, "implausible.*flip_rad"),
        ("flip_rad,tr_ms", FLIP_DEG, TR_MS, "implausible.*flip_deg"),
        ("flip_deg,tr_s", FLIP_DEG, TR_MS, "name it tr_ms"),
        ("flip_deg,tr_ms", FLIP_DEG, TR_MS - 12, "-1 at pulse 3"),
        ("flip_deg,tr_ms", FLIP_DEG, [9, 1.5, 9, 9], "pulse 2, TE .* longer than TR"),
        ("flip_deg,tr_ms", 0 * FLIP_DEG, TR_MS, "0 for every pulse"),
        ("flip_deg,FA", FLIP_DEG, TR_MS, "different values"),
        ("flip_deg,flip_deg", FLIP_DEG, TR_MS, "two columns"),
        ("flip_deg,t_r_typo", FLIP_DEG, TR_MS, "nothing gives tr_ms"),
        ("flip_deg,phse", FLIP_DEG, TR_MS, "whether 'phse' is the RF phase"),
        ("flip_deg,te_ms", FLIP_DEG, TR_MS, "different values"),
    ],
)
def test_implausible_schedules_are_refused_with_the_remedy(tmp_path, header, flip, tr, message):
    with pytest.raises(InputError, match=message):
        sequence_of(schedule=write(tmp_path, header, flip, tr), te_ms=2)


def test_columns_of_different_lengths_are_refused():
    with pytest.raises(InputError, match="tr_ms has 3 values, but flip_deg has 4"):
        sequence_of(flip_deg=FLIP_DEG, tr_ms=TR_MS[:3], te_ms=2)


def test_one_flip_angle_in_a_file_is_never_repeated(tmp_path):
    def raw_file(flips):
        tags = "".join(f"<flipAngle_deg>{flip}</flipAngle_deg>" for flip in flips)
        with h5py.File(tmp_path / "raw.h5", "w") as file:
            file["dataset/xml"] = [f"<sequenceParameters><TR>9</TR>{tags}</sequenceParameters>"]
        return tmp_path / "raw.h5"

    assert_train(sequence_of(schedule=raw_file(FLIP_DEG), tr_ms=12, te_ms=2), flip_deg=FLIP_DEG)
    with pytest.raises(InputError, match="one flip angle, not one per frame"):
        sequence_of(schedule=raw_file([30]), tr_ms=12, te_ms=2, frames=500)
    with pytest.raises(InputError, match="has 1 value, but frames = 500"):
        sequence_of(schedule=write(tmp_path, "FA,TR", [30], [12]), te_ms=2, frames=500)
