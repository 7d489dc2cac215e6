"""What a page is told about one result, and its status, facts and kind of blur in plain words."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Real

from jaxbid import io
from jaxbid.report import display


class Rectangle(NamedTuple):
    """In pixels from the top left corner of the picture as it is shown."""

    x: int
    y: int
    width: int
    height: int


@dataclass(frozen=True, eq=False)
class Subject:
    """`picture` is the input. It, `restored` and `std` may be on disk, and are read a window at a time.

    Attributes:
        spatial: The positions of the axes that the blur acts along.
        psfs: The PSF, after an axis for each of `psf_axes` and, with `centres`, the axes of a grid's cells.
        psf_axes: The positions of the picture's axes along which the PSF changes.
        status: As `--json` spells it.
        candidates: What the blind search considered, as `Restoration.candidates` has it.
        region: Where the blur was estimated, if that was given.
        other_psfs: More PSFs to show, by their captions.
        facts: More to say, by its headings.
    """

    name: str
    picture: io.Picture
    restored: Float[Any, "..."]
    std: Float[Any, "..."] | None
    spatial: tuple[int, ...]
    psfs: Float[np.ndarray, "..."]
    status: str
    notes: Sequence[str]
    gamma: str | float
    noise_std: float
    predicted_gain: float | None
    psf_axes: tuple[int, ...] = ()
    centres: tuple[Any, ...] = ()
    candidates: Sequence[Any] = ()
    region: Rectangle | None = None
    other_psfs: Mapping[str, Any] = field(default_factory=dict)
    facts: Mapping[str, str] = field(default_factory=dict)


# By shell, unless all spell it alike.
Command = str | dict[str, str]


@dataclass(frozen=True)
class Commands:
    """What to run for another result.

    Attributes:
        how: A sentence on where to put them.
        shell: The one that is shown first.
        candidates: One for each of the subject's.
        variants: By their captions.
        own_page: For the same result, on a page that it does not share with a batch.
        region: A command, and the text in it that stands for X,Y,WIDTH,HEIGHT.
    """

    how: str = ""
    shell: str = ""
    candidates: Sequence[Command] = ()
    variants: Mapping[str, Command] = field(default_factory=dict)
    own_page: Command | None = None
    region: tuple[Command, str] | None = None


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
    by_size = {_extents(psf): psf for psf in psfs if psf.max() > 0}
    largest = max(by_size, key=math.prod, default=(1,))
    if max(largest) == 1:
        return "None was removed."
    words = describe_blur(by_size[largest], display.is_from_bottom(subject.picture))
    return f"{words}{', where it is largest' * (len(by_size) > 1)}."


# The size of a blur is that of the box with this share of its light along each axis. A halo below this share
# of the peak does not count, or a microscope's would fill any box.
_LIGHT, _HALO = 0.95, 0.02
# Estimates have a haze, which would decide the moments.
_HAZE = 0.08
# A trail is at least this many times as long as it is wide, and a straight one bends by this share at most.
_SLENDER, _BEND = 3.0, 0.05
# Pixels make any line up to this wide, as a standard deviation, so a short one need only be twice as long.
_THIN = 0.6
# Of a round PSF, the distance from the middle explains this share of the squared values.
_ROUND = 0.88
# The mean of r⁴ over the squared mean of r² is 4/3 for a disc, and 1.7 for a Gaussian without its haze.
_FLAT = 1.5
# A smaller disc, in pixels across, looks like any other spot.
_LEAST_DISC = 3.5
# With less of the light in one connected piece, it is no trail.
_CONNECTED = 0.5


def describe_blur(psf: Float[np.ndarray, "..."], is_from_bottom: bool = False) -> str:
    """Such as "Defocus, about 9 pixels across"."""
    sides = _extents(psf)
    if max(sides) == 1:
        return "No blur" if np.count_nonzero(psf) == 1 else "Slight blur, within about 1 pixel"
    box = f"about {_describe_extents(sides)}"
    if psf.ndim != 2:
        return box.capitalize()
    # Rows count upwards here, as angles do.
    core = np.where(psf > _HAZE * psf.max(), psf, 0).astype(float)[:: 1 if is_from_bottom else -1]
    light = core.ravel() / core.sum()
    places = np.indices(core.shape).reshape(2, -1).astype(float)
    places -= (places @ light)[:, None]
    variances, directions = np.linalg.eigh((places * light) @ places.T)
    # A pixel has a width of its own.
    short, long = np.sqrt(variances + 1 / 12)
    across, along = directions.T @ places
    if np.bincount(_pieces(core).ravel(), light).max() < _CONNECTED:
        return f"Scattered specks, {box}"
    if long > (2 if short < _THIN else _SLENDER) * short:
        powers = np.sqrt(light)[:, None] * np.vander(along / long, 4)
        bend = powers @ np.linalg.lstsq(powers, np.sqrt(light) * across, rcond=None)[0]
        if np.linalg.norm(bend) > max(_BEND * long, _THIN / 4):
            return f"Shake, {box}"
        angle = round(math.degrees(math.atan2(*directions[:, 1]))) % 180
        length = min(math.sqrt(12) * long, np.ptp(along[light > 0]) + 1)
        return f"Straight motion, about {length:.0f} pixels long, at {angle}°"
    radii = np.hypot(across / short, along / long)
    if _share_explained(light, radii * math.sqrt(short * long)) < _ROUND:
        return f"Shake, {box}"
    if 4 * short >= _LEAST_DISC and light @ radii**4 < _FLAT * (light @ radii**2) ** 2:
        return f"Defocus, about {4 * math.sqrt(variances.mean()):.0f} pixels across"
    return f"Soft blur, {box}"


def _extents(psf: Float[np.ndarray, "..."]) -> tuple[int, ...]:
    found, core = [], np.where(psf > _HALO * psf.max(), psf, 0)
    pieces = _pieces(core)
    # Faint specks that lie apart are noise.
    core[~np.isin(pieces, pieces[psf > _HAZE * psf.max()])] = 0
    for axis, length in enumerate(psf.shape):
        light = np.cumsum(np.moveaxis(core, axis, 0).reshape(length, -1).sum(axis=1))
        first, last = np.searchsorted(light / light[-1], [(1 - _LIGHT) / 2, (1 + _LIGHT) / 2])
        found.append(int(last - first) + 1)
    return tuple(found)


def _describe_extents(sides: tuple[int, ...]) -> str:
    words = (("long",), ("high", "wide"), ("deep", "high", "wide"))[len(sides) - 1]
    *others, last = [f"{n} {word}" for n, word in zip(sides, words, strict=True)][::-1]
    size = f"{', '.join(others)} and {last}" if others else last
    return size.replace(" ", " pixel " if sides[-1] == 1 else " pixels ", 1)


def _pieces(core: Float[np.ndarray, "*kernel"]) -> Real[np.ndarray, "*kernel"]:
    """Numbered. Small gaps are bridged, since a trail is faint where the camera moved fast."""
    from scipy import ndimage

    labels = np.zeros(core.shape, int)
    ndimage.label(ndimage.maximum_filter(core > 0, 2), np.ones((3,) * core.ndim), labels)
    return labels


def _share_explained(light: Float[np.ndarray, " n"], radii: Float[np.ndarray, " n"]) -> float:
    """By the mean of each ring, which is half a pixel wide."""
    rings = np.rint(2 * radii).astype(int)
    explained = np.bincount(rings, light) ** 2 / np.maximum(np.bincount(rings), 1)
    return float(explained.sum() / (light @ light))
