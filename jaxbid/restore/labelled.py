"""The adapter for xarray's `DataArray`: its names give the axes, and its coordinates the size of a pixel."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxbid.io import convert_length
from jaxbid.restore.axes import Axes, letter_of
from jaxbid.restore.burst.frames import Burst
from jaxbid.restore.image import Image, check_array
from jaxbid.restore.options import Options
from jaxbid.restore.result import Restoration

Names = tuple[Hashable, ...]

# Coordinates that differ by less than this share of a step are the same, rounded differently.
_TOLERANCE = 0.02
# A sample may lie this many steps from its place on an even grid, as a microscope's stage puts it.
_JITTER = 0.25
_PREFIXES = {"pico": "p", "nano": "n", "micro": "u", "milli": "m", "centi": "c", "": ""}
_SYMBOLS = {"angstrom": "Å"} | {
    prefix + metre: f"{symbol}m" for prefix, symbol in _PREFIXES.items() for metre in ("meter", "metre")
}


class Labels:
    """The arguments of `deconvolve`, laid onto the dimensions of its image or its list of frames."""

    def __init__(
        self,
        image: Any,
        psf: Any,
        mask: Any,
        noise_std: Any,
        channel_axis: Any,
        frame_axis: Any,
        given: dict[str, Any],
    ) -> None:
        self._whole = image = image if isinstance(image, xr.DataArray) else _as_burst(image, frame_axis)
        check_array(image.data)
        self._frame, channel = (
            _named(image, "frame_axis", frame_axis),
            _named(image, "channel_axis", channel_axis),
        )
        if self._frame and self._frame == channel:
            raise ValueError(f"The dimension {channel[0]!r} cannot count both the frames and the channels.")
        # The result has the labels of one frame.
        self._one = one = image.drop_vars(
            [name for name, each in image.coords.items() if set(each.dims) & set(self._frame)]
        )
        self._one = one = one.isel(dict.fromkeys(self._frame, 0))
        if isinstance(psf, xr.DataArray):
            _require_within(image, psf, "PSF")
        axes = _axes(one, psf, channel, 2 if self._frame else _count(psf, given))
        self._blurred = self._names(axes.spatial)
        # A volume goes depth first, as in files, unless a grid or a model has its axes in the image's order.
        is_fixed = hasattr(given["model"], "stages") or hasattr(given["model"], "psf") or hasattr(psf, "grid")
        is_volume = set(axes.spelled(axes.spatial)) == set("ZYX") and not (is_fixed or np.ndim(psf) == 6)
        self._axes = axes = axes.depth_first() if is_volume else axes
        if self._frame and math.prod(axes.lengths(axes.looped)) > 1:
            raise ValueError(
                f"A burst is of flat pictures; select one item along each of {self._names(axes.looped)}."
            )

        order, self._notes = self._names(axes.spatial), ()
        if isinstance(given["region"], Mapping):
            given = given | {"region": dict.fromkeys(order, slice(None)) | dict(given["region"])}
        given = given | {
            name: self._per_axis(name, given[name]) for name in ("spacing", "psf_size", "region")
        }
        if isinstance(psf, xr.DataArray):
            psf = _aligned_psf(psf, image, self._blurred, checks_steps=given["spacing"] is None)
        elif psf is not None and (order != self._blurred or (self._frame and np.ndim(psf) == 3)):
            psf = _on_labels("PSF", xr.DataArray(psf, dims=self._frame + self._blurred), image, self._frame)
        if given["spacing"] is None:
            given["spacing"], self._notes = _spacing(one, order)
        self._psf, self.options = psf, Options.of(given)
        own = one.dims if psf is None and not self._frame else getattr(psf, "dims", ())
        self._psf_axes = tuple(at for at in axes.looped if one.dims[at] in own)
        self._maps = [self._per_pixel(*pair) for pair in (("mask", mask), ("noise_std", noise_std))]

    def source(self) -> Image | Burst:
        if not self._frame:
            return self._image({})
        names = [f"Frame {index}" for index in range(self._whole.sizes[self._frame[0]])]
        return Burst(lambda index: self._image({self._frame[0]: index}), names)

    def on(self, result: Restoration) -> Restoration:
        """The result, with the labels."""
        one, axes = self._one, self._axes
        order, varying = self._names(axes.spatial), self._names(self._psf_axes)

        def pixels(array: Any, attrs: Any) -> Any:
            if array is None:
                return None
            labelled = xr.DataArray(array.reshape(one.shape), one.coords, one.dims, attrs=attrs)
            # xarray would otherwise take the name of a Dask array.
            labelled.name = one.name
            return labelled

        def kernels(array: Any) -> Any:
            if array is None:
                return None
            values = array.reshape(axes.lengths(self._psf_axes) + array.shape[-len(order) :])
            psfs = xr.DataArray(values, dims=varying + order).transpose(*one.dims, missing_dims="ignore")
            kept = {name: one.coords[name].variable for name in varying if name in one.coords}
            return psfs.assign_coords(kept | _offsets(psfs, one, order))

        is_single = math.prod(axes.lengths(axes.looped)) == 1
        return replace(
            result,
            image=pixels(result.image, one.attrs),
            std=pixels(result.std, one.attrs),
            prior_variances=pixels(result.prior_variances, {}),
            psf=kernels(result.psf),
            psf_std=kernels(result.psf_std),
            candidates=tuple(replace(each, psf=kernels(each.psf)) for each in result.candidates if is_single),
        )

    def _names(self, positions: tuple[int, ...]) -> Names:
        return tuple(self._one.dims[at] for at in positions)

    def _image(self, place: Mapping[Hashable, int]) -> Image:
        axes, dims, psfs = self._axes, self._one.dims, {}
        for index in np.ndindex(axes.lengths(self._psf_axes)) if self._psf is not None else ():
            psfs[index] = psf = self._psf
            if isinstance(psf, xr.DataArray):
                item = dict(zip(self._names(self._psf_axes), index, strict=True)) | dict(place)
                psfs[index] = (
                    psf.isel(item, missing_dims="ignore").transpose(*self._names(axes.spatial)).values
                )
        mask, noise_std = (
            None if each is None else each.isel(place, missing_dims="ignore").variable.set_dims(dims).data
            for each in self._maps
        )
        # Where the user may have expected a volume.
        notes = tuple(
            f"The blur was not taken to act along {dims[at]!r}, so its items were restored one by one."
            for at in axes.looped
            if axes.shape[at] > 1 and axes.letters[at] in "ZQ"
        )
        known = {
            "psfs": psfs,
            "psf_axes": self._psf_axes,
            "noise_std": noise_std,
            "notes": notes + self._notes,
        }
        pixels = self._whole.isel(place).data
        return Image.of(pixels, axes, self.options, observed=None if mask is None else mask != 0, **known)

    def _per_axis(self, keyword: str, given: Any) -> Any:
        """Items that are given by name, or in the image's order, in the order of the PSF's axes."""
        order = self._names(self._axes.spatial)
        if not isinstance(given, Mapping):
            is_listed = np.ndim(given) == 1 and len(given) == len(order)
            return tuple(given[self._blurred.index(name)] for name in order) if is_listed else given
        if set(given) != set(order):
            raise ValueError(f"{keyword} names {tuple(given)}, but the blur acts along {self._blurred}.")
        return tuple(given[name] for name in order)

    def _per_pixel(self, keyword: str, given: Any) -> Any:
        """A mask or a noise level, as a `DataArray` on some of the image's dimensions."""
        image, blurred, channel = self._whole, self._blurred, self._names(self._axes.colour)
        if given is None:
            return None
        if not isinstance(given, xr.DataArray):
            kinds = (image.dims, set(image.dims) - set(channel), blurred, blurred + channel, self._frame, ())
            choices = (tuple(name for name in image.dims if name in kept) for kept in kinds)
            fitting = [
                names for names in choices if np.shape(given) == tuple(image.sizes[each] for each in names)
            ]
            if not fitting:
                raise ValueError(
                    f"The {keyword} has shape {np.shape(given)}, but the image has {dict(image.sizes)}."
                )
            given = xr.DataArray(given, dims=fitting[0])
        _require_within(image, given, keyword)
        return _on_labels(keyword, given, image, given.dims)


