"""Tables of numbers as people, scripts and spreadsheets save them."""

import csv
import json
import re
import statistics
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxbid.io.annotations import Float
from jaxbid.io.errors import Refusal
from jaxbid.io.limits import MAX_TABLE_BYTES
from jaxbid.io.picture import Picture
from jaxbid.io.psf.coordinates import from_coordinates
from jaxbid.io.psf.numerals import ERROR_VALUE, decimal_mark, looks_numeric, to_number

_SPACE = " "


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(path: Path) -> Picture:
    """The numbers of a table without its titles and labels, with a note where those were numbers too."""
    if path.stat().st_size > MAX_TABLE_BYTES:
        raise Refusal(f"is over the limit of {MAX_TABLE_BYTES >> 20} MB for a table; save it as TIFF or .npy")
    content = path.read_bytes()
    # Digits are the same in every legacy code page, and titles are skipped, so none need be guessed.
    text = _plain(content.decode(json.detect_encoding(content), errors="replace"))
    lines = _lines(text)
    delimiter = _delimiter(list(lines.values()))
    rows = [_Row(number, _cells(line, delimiter)) for number, line in lines.items()]
    header, rows = _body(_without_empty_margins([row for row in rows if any(row.cells)]))

    mark = decimal_mark([(row.line, cell) for row in rows for cell in row.cells], delimiter)
    table = np.array([[to_number(cell, mark, row.line) for cell in row.cells] for row in rows])
    above = re.split(r"\r*\n|\r", text, maxsplit=rows[0].line)[: rows[0].line - 1]
    if listed := from_coordinates(table, header or _commented_header(above)):
        return listed
    table, notes = _without_numbering(table, header)
    return Picture(table, "YX", native={"comment": " ".join(above)}, notes=tuple(notes))


def _commented_header(above: list[str]) -> list[str] | None:
    """The titles in a comment just above the numbers, as NumPy and gnuplot write them."""
    comment = re.fullmatch(r"\s*[#%]+(.*)", above[-1]) if above else None
    return re.findall(r"[^\s,;|]+", comment[1]) if comment else None


def _plain(text: str) -> str:
    """Without invisible characters, and with the signs and digits of ASCII."""
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if re.search(r"[\x00-\x08]", text):
        raise Refusal("is neither a supported image nor a table of numbers")
    # A no-break space inside a number groups its thousands.
    text = re.sub(r"(?<=\d)[\u00a0\u202f](?=\d{3}(?!\d))", "'", text)
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u200b", "")


def _lines(text: str) -> dict[int, str]:
    """Lines by their number, without comments or the brackets of a printed array."""
    if re.search(r"\]\s*,\s*\[", text) and "\n" not in text.strip():
        text = re.sub(r"\]\s*,\s*\[", "\n", text)
    lines = {}
    for number, line in enumerate(re.split(r"\r*\n|\r", text), start=1):
        line = re.sub(rf"^\s*(?!{ERROR_VALUE})(#|%|//|sep=).*|\s#\s.*|^\s*\[+|\]+[,;]?\s*$", "", line)
        if line.strip():
            lines[number] = line
    return lines


