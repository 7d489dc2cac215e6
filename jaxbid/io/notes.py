"""Sentences that several formats have for the user."""

from collections.abc import Sequence

from jaxbid.io.spelling import option

_WIDENED = "became 8 bits per sample, as a restored image needs the shades in between."


def series_notes(series: int | None, count: int) -> tuple[str, ...]:
    note = f"Of the file's {count} images only the first was read; {option('series')} picks another."
    return (note,) if count > 1 and series is None else ()


def left_out_notes(names: Sequence[str]) -> tuple[str, ...]:
    return (f"The result leaves out the file's {', '.join(names)}.",) if names else ()


def widened_note(what: str) -> str:
    return f"The {what} {_WIDENED}"


def is_widened_note(note: str) -> bool:
    return note.endswith(_WIDENED)