def _as_burst(frames: Any, frame_axis: Any) -> Any:
    if frame_axis != 0:
        raise ValueError("A list of DataArrays is a burst; pass frame_axis=0, or join them by xarray.concat.")
    # Each frame has its own place, and the result takes the labels of the first.
    return xr.concat(frames, "frame", coords="minimal", compat="override", join="override")


def _count(psf: Any, given: Mapping[str, Any]) -> int | None:
    """How many dimensions the arguments say that the blur acts along."""
    if isinstance(psf, xr.DataArray):
        return None
    if psf is not None:
        count = np.ndim(getattr(psf, "grid", psf))
        return count // 2 if hasattr(psf, "grid") or count in (4, 6) else count
    sizes: tuple[Any, ...] = (
        given["spacing"],
        given["psf_size"],
        None if isinstance(given["region"], Mapping) else given["region"],
    )
    return next((len(each) for each in sizes if isinstance(each, Mapping) or np.ndim(each)), None)


def _axes(image: Any, psf: Any, channel: Names, count: int | None) -> Axes:
    dims, letters = image.dims, "".join(_letter(image, name) for name in image.dims)
    own = psf.dims if isinstance(psf, xr.DataArray) else ()
    among = [at for at, name in enumerate(dims) if name not in channel and (name in own or not own)]
    shared = (
        [dims.index(*channel)]
        if channel
        else [at for kind in "CS" for at in range(len(dims)) if letters[at] == kind]
    )
    axes = Axes.of(letters, image.shape, among, shared, count)
    if not axes.spatial:
        raise ValueError(f"None of the dimensions {dims} is left for the blur to act along.")
    if len(axes.spatial) < (count or 0):
        raise ValueError(
            f"The PSF or the sizes have {count} axes, but of the dimensions {dims} only "
            f"{tuple(dims[at] for at in axes.spatial)} can be space. "
            "For a PSF per channel or time point, give a DataArray."
        )
    if len(axes.spatial) > 3:
        raise ValueError(f"The image must have 1 to 3 axes of space, but has {len(axes.spatial)}: {dims}.")
    # Channels that have their own PSFs are restored one by one.
    return replace(
        axes, colour=tuple(at for at in axes.colour if dims[at] not in own), names=tuple(map(str, dims))
    )


