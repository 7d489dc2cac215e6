"""The results of a `DataArray`'s parts as one, with its labels."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from jaxbid.inference.posterior import Status
from jaxbid.operators.space import pad_centred
from jaxbid.restore.labelled import coordinates
from jaxbid.restore.labelled.dimensions import Dimensions, Names
from jaxbid.restore.result import Restoration

_WORST_FIRST = (Status.DIVERGED, Status.UNRELIABLE, Status.COMPLETED, Status.CONVERGED, Status.ALREADY_SHARP)


def merged(
    results: Sequence[Restoration],
    image: Any,
    roles: Dimensions,
    order: Names,
    varying: Names,
    notes: tuple[str, ...],
) -> Restoration:
    """Each part had its blurred dimensions in this `order`. The PSF may differ along those in `varying`."""
    lengths = tuple(image.sizes[name] for name in roles.looped)
    of_frames = [name for name, each in image.coords.items() if set(each.dims) & set(roles.frame)]
    labels = image.coords.to_dataset().drop_vars(of_frames).coords

    def stacked(arrays: Sequence[Any], names: Names) -> Any:
        whole = arrays[0] if len(arrays) == 1 else np.stack(arrays)
        named = xr.DataArray(whole.reshape(lengths + arrays[0].shape), dims=roles.looped + names)
        return named.transpose(*image.dims, missing_dims="ignore")

    def pixels(field: str, attrs: Any) -> Any:
        arrays = [getattr(each, field) for each in results]
        if any(each is None for each in arrays):
            return None
        values = stacked(arrays, order + roles.channel)
        labelled = xr.DataArray(values.data, labels, values.dims, attrs=attrs)
        # xarray would otherwise take the name of a Dask array.
        labelled.name = image.name
        return labelled

    def kernels(arrays: Sequence[Any]) -> Any:
        if any(each is None for each in arrays):
            return None
        shape = tuple(map(max, zip(*(each.shape for each in arrays), strict=True)))
        psfs = stacked([pad_centred(each, shape) for each in arrays], order)
        psfs = psfs.isel({name: 0 for name in roles.looped if name not in varying})
        kept = {name: image.coords[name].variable for name in varying if name in image.coords}
        return psfs.assign_coords(kept | _offsets(psfs, image, order))

    first, is_single = results[0], len(results) == 1
    gains = [each.predicted_gain for each in results if each.predicted_gain is not None]
    if varying and not is_single and any(each.psf_grid for each in results):
        notes += ("Where the blur changes over the frame, psf is that at the centre.",)
    return replace(
        first,
        image=pixels("image", image.attrs),
        std=pixels("std", image.attrs),
        prior_variances=pixels("prior_variances", {}),
        psf=kernels([each.psf for each in results]),
        psf_std=kernels([each.psf_std for each in results]),
        psf_grid=first.psf_grid if is_single or not varying else None,
        candidates=tuple(replace(each, psf=kernels([each.psf])) for each in first.candidates if is_single),
        noise_std=math.sqrt(np.mean([each.noise_std**2 for each in results])),
        status=min((each.status for each in results), key=_WORST_FIRST.index),
        predicted_gain=float(np.mean(gains)) if gains else None,
        notes=notes + _placed_notes(results, roles.looped, lengths),
    )


def _offsets(psf: Any, image: Any, names: Names) -> dict[Any, Any]:
    """Coordinates that count from the PSF's origin, in the image's units and directions."""
    offsets = {}
    for name in names:
        step = coordinates.step(image, name)
        if step and step.is_even and (along := image.coords[name]).dtype.kind in "iuf":
            size = (float(along[-1]) - float(along[0])) / (along.size - 1)
            steps = np.arange(psf.sizes[name]) - psf.sizes[name] // 2
            units = {key: value for key, value in along.attrs.items() if key == "units"}
            offsets[name] = (name, steps * (int(size) if step.is_index else size), units)
    return offsets


def _placed_notes(results: Sequence[Restoration], looped: Names, lengths: tuple[int, ...]) -> tuple[str, ...]:
    """A note that is not about every part says which."""
    common = [note for note in results[0].notes if all(note in each.notes for each in results)]
    own = [
        f"At {', '.join(f'{name}[{at}]' for name, at in zip(looped, index, strict=True))}: {note}"
        for index, each in zip(np.ndindex(lengths), results, strict=True)
        for note in each.notes
        if note not in common
    ]
    return (*common, *own)
