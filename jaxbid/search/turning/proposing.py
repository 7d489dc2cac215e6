"""Whether to look for a turn of the camera, and whether to believe the one that was found."""

import dataclasses

import numpy as np

from jaxbid.measure.kernels import reach, resized
from jaxbid.measure.pixels import Window
from jaxbid.measure.psf_grid import PSFGrid
from jaxbid.measure.scipy_parts import special
from jaxbid.model.declaration import as_tuple
from jaxbid.model.priors.filtered import Prior
from jaxbid.search.contest import Candidate, Origin, Standing
from jaxbid.search.estimator import prepared, window_shape
from jaxbid.search.judging.judge import Forecast
from jaxbid.search.proposing.proposals import POLISHES
from jaxbid.search.ranking import Finalist
from jaxbid.search.search import Search, standard_support
from jaxbid.search.turning.motion import Tracker
from jaxbid.search.turning.panel import Panel
from jaxbid.search.turning.patches import View
from jaxbid.search.verdict import WORTHWHILE

# The least side of a picture that has patches enough: in pixels, and in supports that are past the usual one.
_LEAST, _PATCHES = 200, 10
# The side of a window, in supports. In a larger one the PSF changes too much.
_WINDOW = 5.4
# The lead, in dB, that a grid needs over one PSF, and by how much its forecast is apt to be too high.
_LEAD, _SCATTER = 0.5, 1.0
# The more the one PSF promises, the more a false turn would spoil, so the lead grows by this share of it.
_STAKE = 1 / 3
# A grid that leaves less than this share of the misfit of every rival has that lead, whatever the judge says,
# over at least this gain.
_CLEARLY, _LEAST_GAIN = 0.9, 1.0


def turned(search: Search, view: View, leader: Standing) -> Finalist | None:
    """PSFs that change over the frame, if they promise more than the leader."""
    uniform, curve, effort = leader.candidate, search.likeliest, search.effort
    if len(view.frame) != 2 or min(view.frame) < _LEAST or effort.corners == np.inf:
        return None
    # Polished in a corner, the leader turns into what that corner asks for.
    corners = Panel.of(search, view, _windows(view, uniform, 2), lambda window: [uniform], POLISHES - 1)
    rival, asked = corners.standings()[0].forecast, corners.polished
    # A turn blurs the corners most, and opposite ones in opposite ways.
    if rival.sharp > effort.sharp or corners.misfit(asked[::-1]) <= effort.corners * corners.misfit(asked):
        return None
    search.report("looking for a turn of the camera")
    # One PSF that must serve all places may have grown wider than any of theirs, and than a corner can judge.
    if max(uniform.psf.shape) > (widest := max(31, min(view.frame) // _PATCHES)):
        psf = resized(uniform.psf, (32 * ((widest + 1) // 32) - 1,) * 2) + 1e-9
        uniform, rival = uniform._replace(psf=psf / psf.sum()), leader.forecast
    recipe = search.estimator.recipe
    if not all(isinstance(each, Prior) for each in as_tuple(recipe.prior)):
        # Only filters are known to treat each patch of a stack alone.
        recipe = dataclasses.replace(recipe, prior=None)
    sample = prepared(search.planes[curve].window(window_shape(uniform.psf.shape)))
    tracker = Tracker(recipe, view, curve, sample.measure())
    motion = tracker.estimated(uniform.psf)
    standing = motion and _standing(search, view, uniform, motion.grid())
    if not (motion and standing and standing.forecast.gain > rival.gain):
        return None
    grid = (tracker.refined(motion) or motion).grid()
    grid = grid.resized(standard_support(view.frame, 2 * int(reach(grid.envelope(), 0.99).max()) + 1))
    return Finalist(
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

    panel = Panel.of(search, view, _windows(view, uniform, 3), candidates)
    (one, reverse, *own), misfits = panel.standings(), [panel.misfit(panel.psfs(index)) for index in range(3)]
    if one.forecast.sharp > search.effort.sharp:
        # A texture that changes its direction over the frame, as wood does, has the spectra of a turn.
        return None
    best = max(own, key=lambda each: each.merit)
    gain = best.forecast.gain + own[0].forecast.gain - reverse.forecast.gain
    if misfits[2] < _CLEARLY * min(1, *misfits[:2]):
        gain = max(gain, max(one.forecast.gain, _LEAST_GAIN) + _LEAD)
    elif misfits[2] >= 1 or gain < one.forecast.gain + _STAKE * max(one.forecast.gain, 0) + _LEAD:
        return None
    forecast = Forecast(1.0, gain, float(special.ndtr(-gain / _SCATTER)), best.forecast.shortfall, 0.0, 0.0)
    is_ahead = forecast.merit > max(one.merit, WORTHWHILE)
    return Standing(best.candidate, forecast, forecast.merit) if is_ahead else None
