"""Whether to look for a turn of the camera, and whether to believe the one that was found.

The judge knows one PSF on one window, so it is asked in small windows all over the frame.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from jaxbid.measure.kernels import reach, resized
from jaxbid.measure.psf_grid import PSFGrid
from jaxbid.measure.statistics import steepness
from jaxbid.model.declaration import as_tuple
from jaxbid.model.priors.filtered import Prior
from jaxbid.runtime.pool import side_by_side
from jaxbid.search.contest import Candidate, Contest, Origin, Standing, pooled
from jaxbid.search.estimator import prepared, window_shape
from jaxbid.search.judging.judge import Forecast
from jaxbid.search.proposing.proposals import POLISHES
from jaxbid.search.search import Search, standard_support
from jaxbid.search.turning.motion import Tracker
from jaxbid.search.turning.patches import View, Window

# The least side of a picture that has patches enough: in pixels, and in supports that are past the usual one.
_LEAST, _PATCHES = 200, 10
# The side of a window, in supports. In a larger one the PSF changes too much.
_WINDOW = 5.4
# The lead, in dB, that a grid needs over one PSF, and by how much its forecast is apt to be too high.
_LEAD, _SCATTER = 0.5, 1.0
# A grid that leaves less than this share of the misfit of every rival has that lead, whatever the judge says,
# over at least this gain.
_CLEARLY, _LEAST_GAIN = 0.9, 1.0


class Turned(NamedTuple):
    """`standing` holds the PSF at the centre."""

    standing: Standing
    grid: PSFGrid


class _Opinion(NamedTuple):
    """`misfits` are those of the windows' spectra, over the misfit without any blur."""

    standings: list[Standing]
    misfits: Float[np.ndarray, " candidates"]


def turned(search: Search, view: View, leader: Standing) -> Turned | None:
    """PSFs that change over the frame, if they promise more than the leader."""
    uniform, curve = leader.candidate, search.likeliest
    if len(view.frame) != 2 or min(view.frame) < _LEAST or search.effort.corners == np.inf:
        return None
    # Polished in a corner, the leader turns into what that corner asks for.
    standings, misfits = _judged(search, view, _windows(view, uniform, 2), lambda window: [uniform], POLISHES)
    corners = standings[0].forecast
    # One PSF that must serve all places may have grown wider than any of theirs, and than a corner can test.
    widest = max(31, min(view.frame) // _PATCHES)
    is_too_wide = max(uniform.psf.shape) > widest
    if misfits[0] <= search.effort.corners * misfits[-1] and not is_too_wide:
        return None
    search.report("looking for a turn of the camera")
    if is_too_wide:
        psf = resized(uniform.psf, (32 * ((widest + 1) // 32) - 1,) * 2) + 1e-9
        uniform = uniform._replace(psf=psf / psf.sum())
    recipe = search.estimator.recipe
    if not all(isinstance(each, Prior) for each in as_tuple(recipe.prior)):
        # Only filters are known to treat each patch of a stack alone.
        recipe = dataclasses.replace(recipe, prior=None)
    sample = prepared(search.planes[curve].window(window_shape(uniform.psf.shape)))
    tracker = Tracker(recipe, view, curve, sample.measure())
    motion = tracker.estimated(uniform.psf)
    standing = motion and _standing(search, view, uniform, motion.grid())
    if not (motion and standing and standing.forecast.gain > corners.gain):
        return None
    grid = (tracker.refined(motion) or motion).grid()
    grid = grid.resized(standard_support(view.frame, 2 * int(reach(grid.envelope(), 0.99).max()) + 1))
    return Turned(
        standing._replace(candidate=standing.candidate._replace(psf=grid.central(view.frame))), grid
    )


def _windows(view: View, candidate: Candidate, count: int) -> list[Window]:
    return view.windows(
        min(round(_WINDOW * max(*candidate.psf.shape, 31)), min(view.frame) // 2), [count] * 2
    )


def _standing(search: Search, view: View, uniform: Candidate, grid: PSFGrid) -> Standing | None:
    """The judge holds against each local PSF that it fails towards the rim of its window, which the grid will
    not. What makes up for that is its lead over the PSF of the opposite window, which is the same motion with
    the turn reversed, and no worse if there was no turn. The windows' spectra are a second witness."""
    support, curves = uniform.psf.shape, sorted(search.odds, key=lambda each: each != search.likeliest)

    def candidates(window: Window) -> list[Candidate]:
        opposite = tuple(
            slice(n - part.stop, n - part.start) for part, n in zip(window, view.frame, strict=True)
        )
        reverse, own = (resized(grid.within(each), support) for each in (opposite, window))
        pairs = [(reverse, curves[0]), *((own, each) for each in curves)]
        return [uniform, *(Candidate(*pair, Origin.ESTIMATE, 1) for pair in pairs)]

    (one, reverse, *own), misfits = _judged(search, view, _windows(view, uniform, 3), candidates)
    best = max(own, key=lambda each: each.merit)
    gain = best.forecast.gain + own[0].forecast.gain - reverse.forecast.gain
    if misfits[2] < _CLEARLY * min(1, *misfits[:2]):
        gain = max(gain, max(one.forecast.gain, _LEAST_GAIN) + _LEAD)
    elif misfits[2] >= 1 or gain < one.forecast.gain + _LEAD:
        return None
    forecast = Forecast(1.0, gain, float(ndtr(-gain / _SCATTER)), best.forecast.shortfall, 0.0, 0.0)
    return Standing(best.candidate, forecast, forecast.merit) if forecast.merit > max(one.merit, 0) else None


def _judged(
    search: Search,
    view: View,
    windows: Sequence[Window],
    candidates: Callable[[Window], list[Candidate]],
    polishes: int = 0,
) -> _Opinion:
    """On each of the candidates, over all the windows."""

    def judged(window: Window) -> tuple[list[Standing], list[float], float]:
        entrants, curve = candidates(window), search.likeliest
        planes = {each: view.read(window, each) for each in {curve, *(each.curve for each in entrants)}}
        contest = Contest(planes, search.odds, (slice(None),) * 2, entrants[0].psf.shape, search.judge)
        contest.entries += [entry for each in entrants for entry in contest.tried(each, polishes)]
        spectrum = contest.sample(curve).power_spectrum
        misfits = [
            spectrum.unblurred.misfit,
            *(spectrum.misfit(each.candidate.psf) for each in contest.entries),
        ]
        return contest.standings(ranked=False), misfits, steepness(planes[curve].with_holes())

    standings, misfits, edges = zip(*side_by_side(judged, windows), strict=True)
    means = np.average(misfits, 0, np.square(edges) + 1e-30)
    return _Opinion(pooled(standings, edges), means[1:] / (means[0] + 1e-30))
