"""The judge knows one PSF on one window, so it is asked in small windows all over the frame."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxbid.measure.pixels import Pixels, Window
from jaxbid.measure.spectrum import PowerSpectrum
from jaxbid.measure.statistics import steepness
from jaxbid.runtime.pool import side_by_side
from jaxbid.search.contest import Candidate, Contest, Standing, pooled
from jaxbid.search.search import Search
from jaxbid.search.turning.patches import View


class Panel(NamedTuple):
    """The outcome of like entries in each window. A window counts by the square of its typical edge.

    Attributes:
        polished: What the polisher would make of the last entry in each window.
    """

    outcomes: Sequence[list[Standing]]
    polished: Sequence[Pixels]
    spectra: Sequence[PowerSpectrum]
    edges: Sequence[float]

    @staticmethod
    def of(
        search: Search,
        view: View,
        windows: Sequence[Window],
        candidates: Callable[[Window], list[Candidate]],
        polishes: int = 0,
    ) -> "Panel":
        def held(window: Window) -> tuple[list[Standing], Pixels, PowerSpectrum, float]:
            entrants, curve = candidates(window), search.likeliest
            planes = {each: view.read(window, each) for each in {curve, *(each.curve for each in entrants)}}
            contest = Contest(planes, search.odds, (slice(None),) * 2, entrants[0].psf.shape, search.judge)
            contest.entries += [entry for each in entrants for entry in contest.tried(each, polishes)]
            spectrum, edge = contest.sample(curve).power_spectrum, steepness(planes[curve].with_holes())
            last, _, polished = contest.entries[-1]
            return contest.standings(ranked=False), last.psf if polished is None else polished, spectrum, edge

        return Panel(*zip(*side_by_side(held, windows), strict=True))

    def standings(self) -> list[Standing]:
        """In the order of the entries."""
        return pooled(self.outcomes, self.edges)

    def psfs(self, entry: int) -> list[Pixels]:
        return [each[entry].candidate.psf for each in self.outcomes]

    def misfit(self, psfs: Sequence[Pixels]) -> float:
        """That of the spectra, each under its own PSF, over their misfit without any blur."""
        pairs = [
            (each.misfit(psf), each.unblurred.misfit) for each, psf in zip(self.spectra, psfs, strict=True)
        ]
        blurred, unblurred = np.average(pairs, 0, np.square(self.edges) + 1e-30)
        return float(blurred / (unblurred + 1e-30))
