"""Whether a blur is larger than the first support, and if so, its PSF.

An estimate whose support is too small seldom touches its edge. So the blur is sketched on copies so small
that the same support spans more of it, and a sketch is believed if it explains its copy much better.
"""

import functools
import itertools
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from jaxbid.measure.kernels import bright, centred, enlarged, reach, second_moments, shrunk, touches_edge
from jaxbid.measure.spectrum import PowerSpectrum
from jaxbid.model.psf.forms import AbstractForm, DiscPSF
from jaxbid.operators.space import Shape
from jaxbid.presets.preset import Adaptive, Builder
from jaxbid.restore.estimator import Estimator, Finding
from jaxbid.restore.orientation import doubt, is_credible
from jaxbid.restore.request import Pixels
from jaxbid.restore.rivals import Candidate, best_form, is_sharp
from jaxbid.runtime.threads import thread_count

# By number of axes, the sides of the supports that are tried.
_SUPPORTS = {1: (31, 63, 127), 2: (31, 63, 95, 127), 3: (15, 31)}
# The factors by which an image is shrunk, and the least side for each.
_FACTORS = {2: 200, 3: 360, 4: 600}
# A blur that reaches no further than this fits the first support.
_NEAR = 12
# By how much a challenger must lessen the doubt.
_EDGE = 0.04
# An estimate that leaves more doubt than this may be a part of a larger PSF.
_WEAK = 0.18
# A larger PSF that still leaves this much is sought once more.
_UNSETTLED = 0.3
# The most times that a scout goes over its own result.
_ROUNDS = 2


