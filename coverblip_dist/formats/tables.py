"""The one reader of text files that people type, or save from a spreadsheet."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coverblip_dist.errors import InputError
from coverblip_dist.sizes import MIB, format_size
from coverblip_dist.urls import local_file

MAX_TEXT_BYTES = 32 * MIB
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII)
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u200b": ""}
    | dict(zip("０１２３４５６７８９．＋－", "0123456789.+-", strict=True))
)
_WITH_UNIT = re.compile(r"(.*\d) ?(deg|rad|ms|s)", re.IGNORECASE)
# What stands where a number should: a placeholder, a spreadsheet's error, or a smudged number.
_BROKEN = re.compile(
    r"#?n/?a|null|none|tbd|\?+|#[a-z/0]+[!?]|(about|approx\.?|ca\.?|[~≈<>])? ?[+-]?\d[\d.,o]*\W?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Table:
    """Rows of trimmed cells, all as wide as the header. `lines` has each row's line number."""

    source: str
    header: list[str] | None
    rows: list[list[str]]
    lines: list[int]

    def numbers(self, column: int) -> np.ndarray:
        """One column as float64, whichever decimal mark the file uses."""
        words = re.findall(r"[a-z]+", self.header[column].lower()) if self.header else []
        cells = [_plain(row[column]) for row in self.rows]
        for index, cell in enumerate(cells):
            if (found := _WITH_UNIT.fullmatch(cell)) and found[2].lower() in words:
                cells[index] = found[1]
        least_whole = min(
            (abs(float(c)) for c in cells if re.fullmatch(r"-?[0-9]+", c)), default=None
        )
        mark = None
        values = []
        for cell, line in zip(cells, self.lines, strict=True):
            where = f"line {line}, column {self.header[column] if self.header else column + 1}"
            if not is_number(cell):
                cause = f"{cell[:40]!r} is not a number" if cell else "the value is missing"
                raise InputError(self.source, f"{where}: {cause}", "put a plain number there")
            if grouped := _GROUPED.fullmatch(cell):
                separator = grouped[1]
                if cell.count(separator) > 1 or grouped[2] or separator in "' ":
                    cell = cell.replace(separator, "")
                elif (mark := mark or self._decimal_mark()) == "?" and _unclear(cell, least_whole):
                    sign = "comma" if separator == "," else "point"
                    raise InputError(
                        self.source,
                        f"{where}: the {sign} in {cell} may mark decimals or thousands",
                        "write no thousands separator, and decimals with a point and four digits",
                    )
                elif mark not in ("?", separator):
                    cell = cell.replace(separator, "")
            values.append(float(cell.replace(",", ".")))
        return np.array(values)

    def _decimal_mark(self) -> str:
        """The mark in the numbers that leave no doubt, or "?"."""
        marks = set()
        for cell in (cell for row in self.rows for cell in row):
            if grouped := _GROUPED.fullmatch(cell):
                marks.add(grouped[2])
            elif _NUMBER.fullmatch(cell):
                marks.update(cell)
        marks &= {".", ","}
        return str(marks.pop()) if len(marks) == 1 else "?"


def is_number(cell: str) -> bool:
    cell = _plain(cell)
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def _plain(cell: str) -> str:
    return cell.translate(_TYPOGRAPHY).lstrip("'").rstrip("°")


def _unclear(cell: str, least_whole: float | None) -> bool:
    """For 1,200 or 1.200. A point is decimal, unless that is odd beside whole numbers."""
    if "," in cell or least_whole is None:
        return "," in cell
    return cell.endswith("0") or abs(float(cell)) < least_whole / 2


