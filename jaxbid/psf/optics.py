"""`optics`: a microscope's PSF from the file's metadata and from keys, at one depth or at several."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

import jaxbid
from jaxbid import io
from jaxbid.io.spelling import option, setting
from jaxbid.psf.sampling import USUAL_PIXEL, voxel_size

_NUMBERS = ("na", "wavelength", "index", "sample_index", "depth", "first_depth", "pinhole", "excitation")
_ABERRATIONS = (
    "spherical", "secondary_spherical", "astigmatism", "oblique_astigmatism", "coma_x", "coma_y",
    "trefoil_x", "trefoil_y", "defocus",
)  # fmt: skip
# The terms that each value of `refine` fits, beside those that are given.
_REFINED = {"spherical": _ABERRATIONS[:1], "all": _ABERRATIONS[:6], "no": ()}
_WORDS = {"mode": ("widefield", "confocal"), "refine": tuple(_REFINED)}
_BARE = {"widefield": "mode=widefield", "confocal": "mode=confocal", "refine": "refine=spherical"}
_SYNONYMS = {"true": "spherical", "yes": "spherical", "1": "spherical", "false": "no", "0": "no"}
_REQUIRED = {
    "na": ("the numerical aperture", "1.4"),
    "wavelength": ("the emission wavelength", "520"),
    "index": ("the immersion's refractive index", "1.515"),
}
# A usual dye is excited at this share of the wavelength that it emits.
_STOKES = 0.92
# A file that gives its sample a lower index than water's has left the field at its default.
_LEAST_SAMPLE_INDEX = 1.3


@dataclass(frozen=True)
class OpticsKeys:
    """Each number is given once, or once for each channel."""

    numbers: Mapping[str, tuple[float, ...]]
    mode: str | None
    refined: tuple[str, ...]

    @staticmethod
    def parse(text: str) -> "OpticsKeys":
        numbers, words, label = {}, {}, setting("psf", text)
        for item in filter(None, text.lower().partition(":")[2].replace(" ", "").split(",")):
            key, _, value = _BARE.get(item, item).partition("=")
            key = key.replace("-", "_")
            if key in numbers | words:
                raise ValueError(f"{label} gives {key} twice.")
            if key in _WORDS:
                words[key] = _SYNONYMS.get(value, value)
                if words[key] not in _WORDS[key]:
                    raise ValueError(f"{label}: {key} should be one of {', '.join(_WORDS[key])}.")
            elif key in _NUMBERS + _ABERRATIONS:
                numbers[key] = _numbers(value, f"{label}: {key}")
            else:
                raise ValueError(
                    f"{label} has the unknown key '{key}'; choose from {', '.join((*_NUMBERS, *_WORDS))} "
                    "and the names of aberrations. Values for several channels read wavelength=461/520."
                )
        if words.get("mode") == "widefield" and "pinhole" in numbers:
            raise ValueError(f"{label} gives a pinhole, which a widefield microscope does not have.")
        refined = _REFINED[words.get("refine", "no")]
        if "first_depth" in numbers and ("depth" in numbers or refined):
            raise ValueError(f"{label}: first_depth gives PSFs by depth, but depth and refine give only one.")
        return OpticsKeys(numbers, words.get("mode"), refined)

    @property
    def channels(self) -> int:
        return max(map(len, self.numbers.values()), default=1)


def _numbers(text: str, label: str) -> tuple[float, ...]:
    try:
        numbers = tuple(map(float, text.split("/")))
    except ValueError:
        numbers = (math.nan,)
    if not all(map(math.isfinite, numbers)):
        raise ValueError(
            f"{label} should be a number without a unit, or one for each channel, as in 461/520."
        )
    return numbers


def microscope(
    keys: OpticsKeys,
    picture: io.Picture,
    frame: Mapping[str, int],
    spacing: Mapping[str, float] | None,
    channel: int,
    channels: int,
) -> tuple[Any, float | None, list[str]]:
    """The `OpticsPSF` of one channel, whose axes have the lengths of `frame`, and what was assumed.

    Between them is the depth of the first plane, if the PSF changes from there on.
    """
    if not {"Y", "X"} <= set(frame):
        raise ValueError(f"{setting('psf', 'optics')} needs an image or a volume, not a signal.")
    for key, each in keys.numbers.items():
        if len(each) not in (1, channels):
            raise ValueError(f"There are {len(each)} values of {key} for {channels} channel(s).")
    given = {key: each[channel % len(each)] for key, each in keys.numbers.items()}
    values = _stated(picture.optics, channel) | given
    sizes = voxel_size(picture, spacing, "um", USUAL_PIXEL)
    _require(values, [axis for axis in frame if axis not in sizes], f" of channel {channel}" * (channels > 1))

    assumed, mode = [], keys.mode or ("confocal" if "pinhole" in given else picture.optics.mode)
    defaults = {"pinhole": 1.0, "excitation": round(_STOKES * values["wavelength"])}
    if mode != "confocal":
        values = {key: value for key, value in values.items() if key not in defaults}
        assumed, defaults = ["mode=widefield"] * (mode is None), {}
    is_mismatched = values.get("sample_index", values["index"]) != values["index"]
    by_depth = is_mismatched and "Z" in frame and "depth" not in values and not keys.refined
    if "first_depth" in values and not by_depth:
        raise ValueError("A first_depth matters only in a stack whose sample_index is not the immersion's.")
    if by_depth:
        defaults["first_depth"] = 0.0
    elif is_mismatched:
        # The stack is taken to begin at the coverslip.
        defaults["depth"] = (frame.get("Z", 1) - 1) / 2 * sizes.get("Z", 0)
    assumed += [f"{key}={value:.4g}" for key, value in defaults.items() if key not in values]
    values = defaults | values
    if by_depth:
        values["depth"] = values.pop("first_depth")
    terms = dict.fromkeys(keys.refined, 0.0) | {key: values.pop(key) for key in _ABERRATIONS if key in values}
    form = jaxbid.OpticsPSF(spacing=[sizes[axis] for axis in frame], aberrations=terms, **values)
    note = (
        f"The PSF is that of a {mode or 'widefield'} microscope of aperture {form.na:g} and index "
        f"{form.index:g}, at {form.wavelength:.4g} nm, on voxels of "
        f"{' x '.join(f'{size:.4g}' for size in form.spacing)} um"
    )
    note += f"; nothing gave {', '.join(assumed)}, which was assumed." if assumed else "."
    return form, values["depth"] if by_depth else None, [note]


def _stated(optics: io.Optics, channel: int) -> dict[str, Any]:
    lists = {"wavelength": optics.emission, "excitation": optics.excitation, "pinhole": optics.pinhole}
    values = {key: each[channel] for key, each in lists.items() if channel < len(each)}
    values |= {"na": optics.numerical_aperture, "index": optics.immersion_index}
    if (optics.sample_index or 0) >= _LEAST_SAMPLE_INDEX:
        values["sample_index"] = optics.sample_index
    return {key: value for key, value in values.items() if value}


def _require(values: Mapping[str, float], unsized: list[str], which: str) -> None:
    """Names all that is missing at once."""
    missing = [key for key in _REQUIRED if key not in values]
    names = [_REQUIRED[key][0] + which * (key == "wavelength") for key in missing]
    keys = ",".join(f"{key}={_REQUIRED[key][1]}" for key in missing)
    advice = [f"keys such as {setting('psf', f'optics:{keys}')}"] * bool(missing)
    if unsized:
        names.append(f"the voxel size along {', '.join(unsized)}")
        advice.append(f"{option('spacing')} in micrometres")
    if names:
        raise ValueError(f"The file does not give {' or '.join(names)}; pass {', and '.join(advice)}.")


def refinement_note(form: Any) -> str:
    terms = [f"{name}={float(size):.3f}" for name, size in form.aberrations.items()]
    terms += [] if form.depth is None else [f"depth={float(form.depth):.3g}"]
    return f"At {form.wavelength:.4g} nm, the data refined the optics to {','.join(terms)}."


# The share of a PSF's light that may be misplaced: by one PSF for all depths, and by interpolating.
_ALIKE, _INTERPOLATED = 0.05, 0.05


def by_depth(
    form: Any, first: float, frame: tuple[int, ...]
) -> tuple[io.PSFGrid | Float[np.ndarray, "z y x"], str]:
    """As few as follow the change from the `first` plane's depth to the last one's, and a note."""
    import equinox as eqx

    last = first + (frame[0] - 1) * form.spacing[0]

    def optics(share: float) -> Any:
        return eqx.tree_at(
            lambda each: each.depth, form, np.full_like(form.depth, first + share * (last - first))
        )

    @functools.cache
    def psf(share: float) -> Float[np.ndarray, "z y x"]:
        return np.asarray(optics(share).render(optics(1).support(frame)))

    def misplaced(share: float, *others: float) -> float:
        return float(np.abs(psf(share) - np.mean([psf(each) for each in others], axis=0)).sum() / 2)

    span = f"from {first:.3g} to {last:.3g} um"
    if misplaced(0, 0.5) < _ALIKE:
        return psf(0.5), f"At depths {span} the PSF hardly changes, so that of the middle was used."
    shares = np.linspace(0, 1, 3)
    if misplaced(0.25, 0, 0.5) > _INTERPOLATED:
        shares = np.linspace(0, 1, 5)
    psfs = np.array([psf(share) for share in shares.tolist()])[:, None, None]
    centres = shares * (frame[0] - 1), *(np.array([(n - 1) / 2]) for n in frame[1:])
    return io.PSFGrid(psfs, centres), f"The PSF changes with depth, so {len(shares)} were computed, {span}."
