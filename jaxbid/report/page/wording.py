"""What was found, and how sure we are, in plain words."""

import math
from typing import NamedTuple

from jaxbid.report import appearance
from jaxbid.report.page import shapes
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
# In place of "unreliable", if the result is the input.
_GIVEN_UP = "Nothing was changed, because no restoration could be trusted. The result is the input."


def standing(subject: Subject, is_unchanged: bool) -> Standing:
    usual = STANDINGS[subject.status]
    if not is_unchanged:
        return usual
    offer = " You can force a candidate below." * (len(subject.candidates) > 1)
    if usual.kind == "unchanged":
        return usual._replace(sentence=f"{usual.sentence} Nothing was changed.{offer}")
    return Standing(usual.kind, "Not changed", _GIVEN_UP + offer)


def facts(subject: Subject, is_unchanged: bool) -> dict[str, str]:
    found = {}
    if subject.predicted_gain is not None and not is_unchanged:
        found["Predicted gain"] = _gain(subject.predicted_gain)
    found["Blur"] = "None was removed." if is_unchanged else _blur(subject)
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


def forecast(gain: float, risk: float) -> list[str]:
    chance = "under 1%" if risk < 0.01 else "over 99%" if risk > 0.99 else f"{risk:.0%}"
    return [f"Predicted gain {gain:+.1f} dB".replace("-", "−"), f"Risk of harm {chance}"]


def _gain(decibels: float) -> str:
    if abs(decibels) < 0.05:
        return "None."
    change = f"{abs(1 - 10 ** (-decibels / 20)):.0%} {'less' if decibels > 0 else 'more'}"
    return f"{decibels:.1f} dB, or about {change} error than the input has. This is a forecast."


def _blur(subject: Subject) -> str:
    psfs = subject.psfs.reshape(-1, *subject.psfs.shape[-len(subject.spatial) :])
    # PSFs of one size count once.
    by_size = {shapes.extents(psf): psf for psf in psfs if psf.max() > 0}
    largest = max(by_size, key=math.prod, default=(1,))
    if max(largest) == 1:
        return "None was removed."
    words = shapes.describe(by_size[largest], appearance.is_from_bottom(subject.picture))
    return f"{words}{', where it is largest' * (len(by_size) > 1)}."
