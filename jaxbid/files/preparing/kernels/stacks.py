"""What an unlabelled stack of PSFs is: one through the focus, one for each band, or a grid."""

import numpy as np

from jaxbid import io
from jaxbid.io.annotations import Float
from jaxbid.io.psf.files import Reading
from jaxbid.io.spelling import option

# Through the focus, the peak falls below this share at both ends.
_FADED = 0.5
# The seeing of so few bands may be best in the middle by chance.
_FEW = 6
_AS_GRID = "a grid over the frame is shaped (rows, columns, height, width)"


def reading(stack: io.PSFStack, picture: io.Picture, axes: str, *, is_alone: bool) -> Reading:
    """`axes` are the image's, as the user or the file names them. Several stacks are channels already."""
    lengths = {axis: n for axis, n in zip(axes, picture.pixels.shape, strict=True) if n > 1}
    is_sky = picture.unit == "arcsec" and bool(picture.spacing)
    # The sky has no depth.
    is_deep = "Z" in lengths or ("Q" in lengths and not is_sky)
    if stack.planes.ndim == 4 and min(stack.planes.shape[:2]) > 1:
        return _of_two_axes(stack, lengths, is_deep)
    if stack.are_whole and not {"Z", "Q"} & set(lengths):
        is_matched = is_alone and len(stack.flat) in (lengths.get("C"), lengths.get("S"))
        if stack.planes.ndim == 4 and not is_matched:
            return "grid"
        if not (is_matched or _has_one_focus(stack.flat)) and not (is_alone and {"C", "S"} & set(lengths)):
            raise ValueError(
                f"The PSF has {len(stack.flat)} planes that each look like a whole PSF, but the image has no "
                f"bands for them; give one plane. If they belong to places, {_AS_GRID}."
            )
    return "bands" if is_alone and _are_bands(stack, picture, lengths, is_sky) else "volume"


def _are_bands(stack: io.PSFStack, picture: io.Picture, lengths: dict[str, int], is_sky: bool) -> bool:
    planes = stack.flat
    count, is_focal = len(planes), _is_focus_series(planes)
    if "Z" in lengths:
        return False
    if "Q" not in lengths:
        is_matched = count in (lengths.get("C"), lengths.get("S"))
        return is_matched or bool({"C", "S"} & set(lengths) and not is_focal)
    if is_sky:
        return True
    if picture.format == "FITS":
        sums = planes.sum(axis=(1, 2))
        is_dimming = max(sums[0], sums[-1]) < _FADED * sums.max()
        return not (is_focal and (count > _FEW or is_dimming or count != lengths["Q"]))
    return not is_focal and count == lengths["Q"] and (stack.are_whole or _is_best_at_an_end(planes))


def _of_two_axes(stack: io.PSFStack, lengths: dict[str, int], is_deep: bool) -> Reading:
    """Flat PSFs over the frame, or a series of 3-D ones."""
    count, depth = stack.planes.shape[:2]
    is_focal = all(map(_is_focus_series, stack.planes))
    # A row of a grid can fade to both ends too, but it is short, or as long as a column.
    may_be_volumes = stack.has_depth or (is_focal and count != depth > _FEW)
    if not may_be_volumes and (stack.are_whole or not is_deep):
        return "grid"
    shape = io.describe_shape(stack.planes.shape)
    if not is_deep:
        raise ValueError(f"The PSF ({shape}) is a series of 3-D PSFs, but the image has no Z axis.")
    others = [axis for axis in "CST" if lengths.get(axis) == count]
    if not others and (stack.has_depth or (is_focal and not stack.are_whole)):
        return "depths"
    kind = "time point" if others == ["T"] else "channel"
    other = f"one for each {kind}" if others else "flat PSFs over the frame"
    advice = f"give {option('psf')} one file for each" if others else "let each plane sum to 1"
    raise ValueError(
        f"The PSF ({shape}) may be 3-D PSFs by depth, or {other}; shape it (depths, 1, 1, Z, Y, X) for the "
        f"first, or {advice} for the second."
    )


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


def _has_one_focus(planes: Float[np.ndarray, "planes y x"]) -> bool:
    """The rows of a grid, one after the other, have a high peak each."""
    heights = np.ptp(planes, axis=(1, 2))
    is_peak = (heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:])
    return _is_focus_series(planes) and np.sum(is_peak & (heights[1:-1] > 0.3 * heights.max())) == 1


def _is_best_at_an_end(planes: Float[np.ndarray, "planes y x"]) -> bool:
    heights = np.ptp(planes, axis=(1, 2))
    return bool(heights[len(heights) // 2] < max(heights[0], heights[-1]))
