"""Tables of numbers as people, scripts and spreadsheets save them, with any separator or decimal mark.

A PSF is a matrix, or a long table with the coordinates and the value of one sample on each line.
"""

import csv
import json
import math
import re
import statistics
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer

from jaxbid.io.calibration import convert_length
from jaxbid.io.errors import MAX_PSF_SIZE, MAX_TABLE_BYTES, Refusal
from jaxbid.io.picture import Picture

LINE_END = r"\r*\n|\r"
_SPACE = " "

# What spreadsheets put where a number failed: #DIV/0!, #NAME?, #N/A, or #### in a narrow column.
ERROR_VALUE = r"#(?:[A-Z/0]+[!?]|N/[AV]|#+(?=[,;\t]\s*[\d#]))"
_NUMERAL = re.compile(
    rf"[-+]?(?=[.,]?\d)[\d.,' ]+([ed][-+]?\d+)?(/\d+| ?%)?|[-+]?(nan|inf)|n/a|{ERROR_VALUE}", re.IGNORECASE
)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}' ]\d{{3}})+") for mark in ".,"}
_OTHER = {".": ",", ",": "."}

_NAMES = {
    "X": "x|dx|col|column|j",
    "Y": "y|dy|row|i",
    "Z": "z|dz|slice|plane|k",
    "C": "c|band|channel",
    "R": "r|radius",
}
_VALUE = re.compile(r"val|psf|intens|weight|flux|count|signal|amp", re.IGNORECASE)
_PIXELS = ("px", "pix", "pixel", "pixels")
# Without titles, fewer lines than this are more likely a small kernel.
_LEAST_LINES = 9
# Coordinates may be rounded by this share of a step.
_ROUNDING = 0.1


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(path: Path) -> Picture:
    """The numbers of a table without its titles and labels, with a note where those were numbers too."""
    text = plain(read_text(path)[0]).encode(errors="replace").decode()
    lines = content_lines(text)
    delimiter = find_delimiter(list(lines.values()))
    rows = [_Row(number, split(line, delimiter)) for number, line in lines.items()]
    header, rows = _body(_without_empty_margins([row for row in rows if any(row.cells)]))

    mark = decimal_mark([(row.line, cell) for row in rows for cell in row.cells], delimiter)
    table = np.array([[to_number(cell, mark, row.line) for cell in row.cells] for row in rows])
    above = re.split(LINE_END, text, maxsplit=rows[0].line)[: rows[0].line - 1]
    if listed := _from_coordinates(table, header or _commented_header(above)):
        return listed
    table, notes = _without_numbering(table, header)
    return Picture(table, "YX", native={"comment": " ".join(above)}, notes=tuple(notes))


def read_text(path: Path) -> tuple[str, str]:
    """The text and its encoding. With "surrogateescape" it gives the same bytes again."""
    if path.stat().st_size > MAX_TABLE_BYTES:
        raise Refusal(f"is over the limit of {MAX_TABLE_BYTES >> 20} MB for a table; save it as TIFF or .npy")
    content = path.read_bytes()
    # Digits are the same in every legacy code page, and titles are not read, so none need be guessed.
    encoding = json.detect_encoding(content)
    return content.decode(encoding, "surrogateescape" if "8" in encoding else "replace"), encoding


def _commented_header(above: list[str]) -> list[str] | None:
    """The titles in a comment just above the numbers, as NumPy and gnuplot write them."""
    comment = re.fullmatch(r"\s*[#%]+(.*)", above[-1]) if above else None
    return re.findall(r"[^\s,;|]+", comment[1]) if comment else None


def plain(text: str) -> str:
    """Without invisible characters, and with the signs and digits of ASCII."""
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if re.search(r"[\x00-\x08]", text):
        raise Refusal("is neither a supported image nor a table of numbers")
    # A no-break space inside a number groups its thousands.
    text = re.sub(r"(?<=\d)[\u00a0\u202f](?=\d{3}(?!\d))", "'", text)
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u200b", "")


def content_lines(text: str) -> dict[int, str]:
    """Lines by their number, without comments or the brackets of a printed array."""
    if re.search(r"\]\s*,\s*\[", text) and "\n" not in text.strip():
        text = re.sub(r"\]\s*,\s*\[", "\n", text)
    lines = {}
    for number, line in enumerate(re.split(LINE_END, text), start=1):
        line = re.sub(rf"^\s*(?!{ERROR_VALUE})(#|%|//|sep=).*|\s#\s.*|^\s*\[+|\]+[,;]?\s*$", "", line)
        if line.strip():
            lines[number] = line
    return lines