def standard_support(frame: Shape, least: float) -> Shape:
    """The first standard support from this side up, within a third of the image."""
    sides = _SUPPORTS[len(frame)]
    return tuple(min(next((side for side in sides if side >= least), sides[-1]), n // 3 | 1) for n in frame)


class _Sketch(NamedTuple):
    """A PSF on pixels that are `scale` times as large, and the spectrum of the image on such pixels."""

    psf: Pixels
    scale: int
    spectrum: PowerSpectrum
    scout: Builder

    def radius(self, share: float) -> float:
        """The reach, in the image's own pixels, of what is brighter than this share of the peak."""
        return self.scale * float(np.max(reach(bright(self.psf, share), 0.95)))

    def is_convincing(self, psf: Pixels, share: float) -> bool:
        """Whether it shows a large blur, with less than this share of the misfit of a full-size PSF."""
        misfit = self.spectrum.misfit
        return self.radius(0.15) >= _NEAR and misfit(self.psf) < share * misfit(shrunk(psf, self.scale))

    def or_coarser(self, other: "_Sketch") -> "_Sketch":
        """They are compared on the other's pixels, where it has an advantage unless these are the same."""
        is_alike = other.scale == self.scale
        own = self.psf if is_alike else shrunk(self.psf, other.scale / self.scale)
        lead = doubt(own, other.spectrum) - doubt(other.psf, other.spectrum)
        return other if lead > (0 if is_alike else _EDGE) else self


class Growth:
    """One search. Its quick sketches begin at once, on threads, while the caller makes the first estimate."""

    def __init__(self, estimator: Estimator, stage: Adaptive, support: Shape) -> None:
        self._estimator, self._stage, self._support = estimator, stage, support
        self._frame = frame = estimator.plane.values.shape
        self._factors = [
            factor for factor, least in _FACTORS.items() if len(frame) < 3 and min(frame) >= least
        ]
        pool = ThreadPoolExecutor(max(thread_count() - 1, 1))
        tries = itertools.product(self._factors, stage.scouts[:1])
        self._glances = [pool.submit(self._sketch, factor, scout, 2) for factor, scout in tries]
        pool.shutdown(wait=False)
        self._careful: list[_Sketch] | None = None

    def wide_form(self, first: Pixels) -> Pixels | None:
        """A wide defocus leaves nothing but noise at the full size, so its form is fitted to a sketch."""
        glances = [each.result() for each in self._glances]
        form = self._best_form(glances, first) or self._best_disc(first)
        return (
            None
            if form is None
            else np.asarray(form.render(tuple(min(form.extent(), n) for n in self._frame)))
        )

    def grown(self, finding: Finding) -> Finding:
        """`finding`, or a better one on a larger support."""
        estimator, needed = self._estimator, max(self._support) + touches_edge(finding.psf)
        if sketches := self._best_sketches(finding.psf):
            # A sketch overrates the brightest spot of a trail, so its faint parts count too.
            needed = max(max(2 * each.radius(0.15) + 16, min(2 * each.radius(0.02), 95)) for each in sketches)
        while max(larger := standard_support(self._frame, needed)) > max(finding.psf.shape):
            spectrum = estimator.spectrum(larger)
            with ThreadPoolExecutor(thread_count()) as pool:
                started = [pool.submit(self._enlarged, sketch, larger) for sketch in sketches[1:]]
                rivals = [self._enlarged(sketches[0], larger) if sketches else estimator.estimate(larger)]
            rivals += [each.result() for each in started]
            # A wide PSF that is wrong does more harm than a narrow one.
            rivals = [
                finding,
                *(each for each in rivals if each.status.ok and is_credible(each.psf, spectrum)),
            ]
            judged = [(each, doubt(each.psf, spectrum)) for each in rivals]
            # A larger support has more freedom, and fits a little better even when it is not needed.
            rival, doubt_left = min(judged, key=lambda pair: pair[1] + _EDGE * (pair[0] is not finding))
            if rival is finding:
                break
            # The next support comes with a larger window, whose further edges may settle a doubt.
            is_open = touches_edge(rival.psf) or doubt_left > _UNSETTLED
            finding, needed = rival, max(larger) + is_open
        return finding

    def _enlarged(self, sketch: _Sketch, support: Shape) -> Finding:
        """The scout that made the sketch takes it to the full size, where the usual stages finish it."""
        estimator, spectrum = self._estimator, self._estimator.spectrum(support)
        psf = estimator.refine(
            sketch.scout, support, enlarged(bright(sketch.psf, 0.03), sketch.scale), sketch.scale
        )
        # A trail grows slowly out of its brightest spot.
        for _ in range(_ROUNDS):
            if (before := doubt(psf, spectrum)) < _WEAK:
                break
            again = estimator.refine(sketch.scout, support, psf, 2)
            if not doubt(again, spectrum) < before - _EDGE:
                break
            psf = again
        return estimator.estimate(support, psf)

    def _best_form(self, sketches: list[_Sketch], first: Pixels) -> AbstractForm | None:
        kinds, best, least = [kind for kind in self._stage.forms if kind.axes is None], None, 0.8
        for sketch in sketches:
            psf, scale, spectrum, _ = sketch
            if sketch.radius(0.15) >= _NEAR and np.linalg.eigvalsh(second_moments(bright(psf, 0.3)))[0] > 2:
                free = Candidate(spectrum.misfit(psf), centred(bright(psf, 0.02)))
                misfit, _, form = best_form(kinds, free, spectrum)
                if form is not None and (share := misfit / spectrum.misfit(shrunk(first, scale))) < least:
                    best, least = form.scaled(scale), share
        return best

    def _best_disc(self, first: Pixels) -> AbstractForm | None:
        """The rings in the spectrum give a defocus away even where no sketch looks round."""
        if DiscPSF not in self._stage.forms or not (sketches := self._sketches(first)):
            return None
        shape = self._estimator.window(self._support).values.shape
        support = (2 * max(self._support),) * len(shape)
        misfit = self._estimator.unlit.shrunk(2).window(shape).spectrum(support).misfit

        def disc_misfit(radius: float) -> float:
            return misfit(np.asarray(DiscPSF(radius).render(support)))

        best = 1.0
        for factors in (np.geomspace(_NEAR / 2, max(self._support) - 3, 32), np.linspace(0.97, 1.03, 7)):
            best = min(best * factors, key=disc_misfit)
        rivals = (first, *(enlarged(sketch.psf, sketch.scale) for sketch in sketches))
        wins = disc_misfit(best) < 0.9 * min(misfit(shrunk(each, 2)) for each in rivals)
        return DiscPSF(2 * best) if wins else None

    def _best_sketches(self, first: Pixels) -> list[_Sketch]:
        """One from each scout that has found something."""
        believed = [sketch for sketch in self._sketches(first) if sketch.is_convincing(first, 0.97)]
        groups = ([sketch for sketch in believed if sketch.scout is scout] for scout in self._stage.scouts)
        return [functools.reduce(_Sketch.or_coarser, group) for group in groups if group]

    def _sketches(self, first: Pixels) -> list[_Sketch]:
        """Careful sketches cost more than the first estimate, so they are made only if that is in doubt."""
        if self._careful is None:
            self._careful = []
            if self._glances and self._is_in_doubt(first):
                self._estimator.note("looking for a larger blur")
                with ThreadPoolExecutor(thread_count()) as pool:
                    tries = itertools.product(self._factors, self._stage.scouts)
                    started = [pool.submit(self._sketch, factor, scout, 1) for factor, scout in tries]
                self._careful = [each.result() for each in started]
        return self._careful

    def _is_in_doubt(self, first: Pixels) -> bool:
        estimator, spectrum = self._estimator, self._estimator.spectrum(self._support)
        if touches_edge(first) or any(each.result().is_convincing(first, 0.85) for each in self._glances):
            return True
        # The trails of fainter lamps are still there, and make a shaken night scene look sharp.
        has_lamps = estimator.unlit is not estimator.plane
        return doubt(first, spectrum) > _WEAK and (has_lamps or not is_sharp(first, spectrum))

    def _sketch(self, factor: int, scout: Builder, coarseness: int) -> _Sketch:
        """With a `coarseness` above 1, the pyramid stops short of the shrunken copy's own size."""
        estimator = self._estimator
        small = estimator.unlit.shrunk(factor).window(estimator.window(self._support).values.shape)
        psf = estimator.sketch(scout, self._support, small, 1 / coarseness)
        return _Sketch(psf, factor * coarseness, small.shrunk(coarseness).spectrum(psf.shape), scout)
