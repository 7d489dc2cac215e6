"""Finding an unknown PSF: its support, its values, its kind, and whether it can be trusted."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxbid.inference.fitting import Inputs, builders, fit_levels
from jaxbid.inference.posterior import Posterior, Status
from jaxbid.model.declaration import PSF
from jaxbid.operators.space import Shape
from jaxbid.presets.preset import Adaptive, Stage
from jaxbid.restore.kernels import bright, centred, reach, shrunk
from jaxbid.restore.request import Pixels, Request
from jaxbid.restore.rivals import Candidate, best_form, is_sharp
from jaxbid.restore.scene import Plane, Scene
from jaxbid.restore.staging import (
    for_request,
    padded_inputs,
    standard_side,
    unknown_psf,
    with_model,
    with_noise,
)

Report = Callable[[float, str], None]

# For each support that is tried, the side of the window from which it is estimated, in two axes.
_WINDOWS = {31: 402, 63: 578, 95: 674, 127: 738}
# The factors by which an image is shrunk in search of a larger blur, and the least side for each.
_CHALLENGES = {2: 280, 3: 400, 4: 800}
_FIRST = {1: 31, 2: 31, 3: 15}


class Finding(NamedTuple):
    """`posterior` is there if the search has restored the image as well."""

    psf: Pixels
    status: Status
    notes: tuple[str, ...] = ()
    posterior: Posterior | None = None


class Search:
    """Runs the stages of a preset that estimate the PSF, on the mean of the channels."""

    def __init__(self, request: Request, scene: Scene, report: Report) -> None:
        self._request, self._scene, self._report = request, scene, report
        self._plane = scene.plane(None)
        self._stages = [stage for stage in request.preset.stages if not stage.keeps_psf]
        if not self._stages:
            raise ValueError("This model cannot estimate a PSF; give one.")
        self._finds_support = request.psf_size is None and isinstance(self._stages[0], Adaptive)
        self.first_support = request.psf_size or self._default_support()

    def builders(self) -> list[Callable[[], Any]]:
        first = self._stages[0]
        if not isinstance(first, Adaptive):
            return []
        return builders(
            self._inputs(first, self._window(self._plane, self.first_support), self.first_support, None)
        )

    def run(self) -> Finding:
        if (
            not np.ptp(
                self._plane.values
                if self._plane.weight is None
                else self._plane.values[self._plane.weight > 0]
            )
            > 0
        ):
            return self._unblurred("The image is constant, so it was left as it is.")
        support = self.first_support
        finding = self._estimate(support)
        for _ in range(2 if self._finds_support else 0):
            larger = self._support(self._needed_side(finding.psf)) if finding.status.ok else support
            if max(larger) <= max(support):
                break
            grown, spectrum = self._estimate(larger), self._window(self._plane, larger).spectrum(larger)
            if (
                not grown.status.ok
                or spectrum.explain(grown.psf).misfit > spectrum.explain(finding.psf).misfit
            ):
                break
            finding, support = grown, larger
        return (
            self._judged(finding, support) if finding.status.ok and self._request.preset.rivals else finding
        )

    def _default_support(self) -> Shape:
        frame, first = self._request.frame, self._stages[0]
        if isinstance(first, Adaptive):
            if max(frame) < 16:
                raise ValueError(f"An image of shape {frame} is too small to find a PSF from; give the PSF.")
            return self._support(0)
        declared = first.model.psf
        if not isinstance(declared, PSF) or declared.size is None:
            return first.model.psf_shape(self._plane.values.shape)
        return tuple(min(k, n // 2 | 1) for k, n in zip(declared.shape(frame), frame, strict=True))

    def _support(self, least: float) -> Shape:
        """The first standard support from this side up, within a third of the image."""
        frame = self._plane.values.shape
        sides = [
            side
            for side in (_FIRST[len(frame)], *_WINDOWS)
            if side >= least and (len(frame) < 3 or side <= 31)
        ]
        return tuple(
            min(sides[0] if sides else max(_WINDOWS) if len(frame) < 3 else 31, n // 3 | 1) for n in frame
        )

    def _needed_side(self, psf: Pixels) -> float:
        """How large a support the blur seems to need, given the estimate in the present one.

        An estimate that is too small seldom touches its edge. So the coarse levels are run on copies so
        small that the same support spans a larger blur, and are believed if they explain those much better.
        """
        side, usual = max(psf.shape), self.first_support
        needed = side + _touches_edge(psf)
        shape = self._window(self._plane, usual).values.shape
        for factor, least in _CHALLENGES.items():
            if psf.ndim > 2 or min(self._plane.values.shape) < least or max(usual) * factor < 1.3 * side:
                continue
            self._report(1.0, "checking the size of the blur")
            small = self._plane.shrunk(factor).window(shape)
            *_, posterior = fit_levels(self._inputs(self._stages[0], small, usual, None, shape), finest=0.5)
            wide = np.asarray(posterior.psf.mean)
            spectrum = small.shrunk(2).spectrum(wide.shape)
            radius = 2 * factor * np.max(reach(bright(wide, 0.15), 0.95))
            is_better = spectrum.explain(wide).misfit < 0.8 * spectrum.explain(shrunk(psf, 2 * factor)).misfit
            # Faint ends are lost at this scale, so the support leaves ample room.
            needed = max(needed, 1.5 * radius + 27 if is_better and radius >= 12 else 0)
        return needed

    def _window(self, plane: Plane, support: Shape) -> Plane:
        side = next((window for most, window in _WINDOWS.items() if max(support) <= most), 6 * max(support))
        side = {1: 2**14, 2: side, 3: 96 - _FIRST[3] + 1}[len(support)]
        return plane.window(tuple(max(side, 2 * k) for k in support)).without_spikes()

    def _inputs(
        self,
        stage: Stage | Adaptive,
        plane: Plane,
        support: Shape,
        start: Pixels | None,
        shape: Shape | None = None,
    ) -> Inputs:
        if isinstance(stage, Stage):
            ready = for_request(stage, self._request, unknown_psf(stage.model.psf, support, start))
            if plane.noise is not None and stage is self._request.preset.stages[-1]:
                ready = with_noise(ready, plane.noise)
            ready = ready if self._scene.is_whole else with_model(ready, boundary="unknown")
            return padded_inputs(ready, plane.values, plane.weight, None)
        built = stage.stage(plane.facts(start))
        ready = for_request(built, self._request, unknown_psf(built.model.psf, support, start))
        frame = tuple(
            standard_side(n + k - 1) - k + 1
            for n, k in zip(shape or plane.values.shape, support, strict=True)
        )
        return padded_inputs(with_model(ready, boundary="unknown"), plane.values, plane.weight, frame)

    def _estimate(self, support: Shape) -> Finding:
        psf = None
        for index, stage in enumerate(self._stages):
            plane = self._window(self._plane, support) if isinstance(stage, Adaptive) else self._plane
            for level, posterior in enumerate(fit_levels(self._inputs(stage, plane, support, psf))):
                status = Status(int(posterior.status))
                self._report((index + 1 - 0.8**level) / len(self._stages), "finding the PSF")
            psf = np.asarray(posterior.psf.mean)
            if not status.ok:
                return Finding(psf, status)
        assert psf is not None
        restored = stage is self._request.preset.stages[-1] and plane is self._plane and self._scene.is_whole
        return Finding(
            psf, status, posterior=posterior if restored and len(self._scene.block.values) == 1 else None
        )

    def _judged(self, finding: Finding, support: Shape) -> Finding:
        """The best of the estimate and its rivals, with any doubts about it."""
        plane, rivals = self._window(self._plane, support), self._request.preset.rivals
        spectrum = plane.spectrum(support)
        if spectrum.is_empty:
            return finding
        estimate = Candidate(spectrum.explain(finding.psf).misfit, centred(finding.psf))
        if is_sharp(estimate, spectrum):
            return self._unblurred("No blur was found, so the image was left as it is.")
        best = best_form([kind for kind in rivals if not isinstance(kind, Adaptive)], estimate, spectrum)
        for stage in rivals if best.form is not None else ():
            if isinstance(stage, Adaptive):
                *_, posterior = fit_levels(self._inputs(stage, plane, support, best.psf))
                psf = np.asarray(posterior.psf.mean)
                best = best.against(Candidate(spectrum.explain(psf).misfit, centred(psf)))
        doubts = _doubts(best, plane)
        return Finding(best.psf, Status.UNRELIABLE if doubts else finding.status, doubts)

    def _unblurred(self, note: str) -> Finding:
        return Finding(np.ones((1,) * len(self._request.frame)), Status.ALREADY_SHARP, (note,))


def _touches_edge(psf: Pixels) -> bool:
    inner = psf[tuple(slice(1, -1) if side > 2 else slice(None) for side in psf.shape)]
    return bool(inner.sum() < 0.98 * psf.sum())


def _doubts(best: Candidate, plane: Plane) -> tuple[str, ...]:
    facts = plane.facts()
    reasons = {
        "The PSF reaches the edge of its support, so the blur may be larger; try a larger PSF size.": (
            best.form is None and _touches_edge(best.psf)
        ),
        "The image has too little structure above its noise to find a PSF from.": (
            facts.contrast < 2 * facts.noise * math.sqrt(2 * best.psf.ndim / 8**best.psf.ndim) * 2
        ),
        "No single PSF explains the image well; the blur may vary across it.": best.misfit > 0.25,
    }
    return tuple(reason for reason, holds in reasons.items() if holds)
