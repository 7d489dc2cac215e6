"""Running a preset's stages to estimate a PSF of a given support."""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbid.inference.fitting import Inputs, builders, fit_levels
from jaxbid.inference.posterior import Posterior, Status
from jaxbid.measure.spectrum import PowerSpectrum
from jaxbid.operators.space import Shape
from jaxbid.presets.preset import Adaptive, Builder, Stage
from jaxbid.restore.request import Pixels, Request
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

# By number of axes, and then by the largest support that each serves, the sides of the standard canvases.
_CANVASES = {1: {127: 2**14}, 2: {31: 432, 63: 640, 95: 768, 127: 864}, 3: {31: 96}}


class Finding(NamedTuple):
    """`posterior` is there if the search has restored the image as well."""

    psf: Pixels
    status: Status
    notes: tuple[str, ...] = ()
    posterior: Posterior | None = None
    leaves_as_is: bool = False


class Estimator:
    """Works on the mean of the channels. An adaptive stage sees only its most informative window."""

    def __init__(self, request: Request, scene: Scene, report: Report) -> None:
        self._request, self._scene, self._report = request, scene, report
        self.plane = scene.plane(None)
        self.unlit = self.plane.without_lamps()
        self.stages = [stage for stage in request.preset.stages if not stage.keeps_psf]
        if not self.stages:
            raise ValueError("This model cannot estimate a PSF; give one.")
        self._done, self._caller = 0.0, threading.current_thread()
        self._spectra: dict[Shape, PowerSpectrum] = {}
        self._windows: dict[Shape, Plane] = {}

    def window(self, support: Shape) -> Plane:
        if support not in self._windows:
            canvases = _CANVASES[len(support)]
            canvas = next((side for most, side in canvases.items() if max(support) <= most), 0)
            shape = tuple(max(canvas - k + 1, 5 * k * (canvas == 0)) for k in support)
            self._windows[support] = self.unlit.window(shape).without_spikes()
        return self._windows[support]

    def estimate(self, support: Shape, start: Pixels | None = None) -> Finding:
        """Run all the stages. From a `start`, the first skips its pyramid."""
        finding = None
        for stage in self.stages:
            plane = self.window(support) if isinstance(stage, Adaptive) else self.plane
            inputs = self._inputs(stage, plane, support, start if finding is None else finding.psf)
            inputs = _beginning_at(inputs, support, 1) if finding is None and start is not None else inputs
            is_whole = plane is self.plane and self._scene.is_whole and len(self._scene.block.values) == 1
            restores = is_whole and stage is self._request.preset.stages[-1]
            posterior = self._run(inputs, support if isinstance(stage, Adaptive) else None)
            psf, status = np.asarray(posterior.psf.mean), Status(int(posterior.status))
            finding = Finding(psf, status, posterior=posterior if restores else None)
            if not status.ok:
                break
        assert finding is not None
        return finding

    def spectrum(self, support: Shape) -> PowerSpectrum:
        """That of the window."""
        if support not in self._spectra:
            self._spectra[support] = self.window(support).spectrum(support)
        return self._spectra[support]

    def _run(self, inputs: Inputs, support: Shape | None) -> Posterior:
        """JAX runs the levels in the background, so the window's spectrum is measured meanwhile."""
        levels = list(fit_levels(inputs))
        if support is not None:
            self.spectrum(support)
        for depth, posterior in enumerate(levels, start=1):
            jax.block_until_ready(posterior.status)
            # Fits may follow one another, so the share that is done only ever nears 1.
            self._done += (1 - self._done) * min(0.04 * depth, 0.3)
            self.note("finding the PSF")
        return levels[-1]

    def note(self, what: str) -> None:
        """Fits run on several threads, but the caller hears from its own alone."""
        if threading.current_thread() is self._caller:
            self._report(self._done, what)

    def refine(self, stage: Builder, support: Shape, start: Pixels, resolution: float = 1) -> Pixels:
        """Run one stage from a `start` that holds no detail finer than `resolution`."""
        inputs = self._inputs(Adaptive(stage), self.window(support), support, start)
        posterior = self._run(_beginning_at(inputs, support, resolution), support)
        return np.asarray(posterior.psf.mean)

    def sketch(self, stage: Builder, support: Shape, small: Plane, finest: float) -> Pixels:
        """The PSF of a shrunken copy of the image, up to the scale `finest` of that copy.

        It runs on arrays of the shape that `estimate` uses, so it compiles nothing.
        """
        shape = self.window(support).values.shape
        *_, posterior = fit_levels(self._inputs(Adaptive(stage), small, support, None, shape), finest)
        return np.asarray(posterior.psf.mean)

    def builders(self, support: Shape) -> list[Callable[[], Any]]:
        first = self.stages[0]
        return (
            builders(self._inputs(first, self.window(support), support, None))
            if isinstance(first, Adaptive)
            else []
        )

    def _inputs(
        self, stage: Stage | Adaptive, plane: Plane, support: Shape, start: Pixels | None, shape: Shape = ()
    ) -> Inputs:
        built = stage if isinstance(stage, Stage) else stage.stage(plane.facts())
        ready = for_request(built, self._request, unknown_psf(built.model.psf, support, start))
        if isinstance(stage, Adaptive) or not self._scene.is_whole:
            ready = with_model(ready, boundary="unknown")
        if isinstance(stage, Stage):
            if plane.noise is not None and stage is self._request.preset.stages[-1]:
                ready = with_noise(ready, plane.noise)
            return padded_inputs(ready, plane.values, plane.weight, None)
        sides = [n + k - 1 for n, k in zip(shape or plane.values.shape, support, strict=True)]
        # A square canvas wastes a little on every run, but one program then serves most images.
        sides = [
            standard_side(max(sides) if 1.6 * side > max(sides) else side, coarse=True) for side in sides
        ]
        frame = tuple(side - k + 1 for side, k in zip(sides, support, strict=True))
        return padded_inputs(ready, plane.values, plane.weight, frame)


def _beginning_at(inputs: Inputs, support: Shape, resolution: float) -> Inputs:
    """Without the levels whose pixels are larger than `resolution`."""
    if inputs.method.pyramid is None:
        return inputs
    pyramid = dataclasses.replace(inputs.method.pyramid, smallest=0.99 * max(support) / resolution)
    return inputs._replace(method=dataclasses.replace(inputs.method, pyramid=pyramid))
