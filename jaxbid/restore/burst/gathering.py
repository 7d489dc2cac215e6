"""Going through the frames of a burst, the best first, and keeping account of each."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxbid.measure.kernels import resized
from jaxbid.measure.pixels import Pixels
from jaxbid.model.psf.forms import GaussianPSF
from jaxbid.operators.space import Shape
from jaxbid.presets.default import auto
from jaxbid.restore.burst.frame import Frame
from jaxbid.restore.burst.layout import support_for
from jaxbid.restore.burst.merging import Merger
from jaxbid.restore.burst.source import Burst
from jaxbid.restore.request import Block, Request
from jaxbid.restore.result import FrameReport
from jaxbid.restore.scene import Scene
from jaxbid.runtime.progress import Report
from jaxbid.runtime.threads import side_by_side
from jaxbid.search.verdict import Verdict

# So many frames are fitted together. More would pin the PSFs little better, and take longer to compile.
_TOGETHER = 6


class Gathering:
    """`order` begins with the reference, which is `first`; `alone` is what was found of its blur.

    Attributes:
        found: For each frame, with weights that have yet to be scaled to a sum of 1.
        precision: The sum of the frames', relative to the reference's.
    """

    def __init__(
        self, burst: Burst, order: Sequence[int], first: Request, block: Block, alone: Verdict
    ) -> None:
        self._burst, self._order, self._alone = burst, order, alone
        scene = Scene(replace(first, preset=auto()), block, alone.curve)
        recipe = first.preset.stages[0] if first.psf is None else None
        self.units, self._support = scene.units, self._support_of(first)
        self.merger = Merger(self._frame(first, alone.psf), scene.plane(None), recipe)
        self.found: dict[int, FrameReport] = {}
        self.precision = 0.0

    def run(self, report: Report) -> None:
        waiting, count = iter(self._order[1:]), len(self._order)
        best = {self._order[0]: self.merger.reference}
        report(0.0, "registering the frames")
        while batch := list(itertools.islice(waiting, _TOGETHER - len(best))):
            frames = zip(batch, side_by_side(self._admitted, batch), strict=True)
            best |= {index: frame for index, frame in frames if frame}
        share = (len(best) + len(self.found)) / count
        others = list(best.values())[1:]
        precisions = self.merger.begin(others, lambda done, what: report(share * done, what))
        for (index, frame), precision in zip(best.items(), precisions, strict=True):
            self._taken(index, frame, precision)
        del best, others
        for index in waiting:
            report(len(self.found) / count, "merging the frames")
            if frame := self._admitted(index):
                self._taken(index, frame, self.merger.add(frame))

    def _admitted(self, index: int) -> Frame | None:
        request = self._burst.request(index)
        start = np.asarray(GaussianPSF(2.0).render(self._support)) if request.psf is None else request.psf
        if why := self.merger.admit(frame := self._frame(request, start)):
            self.found[index] = FrameReport(omission=why)
        return None if why else frame

    def _taken(self, index: int, frame: Frame, precision: float) -> None:
        self.precision += precision
        self.found[index] = FrameReport(
            weight=precision * float(np.sum(frame.psf**2)),
            is_reference=frame is self.merger.reference,
            shift=frame.pose.shift,
            turn=frame.pose.turn,
            exposure=frame.pose.gain,
            noise_std=self.units.unit * frame.noise,
            psf=frame.psf,
        )

    def _frame(self, request: Request, psf: Pixels) -> Frame:
        psf = resized(np.asarray(psf, float), self._support)
        # Under a sharp PSF, a lone bright pixel may well be a star.
        return Frame(request, self.units, psf / psf.sum(), finds_spikes=bool(self._alone.psf.max() < 0.2))

    def _support_of(self, first: Request) -> Shape:
        if first.psf is None:
            sides = first.psf_size or support_for(self._alone.psf, first.frame)
        else:
            sides = np.max(
                [np.asarray(self._burst.request(index).psf).shape for index in self._order], 0
            ).tolist()
        return tuple(side | 1 for side in sides)
