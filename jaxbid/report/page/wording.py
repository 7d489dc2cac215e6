"""What was found, and how sure we are, in plain words."""

from typing import NamedTuple

import numpy as np

from jaxbid.io.annotations import Float
from jaxbid.report.page.subject import Subject


class Standing(NamedTuple):
    """`kind` picks the colour and the place on a page."""

    kind: str
    label: str
    sentence: str


# In the order of a page.
KINDS = ("failed", "doubtful", "unchanged", "restored", "skipped")
_RESTORED = Standing(
    "restored",
    "Restored",
    "The checks found nothing wrong. They miss some failures, so look for ripples or ghosts beside edges.",
)
STANDINGS = {
    "refused": Standing("failed", "Refused", "This file could not be used, and nothing was written."),
    "failed": Standing("failed", "Failed", "The restoration failed, and nothing was written."),
    "diverged": Standing("failed", "Diverged", "The numbers stopped being finite, so there is no result."),
    "unreliable": Standing(
        "doubtful", "Doubtful", "Do not trust this result before you have compared it with the input."
    ),
    "already_sharp": Standing("unchanged", "Already sharp", "The picture seems sharp as it is."),
    "completed": _RESTORED,
    "converged": _RESTORED,
    "skipped": Standing(
        "skipped", "Skipped", "An earlier run made this result, and how that went is not known here."
    ),
    "waiting": Standing("skipped", "Not done", "The run was stopped before it had finished this file."),
}
# The size of a blur is that of the box with this share of its light along each axis. A halo below this share
# of the peak does not count, or a microscope's would fill any box.
_LIGHT, _HALO = 0.95, 0.02


def facts(subject: Subject) -> dict[str, str]:
    found = {}
    if subject.predicted_gain is not None:
        found["Predicted gain"] = _gain(subject.predicted_gain)
    found["Blur"] = _blur(subject)
    light = "" if subject.gamma == "linear" else ", in linear light"
    scale = f" on a scale to {white:,}" if (white := subject.picture.white) else " in the image's units"
    found["Noise"] = f"A standard deviation of {subject.noise_std:.3g}{scale}{light}."
    found["Tone curve"] = f"{tone_curve(subject.gamma)}."
    if region := subject.region:
        size = describe_size((region.height, region.width))
        found["Region"] = f"The blur was estimated in {size} at x {region.x}, y {region.y}."
    return found | dict(subject.facts)


def describe_size(shape: tuple[int, ...]) -> str:
    """With the width first, as people give a picture's."""
    return " × ".join(map(str, shape[::-1])) + " pixels"


def tone_curve(gamma: str | float) -> str:
    return {"linear": "Linear", "srgb": "sRGB"}.get(str(gamma), f"Gamma {gamma}")


def _gain(decibels: float) -> str:
    if abs(decibels) < 0.05:
        return "None."
    change = f"{abs(1 - 10 ** (-decibels / 20)):.0%} {'less' if decibels > 0 else 'more'}"
    return f"{decibels:.1f} dB, or about {change} error than the input has. This is a forecast."


def _blur(subject: Subject) -> str:
    psfs = subject.psfs.reshape(-1, *subject.psfs.shape[-len(subject.spatial) :])
    sizes = [_extents(psf) for psf in psfs if psf.max() > 0]
    largest = max(sizes, key=np.prod, default=(1,))
    if max(largest) == 1:
        return "None was removed."
    words = (("long",), ("high", "wide"), ("deep", "high", "wide"))[len(largest) - 1]
    *others, last = [f"{n} {word}" for n, word in zip(largest, words, strict=True)][::-1]
    size = f"{', '.join(others)} and {last}" if others else last
    size = size.replace(" ", " pixel " if largest[-1] == 1 else " pixels ", 1)
    return f"{'Up to' if len(set(sizes)) > 1 else 'About'} {size}."


def _extents(psf: Float[np.ndarray, "..."]) -> tuple[int, ...]:
    extents, core = [], np.where(psf > _HALO * psf.max(), psf, 0)
    for axis, length in enumerate(psf.shape):
        light = np.cumsum(np.moveaxis(core, axis, 0).reshape(length, -1).sum(axis=1))
        first, last = np.searchsorted(light / light[-1], [(1 - _LIGHT) / 2, (1 + _LIGHT) / 2])
        extents.append(int(last - first) + 1)
    return tuple(extents)
