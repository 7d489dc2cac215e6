"""One self-contained HTML page about one result or many.

A `Subject` becomes an entry, which is plain JSON, and `write` puts entries in a page with the scripts in
`assets/` that show them. Every text passes through `printable`.
"""

import base64
import hashlib
import heapq
import html
import json
import math
import re
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any, BinaryIO

import numpy as np
from jaxtyping import Float, Real

from jaxbid import io
from jaxbid.report import display, printable, summary, view
from jaxbid.report.planes import Planes
from jaxbid.report.summary import Commands, Subject

# In bytes. The rest of 5 MB is for the markup, the styles and the scripts.
ONE_RESULT = 4_900_000
# For the pictures of all the results of a batch.
BATCH = 20_000_000
# Less would show too little to judge by.
_LEAST_SHARE = 150_000

Entry = dict[str, Any]

# Pages of another version are not read back.
_VERSION = 2
_SCRIPTS = ("drawing.js", "viewer.js", "controls.js", "page.js")
_DATA = re.compile(rb'<script type="application/json" id="report">(.*?)</script>')


def share_of(count: int) -> int:
    """For each of `count` results on one page."""
    return min(max(BATCH // count, _LEAST_SHARE), ONE_RESULT)


def of_result(subject: Subject, commands: Commands, budget: int = ONE_RESULT) -> Entry:
    """Its "pictures" can be taken away without harm to the rest."""
    is_unchanged = _is_unchanged(subject)
    facts = summary.facts(subject, is_unchanged)
    entry = without_result(subject.name, subject.status, subject.notes) | {
        **summary.standing(subject, is_unchanged)._asdict(),
        "isUnchanged": is_unchanged,
        "gain": subject.predicted_gain,
        "facts": [[printable(heading), printable(text)] for heading, text in facts.items()],
        "candidates": [
            _candidate(subject, each) | {"command": command}
            for each, command in zip(subject.candidates, commands.candidates, strict=True)
        ],
        "how": printable(commands.how),
        "shell": commands.shell,
        # No strength changes a picture that is left as it is.
        "variants": [] if is_unchanged else list(commands.variants.items()),
        "ownPage": commands.own_page,
        "regionCommand": commands.region,
    }
    others = subject.other_psfs.items()
    pictures = {
        "candidates": view.candidate_psfs(subject),
        "otherPsfs": [
            figure for caption, psf in others for figure in view.psf_figures(subject, psf, caption)
        ],
    }
    spare = budget - len(view.as_json([entry, pictures]))
    return entry | {"pictures": pictures | view.pictures(subject, spare)}


def without_result(name: str, status: str, notes: Sequence[str] = ()) -> Entry:
    return {
        "name": printable(name),
        "status": status,
        **summary.STANDINGS[status]._asdict(),
        "notes": [printable(note) for note in notes],
    }


def _is_unchanged(subject: Subject) -> bool:
    if subject.status != "unreliable" or subject.predicted_gain:
        return subject.status == "already_sharp"
    is_point = any(each.chosen and np.size(each.psf) == 1 for each in subject.candidates)
    # A given PSF has no candidates, and those of a stack speak only for its first part.
    return (is_point and not subject.psf_axes) or Planes(subject).are_unchanged()


def _candidate(subject: Subject, candidate: Any) -> dict[str, Any]:
    psf = np.asarray(candidate.psf, float)
    if psf.size == 1:
        blur, about = "No blur", ["The picture is left as it is"]
    else:
        blur = summary.describe_blur(psf, display.is_from_bottom(subject.picture))
        about = [
            *summary.forecast(candidate.predicted_gain, candidate.risk),
            printable(candidate.origin[:1].upper() + candidate.origin[1:]),
            f"Tone curve: {summary.tone_curve(candidate.gamma)}",
        ]
    return {"blur": blur, "about": about, "isChosen": bool(candidate.chosen)}


class Gallery:
    """The entries of a batch, the doubtful first. If pictures exceed the budget, the most trusted go."""

    def __init__(self) -> None:
        self._entries: list[Entry] = []
        # A heap of the entries that have pictures, with the last of the page on top.
        self._shown: list[tuple[tuple[float, ...], int, int]] = []
        self._bytes = 0

    def add(self, entry: Entry) -> None:
        self._entries.append(entry)
        if "pictures" in entry:
            size = len(view.as_json(entry["pictures"]))
            heapq.heappush(
                self._shown, (tuple(-each for each in _trust(entry)), 1 - len(self._entries), size)
            )
            self._bytes += size
        while self._bytes > BATCH:
            _, number, size = heapq.heappop(self._shown)
            del self._entries[-number]["pictures"]
            self._bytes -= size

    def in_order(self) -> list[Entry]:
        return sorted(self._entries, key=_trust)


def _trust(entry: Entry) -> tuple[float, ...]:
    gain = entry.get("gain")
    return summary.KINDS.index(entry["kind"]), math.inf if gain is None else gain


def is_page_name(path: Path) -> bool:
    return path.suffix.lower() in (".html", ".htm")


def write(stream: BinaryIO, entries: Sequence[Entry]) -> None:
    style, script = _asset("page.css"), "\n".join(map(_asset, _SCRIPTS))
    data = {"version": _VERSION, "heat": view.HEAT, "steps": view.CURVE_STEPS, "entries": entries}
    page = Template(_asset("page.html")).substitute(
        title=html.escape(entries[0]["name"] if len(entries) == 1 else f"{len(entries):,} files"),
        style=style,
        style_hash=_hash(style),
        script=script,
        script_hash=_hash(script),
        data=view.as_json(data),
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
    return resources.files("jaxbid.report").joinpath("assets", name).read_text(encoding="utf-8")


def _hash(source: str) -> str:
    """By which the page's content security policy knows its own style and script."""
    return "sha256-" + base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()


def write_restoration(
    stream: BinaryIO,
    name: str,
    before: Real[np.ndarray, "..."],
    result: Any,
    *,
    channel_axis: int | None = None,
    facts: Mapping[str, str] | None = None,
    other_psfs: Mapping[str, Float[np.ndarray, "..."]] | None = None,
) -> None:
    """A page about the `Restoration` that `deconvolve` made of `before`.

    `facts` adds sentences, by their headings, and `other_psfs` adds PSFs, by their captions.
    """
    letters = list("ZYX"[-(before.ndim - (channel_axis is not None)) :])
    is_rgb = channel_axis is not None and before.shape[channel_axis] == 3
    if channel_axis is not None:
        letters.insert(channel_axis % before.ndim, "S")
    spatial = tuple(position for position, letter in enumerate(letters) if letter != "S")
    grid = result.psf_grid
    subject = Subject(
        name=name,
        picture=io.Picture(before, "".join(letters), colour="rgb" if is_rgb else "grey"),
        restored=result.image,
        std=result.std,
        spatial=spatial,
        psfs=np.asarray(result.psf if grid is None else grid.grid),
        centres=() if grid is None else grid.places(tuple(before.shape[axis] for axis in spatial)),
        status=str(result.status).replace(" ", "_"),
        notes=result.notes,
        gamma=result.gamma,
        noise_std=float(result.noise_std),
        predicted_gain=result.predicted_gain,
        candidates=result.candidates,
        other_psfs=other_psfs or {},
        facts=facts or {},
    )
    commands = Commands(
        how="Add one of these to the call of jaxbid.deconvolve.",
        candidates=[f"candidate={number}" for number in range(1, len(subject.candidates) + 1)],
    )
    write(stream, [of_result(subject, commands)])
