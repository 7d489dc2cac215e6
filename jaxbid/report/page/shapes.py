"""The kind and the size of a blur, read from the shape of its PSF."""

import math

import numpy as np

from jaxbid.io.annotations import Float, Real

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


def describe(psf: Float[np.ndarray, "..."], is_from_bottom: bool = False) -> str:
    """Such as "Defocus, about 9 pixels across"."""
    sides = extents(psf)
    if max(sides) == 1:
        return "No blur" if np.count_nonzero(psf) == 1 else "Slight blur, within about 1 pixel"
    box = f"about {describe_extents(sides)}"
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


def extents(psf: Float[np.ndarray, "..."]) -> tuple[int, ...]:
    found, core = [], np.where(psf > _HALO * psf.max(), psf, 0)
    pieces = _pieces(core)
    # Faint specks that lie apart are noise.
    core[~np.isin(pieces, pieces[psf > _HAZE * psf.max()])] = 0
    for axis, length in enumerate(psf.shape):
        light = np.cumsum(np.moveaxis(core, axis, 0).reshape(length, -1).sum(axis=1))
        first, last = np.searchsorted(light / light[-1], [(1 - _LIGHT) / 2, (1 + _LIGHT) / 2])
        found.append(int(last - first) + 1)
    return tuple(found)


def describe_extents(sides: tuple[int, ...]) -> str:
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
