"""Laying the arguments that go with a `DataArray` onto its dimensions and coordinates."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxbid.restore.labelled import coordinates, is_labelled
from jaxbid.restore.labelled.dimensions import Dimensions, Names, require_within

# Coordinates that differ by less than this share of a step are the same, rounded differently.
_TOLERANCE = 0.02


def per_axis(keyword: str, given: Any, dimensions: Dimensions, order: Names) -> Any:
    """Items that are given by name, or in the image's order, in this `order`."""
    if not isinstance(given, Mapping):
        is_listed = np.ndim(given) == 1 and len(given) == len(order)
        return tuple(given[dimensions.blurred.index(name)] for name in order) if is_listed else given
    if set(given) != set(order):
        raise ValueError(f"{keyword} names {tuple(given)}, but the blur acts along {dimensions.blurred}.")
    return tuple(given[name] for name in order)


def per_pixel(keyword: str, given: Any, image: Any, dimensions: Dimensions) -> Any:
    """A mask or a noise level, as a `DataArray` on some of the image's dimensions."""
    if not is_labelled(given):
        given = xr.DataArray(given, dims=_names_by_shape(keyword, np.shape(given), image, dimensions))
    require_within(image, given, keyword)
    return _on_labels(keyword, given, image, given.dims)


def psf(given: Any, image: Any, dimensions: Dimensions, *, checks_steps: bool) -> Any:
    """A labelled PSF that runs as the image does, with its origin at `shape // 2`."""
    given = _on_labels("PSF", given, image, tuple(set(given.dims) - set(dimensions.blurred)))
    for name in dimensions.blurred:
        if (own := coordinates.step(given, name)) is None:
            continue
        wanted = coordinates.step(image, name)
        is_comparable = wanted is not None and (own.unit, own.is_index) == (wanted.unit, wanted.is_index)
        is_other = wanted and is_comparable and abs(abs(own.size / wanted.size) - 1) > _TOLERANCE
        if checks_steps and (is_other or not own.is_even):
            raise ValueError(
                f"Along {name!r}, the PSF's coordinates do not have the steps of the image's; "
                "interpolate the PSF onto those."
            )
        places = given.coords[name].values
        is_offset = places.dtype.kind in "if" and places.min() < 0 <= places.max()
        # Between two samples, as in a PSF with even sides, 0 leaves the origin where it usually is.
        is_sampled = is_offset and np.abs(places).min() < 0.25 * abs(places[1] - places[0])
        origin = int(np.abs(places).argmin()) if is_sampled else len(places) // 2
        given = given.drop_vars(name)
        if wanted and is_comparable and own.size * wanted.size < 0:
            given, origin = given.isel({name: slice(None, None, -1)}), len(places) - 1 - origin
        if origin != len(places) // 2:
            excess = len(places) - 1 - 2 * origin
            given = given.pad({name: (max(excess, 0), max(-excess, 0))}, constant_values=0)
    return given


def _names_by_shape(keyword: str, shape: tuple[int, ...], image: Any, dimensions: Dimensions) -> Names:
    blurred, channel, frame = dimensions.blurred, dimensions.channel, dimensions.frame
    without_channel = tuple(set(image.dims) - set(channel))
    for kept in (image.dims, without_channel, blurred, blurred + channel, frame, ()):
        names = tuple(name for name in image.dims if name in kept)
        if shape == tuple(image.sizes[name] for name in names):
            return names
    raise ValueError(f"The {keyword} has shape {shape}, but the image has {dict(image.sizes)}.")


def _on_labels(what: str, array: Any, image: Any, names: Names) -> Any:
    """By their coordinates where both have any, and else by position."""
    for name in names:
        if name in array.indexes and name in image.indexes:
            array = array.isel({name: _positions(what, array, image, name)})
        elif array.sizes[name] != image.sizes[name]:
            raise ValueError(
                f"Along {name!r}, the {what} has {array.sizes[name]} items and the image {image.sizes[name]}."
            )
    return array


def _positions(what: str, array: Any, image: Any, name: Hashable) -> Any:
    own, wanted = array.indexes[name], image.indexes[name]
    if own.equals(wanted):
        return slice(None)
    positions = np.array([-1])
    if own.is_unique:
        is_sorted = own.is_monotonic_increasing or own.is_monotonic_decreasing
        is_rounded = is_sorted and own.dtype.kind == wanted.dtype.kind == "f" and len(own) > 1
        near = (
            {"method": "nearest", "tolerance": _TOLERANCE * np.abs(np.diff(own)).min()} if is_rounded else {}
        )
        positions = own.get_indexer(wanted, **near)
    if (positions < 0).any():
        raise ValueError(f"Along {name!r}, the {what} does not have one item for each of the image's labels.")
    return positions
