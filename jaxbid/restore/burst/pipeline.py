"""A burst, in its order: choose the reference, find its blur, merge the frames, and restore the result."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from jaxbid.inference.posterior import Status
from jaxbid.restore.burst.gathering import Gathering
from jaxbid.restore.burst.source import Burst
from jaxbid.restore.burst.survey import survey
from jaxbid.restore.finding import find
from jaxbid.restore.pipeline import restore
from jaxbid.restore.request import Request
from jaxbid.restore.result import FrameReport, Restoration
from jaxbid.restore.scene import Scenes
from jaxbid.runtime.progress import Report
from jaxbid.search.verdict import Verdict

_SMALLEST = 32
# One frame is a poor witness of the tone curve, so those with less than this share of the best odds are out.
_PLAUSIBLE = 1 / 3
# Under their PSFs, the frames should agree with the reference on this share of the edges.
_AGREEING = 0.7
# Frames pin each other's PSFs, which then lose only so many dB against the true ones.
_SHORTFALL = 0.05
# A note names at most this many frames.
_NAMED = 12


@dataclass(frozen=True)
class _Merged(Request):
    """Its values are no longer of the type that told where white is."""

    stated_white: float = 1.0

    @property
    def white(self) -> float:
        return self.stated_white


def restore_burst(burst: Burst, report: Report) -> Restoration:
    """The result, with channels first."""
    order, omissions = survey(burst, _part(report, 0.0, 0.05))
    first, finishing = burst.request(order[0]), _part(report, 0.75, 1.0)
    found, result = {index: FrameReport(omission=why) for index, why in omissions.items()}, None
    if len(order) > 1:
        gathering = _gathered(burst, order, first, report)
        found |= gathering.found
        if sum(each.omission is None for each in found.values()) > 1:
            result = _restored(first, gathering, finishing)
    if result is None:
        result = restore(first, finishing)
        found[order[0]] = FrameReport(1.0, True, (0.0, 0.0), 0.0, 1.0, result.noise_std, result.psf)
        status = Status.UNRELIABLE if len(found) > 1 and result.status.ok else result.status
        note = f"{burst.names[order[0]]} is the only frame that could be used."
        result = replace(result, status=status, notes=(note, *result.notes))
    total = sum(each.weight for each in found.values())
    frames = tuple(replace(found[index], weight=found[index].weight / total) for index in sorted(found))
    return replace(result, notes=(*_omissions(frames, burst.names), *result.notes), frames=frames)


def _gathered(burst: Burst, order: Sequence[int], first: Request, report: Report) -> Gathering:
    if min(first.frame) < _SMALLEST:
        raise ValueError(
            f"Frames of shape {first.frame} are too small to register; {_SMALLEST} a side would do."
        )
    scenes, least = Scenes(first), _PLAUSIBLE * max(first.curves.values())
    curves = {curve: odds for curve, odds in first.curves.items() if odds > least}
    alone = find(replace(first, curves=curves), scenes, _part(report, 0.05, 0.25), may_vary=False)
    gathering = Gathering(burst, order, first, scenes.block, alone)
    gathering.run(_part(report, 0.25, 0.75))
    return gathering


def _restored(first: Request, gathering: Gathering, report: Report) -> Restoration:
    """With the PSFs of the frames if those can be trusted. Otherwise the blur is found afresh."""
    merger, units = gathering.merger, gathering.units
    is_agreed = merger.agreeing > _AGREEING
    psf = merger.sharpest_psf() if merger.is_pinned and (is_agreed or first.psf is not None) else None
    request = replace(
        _Merged(**vars(first), stated_white=first.white),
        image=units.stored(merger.merged(psf).astype(first.dtype)),
        weight=None,
        psf=None if first.psf is None else psf,
        noise_std=first.noise_std and first.noise_std / math.sqrt(gathering.precision),
        curves={units.curve: 1.0},
    )
    found = None if psf is None else Verdict(psf, units.curve, Status.COMPLETED, shortfall=_SHORTFALL)
    result = restore(request, report, found)
    notes = result.notes
    if result.predicted_gain == 0:
        notes = ("The frames were merged, which lowers the noise, but not sharpened.", *notes)
    if not is_agreed:
        note = "The frames disagree over much of the picture, where only the reference was used."
        return replace(
            result, status=Status.UNRELIABLE if result.status.ok else result.status, notes=(note, *notes)
        )
    return replace(result, notes=notes)


def _omissions(frames: Sequence[FrameReport], names: Sequence[str]) -> list[str]:
    groups = defaultdict(list)
    for frame, name in zip(frames, names, strict=True):
        if frame.omission:
            groups[frame.omission].append(name)
    notes = []
    for why, group in groups.items():
        more = f" and {len(group) - _NAMED} more" * (len(group) > _NAMED)
        subject = "was left out: it" if len(group) == 1 else "were left out: each"
        notes.append(f"{', '.join(group[:_NAMED])}{more} {subject} {why}.")
    return notes


def _part(report: Report, start: float, stop: float) -> Report:
    return lambda done, what: report(start + (stop - start) * done, what)