def find_delimiter(lines: list[str]) -> str:
    # Judged on the lines without words, since a title may hold any punctuation.
    bare = [line for line in lines if re.search(r"\d", line) and not re.search(r"[^\W\deE]", line)]
    bare = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in bare or lines[-1:]]
    bare = bare[len(bare) // 2 :]
    for delimiter in ";\t|":
        if any(delimiter in line.strip().rstrip(";") for line in bare):
            return delimiter
    if any(re.search(r"\d,\d\S* +[-+]?\d", line) and ", " not in line for line in bare):
        return _SPACE
    if len(bare) > 1 and all(re.fullmatch(r"-?0,\d+([eE][-+]?\d+)?|0", line) for line in bare):
        return _SPACE  # One column with decimal commas: a PSF has no first column of bare zeros.
    return "," if any("," in line for line in bare) and not bare[-1].endswith(";") else _SPACE


def split(line: str, delimiter: str) -> list[str]:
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


def looks_numeric(cell: str) -> bool:
    return _NUMERAL.fullmatch(cell) is not None


def decimal_mark(cells: Sequence[tuple[int, str]], delimiter: str) -> str:
    """Point or comma, from the cells (each with its line) that can be read only one way."""
    doubtful = None
    for line, cell in cells:
        marks = re.findall(r"[.,]", cell)
        if not marks or not looks_numeric(cell):
            continue
        if marks.count(marks[-1]) > 1:
            return _OTHER[marks[-1]]
        if len(marks) > 1 or not _GROUPED[marks[-1]].fullmatch(cell):
            return marks[-1]
        doubtful = doubtful or (line, cell, marks[-1])
    if doubtful is None:
        return "."
    line, cell, mark = doubtful
    # If every value has three decimals, the two readings differ by a factor that a PSF does not keep.
    consistent = all(mark in other or not other.strip("0") for _, other in cells)
    if consistent or (mark == "." and delimiter != ";"):
        return mark
    raise Refusal(
        f"has {cell} on line {line}, which may be a fraction or thousands; "
        "save the table without thousands separators and with the same number of decimals throughout"
    )


def to_number(cell: str, mark: str, line: int) -> float:
    if not cell:
        raise Refusal(f"has an empty cell on line {line}; write 0 there")
    text, _, divisor = re.sub(r" ?%$", "/100", cell.lower()).replace("d", "e").partition("/")
    whole, point, fraction = text.partition(mark)
    if _GROUPED[_OTHER[mark]].fullmatch(whole):
        whole = re.sub(r"[.,' ]", "", whole)
    try:
        # The other mark is left in a number only by mistake, and `float` would accept a point.
        if not looks_numeric(cell) or _OTHER[mark] in whole:
            raise ValueError
        value = float(whole + ("." if point else "") + fraction) / float(divisor or 1)
    except (ValueError, ZeroDivisionError):
        value = math.nan
    if not math.isfinite(value):
        raise Refusal(f"has '{cell[:40]}' on line {line}, which is not a finite number like the others")
    return value


class _Column(NamedTuple):
    """The coordinates along one axis. `zero` is the index of 0, if they count from the middle."""

    indices: Integer[np.ndarray, " lines"]
    step: float
    zero: int | None


def _from_coordinates(table: Float[np.ndarray, "lines columns"], titles: list[str] | None) -> Picture | None:
    """None if the table is a matrix. Samples that are not listed are 0."""
    named = _named(titles, table.shape[1])
    if named is None:
        if table.shape[1] not in (3, 4) or len(table) < _LEAST_LINES:
            return None
        axes = "XYZ"[: table.shape[1] - 1]
        try:
            picture = _gridded(table, {axis: (at, "") for at, axis in enumerate(axes)}, -1)
        except Refusal:
            return None
        if min(picture.pixels.shape) < 2 or picture.pixels.size > 8 * len(table):
            return None
        note = f"The PSF table's columns were taken for {', '.join(axes.lower())} and the value."
        return Picture(picture.pixels, picture.axes, notes=(note, *picture.notes))
    return _gridded(table, *named)


def _named(titles: list[str] | None, width: int) -> tuple[dict[str, tuple[int, str]], int] | None:
    """The column and the unit of each axis, and the column of the values."""
    # Where spaces part the columns, they also part a title from its unit.
    titles = re.sub(r"\0([(\[])", r"\1", "\0".join(titles or [])).split("\0")
    if len(titles) not in (width, width - 1):
        return None
    columns, others = {}, []
    for at, title in enumerate(titles, start=width - len(titles)):
        name, *rest = re.findall(r"[^\W_]+", title.lower()) or [""]
        axis = next((axis for axis, names in _NAMES.items() if re.fullmatch(names, name)), None)
        if axis and axis not in columns:
            columns[axis] = at, rest[-1] if rest else ""
        elif name:
            others.append((not _VALUE.search(title), at))
    if not others and set(columns) == set("XYZ"):  # As plotting programs name a surface.
        others = [(False, columns.pop("Z")[0])]
    is_profile = width == 2 and set(columns) in ({"X"}, {"R"})
    # A matrix may have letters over its columns.
    if not others or not (is_profile or ({"X", "Y"} <= set(columns) and len(others) <= 3)):
        return None
    return {axis: each for axis, each in columns.items() if is_profile or axis != "R"}, min(others)[1]


def _gridded(
    table: Float[np.ndarray, "lines columns"], named: dict[str, tuple[int, str]], value: int
) -> Picture:
    axes = "".join(axis for axis in "CZYXR" if axis in named)
    columns = {axis: _axis_indices(table[:, named[axis][0]], axis) for axis in axes}
    places = tuple(column.indices for column in columns.values())
    shape = [int(each.max()) + 1 for each in places]
    if math.prod(shape) > 2**27:
        raise Refusal("has coordinates that span too large a grid")
    if len(np.unique(np.ravel_multi_index(places, shape))) < len(table):
        raise Refusal("lists the same coordinates twice")
    values = np.zeros(shape)
    values[places] = table[:, value]
    if axes == "R":
        if table[:, named["R"][0]].min() != 0:
            raise Refusal("is a radial profile that does not start at a radius of 0")
        offsets = np.arange(1 - len(values), len(values))
        values = np.interp(np.hypot(offsets[:, None], offsets), np.arange(len(values)), values, right=0)
        axes, columns, named = "YX", dict.fromkeys("YX", columns["R"]), dict.fromkeys("YX", named["R"])
    for at, column in enumerate(columns.values()):
        if column.zero is not None and (excess := 2 * column.zero + 1 - values.shape[at]):
            pads = [(max(-excess, 0), max(excess, 0)) if each == at else (0, 0) for each in range(len(axes))]
            values = np.pad(values, pads)
    steps = {axis: (column.step, named[axis][1]) for axis, column in columns.items() if axis != "C"}
    return _calibrated(values, axes, steps)


def _axis_indices(coordinates: Float[np.ndarray, " lines"], axis: str) -> _Column:
    levels, ranks = np.unique(coordinates, return_inverse=True)
    if axis == "C" or len(levels) == 1:
        return _Column(ranks, 1.0, None)
    gaps = np.diff(levels)
    counts = np.rint(gaps / gaps.min())
    step = float(np.ptp(levels) / counts.sum())
    indices = np.concatenate([[0], np.cumsum(counts)])
    if indices[-1] >= 4 * MAX_PSF_SIZE or np.abs((levels - levels[0]) / step - indices).max() > _ROUNDING:
        raise Refusal(f"has {axis.lower()} coordinates that are not evenly spaced")
    zero = -levels[0] / step
    is_centred = levels[0] < 0 <= levels[-1] and abs(zero - round(zero)) < _ROUNDING
    return _Column(indices.astype(int)[ranks], step, round(zero) if is_centred else None)


def _calibrated(values: Float[np.ndarray, "..."], axes: str, steps: dict[str, tuple[float, str]]) -> Picture:
    step, unit = steps["X"]
    if unit in _PIXELS:
        return Picture(values, axes, native={"oversampling": 1 / step})
    if unit in ("arcsec", "mas"):
        sizes = {axis: size / (1000 if unit == "mas" else 1) for axis, (size, _) in steps.items()}
        return Picture(values, axes, spacing=sizes, unit="arcsec")
    lengths = {axis: convert_length(size, own, "um") for axis, (size, own) in steps.items()}
    if spacing := {axis: size for axis, size in lengths.items() if size}:
        return Picture(values, axes, spacing=spacing, unit="um")
    if all(math.isclose(size, 1, rel_tol=0.02) for size, _ in steps.values()):
        return Picture(values, axes)
    note = "The PSF table's coordinates have no unit, so each step was taken for one pixel; "
    return Picture(values, axes, notes=(note + "to resample it, title them as in x_um, x_arcsec or x_px.",))
