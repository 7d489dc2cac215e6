"""The front door."""

import dataclasses
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Real

from jaxbid.inference.posterior import Status
from jaxbid.model.declaration import PSF, Boundary, Model
from jaxbid.presets.preset import Adaptive, Preset, Stage
from jaxbid.restore import request as checks
from jaxbid.restore.planning import plan
from jaxbid.restore.request import Request
from jaxbid.restore.result import Restoration
from jaxbid.restore.running import run_later, run_now
from jaxbid.restore.scene import Scene
from jaxbid.restore.search import Finding, Report, Search

# The search's usual share of the time, for the progress report.
_SEARCHING = 0.7


def deconvolve(
    image: Real[ArrayLike, "*image"],
    psf: Real[ArrayLike, "*kernel"] | None = None,
    *,
    psf_size: int | Sequence[int] | None = None,
    model: str | Model | Preset = "auto",
    boundary: Boundary | None = None,
    noise_std: Real[ArrayLike, "..."] | None = None,
    channel_axis: int | None = None,
    mask: Bool[ArrayLike, "..."] | None = None,
    uncertainty: bool = False,
    spacing: Sequence[float] | None = None,
    clip_level: float | None = None,
    progress: Callable[[float, str], None] | None = None,
) -> Restoration:
    """Remove the blur from a signal, an image or a volume.

    Args:
        image: Any real type and range, linear in light. A Dask array gives a lazy result.
        psf: The PSF, of any size and sum, with its origin at `shape // 2`. `None` estimates it.
        psf_size: The side of the estimate's support, or one per axis. `None` finds it.
        model: The name of a preset, a `Preset`, or a `Model`, whose numbers are in the image's units.
        boundary: `"unknown"` if the scene goes on past the frame, or `"periodic"`. By default unknown, or
            what a `Model` declares.
        noise_std: The noise's standard deviation, one number or one per pixel. `None` estimates it.
        channel_axis: The axis of the channels, which share one PSF and are restored separately.
        mask: True where a pixel was observed. The others are filled in, and may be NaN.
        uncertainty: Whether to fill the result's `std`.
        spacing: The size of a voxel along each axis.
        clip_level: The value at which the sensor saturates.
        progress: Called now and then with the share of the work that is done, and a few words on it.

    Raises:
        ValueError: If an argument cannot be used; the message says why.
    """
    source: Any = image if checks.is_lazy(image) else np.asarray(image)
    if isinstance(source := _unmasked(image, source), tuple):
        source, mask = source[0], source[1] if mask is None else source[1] & np.asarray(mask, bool)
    planes, preset = checks.channels_first(source, channel_axis), checks.as_preset(model)
    frame, last = planes.shape[1:], preset.stages[-1]
    if psf is not None and psf_size is not None:
        raise ValueError("Give either a PSF or the size of one to estimate, not both.")
    if psf is None and isinstance(last, Stage) and not last.keeps_psf and not isinstance(last.model.psf, PSF):
        psf = last.model.psf
    boundary = boundary or (model.boundary if isinstance(model, Model) else "unknown")
    if boundary not in ("unknown", "periodic"):
        raise ValueError(f"Unknown boundary {boundary!r}; choose unknown or periodic.")
    noise, weight = checks.noise_and_weight(noise_std, mask, planes, channel_axis)
    request = Request(
        image=planes,
        weight=weight,
        psf=None if psf is None else checks.checked_psf(psf, frame),
        psf_size=None if psf_size is None else checks.checked_size(psf_size, frame),
        preset=preset,
        boundary=boundary,
        noise_std=noise,
        spacing=None if spacing is None else checks.checked_spacing(spacing, frame),
        clip_level=clip_level,
        uncertainty=uncertainty,
    )
    result = _restore(request, progress or (lambda fraction, what: None))

    def arranged(array: Any) -> Any:
        return array if array is None else array[0] if channel_axis is None else np.moveaxis(array, 0, channel_axis)

    return dataclasses.replace(result, image=arranged(result.image), std=arranged(result.std))


def _unmasked(image: Any, source: Any) -> Any:
    return (source, ~np.ma.getmaskarray(image)) if np.ma.isMaskedArray(image) else source


def _restore(request: Request, report: Report) -> Restoration:
    """The result, with channels first."""
    scene, before = Scene(request), 0.0 if request.psf is not None else _SEARCHING
    if request.psf is None:
        search = Search(request, scene, lambda fraction, what: report(before * fraction, what))
        _compile_ahead(request, scene, search)
        finding = search.run()
    else:
        finding = Finding(request.psf, Status.CONVERGED)
    gain, unit = float(finding.psf.sum()), scene.units.unit
    psf, dtype = finding.psf / gain, np.promote_types(request.image.dtype, np.float32)
    if finding.status in (Status.ALREADY_SHARP, Status.DIVERGED):
        noise = unit * scene.plane(0).facts().noise
        image = request.image.astype(dtype)
        image = image if request.weight is None else np.where(np.isfinite(image), image, scene.units.zero).astype(dtype)
        std = np.full_like(image, noise) if request.uncertainty else None
        return Restoration(image, psf, noise, std, finding.status, finding.notes)

    report(before, "restoring")
    planned = plan(request, scene, psf)
    if checks.is_lazy(request.image) and planned.noise is not None:
        layers, status, posterior = run_later(request, planned), Status.COMPLETED, None
    elif finding.posterior is not None and not request.uncertainty:
        posterior, status = finding.posterior, finding.status
        layers = np.array(planned.restorer.layers(posterior, request.frame))[:, None]
        layers = (scene.units.zero + gain * (layers - scene.units.zero)).astype(dtype)
    else:
        layers, status, posterior = run_now(request, planned, lambda done, what: report(before + (1 - before) * done, what))
    noise = planned.noise or float(posterior.precisions["noise"]) ** -0.5
    report(1.0, "restoring")
    status = status if not status.ok else max(status, finding.status)
    return Restoration(layers[0], psf, unit * noise, layers[1] if request.uncertainty else None, status, finding.notes)


def _compile_ahead(request: Request, scene: Scene, search: Search) -> None:
    """Begin to build, on other threads, the programs that the search and the restoration are likely to run."""

    def build(find: Callable[[], list[Callable[[], Any]]], which: slice) -> None:
        # An error will be met again, and reported, when the program is needed.
        with suppress(Exception):
            for builder in find()[which]:
                builder()

    def restoring() -> list[Callable[[], Any]]:
        planned = plan(request, scene, np.ones((1,) * len(request.frame)))
        return planned.restorer.builders(planned.tiling.window)

    if isinstance(request.preset.stages[-1], Adaptive):
        threading.Thread(target=lambda: (build(search.builders, slice(1, None)), build(restoring, slice(None)))).start()
