"""Restore a picture part by part, and put the parts back together."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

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
# Samples that are converted at once, to keep the copies small.
_SLAB = 2**20

Index = tuple[int, ...]


class Facts(NamedTuple):
    """What the restoration of one part found."""

    psf: Float[np.ndarray, "..."]
    noise_std: float
    status: str
    notes: list[str]

    @staticmethod
    def of(result: Any) -> Facts:
        status = str(result.status).replace(" ", "_")
        return Facts(result.psf, float(result.noise_std), status, list(result.notes))


@dataclass(frozen=True)
class Outcome:
    """`image` and `std` have the file's shape and units, and may be on disk. `noise_std` is linear."""

    image: Float[np.ndarray, "*shape"]
    std: Float[np.ndarray, "*shape"] | None
    psf: io.Picture
    noise_std: float
    status: str
    notes: list[str]


def keep_compiled_programs() -> None:
    """Call this as late as possible: it loads JAX, which a refusal should not wait for."""
    from jaxbid.runtime import store

    if not store.is_open():
        store.enable_cache()


def restore(task: Task, progress: Progress | None) -> Outcome:
    """All in memory."""
    keep_compiled_programs()
    layout, pixels, indices = task.layout, task.pixels, parts(task)
    image = np.zeros(pixels.shape, np.promote_types(pixels.dtype, np.float32))
    std = np.full(pixels.shape, np.nan, np.float32) if task.settings["uncertainty"] else None
    found = {}
    for number, index in enumerate(indices):
        result = restore_part(task, index, _share(progress, number, len(indices)))
        target = layout.arranged(image)[index]
        for start in range(0, len(target), step := max(1, _SLAB * len(target) // target.size)):
            target[start : start + step] = task.transfer.from_linear(result.image[start : start + step])
        if std is not None:
            layout.arranged(std)[index] = task.transfer.std_from_linear(result.image, result.std)
        found[index] = Facts.of(result)
    return outcome(task, image, std, found)


def parts(task: Task) -> list[Index]:
    """Those with any valid pixel."""
    layout = task.layout
    if task.observed is None:
        return list(np.ndindex(layout.lengths(layout.looped)))
    within = tuple(range(len(layout.looped), len(layout.shape)))
    is_valid = np.asarray(layout.arranged(task.observed).any(axis=within))
    return [index for index in np.ndindex(is_valid.shape) if is_valid[index]]


def outcome(task: Task, image: Any, std: Any, found: dict[Index, Facts]) -> Outcome:
    layout, notes = task.layout, list(task.notes)
    if len(found) < math.prod(layout.lengths(layout.looped)):
        notes.append("Planes without a single valid pixel were written as zero.")
    notes += [note for facts in found.values() for note in facts.notes]
    along = [layout.looped.index(axis) for axis in task.psf_axes]
    psfs = {tuple(index[at] for at in along): facts.psf for index, facts in found.items()}
    statuses = {facts.status for facts in found.values()}
    status = next((word for word in _WORST_FIRST if word in statuses), min(statuses))
    noise_std = math.sqrt(sum(facts.noise_std**2 for facts in found.values()) / len(found))
    return Outcome(image, std, _stacked(psfs, task), noise_std, status, list(dict.fromkeys(notes)))


def restore_part(task: Task, index: Index, progress: Progress | None) -> Any:
    """The result of `deconvolve`, which is lazy if the task's pixels are."""
    layout, noise, is_lazy = task.layout, task.noise_std, not isinstance(task.pixels, np.ndarray)
    mask = None if task.observed is None else layout.arranged(task.observed)[index]
    which = 0 if layout.psf_axis is None else index[layout.looped.index(layout.psf_axis)]
    result = jaxbid.deconvolve(
        task.transfer.to_linear(layout.arranged(task.pixels)[index]),
        task.psfs[which] if task.psfs else None,
        mask=None if mask is None or (not is_lazy and mask.all()) else mask,
        noise_std=noise if noise is None or isinstance(noise, float | int) else layout.arranged(noise)[index],
        progress=progress,
        **task.settings,
    )
    if not result.status.ok or not (is_lazy or np.isfinite(result.image).all()):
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
