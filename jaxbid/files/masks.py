"""Which pixels of a file are data and how noisy each is, by its own planes and by those of options."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Real, Shaped

from jaxbid import io
from jaxbid.files.mosaics import Sites, roughness
from jaxbid.files.options import FileOptions
from jaxbid.io.spelling import option, setting
from jaxbid.psf import making
from jaxbid.psf.making import GivenPSF
from jaxbid.restore.axes import Axes

# A mask that keeps less than this share of the pixels probably marks the bad ones.
_FEW_KEPT = 1 / 3


@dataclass(frozen=True, eq=False)
class Calibration:
    """The PSFs, the mask and the noise that options give, read once for a whole batch."""

    psfs: list[GivenPSF]
    mask: io.Picture | None
    noise_std: io.Picture | float | None
    # Whether the flags in an input mask its pixels.
    uses_flags: bool = True

    @classmethod
    def load(cls, options: FileOptions) -> "Calibration":
        mask, noise = options.mask, options.noise_std
        return cls(
            making.load(options.psf, as_is=options.raw_psf),
            _picture(mask) if isinstance(mask, Path | np.ndarray) else None,
            _picture(noise) if isinstance(noise, Path | np.ndarray) else noise,
            uses_flags=not isinstance(mask, str),
        )

    @property
    def notes(self) -> list[str]:
        """How the PSF files were read and repaired."""
        files = [psf for psf in self.psfs if isinstance(psf, io.Picture)]
        return list(dict.fromkeys(note for psf in files for note in psf.notes))


def _picture(given: Path | Shaped[np.ndarray, "..."]) -> io.Picture:
    return io.read_image(given) if isinstance(given, Path) else io.Picture(given, "Q" * given.ndim)


def observed_and_noise(
    picture: io.Picture, pixels: Real[Any, "*shape"], axes: Axes, calibration: Calibration
) -> tuple[Bool[Any, "*shape"] | None, Shaped[Any, "*shape"] | float | None, list[str]]:
    """The valid pixels (None for all), the noise, and notes. The arrays are Dask's if `pixels` is."""
    notes: list[str] = []

    def spread(extra: io.Picture, keyword: str) -> Shaped[Any, "*shape"]:
        values = extra.pixels
        if picture.colour_filter and values.ndim == pixels.ndim - 1 and "S" not in extra.axes:
            # It tells of the sensor's pixels, whatever their colour.
            values = np.broadcast_to(
                values[..., None, :, :], (*values.shape[:-2], pixels.shape[-3], *values.shape[-2:])
            )
        if not isinstance(pixels, np.ndarray):
            values = io.in_chunks(values, io.chunks_for(values, range(values.ndim)))
        return _spread(replace(extra, pixels=values), axes, keyword)

    valid = _with_values(picture, pixels, notes)
    masks = [] if calibration.mask is None else [_given(calibration.mask, notes)]
    masks += _own(picture, notes) if calibration.uses_flags else []
    std = calibration.noise_std
    own = [each for each in picture.companions if each.meaning in MEANINGS]
    plane = std if isinstance(std, io.Picture) else own[0] if own and std is None else None
    if plane is not None and plane.meaning in MEANINGS:
        std, has_noise = _noise_from_plane(plane, picture, notes, is_given=plane is std)
        masks += [has_noise] if has_noise else []
    for mask in masks:
        valid = spread(mask, "mask") if valid is None else valid & spread(mask, "mask")
    if valid is not None and masks and not valid.any():
        raise ValueError("The mask leaves no pixel; it should be zero only where pixels are missing.")
    if picture.alpha is not None and not picture.premultiplied:
        # Editors leave any colour under full transparency, and it would ring into the visible part.
        visible = picture.alpha != 0
        visible = np.expand_dims(visible, picture.axes.index("S")) if "S" in picture.axes else visible
        visible = (np.isfinite(pixels) if valid is None else valid) & visible
        valid = visible if visible.any() else valid
    observed = None if valid is None or valid.all() else valid
    return observed, spread(std, "noise_std") if isinstance(std, io.Picture) else std, notes


def _spread(extra: io.Picture, axes: Axes, keyword: str) -> Shaped[Any, "..."]:
    """A mask or a noise map in the image's shape; one plane or volume serves all the others."""
    values = extra.pixels
    if "S" in extra.axes and values.shape != axes.shape:
        values = values.max(axis=extra.axes.index("S"))
    for letters in (axes.letters, axes.letters.replace("S", ""), "ZYX", "YX"):
        kept = [position for position, axis in enumerate(axes.letters) if axis in letters]
        if values.shape == axes.lengths(kept):
            others = [position for position in range(len(axes.letters)) if position not in kept]
            return np.broadcast_to(np.expand_dims(values, others), axes.shape)
    sizes = io.describe_shape(values.shape), io.describe_shape(axes.shape)
    raise ValueError(f"The {option(keyword)} image ({sizes[0]}) does not match the image ({sizes[1]}).")


