"""Restore a picture part by part, and put the parts back together."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxbid
from jaxbid import io
from jaxbid.cli.errors import RestorationFailed
from jaxbid.cli.task import Task
from jaxbid.cli.terminal import Progress

if TYPE_CHECKING:
    from jaxtyping import Float

# A stack reports the first of these that any of its parts has.
_WORST_FIRST = ("unreliable", "completed", "converged", "already_sharp")

Index = tuple[int, ...]


@dataclass(frozen=True)
class Outcome:
    """`image` and `std` have the file's shape and units; `noise_std` is in linear light."""

    image: Float[np.ndarray, "*shape"]
    std: Float[np.ndarray, "*shape"] | None
    psf: io.Picture
    noise_std: float
    status: str
    notes: list[str]


def keep_compiled_programs() -> None:
    """Call this as late as possible: it loads JAX, which a refusal should not wait for."""
    from jaxbid.inference import store

    if not store.is_open():
        store.enable_cache()


def restore(task: Task, progress: Progress | None) -> Outcome:
    keep_compiled_programs()
    layout, pixels = task.layout, task.picture.pixels
    image = np.zeros(pixels.shape, np.promote_types(pixels.dtype, np.float32))
    std = np.full(pixels.shape, np.nan, np.float32) if task.settings["uncertainty"] else None
    indices = list(np.ndindex(layout.lengths(layout.looped)))
    psfs: dict[Index, Float[np.ndarray, "..."]] = {}
    variances, statuses, notes = [], set(), list(task.notes)

    for number, index in enumerate(indices):
        if task.observed is not None and not layout.arranged(task.observed)[index].any():
            notes.append("Planes without a single valid pixel were written as zero.")
            continue
        result = _restore_part(task, index, _share(progress, number, len(indices)))
        layout.arranged(image)[index] = task.transfer.from_linear(result.image)
        if std is not None:
            layout.arranged(std)[index] = task.transfer.std_from_linear(result.image, result.std)
        psfs[tuple(index[layout.looped.index(axis)] for axis in task.psf_axes)] = result.psf
        variances.append(float(result.noise_std) ** 2)
        statuses.add(str(result.status).replace(" ", "_"))
        notes += result.notes

    status = next((word for word in _WORST_FIRST if word in statuses), min(statuses))
    noise_std = math.sqrt(sum(variances) / len(variances))
    return Outcome(image, std, _stacked(psfs, task), noise_std, status, list(dict.fromkeys(notes)))


def _restore_part(task: Task, index: Index, progress: Progress | None) -> Any:
    layout = task.layout
    light = task.transfer.to_linear(layout.arranged(task.picture.pixels)[index])
    mask = None if task.observed is None else layout.arranged(task.observed)[index]
    noise = task.noise_std
    which = 0 if layout.psf_axis is None else index[layout.looped.index(layout.psf_axis)]
    result = jaxbid.deconvolve(
        light,
        task.psfs[which] if task.psfs else None,
        mask=None if mask is None or mask.all() else mask,
        noise_std=layout.arranged(noise)[index] if isinstance(noise, np.ndarray) else noise,
        progress=progress,
        **task.settings,
    )
    if not result.status.ok or not np.isfinite(result.image).all():
        place = ", ".join(
            f"{axis}={at}" for axis, at in zip(layout.letters(layout.looped), index, strict=True)
        )
        message = f"The restoration diverged{f' at {place}' if place else ''}, so nothing was written."
        raise RestorationFailed(message, "diverged")
    return result


def _share(progress: Progress | None, number: int, count: int) -> Progress | None:
    if progress is None or count == 1:
        return progress
    return lambda fraction, what: progress((number + fraction) / count, f"{number + 1} of {count}: {what}")


def blank_psf(task: Task, shape: Index) -> io.Picture:
    """Zeros with the axes and the pixel size of the task's PSF, or stack of PSFs."""
    layout = task.layout
    spatial = "X" if len(shape) == 1 else "ZYX"[-len(shape) :]
    # A stack of flat PSFs must not be read back as one 3-D PSF.
    leading = "".join("C" if axis in "CS" else "T" for axis in layout.letters(task.psf_axes))
    spacing = {axis: size for axis, size in task.picture.spacing.items() if axis in spatial}
    pixels = np.zeros(layout.lengths(task.psf_axes) + shape, np.float32)
    return io.Picture(pixels, leading + spatial, spacing=spacing, unit=task.picture.unit)


def _stacked(psfs: dict[Index, Float[np.ndarray, "..."]], task: Task) -> io.Picture:
    """PSFs of different sizes in one array, each with its origin at the common `shape // 2`."""
    shape = tuple(max(lengths) for lengths in zip(*(psf.shape for psf in psfs.values()), strict=True))
    stack = blank_psf(task, shape)
    for index, psf in psfs.items():
        starts = [whole // 2 - own // 2 for whole, own in zip(shape, psf.shape, strict=True)]
        window = tuple(slice(start, start + own) for start, own in zip(starts, psf.shape, strict=True))
        stack.pixels[index][window] = psf
    return stack
