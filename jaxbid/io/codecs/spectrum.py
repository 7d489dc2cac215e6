"""A spectrum, or any other signal, as a column of a text table.

The result is the same text with other numbers in that column, so titles, comments, other columns and the
way that numbers are spelled all stay.
"""

import re
import statistics
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbid.io import provenance, tables
from jaxbid.io.errors import Refusal, check_series
from jaxbid.io.picture import Picture
from jaxbid.io.spelling import option

_KEY = "titles and other columns"
_MISSING = re.compile(rf"|[-+]?(nan|inf)|n/?a|null|--?|{tables.ERROR_VALUE}", re.IGNORECASE)
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d(?:[\d.,]|['\s](?=\d{3}))*(?:[eEdD][-+\u2212]?\d+)?(?:/\d+|\s?%)?")
_TEXT_CELL = re.compile(r'"[^"]*"|(?:[^\W\d]|\d+[-/]\d+[-/]\d)[^,;\t|]*')
_VALUE_TITLE = re.compile(r"flux|intens|count|signal|value|abs|transm|reflec|amp", re.IGNORECASE)
_ERROR_TITLE = re.compile(r"err|sigma|unc|std|var|noise|^e_", re.IGNORECASE)
# Without titles or an axis, a table with more columns than this is a matrix.
_MOST_BARE_COLUMNS = 3
# A blur is the same at every sample, so steps that differ by more than this factor are worth a note.
_UNEVEN = 1.5

Rows = dict[int, list[str]]


class _Sheet(NamedTuple):
    """A file's text, and where the signal is in it.

    Attributes:
        pieces: Each line, and then its ending.
        places: For each value that is not missing, by its index: its line from 1, and its span in that line.
        rows: The numbers of the lines that have cells.
    """

    pieces: list[str]
    encoding: str
    delimiter: str
    mark: str
    places: dict[int, tuple[int, int, int]]
    rows: list[int]


def read(path: Path, series: int | None) -> Picture:
    """`series` counts the columns of values, which are titled so, or else neither only rise nor only fall."""
    text, encoding = tables.read_text(path)
    lines = tables.content_lines(tables.plain(text))
    delimiter = _delimiter(list(lines.values()))
    rows = {number: cells for number, line in lines.items() if any(cells := tables.split(line, delimiter))}
    numeric, body = _body(rows)
    above = [cells for number, cells in rows.items() if number < min(body) and len(cells) > numeric[-1]]
    titles = [cell.encode(errors="replace").decode() for cell in above[-1]] if above else []

    cells = [(number, _cell(row, at)) for number, row in body.items() for at in numeric]
    # Where semicolons part whole numbers, the comma is what they make room for.
    has_mark = any(re.search("[.,]", cell) for _, cell in cells)
    mark = tables.decimal_mark(cells, delimiter) if has_mark or delimiter != ";" else ","
    columns = {at: _numbers(body, at, mark) for at in numeric}
    titled = [at for at in numeric[1:] if _VALUE_TITLE.search(_cell(titles, at))]
    axes = [at for at, values in columns.items() if at not in titled and _is_monotonic(values)]
    if not titles and not axes and len(numeric) > _MOST_BARE_COLUMNS:
        raise Refusal(f"is a matrix of {len(numeric)} columns, not a spectrum; save an image as TIFF or .npy")
    candidates = [at for at, values in columns.items() if at not in axes and np.nanstd(values)]
    chosen, notes = _choose(candidates or numeric[-1:], titles, series)
    # Row numbers are even, and may stand beside the wavelengths.
    steps = [np.abs(np.diff(columns[at])) for at in axes if at < chosen]
    if steps and steps[-1].max() > _UNEVEN * steps[-1].min():
        notes += ("The table's samples are not evenly spaced, but are restored as if they were.",)

    pieces, places = re.split(f"({tables.LINE_END})", text), {}
    for index, number in enumerate(body):
        if not np.isnan(value := columns[chosen][index]):
            line = pieces[2 * number - 2] if 2 * number - 2 < len(pieces) else ""
            places[index] = number, *_span(line, number, delimiter, chosen, value, mark)
    table = _Sheet(pieces, encoding, delimiter, mark, places, list(rows))
    return Picture(columns[chosen], "X", encoding="linear", native={_KEY: table}, notes=notes)


def _delimiter(lines: list[str]) -> str:
    """`12,5` is one number, unless two titles or a first column that only rises or falls make it two."""
    found = (re.fullmatch(r"\s*(-?\d+)(,\d+(?:[eE][-+]?\d+)?)?\s*", line) for line in lines)
    numbers = [each for each in found if each]
    if len(numbers) >= max(len(lines) / 2, 2) and any(each[2] for each in numbers):
        first, steps = lines.index(numbers[0][0]), np.diff([float(each[1]) for each in numbers])
        has_titles = first > 0 and "," in lines[first - 1]
        return "," if has_titles or np.all(steps > 0) or np.all(steps < 0) else " "
    # Titles, footers, remarks and dates may hold any punctuation.
    bare = [_TEXT_CELL.sub("1", line) for line in lines if re.search(r"\d", line)]
    return tables.find_delimiter(bare[: len(bare) - len(bare) // 4])


def _cell(row: list[str], at: int) -> str:
    return row[at] if at < len(row) else ""


def _is_number(cell: str) -> bool:
    return tables.looks_numeric(cell) and not _MISSING.fullmatch(cell)


def _body(rows: Rows) -> tuple[list[int], Rows]:
    """The columns of numbers, and the rows from the first that fills them all to the last."""
    later = [row for row in rows.values() if any(map(_is_number, row))]
    later = later[len(later) // 2 :]
    width = statistics.mode(map(len, later)) if later else 0
    numeric = [at for at in range(width) if 2 * sum(_is_number(_cell(row, at)) for row in later) > len(later)]
    if not numeric:
        raise Refusal("is text, but no table of numbers")
    full = [number for number, row in rows.items() if all(_is_number(_cell(row, at)) for at in numeric)]
    if len(full) < 3:
        raise Refusal("has fewer than 3 rows of numbers; a spectrum needs one row for each sample")
    return numeric, {number: row for number, row in rows.items() if full[0] <= number <= full[-1]}


def _numbers(body: Rows, at: int, mark: str) -> Float[np.ndarray, " samples"]:
    cells = ((number, _cell(row, at)) for number, row in body.items())
    return np.array(
        [np.nan if _MISSING.fullmatch(cell) else tables.to_number(cell, mark, line) for line, cell in cells]
    )


def _is_monotonic(values: Float[np.ndarray, " samples"]) -> bool:
    """Nearly, since an instrument may repeat a wavelength or join two ranges."""
    steps = np.diff(values)
    fewer, more = sorted([np.mean(steps > 0), np.mean(steps < 0)])
    return bool(more > 0.2 and fewer <= 0.05 * more)


def _choose(candidates: list[int], titles: list[str], series: int | None) -> tuple[int, tuple[str, ...]]:
    check_series(series, len(candidates))
    if series is not None or len(candidates) == 1:
        return candidates[series or 0], ()

    def rank(at: int) -> tuple[bool, bool]:
        return bool(_ERROR_TITLE.search(_cell(titles, at))), not _VALUE_TITLE.search(_cell(titles, at))

    chosen = min(candidates, key=rank)
    name = f"series {candidates.index(chosen)} ({_cell(titles, chosen)[:40] or f'column {chosen + 1}'})"
    count = f"Of the table's {len(candidates)} columns of values"
    return chosen, (f"{count} only {name} is restored; {option('series')} picks another.",)


def _fields(line: str, delimiter: str) -> list[re.Match[str]]:
    """The cells as they are written, with their quotes."""
    if delimiter == " ":
        return list(re.finditer(r'(?:"[^"]*"|\S)+', line))
    mark = re.escape(delimiter)
    return list(re.finditer(rf'(?:^|(?<={mark}))(?: *=?"(?:[^"]|"")*")?[^{mark}]*', line))


def _span(line: str, number: int, delimiter: str, column: int, value: float, mark: str) -> tuple[int, int]:
    """Where `value` is written, which is checked so that no other text is ever replaced."""
    for field in _fields(line, delimiter)[column : column + 1]:
        found = _NUMBER.search(line, *field.span())
        if found and tables.to_number(tables.plain(found[0]), mark, number) == value:
            return found.span()
    raise Refusal(f"has a layout on line {number} that could not be written back; save it as plain CSV")


def write(stream: BinaryIO, picture: Picture, suffix: str) -> None:
    values = picture.pixels.tolist()
    if (table := picture.native.get(_KEY)) is None:
        stream.write("".join(f"{value:.8g}\n" for value in values).encode())
        return
    pieces, delimiter = list(table.pieces), table.delimiter
    for index, (number, start, stop) in table.places.items():
        line = pieces[2 * number - 2]
        text = f"{100 * values[index]:.8g}%" if line[stop - 1] == "%" else f"{values[index]:.8g}"
        text = text.replace(".", table.mark)
        text = f'"{text}"' if delimiter in text and line[start - 1 : start] != '"' else text
        pieces[2 * number - 2] = line[:start] + text + line[stop:]
    if wanted := _other_delimiter(table, suffix):
        for at in (2 * number - 2 for number in table.rows):
            cells = (field[0].strip() for field in _fields(pieces[at], delimiter))
            pieces[at] = wanted.join(_quoted(cell) if wanted in cell else cell for cell in cells)
    _add_record(pieces, picture)
    stream.write("".join(pieces).encode(table.encoding, "surrogateescape"))


def _other_delimiter(table: _Sheet, suffix: str) -> str | None:
    """The one that the output's name promises, if the input has another."""
    if suffix == ".tsv" and table.delimiter != "\t":
        return "\t"
    if suffix == ".csv" and table.delimiter not in ",;":
        return "," if table.mark == "." else ";"
    return None


def _quoted(cell: str) -> str:
    return cell if cell.startswith('"') else '"' + cell.replace('"', '""') + '"'


def _add_record(pieces: list[str], picture: Picture) -> None:
    """Only to a table that begins with a comment, since the readers of others would take it for data."""
    if not (comment := re.match(r"\ufeff?\s*(#|%|//)", pieces[0])) or not picture.provenance:
        return
    ending = pieces[1]
    # At the end, since the first comment or the last may hold the titles.
    pieces += [ending] if pieces[-1] else []
    for line in map(provenance.in_ascii, provenance.lines(picture)):
        # A spreadsheet splits a comment into cells too, and would take these for the start of a formula.
        text = re.sub(r'([,;|"] *)[-+=@]|( )[=@]', lambda found: _last_escaped(found[0]), line)
        pieces += [f"{comment[1]} {text}", ending]


def _last_escaped(text: str) -> str:
    return f"{text[:-1]}\\x{ord(text[-1]):02x}"
