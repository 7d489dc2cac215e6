"""One restoration: for each part of the image, estimate a plan, run its tiles and check them."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbid import io
from jaxbid.inference.posterior import Posterior, Status
from jaxbid.measure.kernels import resized
from jaxbid.measure.psf_grid import PSFGrid
from jaxbid.measure.statistics import finest_noise
from jaxbid.model.forward.varying import Varying
from jaxbid.presets.networks import psf_std
from jaxbid.presets.stage import Adaptive
from jaxbid.restore import RestorationFailed
from jaxbid.restore.axes import Axes, Index
from jaxbid.restore.burst.frames import Burst
from jaxbid.restore.burst.merging import merged
from jaxbid.restore.checking import Agreement
from jaxbid.restore.driver import Workers, lazy_layers, restored_tiles
from jaxbid.restore.estimating import planned, settled, weighed
from jaxbid.restore.image import Image
from jaxbid.restore.options import Options
from jaxbid.restore.plan import Plan
from jaxbid.restore.restorer import Restorer, Tile
from jaxbid.restore.result import Candidate, Restoration
from jaxbid.restore.scene import Scenes
from jaxbid.runtime.progress import Report, between, for_part
from jaxbid.runtime.threads import thread_count
from jaxbid.search.judge import Finalist

# A search takes about as long as one core does to restore this many samples.
_SEARCH = 2e6
# A picture of more pixels is restored in tiles.
_LEAST_TILED = 640**2
# An inferred noise below this share of the finest variation in the image has collapsed.
_COLLAPSED = 0.02
_WORST_FIRST = (Status.DIVERGED, Status.UNRELIABLE, Status.COMPLETED, Status.CONVERGED, Status.ALREADY_SHARP)
# A note names at most so many parts.
_NAMED = 3


def restore(
    source: Image | Burst,
    options: Options,
    report: Report | None = None,
    folder: io.TileFolder | None = None,
    workers: Workers = Workers(),  # noqa: B008
) -> tuple[Restoration, dict[Index, PSFGrid]]:
    """The result, with the source's axes, and the grids among its PSFs, by their index along `psf_axes`.

    A lazy image gives a lazy result, unless there is a `folder` to keep its plans and its tiles.
    """
    report = report or (lambda done, what: None)
    if isinstance(image := source, Burst):
        image, report = merged(image, options, between(report, 0.0, 0.75)), between(report, 0.75, 1.0)
    indices, curves, axes = list(image.indices()), image.curves, image.axes
    parts: dict[Index, Restoration] = {}
    plans: dict[Index, Plan] = {}
    gathered = _Gathered(image, folder)
    for number, index in enumerate(indices):
        part, progress = replace(image.part(index), curves=curves), for_part(report, number, len(indices))
        plans[index], tile = _restored(part, options, progress, folder, index, workers, is_first=not number)
        parts[index] = gathered.taken(index, _concluded(part, options, plans[index], tile))
        # An image has one tone curve, which its first part settles.
        curves = {plans[index].verdict.curve: 1.0}
    grids = {image.psf_index(index): plan.verdict.grid for index, plan in plans.items() if plan.verdict.grid}
    result = _summed_up(image, parts)
    notes = (*image.notes, *_placed(axes, {index: each.notes for index, each in parts.items()}))
    return _with_frames(replace(result, notes=notes, **gathered.arrays(plans)), image), grids


def estimate(image: Image, options: Options, report: Report) -> tuple[Plan, Tile | None]:
    """The plan of one part, and its restoration if finding the PSF has made that as well."""
    scenes = Scenes(image, options)
    verdict, posterior = settled(image, options, scenes, report)
    scene, screens, last = scenes.under(verdict.curve), scenes.screens, options.preset.stages[-1]
    verdict = weighed(verdict, scene, may_mend=isinstance(last, Adaptive))
    verdict = verdict._replace(notes=scenes.notes + verdict.notes) if verdict.restores else verdict
    # The tiles need its memory.
    del scenes
    plan, tile = planned(image, options, scene, verdict, screens=screens), None
    is_plain = not (plan.has_std or image.is_lazy or plan.beam or options.background) and plan.strength == 1
    if verdict.restores and posterior is not None and is_plain:
        mean, plane = float(verdict.psf.sum()) * np.asarray(posterior.image.mean, image.dtype), scene.plane(0)
        agreed = plan.channels[0].check(mean, plane.values, plane.weight, wraps=plan.wraps)
        tile = Tile(scene.units.stored(mean)[None, None], verdict.status, agreed, (posterior,))
    if verdict.restores and image.is_lazy:
        # The status cannot wait for all tiles, so the most telling one is restored now.
        probe = Restorer(plan, last)(image.read(scene.best_window(plan.tiling.window)))
        plan = _objected(plan, options, probe.agreement.objection)
    return plan, tile


def _restored(
    image: Image,
    options: Options,
    report: Report,
    folder: io.TileFolder | None,
    index: Index,
    workers: Workers,
    *,
    is_first: bool,
) -> tuple[Plan, Tile]:
    """One part. The layers of its result are lazy for a lazy image, and empty if they are in the folder."""
    cores = 1 if math.prod(image.frame) < _LEAST_TILED else thread_count()
    searching = 0.0 if image.psfs else _SEARCH / (_SEARCH + image.pixels.size / cores)
    plan, tile = folder and Plan.from_bytes(folder.plan(index)), None
    if not plan or not (is_first or plan.verdict.curve in image.curves):
        plan, tile = estimate(image, options, between(report, 0.0, searching))
        if folder:
            folder.begin_part(index, plan.to_bytes())
    report, last = between(report, searching, 1.0), options.preset.stages[-1]
    if image.is_lazy and not folder:
        return plan, Tile(lazy_layers(Restorer(plan, last), image), Status.COMPLETED)
    tile = tile or _run(Restorer(plan, last), image, report, folder, index, workers)
    if tile.status.ok and plan.verdict.restores and not image.is_lazy:
        plan = _objected(plan, options, tile.agreement.objection)
        tile = tile if plan.verdict.restores else Restorer(plan, last)(image.read())
    return plan, tile


def _run(
    restorer: Restorer,
    image: Image,
    report: Report,
    folder: io.TileFolder | None,
    part: Index,
    workers: Workers,
) -> Tile:
    tiling, agreed, shape = restorer.plan.tiling, [], image.pixels.shape
    layers = np.empty(
        (1 + restorer.plan.has_std, *((0,) if folder or tiling.count == 1 else shape)), image.dtype
    )
    omitted = {index: folder and folder.counts(part, index) for index in tiling.indices()}
    wanted = [index for index, counts in omitted.items() if counts is None]
    status = Status.COMPLETED if folder else Status.CONVERGED
    report(1 - len(wanted) / tiling.count, "restoring")
    with closing(restored_tiles(restorer, image, wanted, workers)) as tiles:
        for index, tile in tiles:
            status, omitted[index] = max(status, tile.status), tile.omitted
            agreed.append(tile.agreement)
            report(1 - (len(wanted) - len(agreed)) / tiling.count, "restoring")
            if folder:
                if not status.ok:
                    break
                try:
                    folder.save(part, index, tile.layers, tile.omitted)
                except io.FileError as error:
                    raise RestorationFailed(str(error)) from error
            elif tiling.count == 1:
                return tile
            else:
                layers[:, :, *tiling.core(index)] = tile.layers
    blank, hot = np.sum([each or (0, 0) for each in omitted.values()], 0).tolist()
    return Tile(layers, status, Agreement.total(agreed), omitted=(blank, hot))


def _objected(plan: Plan, options: Options, objection: str | None) -> Plan:
    """Whoever declares a stage, or picks a PSF, wants to see what it does. Others get their image back."""
    verdict = plan.verdict
    if objection is None or not verdict.restores:
        return plan
    if not isinstance(options.preset.stages[-1], Adaptive) or options.is_steered:
        notes = (*verdict.notes, f"{objection}.")
        return plan._replace(verdict=verdict._replace(status=Status.UNRELIABLE, notes=notes))
    refused = verdict._replace(
        status=Status.UNRELIABLE,
        notes=(f"{objection}, so the image was left as it is.",),
        is_left=True,
        gain=None if verdict.gain is None else 0.0,
        finalists=(None, *filter(None, verdict.finalists)) if verdict.finalists else (),
    )
    return plan._replace(verdict=refused)


def _concluded(image: Image, options: Options, plan: Plan, tile: Tile) -> Restoration:
    """The result of one part, with channels first."""
    verdict, unit, noise = plan.verdict, plan.units.unit, plan.noise
    status, notes = max(tile.status, verdict.status) if tile.status.ok else tile.status, verdict.notes
    if tile.status is Status.UNRELIABLE:
        notes = (*notes, "The inference of the model's numbers collapsed; give the noise or the strength.")
    if noise is None:
        noise = float(np.mean([1 / np.asarray(each.precisions["noise"]) for each in tile.posteriors])) ** 0.5
        if status.ok and noise < _COLLAPSED * finest_noise(plan.units.scaled(image.read().with_holes()[0])):
            note = "The estimate of the noise fell to nothing, so noise was amplified; give its level."
            status, notes = Status.UNRELIABLE, (*notes, note)

    kinds = (
        "hold a fill value or lie in an empty border, and were left as they are",
        "are hot or dead, and were filled in from their surroundings",
    )
    notes += tuple(
        f"{count:,} pixel(s) {kind}." for count, kind in zip(tile.omitted, kinds, strict=True) if count
    )

    def candidate(finalist: Finalist | None, is_chosen: bool) -> Candidate:
        if finalist is None:
            return Candidate(
                np.ones((1,) * len(image.frame)), image.likeliest_curve.label, "no blur", 0.0, is_chosen
            )
        psf, forecast = np.asarray(finalist.psf, float), finalist.forecast
        return Candidate(psf, finalist.curve.label, finalist.origin, forecast.gain, is_chosen, forecast.risk)

    psf, variances = verdict.normalised_psf, _local_variances(tile.posteriors, image)
    has_psf_std = plan.has_std and verdict.finalists and verdict.restores
    return Restoration(
        image=tile.layers[0],
        psf=psf,
        noise_std=unit * noise,
        std=tile.layers[1] if plan.has_std else None,
        status=status,
        notes=notes + ("The restoration diverged.",) * (not status.ok and verdict.status.ok),
        prior_variances=None if variances is None else unit**2 * variances,
        predicted_gain=verdict.gain,
        gamma=verdict.curve.label,
        resolution=options.resolution if verdict.restores else None,
        psf_grid=verdict.grid and Varying(*verdict.grid),
        psf_std=psf_std(psf, verdict.shortfall) if has_psf_std else None,
        candidates=tuple(
            candidate(each, at == options.candidate) for at, each in enumerate(verdict.finalists, 1)
        ),
    )


def _local_variances(posteriors: Sequence[Posterior], image: Image) -> Float[np.ndarray, "..."] | None:
    """One over the first map of strengths that lies over the whole frame."""
    for name, strength in posteriors[0].precisions.items() if posteriors else ():
        if name.startswith("image") and strength.shape[1:] == image.frame:
            return np.stack([np.mean(1 / np.asarray(each.precisions[name]), axis=0) for each in posteriors])
    return None


class _Gathered:
    """The arrays of all parts, with the source's axes. A blank part is 0."""

    _NAMES = ("image", "std", "prior_variances")

    def __init__(self, image: Image, folder: io.TileFolder | None) -> None:
        self._image, self._folder, self._arrays = image, folder, {}

    def taken(self, index: Index, part: Restoration) -> Restoration:
        """Without its arrays, which are then held only once."""
        image = self._image
        for name in self._NAMES:
            if (array := getattr(part, name)) is None or self._folder:
                continue
            if image.is_lazy or array.size == image.pixels.size:
                self._arrays.setdefault(name, []).append(array)
                continue
            if name not in self._arrays:
                self._arrays[name] = np.full(
                    image.pixels.shape, 0 if name == "image" else np.nan, array.dtype
                )
            self._arrays[name][index] = array
        return replace(part, image=np.empty(0), std=None, prior_variances=None)

    def arrays(self, plans: Mapping[Index, Plan]) -> dict[str, Any]:
        image, axes = self._image, self._image.axes
        if self._folder:
            cores = {index: plan.tiling.cores for index, plan in plans.items()}
            names = self._NAMES[: 1 + next(iter(plans.values())).has_std]
            return {
                name: io.Mosaic(self._folder, layer, axes.shape, image.dtype, axes.order, cores)
                for layer, name in enumerate(names)
            }

        def whole(held: Any) -> Any:
            if not isinstance(held, list):
                return held
            return (held[0] if len(held) == 1 else np.stack(held)).reshape(image.pixels.shape)

        return {name: axes.unarranged(whole(held)) for name, held in self._arrays.items()}