def _with_values(
    picture: io.Picture, pixels: Real[Any, "*shape"], notes: list[str]
) -> Bool[Any, "*shape"] | None:
    """Those that are numbers, and not the one that stands for no data."""
    if pixels.dtype.kind != "f" and picture.no_data is None:
        return None
    valid, holes = np.isfinite(pixels), 0
    if picture.no_data is not None:
        is_hole = io.is_no_data(pixels, picture.no_data)
        valid, holes = valid & ~is_hole, int(is_hole.sum())
        if holes:
            notes.append(f"{holes:,} value(s) of {picture.no_data:g} stand for no data, and were left so.")
    missing = valid.size - int(valid.sum())
    if missing == valid.size:
        raise ValueError("Every pixel has the no-data value." if holes else "Every pixel is NaN or infinite.")
    if missing > holes:
        notes.append(
            f"{missing - holes:,} NaN or infinite value(s) were masked, "
            "and filled in from their surroundings."
        )
    return valid


def _kept(mask: io.Picture) -> io.Picture:
    """True at good pixels. A MASK extension has no agreed sense, so most pixels are taken to be good."""
    values = mask.pixels
    is_set = np.nan_to_num(values) != 0
    marks_bad = mask.meaning in ("flags", "gaps") or (mask.meaning == "mask" and is_set.mean() < 0.5)
    return replace(mask, pixels=values == 0 if marks_bad else is_set)


def _given(mask: io.Picture, notes: list[str]) -> io.Picture:
    kept = _kept(mask)
    if mask.meaning in ("flags", "mask"):
        notes.append(_flagged_note(kept))
    elif (share := float(kept.pixels.mean())) < _FEW_KEPT:
        notes.append(
            f"The mask keeps only {100 * share:.2g}% of the pixels; is it reversed? "
            f"{option('mask')} must be zero at the bad pixels, not at the good ones."
        )
    return kept


def _own(picture: io.Picture, notes: list[str]) -> list[io.Picture]:
    """The masks that the file's flags give."""
    masks = []
    for kept in (_kept(each) for each in picture.companions if each.meaning not in MEANINGS):
        share = float(kept.pixels.mean())
        if share < _FEW_KEPT and kept.meaning != "gaps":
            notes.append(
                f"{100 * (1 - share):.3g}% of the pixels are flagged in {kept.name}, too many to be bad, "
                f"so it was not used as a mask; {option('mask')} can name it."
            )
        elif share < 1:
            notes.append(f"{_flagged_note(kept)[:-1]}; {setting('mask', 'none')} keeps them.")
            masks.append(kept)
    return masks


def _flagged_note(kept: io.Picture) -> str:
    count = kept.pixels.size - int(kept.pixels.sum())
    return f"{count:,} pixel(s) marked by {kept.name} were masked and filled in."


MEANINGS = ("std", "variance", "weight")
_POWERS = {"std": 1.0, "variance": 0.5, "weight": -0.5}
_WORDS = {"std": "standard deviations", "variance": "variances", "weight": "inverse variances"}
# Resampling hides noise from its neighbours, so a weight is doubted sooner for being too high than too low.
_CREDIBLE = (0.25, 2.0)


def _noise_from_plane(
    plane: io.Picture, picture: io.Picture, notes: list[str], *, is_given: bool
) -> tuple[io.Picture | None, io.Picture | None]:
    """The standard deviations, and a mask if some pixels have none."""
    with np.errstate(all="ignore"):
        values = plane.pixels.astype(np.promote_types(plane.pixels.dtype, np.float32))
        std = np.where(values >= 0, values ** _POWERS[plane.meaning or "std"], np.nan)
    is_valid = np.isfinite(std) & (std > 0)
    if not is_valid.any():
        if is_given:
            raise ValueError(f"There is no positive value in {plane.name}, so it cannot give the noise.")
        notes.append(f"There is no positive value in {plane.name}, so the noise was estimated.")
        return None, None
    note = f"The noise was taken from {plane.name}, as {_WORDS[plane.meaning or 'std']}"
    if (measured := _sensor_values(picture, std.shape)) is not None:
        if _are_empty_counts(measured, std, is_valid):
            std, is_valid = np.where(std == 0, std[is_valid].min(), std), is_valid | (std == 0)
        if plane.meaning == "weight" and std.ndim > 1:
            ratio = roughness(measured, np.where(is_valid, std, np.nan), len(picture.colour_filter) or 1)
            if ratio and not _CREDIBLE[0] < ratio < _CREDIBLE[1]:
                std, note = (
                    std * ratio,
                    f"The weights of {plane.name} are only relative, and were scaled to the noise",
                )
    missing = is_valid.size - int(is_valid.sum())
    notes.append(
        f"{note}; {missing:,} pixel(s) without a value there were masked." if missing else f"{note}."
    )
    std = np.where(is_valid, std, np.median(std[is_valid]))
    return replace(plane, pixels=std), replace(plane, pixels=is_valid) if missing else None


def _sensor_values(picture: io.Picture, shape: tuple[int, ...]) -> Real[np.ndarray, "..."] | None:
    """The picture's values, if they are at hand in that shape."""
    pixels = picture.pixels
    if not isinstance(pixels, np.ndarray):
        return None
    if picture.colour_filter:
        pixels = np.where(Sites(picture.colour_filter, pixels.shape)[()], pixels, 0).sum(axis=-3)
    return pixels if pixels.shape == shape else None


def _are_empty_counts(
    values: Real[np.ndarray, "*shape"], std: Float[np.ndarray, "*shape"], is_valid: Bool[np.ndarray, "*shape"]
) -> bool:
    """Whether errors of 0 are the roots of counts of 0, rather than marks of missing pixels."""
    if not (std == 0).any() or values[std == 0].any():
        return False
    least = std == std[is_valid].min()
    return bool(np.allclose(values[least], std[least], rtol=1e-3))
