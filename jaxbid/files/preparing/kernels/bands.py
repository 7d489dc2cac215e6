"""Whether an unlabelled stack of PSFs is one through the focus, or has one for each band."""

import numpy as np

from jaxbid import io
from jaxbid.io.annotations import Float
from jaxbid.io.spelling import option

# Through the focus, the peak falls below this share at both ends.
_FADED = 0.5
# The seeing of so few bands may be best in the middle by chance.
_FEW = 6


def settled(stack: io.PSFStack, picture: io.Picture, axes: str) -> list[io.Picture]:
    """`axes` are the image's, as the user or the file names them."""
    lengths = {axis: n for axis, n in zip(axes, picture.pixels.shape, strict=True) if n > 1}
    count, is_focal = len(stack.planes), _is_focus_series(stack.planes)
    if "Z" in lengths:
        return stack.read(as_bands=False)
    if "Q" not in lengths:
        has_bands = {"C", "S"} & set(lengths)
        is_matched = count in (lengths.get("C"), lengths.get("S"))
        return stack.read(as_bands=is_matched or bool(has_bands and not is_focal))
    if picture.unit == "arcsec" and picture.spacing:  # The sky has no depth.
        return stack.read(as_bands=True)
    sums = stack.planes.sum(axis=(1, 2))
    are_whole = bool(np.allclose(sums, 1, atol=0.05))
    if picture.format == "FITS":
        is_dimming = max(sums[0], sums[-1]) < _FADED * sums.max()
        is_volume = is_focal and (count > _FEW or is_dimming or count != lengths["Q"])
    else:
        is_volume = is_focal or count != lengths["Q"] or not (are_whole or _is_best_at_an_end(stack.planes))
    return stack.read(as_bands=not is_volume)


def note(picture: io.Picture, axes: str) -> list[str]:
    """Says how an axis that the file does not explain was read."""
    named = {new for new, old in zip(axes, picture.axes, strict=True) if old == "Q"}
    if "C" in named:
        return [f"The planes were taken for bands, each with its own PSF; {option('axes')} says otherwise."]
    if "Z" in named and picture.format == "FITS":
        return [f"The planes were taken for a volume; {option('axes')} CYX takes them for bands."]
    return []


def _is_focus_series(planes: Float[np.ndarray, "planes y x"]) -> bool:
    heights = np.ptp(planes, axis=(1, 2))
    return bool(max(heights[0], heights[-1]) < _FADED * heights.max())


def _is_best_at_an_end(planes: Float[np.ndarray, "planes y x"]) -> bool:
    heights = np.ptp(planes, axis=(1, 2))
    return bool(heights[len(heights) // 2] < max(heights[0], heights[-1]))
