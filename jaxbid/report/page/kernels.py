"""PSFs as the small figures of a page."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxbid import io
from jaxbid.io.annotations import Float
from jaxbid.io.psf.resampling import cut
from jaxbid.report import appearance, shrinking
from jaxbid.report.page import encoding
from jaxbid.report.page.subject import Subject
from jaxbid.report.page.wording import describe_size
from jaxbid.report.psfs import bright_shape, grid_panel, psf_panel
from jaxbid.report.text import printable

# A smaller PSF is framed in black, so that a point looks like one; a larger is shrunk.
_SHORTEST_SIDE, _LONGEST_SIDE = 15, 320
_MARGIN = 2


def of_plane(subject: Subject, places: Mapping[int, int]) -> list[dict[str, Any]]:
    """Of the plane at `places`, by axis. Colours that have a PSF each are shown together."""
    lengths = zip(subject.psf_axes, subject.psfs.shape, strict=False)
    indices = list(
        itertools.product(*([places[axis]] if axis in places else range(n) for axis, n in lengths))
    )
    found = []
    for number, index in enumerate(indices, 1):
        psf, prefix = subject.psfs[index], f"Colour {number}: " * (len(indices) > 1)
        if subject.centres:
            panel = grid_panel(io.PSFGrid(psf, subject.centres), appearance.is_from_bottom(subject.picture))
            found.append(_figure(prefix + panel.title, "", panel.values, panel.from_bottom))
        else:
            found += figures(subject, psf, prefix + "PSF")
    return found


def of_candidates(subject: Subject) -> list[list[dict[str, Any]]]:
    """All at one scale, so that their sizes can be compared."""
    shapes = [bright_shape(each.psf) for each in subject.candidates]
    common = [max(sides) + 2 * _MARGIN for sides in zip(*shapes, strict=True)]
    padding = [(side // 2, side // 2) for side in common]
    return [figures(subject, cut(np.pad(each.psf, padding), common), "PSF") for each in subject.candidates]


def figures(subject: Subject, psf: Float[np.ndarray, "..."], caption: str) -> list[dict[str, Any]]:
    """That of a volume is seen from above and from the side, and a burst's lie side by side."""
    is_volume, is_from_bottom = len(subject.spatial) == 3, appearance.is_from_bottom(subject.picture)
    size = describe_size(psf.shape[-len(subject.spatial) :])
    flat = psf_panel(psf, is_volume, is_from_bottom).values
    if is_volume:
        above = _figure(f"{caption}, from above", size, flat, is_from_bottom)
        return [above, _figure(f"{caption}, from the side", "", psf.max(axis=1), False)]
    return [_figure(caption, size, flat, is_from_bottom)]


def _figure(
    caption: str, size: str, values: Float[np.ndarray, "..."], is_from_bottom: bool
) -> dict[str, Any]:
    """By the square root of the light, since the faint parts of a PSF matter too."""
    framed = np.pad(values.astype(float), max(_SHORTEST_SIDE - max(values.shape), 0) // 2)
    shown = shrinking.within(np.atleast_2d(framed), _LONGEST_SIDE)
    shares = np.maximum(shown, 0) / max(np.nanmax(shown), np.finfo(float).tiny)
    figure = {"caption": printable(caption), "size": size}
    if values.ndim == 1:
        return figure | {"curve": encoding.curve(shares)}
    # The lines between the cells of a grid are NaN.
    shares = np.nan_to_num(np.sqrt(shares), nan=0.2)[:: -1 if is_from_bottom else 1]
    return figure | {"picture": encoding.picture(shares[..., None], is_exact=True, as_heat=True)}