def _summed_up(image: Image, parts: Mapping[Index, Restoration]) -> Restoration:
    """All but the arrays and the notes. PSFs have the axes along which they change before their own."""
    distinct, results = {image.psf_index(index): each for index, each in parts.items()}, list(parts.values())

    def stacked(name: str) -> Any:
        psfs = {index: getattr(each, name) for index, each in distinct.items()}
        if any(each is None for each in psfs.values()):
            return None
        shape = tuple(map(max, zip(*(each.shape for each in psfs.values()), strict=True)))
        stack = np.zeros(image.axes.lengths(image.psf_axes) + shape)
        for index, psf in psfs.items():
            stack[index] = resized(psf, shape)
        return stack

    gains = [each.predicted_gain for each in results if each.predicted_gain is not None]
    return replace(
        results[0],
        psf=stacked("psf"),
        psf_std=stacked("psf_std"),
        psf_grid=results[0].psf_grid if len(distinct) == 1 else None,
        # Those of the first part, as far as every part has as many.
        candidates=results[0].candidates[: min(len(each.candidates) for each in results)],
        resolution=results[0].resolution if all(each.resolution for each in results) else None,
        noise_std=math.sqrt(np.mean([each.noise_std**2 for each in results])),
        status=min((each.status for each in results), key=_WORST_FIRST.index),
        predicted_gain=float(np.mean(gains)) if gains else None,
    )


def _placed(axes: Axes, notes: Mapping[Index, Sequence[str]]) -> list[str]:
    """A note that is not about every part says which."""
    places = defaultdict(list)
    for index, own in notes.items():
        for note in dict.fromkeys(own):
            places[note].append(axes.place(index))
    return [
        note
        if len(own) == len(notes)
        else f"At {'; '.join(own[:_NAMED])}{f' and {len(own) - _NAMED} more' * (len(own) > _NAMED)}: {note}"
        for note, own in sorted(places.items(), key=lambda each: len(each[1]) < len(notes))
    ]


def _with_frames(result: Restoration, image: Image) -> Restoration:
    if not image.frames:
        return result
    is_merged = sum(each.omission is None for each in image.frames) > 1
    found = {"psf": result.psf, "noise_std": result.noise_std}
    frames = (
        replace(each, **found) if each.is_reference and not is_merged else each for each in image.frames
    )
    note = "The frames were merged, which lowers the noise, but not sharpened."
    return replace(
        result,
        frames=tuple(frames),
        status=Status.UNRELIABLE if image.is_doubtful and result.status.ok else result.status,
        notes=result.notes + (note,) * (is_merged and result.predicted_gain == 0),
    )
