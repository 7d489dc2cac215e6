"""Results that are made by hand, and what their pages hold."""

import base64
from io import BytesIO
from pathlib import Path

import numpy as np
from PIL import Image

import jaxbid as jb
from jaxbid.report import page as pages

HOOK = np.pad([[4.0, 0, 0], [1, 0, 0], [1, 1, 1]], 2) / 8
CANDIDATES = (
    jb.Candidate(HOOK, "srgb", "estimated from the edges", 4.2, True, 0.004),
    jb.Candidate(np.ones((1, 9)) / 9, "linear", "a simple shape", 1.3, False, 0.27),
)
# As they are when the input is given back.
GIVEN_UP = (
    jb.Candidate(np.ones((1, 1)), "srgb", "no blur", 0.0, True),
    jb.Candidate(HOOK, "srgb", "estimated from the edges", 4.0, False, 0.4),
)


def write_page(path, before, after, *, name="in.png", channel_axis=None, **fields):
    axes = before.ndim - (channel_axis is not None)
    fields = {
        "psf": np.ones((3,) * axes),
        "noise_std": 1.5,
        "std": None,
        "status": jb.Status.COMPLETED,
    } | fields
    with Path(path).open("wb") as stream:
        pages.write_restoration(
            stream, name, before, jb.Restoration(after, **fields), channel_axis=channel_axis
        )
    return path


def entries_of(path):
    return pages.read(Path(path))


def pictures_of(path):
    (entry,) = entries_of(path)
    return entry["pictures"]


def decoded(url):
    with Image.open(BytesIO(base64.b64decode(url.partition(",")[2]))) as image:
        return np.asarray(image)
