"""Restoring a `DataArray` part by part, as plain arrays."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxbid.model.declaration import Model
from jaxbid.presets.preset import Preset
from jaxbid.restore.labelled import aligning, coordinates, dimensions, is_labelled, labelling
from jaxbid.restore.labelled.dimensions import Dimensions, Names
from jaxbid.restore.request import is_lazy
from jaxbid.restore.result import Restoration
from jaxbid.runtime.progress import Report, for_part


def restore_labelled(
    deconvolve: Callable[..., Restoration], image: Any, psf: Any, report: Report, options: Mapping[str, Any]
) -> Restoration:
    """`deconvolve` takes plain arrays, and `options` are its keywords. `image` may list a burst's frames."""
    options = dict(options)
    if not is_labelled(image):
        image = _as_burst(image, options["frame_axis"])
    if not image.size:
        raise ValueError(f"The image is empty: its shape is {image.shape}.")
    region = options["region"]
    sizes = (options["spacing"], options["psf_size"], None if isinstance(region, Mapping) else region)
    roles = dimensions.choose(image, psf, sizes, options["channel_axis"], options["frame_axis"])
    lengths = tuple(image.sizes[name] for name in roles.looped)
    if roles.frame and math.prod(lengths) > 1:
        raise ValueError(f"A burst is of flat pictures; select one item along each of {roles.looped}.")

    order = _order(image, roles, psf, options["model"])
    if isinstance(region, Mapping):
        options["region"] = dict.fromkeys(order, slice(None)) | dict(region)
    for keyword in ("spacing", "psf_size", "region"):
        options[keyword] = aligning.per_axis(keyword, options[keyword], roles, order)
    if is_labelled(psf):
        psf = aligning.psf(psf, image, roles, checks_steps=options["spacing"] is None)
    elif order != roles.blurred and psf is not None:
        psf = xr.DataArray(psf, dims=roles.blurred)
    notes = _notes_on_loops(image, roles)
    if options["spacing"] is None:
        options["spacing"], doubts = coordinates.spacing(image, order)
        notes += doubts
    maps = {
        keyword: aligning.per_pixel(keyword, options[keyword], image, roles)
        for keyword in ("mask", "noise_std")
        if options[keyword] is not None
    }

    names = roles.frame + order + roles.channel
    options |= {"frame_axis": 0 if roles.frame else None, "channel_axis": -1 if roles.channel else None}
    results: list[Restoration] = []
    for index in np.ndindex(lengths):
        place = dict(zip(roles.looped, index, strict=True))
        part = image.isel(place).transpose(*names)
        options |= {keyword: _spread(each, place, part, roles) for keyword, each in maps.items()}
        kernel = _kernel(psf, place, names)
        results.append(
            deconvolve(
                part.data, kernel, progress=for_part(report, len(results), math.prod(lengths)), **options
            )
        )
        # An image has one tone curve, which its first part settles.
        options["gamma"] = results[0].gamma
    varying = roles.looped if psf is None else tuple(set(roles.looped) & set(getattr(psf, "dims", ())))
    return labelling.merged(results, image, roles, order, varying, notes)


def _as_burst(frames: Any, frame_axis: Any) -> Any:
    if frame_axis != 0:
        raise ValueError("A list of DataArrays is a burst; pass frame_axis=0, or join them by xarray.concat.")
    # Each frame has its own place, and the result takes the labels of the first.
    return xr.concat(frames, "frame", coords="minimal", compat="override", join="override")


def _order(image: Any, roles: Dimensions, psf: Any, model: Any) -> Names:
    """A volume goes depth first, as in files, unless a grid or a model has its axes in the image's order."""
    is_fixed = isinstance(model, Model | Preset) or hasattr(psf, "centres") or np.ndim(psf) == 6
    letters = [dimensions.letter(image, name) for name in roles.blurred]
    if is_fixed or set(letters) != set("ZYX"):
        return roles.blurred
    return tuple(name for kind in "ZYX" for name in roles.blurred if dimensions.letter(image, name) == kind)


def _notes_on_loops(image: Any, roles: Dimensions) -> tuple[str, ...]:
    """Where the user may have expected a volume."""
    return tuple(
        f"The blur was not taken to act along {name!r}, so its items were restored one by one."
        for name in roles.looped
        if image.sizes[name] > 1 and dimensions.letter(image, name) in "ZQ"
    )


def _kernel(psf: Any, place: Mapping[Any, int], names: Names) -> Any:
    if not is_labelled(psf):
        return psf
    return psf.isel(place, missing_dims="ignore").transpose(*names, missing_dims="ignore").values


def _spread(array: Any, place: Mapping[Any, int], part: Any, roles: Dimensions) -> Any:
    """One number, one for each frame, or one for each sample of the part."""
    values = array.isel(place, missing_dims="ignore").variable
    if values.dims in ((), roles.frame) and values.dtype != bool:
        return values.values
    spread = values.set_dims(dict(part.sizes))
    return spread.data if is_lazy(part.data) else spread.values
