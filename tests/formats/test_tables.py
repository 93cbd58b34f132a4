"""Text tables as people and spreadsheets save them."""

import numpy as np
import pytest

from coverblip_dist import InputError
from coverblip_dist.formats.tables import MAX_TEXT_BYTES, read_table

PLAIN = "FA (deg),TR [ms]\n5.94,13.5\n-12.5,1250.25\n"
VALUES = [[5.94, -12.5], [13.5, 1250.25]]


def columns(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_table(path, **options)
    return table.header, [table.numbers(index).tolist() for index in range(len(table.rows[0]))]


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        *(PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("Séquence n° 2\n\n" + PLAIN).encode("cp1252"),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", ",,\n,,,\n"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", " | "),
        PLAIN.replace(",", ";").replace(".", ","),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "# " + PLAIN + "% the end\n",
        "```csv\n" + PLAIN + "```\n",
        "Pulses,2\n" + PLAIN,
        PLAIN.replace("-", "−").replace("5.94", "５．９４"),
        PLAIN.replace("1250.25", '"1,250.25"'),
        PLAIN.replace("1250.25", "1.25025E+03"),
        "FA (deg);TR [ms]\n5,94;13,5\n-12,5;1.250,25\n",
        "FA (deg),TR [ms]\n5.94 deg,13.5ms\n-12.5°,1250.25 ms\n",
        "FA,TR\n(deg),[ms]\n5.94,13.5\n-12.5,1250.25",
        ",FA (deg),TR [ms]\n,5.94,13.5\n,-12.5,1250.25\n",
    ],
)
def test_however_it_is_saved(tmp_path, content):
    assert columns(tmp_path, content) == (["FA (deg)", "TR [ms]"], VALUES)


@pytest.mark.parametrize(
    "title", ["", "1000 flip angles\n", "Flip angles of scan A\n", "Version 2.1\n", "FA\n"]
)
@pytest.mark.parametrize("mark", ".,")
def test_a_list_under_any_title(tmp_path, title, mark):
    assert columns(tmp_path, title + f"5{mark}94\n7\n12{mark}125\n")[1] == [[5.94, 7, 12.125]]


@pytest.mark.parametrize("cell", ["n/a", "#DIV/0!", "about 5.9", "5.9.4", "1O.5", "5.9*", "NaN"])
@pytest.mark.parametrize("layout", ["{}\n7\n8\n", "{},13\n7,12\n8,11\n", "FA,TR\n{},13\n7,12\n"])
def test_a_damaged_first_row_is_never_taken_for_a_header(tmp_path, layout, cell):
    with pytest.raises(InputError, match=f"line {1 + layout.startswith('FA')}.*not a number"):
        columns(tmp_path, layout.format(cell))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("FA;TR\n5;13\n7;1,200\n", "line 3, column TR: the comma in 1,200"),
        ("FA;TR\n5;13\n7;1.234\n", "line 3, column TR: the point in 1.234"),
        ("FA,TR (s)\n5,13 ms\n", "'13 ms' is not a number"),
        ("FA,TR\n5,13\n7,\n", "line 3, column TR: the value is missing"),
        ("FA,TR\n5,13\n7,12,5\n", "line 3 has 3 values"),
        ("0,1\n5.9,13\n7,12\n", "column numbers"),
        (",0\n0,5.9\n1,7\n", "column numbers"),
        ("FA,TR\n", "no row of numbers"),
        ("", "no table"),
        (b"PK\x03\x04...", "save the sheet as CSV"),
        (b"\x07\x00\xfe" + b"5\n" * 9, "not a text file"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=f"(?i)table.csv.*{message}"):
        columns(tmp_path, content)


def test_chosen_lines(tmp_path):
    content, several = "0,1\n5,13\n7,12\n", {"several_columns": True}
    assert columns(tmp_path, content, lines=(2, 3), **several)[1] == [[5, 7], [13, 12]]
    assert columns(tmp_path, content, lines=(1, 2), **several)[1] == [[0, 5], [1, 13]]
    assert columns(tmp_path, content, lines=(2, 3))[1] == [[5.13, 7.12]]


@pytest.mark.parametrize("style", ["%g", "%.3f", "%.18e", "%10.5f"])
@pytest.mark.parametrize("delimiter", [",", " ", "\t", ";"])
def test_whatever_numpy_writes(tmp_path, style, delimiter):
    values = np.random.default_rng(0).integers(0, 9000, (50, 3)) / 8
    path = tmp_path / "saved.txt"
    np.savetxt(path, values, style, delimiter, header=delimiter.join(["fa", "tr", "te"]))
    header, found = columns(tmp_path, path.read_bytes())
    assert header == ["fa", "tr", "te"]
    np.testing.assert_allclose(found, values.T, rtol=1e-5)


def test_a_huge_file_is_refused(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match="limit for such a text file"):
        read_table(tmp_path / "huge.csv")
