import pytest

from coverblip_dist import InputError
from coverblip_dist.formats.tissue_tables import read_tissues


def read(tmp_path, text):
    (tmp_path / "tissues.csv").write_text(text, encoding="utf-8")
    return read_tissues(tmp_path / "tissues.csv", ["t1_ms", "t2_ms"])


@pytest.mark.parametrize(
    "text",
    [
        "name,t1_ms,t2_ms,pd\nfluid,4000,900,1\ngrey matter,1350,80.5,0.8\n",
        "At 3 T\n\nT2 (ms);Tissue;T₁ [s];PD (%)\n900;fluid;4;100\n80,5;grey matter;1,35;80\n",
        "Name\tT1\tT2\tPD\n-\ts\tms\ta.u.\nfluid\t4\t900\t1\ngrey matter\t1.35\t80.5\t.8",
        "name,T1,T2,M0\nfluid,4000,900,1\ngrey matter,1350,80.5,0.8\nTotal,5350,980.5,1.8\n",
    ],
)
def test_tissues_are_read_however_they_were_saved(tmp_path, text):
    names, values = read(tmp_path, text)
    assert names == ["fluid", "grey matter"]
    expected = {"t1_ms": [4000, 1350], "t2_ms": [900, 80.5], "pd": [1, 0.8]}
    assert {name: pytest.approx(column) for name, column in values.items()} == expected


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("../up,900,50,1", "cannot name a map"),
        ("Fat,380,90,1\nfat,400,90,1", "lines 2 and 3"),
        ("fat,,90,1", "missing"),
        ("fat,0.38,0.09,1", "seconds"),
        ("fat,380,90,0", "not above 0"),
    ],
)
def test_bad_rows_are_refused(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, f"name,t1_ms,t2_ms,pd\n{rows}\n")