def _letter(array: Any, name: Hashable) -> str:
    """By its name, or else by what its coordinate holds."""
    if (named := letter_of(name)) != "Q" or name not in array.coords:
        return named
    coordinate = array.coords[name]
    if (stated := coordinate.attrs.get("axis")) in ("X", "Y", "Z", "T"):
        return stated
    return {"M": "T", "m": "T", "U": "C", "S": "C", "O": "C", "T": "C"}.get(coordinate.dtype.kind, "Q")


def _require_within(image: Any, array: Any, what: str) -> None:
    if foreign := [name for name in array.dims if name not in image.dims]:
        raise ValueError(
            f"The {what} has the dimension {foreign[0]!r}, which is not among the image's {image.dims}; "
            "rename it, or give a plain array."
        )


def _named(image: Any, keyword: str, axis: Any) -> Names:
    if axis is None:
        return ()
    if isinstance(axis, int | np.integer) and -image.ndim <= axis < image.ndim:
        return (image.dims[axis],)
    if axis not in image.dims:
        raise ValueError(f"{keyword} is {axis!r}, but the image's dimensions are {image.dims}.")
    return (axis,)


def _aligned_psf(given: Any, image: Any, blurred: Names, *, checks_steps: bool) -> Any:
    """A labelled PSF that runs as the image does, with its origin at `shape // 2`."""
    given = _on_labels("PSF", given, image, tuple(set(given.dims) - set(blurred)))
    for name in blurred:
        if (own := _step(given, name)) is None:
            continue
        wanted = _step(image, name)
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


def _offsets(psf: Any, image: Any, names: Names) -> dict[Any, Any]:
    """Coordinates that count from the PSF's origin, in the image's units and directions."""
    offsets = {}
    for name in names:
        step = _step(image, name)
        if step and step.is_even and (along := image.coords[name]).dtype.kind in "iuf":
            size = (float(along[-1]) - float(along[0])) / (along.size - 1)
            steps = np.arange(psf.sizes[name]) - psf.sizes[name] // 2
            units = {key: value for key, value in along.attrs.items() if key == "units"}
            offsets[name] = (name, steps * (int(size) if step.is_index else size), units)
    return offsets


class _Step(NamedTuple):
    """From one sample to the next; negative if the coordinate descends. Lengths are in micrometres."""

    size: float
    unit: str
    is_even: bool
    # Whether the coordinate only counts the pixels.
    is_index: bool


def _step(array: Any, name: Hashable) -> _Step | None:
    if name not in array.coords or array.sizes[name] < 2:
        return None
    values, unit = array.coords[name].values, str(array.coords[name].attrs.get("units", ""))
    if values.dtype.kind in "mM":
        values, unit = (values - values[0]) / np.timedelta64(1, "s"), "s"
    if values.dtype.kind not in "iuf":
        return None
    places = values.astype(float)
    size = float(places[-1] - places[0]) / (len(places) - 1)
    rounding = np.spacing(np.abs(values).max()) if values.dtype.kind == "f" else 0
    error = np.abs(places - np.linspace(places[0], places[-1], len(places))).max()
    is_even = bool(size and error <= _JITTER * abs(size) + rounding)
    if length := _micrometres(unit):
        size, unit = size * length, "µm"
    return _Step(size, unit, is_even, values.dtype.kind in "iu" and abs(size) == 1 and not unit)


def _spacing(image: Any, names: Names) -> tuple[tuple[float, ...] | None, tuple[str, ...]]:
    """The size of a voxel along `names`, if the coordinates give it, and a note if they only partly do."""
    steps = {name: _step(image, name) for name in names if image.sizes[name] > 1}
    known = {name: each for name, each in steps.items() if each}
    for name, each in known.items():
        if not each.is_even:
            raise ValueError(
                f"The coordinates of {name!r} are not evenly spaced, so one PSF cannot hold along it; "
                "interpolate the image onto even ones, or give spacing to take them as even."
            )
    if len(steps) < 2 or all(each.is_index for each in known.values()):
        return None, ()
    if len(known) < len(steps) or len({each.unit for each in known.values()}) > 1:
        note = (
            f"The coordinates do not give {', '.join(map(repr, steps))} in one unit, so a step was taken "
            "to be as long along each; spacing says otherwise."
        )
        return None, (note,)
    sizes = {name: abs(each.size) for name, each in known.items()}
    return tuple(sizes.get(name, min(sizes.values())) for name in names), ()


def _micrometres(unit: str) -> float | None:
    """How many make one `unit`, which may be spelled out; None if that is no length."""
    return convert_length(1.0, _SYMBOLS.get(unit.lower().removesuffix("s"), unit), "µm")