def _delimiter(lines: list[str]) -> str:
    # Judged on the lines without words, since a title may hold any punctuation.
    plain = [line for line in lines if re.search(r"\d", line) and not re.search(r"[^\W\deE]", line)]
    plain = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in plain or lines[-1:]]
    plain = plain[len(plain) // 2 :]
    for delimiter in ";\t|":
        if any(delimiter in line.strip().rstrip(";") for line in plain):
            return delimiter
    if any(re.search(r"\d,\d\S* +[-+]?\d", line) and ", " not in line for line in plain):
        return _SPACE
    if len(plain) > 1 and all(re.fullmatch(r"-?0,\d+([eE][-+]?\d+)?|0", line) for line in plain):
        return _SPACE  # One column with decimal commas: a PSF has no first column of bare zeros.
    return "," if any("," in line for line in plain) and not plain[-1].endswith(";") else _SPACE


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == _SPACE:
        line = " ".join(line.rstrip("; \t").split())
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    # Spreadsheets protect text as ="0.1" or '0.1.
    return [cell.strip().removeprefix("=").strip("\"'") for cell in cells]


def _without_empty_margins(rows: list[_Row]) -> list[_Row]:
    for row in rows:
        while not row.cells[-1]:
            row.cells.pop()
    indent = min((next(i for i, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    return [_Row(row.line, row.cells[indent:]) for row in rows]


def _body(rows: list[_Row]) -> tuple[list[str] | None, list[_Row]]:
    """The header, if there is one, and the rows of numbers without their labels."""

    def is_data(row: _Row) -> bool:
        # Mostly numbers is enough, so that a row with a typing error is reported and not skipped.
        numbers = sum(looks_numeric(cell) for cell in row.cells)
        return numbers > len(row.cells) / 2 and bool(row.cells[0])

    data = [index for index, row in enumerate(rows) if is_data(row)]
    if not data:
        raise Refusal("is neither a supported image nor a table of numbers")
    first, last = data[0], data[-1]
    width = statistics.mode(len(rows[index].cells) for index in reversed(data))
    # A short line that starts with a word is a title, even if it has numbers in it.
    while first < last and len(rows[first].cells) != width and not looks_numeric(rows[first].cells[0]):
        first += 1
    while first < last and not is_data(rows[first]):
        first += 1
    header = rows[first - 1].cells if first else None
    labelled = last > first and not any(looks_numeric(row.cells[0]) for row in rows[first : last + 1])
    # A row of numbers with a gap at its start or end is damaged data, unless it numbers the columns.
    for row in rows[:first] + rows[last + 1 :]:
        filled = [cell for cell in row.cells if cell]
        if all(map(looks_numeric, filled)) and not (row.cells is header and _counts_up(filled)):
            raise Refusal(f"has an empty cell on line {row.line}; write 0 there")
    body = [_Row(row.line, row.cells[labelled:]) for row in rows[first : last + 1]]
    for row in body:
        if len(row.cells) != width - labelled:
            raise Refusal(
                f"has {len(row.cells)} values on line {row.line}, where other rows have {width - labelled}"
            )
    if len(body) > 1 and not any(looks_numeric(row.cells[-1]) for row in body):  # A column of remarks.
        body = [_Row(row.line, row.cells[:-1]) for row in body]
    return (None if labelled else header), body


def _counts_up(cells: list[str]) -> bool:
    return all(re.fullmatch(r"-?\d+", cell) for cell in cells) and bool(
        np.all(np.diff(np.array(cells, int)) == 1)
    )


def _without_numbering(
    table: Float[np.ndarray, "rows columns"], header: list[str] | None
) -> tuple[Float[np.ndarray, "fewer_rows fewer_columns"], list[str]]:
    """Drop the row and column numbers that pandas, R and ImageJ add."""

    def is_numbering(values: Float[np.ndarray, " n"], rest: Float[np.ndarray, "..."]) -> bool:
        if len(values) < 3 or not rest.size or values[0] > 1 or np.any(np.diff(values) != 1):
            return False
        # Small integer kernels do begin 1 2 3, but then they are square.
        return bool(np.any(rest != np.rint(rest))) or rest.shape[0] == rest.shape[1]

    notes = []
    if header is None and is_numbering(table[0], table[1:]):
        table = table[1:]
        notes.append("The PSF table's first row was taken for column numbers.")
    blank_corner = header is not None and len(header) == table.shape[1] and not header[0]
    if table.shape[1] > 1 and (blank_corner or is_numbering(table[:, 0], table[:, 1:])):
        table = table[:, 1:]
        notes.append("The PSF table's first column was taken for row numbers.")
    return table, notes
