"""Specs and their grids."""

import numpy as np
import pytest

from coverblip_dist import InputError
from coverblip_dist.formats.sequences.conditions import any_holds, parse_condition
from coverblip_dist.formats.sequences.grids import parse_axis
from coverblip_dist.formats.sequences.spec import read_spec

SPEC = """[sequence]
model = "fisp"
schedule = "lists/schedule.csv"
te_ms = 2.0
inversion_ms = 20.0

[grid]
t1_ms = ["100:40:200", "200:200:600"]
t2_ms = { from = 10, to = 1000, count = 3, spacing = "log" }
"""


@pytest.fixture
def write(tmp_path):
    (tmp_path / "lists").mkdir()
    (tmp_path / "lists/schedule.csv").write_text("flip_deg,tr_ms\n10,12\n40,13\n")

    def write(text, encoding="utf-8"):
        (tmp_path / "spec.toml").write_bytes(text.encode(encoding))
        return tmp_path / "spec.toml"

    return write


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (SPEC, "utf-8"),
        (SPEC.replace("\n", "\r\n"), "utf-16"),
        ("# Séquence\n" + SPEC, "cp1252"),
        (SPEC.replace('"fisp"', "“FISP”"), "utf-8-sig"),
        (SPEC.replace('"lists/schedule.csv"', r"'lists\schedule.csv'"), "utf-8"),
        (f"```toml\n{SPEC}```\n", "utf-8"),
    ],
)
def test_a_spec_however_it_is_saved(write, text, encoding):
    spec = read_spec(write(text, encoding))
    assert spec.model.sequence.tr_ms.tolist() == [12, 13]
    assert spec.grid.axes["t1_ms"].tolist() == [100, 140, 180, 200, 400, 600]
    assert spec.grid.axes["t2_ms"].tolist() == [10, 100, 1000]
    assert spec.grid.count == 12
    assert [path.name for path in spec.files] == ["spec.toml", "schedule.csv"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("inversion_ms", "inverson_ms", "inverson_ms is not a key.*Did you mean inversion_ms"),
        ("t2_ms", "T2", "Did you mean t2_ms"),
        ("count", "cuont", "Did you mean count"),
        ("[grid]", "[gird]", r"Did you mean grid"),
        ("[sequence]\n", "", r"under \[sequence\]"),
        ("[grid]\n", "[grid]\nrf_spoiling_deg = 117\n", r"Move it to \[sequence\]"),
        ('"fisp"', '"flash"', "'fisp' or 'bssfp'"),
        ('"fisp"', "fisp", "not valid TOML.*model = fisp"),
        ("schedule.csv", "absent.csv", "no file .*absent.csv"),
        ("te_ms = 2.0", "", "nothing gives te_ms"),
        ("te_ms = 2.0", "te_ms = true", "te_ms"),
        ("te_ms = 2.0", "te_ms = nan", "not a finite number"),
        ("20.0", "0.02", "looks like seconds"),
        ("20.0", "false", "leave the key out"),
        ("20.0", "-5", "inversion_ms"),
        ("inversion_ms = 20.0", "inversion_efficiency = 0.9", "there is no inversion"),
        ("inversion_ms = 20.0", "dummy_trains = 2", "recovery_ms"),
        ("inversion_ms = 20.0", "nominal_flip_deg = 60", "Remove nominal_flip_deg"),
        ("inversion_ms = 20.0", "slice_profile = [50, 100]", "relative flip angles"),
        ("inversion_ms = 20.0", 'preparations = [{kind = "t2", before_pulse = 1}]', "duration_ms"),
        ("inversion_ms = 20.0", 'preparations = [{kind = "crusher", before_pulse = 0}]', "1 to 2"),
        ('"100:40:200", "200:200:600"', '"0.1:0.1:3"', "T2 is above|looks like seconds"),
        ("100:40:200", "100:2000:40", "empty"),
        ("100:40:200", "0:40:200", "above 0"),
        ("100:40:200", "1:1e-9:200", "limit for one axis"),
        ("[grid]\n", "[grid]\nb1 = [80, 100]\n", "1 is nominal"),
        ("[grid]\n", "[grid]\ndiffusion_um2_per_ms = [1, 2]\n", "spoiler_cycles_per_mm"),
        ("[grid]\n", '[grid]\nallow_t2_above_t1 = "false"\n', "without quotes"),
    ],
)
def test_mistakes_are_named_with_their_remedy(write, old, new, message):
    with pytest.raises(InputError, match=f"(?i){message}"):
        read_spec(write(SPEC.replace(old, new)))


def test_a_mistyped_key_exits_with_status_2(write, tmp_path, coverblip):
    spec = write(SPEC.replace("te_ms", "te_sm"))
    message = coverblip("dictionary", spec, tmp_path / "d.zarr", status=2).stderr
    assert f"{spec}: te_sm is not a key" in message
    assert not (tmp_path / "d.zarr").exists()


@pytest.mark.parametrize(
    ("written", "values"),
    [
        ("0.7:0.1:1", [0.7, 0.8, 0.9, 1]),
        ("-0.3:0.1:0.05", [-0.3, -0.2, -0.1, 0]),
        ("[10 : 10 : 30, 30:-15:0]", [0, 10, 15, 20, 30]),
        ("-9,0,9", [-9, 0, 9]),
        ("1:1:3,10:10:20", [1, 2, 3, 10, 20]),
        ("3:5", [3, 4, 5]),
        ([5, "1:2:4", {"from": 0, "to": 1, "count": 3}], [0, 0.5, 1, 3, 5]),
        (np.array([[2, 1]]), [1, 2]),
    ],
)
def test_axes(written, values):
    assert parse_axis(written, "axis").tolist() == values


@pytest.mark.parametrize("written", ["0,7:0,1:1,3", "1:2,5:20", "0,8", "0,8 1 1,2"])
def test_decimal_commas_are_refused(written):
    with pytest.raises(InputError, match="decimal point"):
        parse_axis(written, "axis")


def test_conditions():
    names, table = ("t1_ms", "b1"), np.float32([[100, 0.7], [200, 0.7], [200, 0.9], [300, 1.1]])
    conditions = [
        parse_condition(t, names, "--remove") for t in ("t1_ms>100 and b1<=0.7", "b1=1,1.1")
    ]
    assert any_holds(conditions, table).tolist() == [False, True, False, True]
    for text in ("t1>3", "t1_ms", "t1_ms>1,2"):
        with pytest.raises(InputError, match="--remove"):
            parse_condition(text, names, "--remove")