def read_text(path: Path, most_bytes: int = MAX_TEXT_BYTES) -> str:
    """A file's text with plain line ends. Bytes that are not Unicode are read as Windows-1252."""
    try:
        with local_file(path).open("rb") as stream:
            raw = stream.read(most_bytes + 1)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        missing = isinstance(error, FileNotFoundError)
        cause = "there is no such file" if missing else getattr(error, "strerror", str(error))
        raise InputError(path, cause, "give the path of a readable file") from None
    if len(raw) > most_bytes:
        cause = f"it is larger than {format_size(most_bytes)}, the limit for such a text file"
        raise InputError(path, cause, "check that it is the right file")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(path, "it is a workbook or an archive, not text", "save the sheet as CSV")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) / 3:  # UTF-16 without its mark
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise InputError(path, "it is not a text file, or is damaged", "save it as UTF-8 text")
    text = re.sub(r"\r*\n|\r", "\n", text)
    return re.sub(r"(?m)^```\w*$", "", text)  # copied with the fences of a Markdown block


def read_table(
    path: Path,
    is_header: Callable[[list[str]], bool] | None = None,
    lines: tuple[int, int] | None = None,
    several_columns: bool = False,
) -> Table:
    """Read a table separated by commas, semicolons, tabs, bars or spaces.

    The header is the first row that `is_header` accepts, and whatever stands above it is a title.
    Without that test, the table holds numbers, and its header, if any, is the row of words above
    them. Empty rows and comments (# or %) are skipped. `lines` is the first and last line to read.
    `several_columns` settles that a line such as "5,13" is not one number.
    """
    text = read_text(path).split("\n")
    first, last = lines or (1, len(text))
    text = [line if first <= number <= last else "" for number, line in enumerate(text, 1)]
    stated = None
    if found := re.fullmatch(r'"?sep=(.)"?\s*', text[0]):  # Excel's way to state the delimiter
        stated, text[0] = found[1], ""
    comments = {}
    for index, typed in enumerate(text):
        if re.match(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//)", typed):  # but #DIV/0! is a broken cell
            comments[index + 1], text[index] = typed.lstrip("#%/ \t"), ""
    delimiter = stated or _delimiter(text, is_header is None)
    if several_columns and not stated and not any(delimiter in line for line in text):
        delimiter = ","
    rows = _split(path, text, delimiter)
    if not rows:
        raise InputError(path, "it holds no table", "check that it is the right file")

    if is_header:
        top = next((line for line, cells in rows.items() if is_header(cells)), min(rows))
        header: list[str] | None = rows[top]
    else:
        start = _first_data_line(path, rows, lines is not None)
        above = [cells for line, cells in rows.items() if line < start]
        # NumPy and MATLAB write the header as a comment.
        remarks = [remark for line, remark in comments.items() if line < start]
        above = above or list(_split(path, remarks[-1:], delimiter, strict=False).values())
        top, header = start - 1, _header(above, rows[start])
    body = {line: cells for line, cells in rows.items() if line > top and cells != header}
    if not body:
        raise InputError(path, "it has no row below its header", "add the rows")
    width = len(header or next(iter(body.values())))
    for line, cells in body.items():
        if len(cells) > width:
            raise InputError(
                path,
                f"line {line} has {len(cells)} values, but the table has {width} columns",
                "give every column a name and every row the same columns; use decimal points",
            )
    padded = [cells + [""] * (width - len(cells)) for cells in body.values()]
    # A table that starts to the right of a sheet's first column has empty columns.
    used = [i for i in range(width) if (header and header[i]) or any(row[i] for row in padded)]
    return Table(
        str(path),
        [header[i] for i in used] if header else None,
        [[row[i] for i in used] for row in padded],
        list(body),
    )


def _first_data_line(path: Path, rows: dict[int, list[str]], chosen: bool) -> int:
    """A damaged first row counts as data: taken for a header, it would be lost in silence."""
    last_width = len(rows[max(rows)])
    start = next((line for line, cells in rows.items() if _is_data(cells, last_width)), None)
    if start is None:
        raise InputError(path, "it holds no row of numbers", "check that it is the right file")
    for line in reversed([line for line in rows if line < start]):
        damaged = any(_BROKEN.fullmatch(_plain(cell)) for cell in rows[line])
        if not damaged or len(rows[line]) != len(rows[start]):
            break
        start = line
    first = rows[start]
    counted = [str(number) for number in range(len(first))]
    if (
        start == min(rows)
        and not chosen
        and len(first) > 1
        and first in (counted, ["", *counted[:-1]])
    ):
        cause = f"line {start} may be a pulse, or the column numbers that pandas writes"
        remedy = f"give the columns names, or set lines = [FIRST, {max(rows)}] in the spec"
        raise InputError(path, cause, remedy)
    return start


def _is_data(cells: list[str], width: int) -> bool:
    """Whether a row holds numbers, unlike a title or a note such as "Pulses, 1000"."""
    filled = [found[1] if (found := _WITH_UNIT.fullmatch(cell)) else cell for cell in cells if cell]
    numbers = sum(is_number(cell) or cell.lower() in ("nan", "inf") for cell in filled)
    leads = is_number(filled[0]) and len(cells) <= max(2, width)  # not "1000 flip angles"
    return numbers > len(filled) / 2 or numbers > 1 or leads


def _header(above: list[list[str]], first_row: list[str]) -> list[str] | None:
    """The last row of words that spans the numbers, joined with a row of units under it."""
    # A title that blanks cut into words names no columns.
    above = [
        cells for cells in above if len(cells) >= len(first_row) and not any(map(is_number, cells))
    ]
    if not above:
        return None
    units = r"[\[(]?\s*(deg|degrees?|°|rad|radians?|[mµu]?s|msec|sec|-|)\s*[\])]?"
    if len(above) > 1 and all(re.fullmatch(units, cell.lower()) for cell in above[-1]):
        below = above[-1] + [""] * len(above[-2])
        return [f"{name} {unit}".strip() for name, unit in zip(above[-2], below, strict=False)]
    return above[-1]


def _delimiter(text: list[str], numeric: bool) -> str:
    """The separator that most lines hold; a space stands for any run of blanks."""
    lines = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in text if line.strip()]
    lines = lines[:100] + lines[100:][-100:]
    counts = Counter(mark for line in lines for mark in "\t;|," if mark in line.strip())
    if numeric and counts[","]:
        # Under a header that has no comma, the commas in "5,94 13,17" are decimal.
        spaced = [line.split() for line in lines]
        decimal = [all(_NUMBER.fullmatch(cell) for cell in cells) for cells in spaced]
        top = decimal.index(True) if any(decimal) else 0
        headed = top > 0 and "," not in lines[top - 1]
        bare = top == 0 and not any("." in line for line in lines)
        if all(decimal[top:]) and (headed or bare):
            del counts[","]
    for mark in "\t;|,":
        if counts[mark] > len(lines) / 2:
            return mark
    if not numeric:
        return max(",;\t|", key=lambda mark: counts[mark])
    rows = [line for line in lines if re.match(r"[\s\[,;|]*[+\-−.]?\d", line)]
    for mark in "\t;|,":
        if counts[mark] and sum(mark in row.strip() for row in rows) > len(rows) / 2:
            return mark
    return " " if any(len(row.split()) > 1 for row in rows) else "\t"


def _split(
    path: Path, text: list[str], delimiter: str, strict: bool = True
) -> dict[int, list[str]]:
    """The cells of each row that has any, by line number, without empty cells at the end."""
    if delimiter == " ":  # a unit in brackets belongs to the word before it
        text = [re.sub(r"\s+(?=[\[(])", "", " ".join(line.split())) for line in text]
    lines = io.StringIO("\n".join(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, line = {}, 1
    try:
        for row in reader:
            cells = [cell.strip().strip("\u200b") for cell in row]
            if strict and any(cell.count("\n") > 3 for cell in cells):
                raise csv.Error("a quotation mark is not closed")
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows[line] = cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(path, f"line {line}: {error}", "mend that line") from error
    return rows


def as_text_cell(text: str) -> str:
    """The text for a CSV file, so that no spreadsheet takes it for a formula."""
    return f"'{text}" if re.match(r"\s*[=+\-@]", text) else text
