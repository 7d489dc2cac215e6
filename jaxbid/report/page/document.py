"""Entries, styles and scripts in one HTML file that asks for nothing else."""

import base64
import hashlib
import html
import json
import re
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from string import Template
from typing import BinaryIO

from jaxbid.report.page import encoding
from jaxbid.report.page.entries import Entry

# Pages of another version are not read back.
_VERSION = 2
_SCRIPTS = ("drawing.js", "viewer.js", "controls.js", "page.js")
_DATA = re.compile(rb'<script type="application/json" id="report">(.*?)</script>')


def is_page_name(path: Path) -> bool:
    return path.suffix.lower() in (".html", ".htm")


def write(stream: BinaryIO, entries: Sequence[Entry]) -> None:
    style, script = _asset("page.css"), "\n".join(map(_asset, _SCRIPTS))
    data = {"version": _VERSION, "heat": encoding.HEAT, "steps": encoding.CURVE_STEPS, "entries": entries}
    page = Template(_asset("page.html")).substitute(
        title=html.escape(entries[0]["name"] if len(entries) == 1 else f"{len(entries):,} files"),
        style=style,
        style_hash=_hash(style),
        script=script,
        script_hash=_hash(script),
        data=encoding.as_json(data),
    )
    stream.write(page.encode())


def read(path: Path) -> list[Entry] | None:
    """The entries of a page that `write` made; None for any other file."""
    try:
        data = json.loads(found[1]) if (found := _DATA.search(path.read_bytes())) else {}
        return data["entries"] if data["version"] == _VERSION else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _asset(name: str) -> str:
    return resources.files("jaxbid.report.page").joinpath("assets", name).read_text(encoding="utf-8")


def _hash(source: str) -> str:
    """By which the page's content security policy knows its own style and script."""
    return "sha256-" + base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()
