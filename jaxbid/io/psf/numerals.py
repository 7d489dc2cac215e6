"""Numbers as they are spelled in different countries."""

import math
import re
from collections.abc import Sequence

from jaxbid.io.errors import Refusal

# What spreadsheets put where a number failed: #DIV/0!, #NAME?, #N/A, or #### in a narrow column.
ERROR_VALUE = r"#(?:[A-Z/0]+[!?]|N/[AV]|#+(?=[,;\t]\s*[\d#]))"
_NUMERAL = re.compile(
    rf"[-+]?(?=[.,]?\d)[\d.,' ]+([ed][-+]?\d+)?(/\d+| ?%)?|[-+]?(nan|inf)|n/a|{ERROR_VALUE}", re.IGNORECASE
)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}' ]\d{{3}})+") for mark in ".,"}
_OTHER = {".": ",", ",": "."}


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
