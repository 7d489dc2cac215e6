"""The ways of proposing a PSF on one support. Each returns entries for the contest, and chooses nothing."""

import numpy as np

from jaxbid.measure.kernels import aligned
from jaxbid.measure.pixels import Pixels
from jaxbid.measure.tone import ToneCurve
from jaxbid.model.psf.forms import DiscPSF, GaussianPSF
from jaxbid.runtime.pool import side_by_side
from jaxbid.search.contest import Candidate, Contest, Entry, Origin
from jaxbid.search.estimator import Estimator
from jaxbid.search.proposing.forms import LEAST_DISC, fitted_forms, scanned_disc

# How often an estimate is polished. Each time takes a trial, and gains less than the time before.
POLISHES = 2
# A slight blur is grown out of a Gaussian of this width, in this many polishes.
_POINT, _GROWING = 0.8, 3
# In the mean of the leading candidates, one that promises this much less, in dB, counts e times less.
_MEAN_SPREAD = 0.6


def polished(
    contest: Contest, estimator: Estimator, candidate: Candidate, times: int = POLISHES
) -> list[Entry]:
    recipe = estimator.recipe
    return contest.tried(candidate, times * (recipe.polish and recipe.is_free))


def estimated(
    contest: Contest, estimator: Estimator, psf: Pixels | None, curve: ToneCurve, origin: Origin
) -> list[Entry]:
    return [] if psf is None else polished(contest, estimator, Candidate(psf, curve, origin))


def other_curves(contest: Contest, estimator: Estimator, leader: Candidate) -> list[Entry]:
    others = (leader._replace(curve=curve) for curve in contest.odds if curve != leader.curve)
    return [entry for other in others for entry in polished(contest, estimator, other, 1)]


def slight_blur(contest: Contest, estimator: Estimator, curve: ToneCurve) -> list[Entry]:
    """On a wide support a small PSF gathers haze. Grown from a point, it has none."""
    point = Candidate(np.asarray(GaussianPSF(_POINT).render(contest.support)), curve, Origin.POINT)
    return polished(contest, estimator, point, _GROWING)[1:]


def forms(contest: Contest, estimator: Estimator, leader: Candidate) -> list[Entry]:
    kinds, (psf, curve, _, _) = estimator.recipe.forms, leader
    fits = fitted_forms(kinds, psf, contest.sample(curve).power_spectrum)[:2]
    tried = side_by_side(contest.tried, [Candidate(fit, curve, Origin.FORM) for fit in fits])
    return [entry for entries in tried for entry in entries]


def defocus(contest: Contest, estimator: Estimator, leader: Candidate) -> list[Entry]:
    if DiscPSF not in estimator.recipe.forms:
        return []
    curve = leader.curve
    least = LEAST_DISC * contest.scale
    disc = scanned_disc(contest.support, least, contest.sample(curve).power_spectrum)
    return polished(contest, estimator, Candidate(disc, curve, Origin.FORM), 1)


def second_estimate(contest: Contest, estimator: Estimator, leader: Candidate) -> list[Entry]:
    """Afresh, on bolder edges, and trusting the finest detail less, as a processed picture needs."""
    curve = leader.curve
    psf = estimator(contest.window(curve).with_coarse_noise(), contest.support, "patient")
    return estimated(contest, estimator, psf, curve, Origin.SECOND_ESTIMATE)


def continued(contest: Contest, estimator: Estimator, leader: Candidate) -> list[Entry]:
    """The recipe goes on from the leader. A form is let go into any smooth shape."""
    start, curve, origin, _ = leader
    schedule = "smooth" if origin is Origin.FORM else "usual"
    psf = estimator(contest.window(curve), contest.support, schedule, start)
    return estimated(contest, estimator, psf, curve, Origin.ESTIMATE if origin is Origin.FORM else origin)


def mean_of_leaders(contest: Contest, estimator: Estimator, leader: Candidate) -> list[Entry]:
    """The errors of good candidates partly cancel."""
    ranked = contest.standings()
    standings = [each for each in ranked if each.merit > ranked[0].merit - 3 * _MEAN_SPREAD]
    if len(standings) < 2:
        return []
    shares = np.exp([(each.merit - ranked[0].merit) / _MEAN_SPREAD for each in standings])
    psfs = [aligned(each.candidate.psf, leader.psf) for each in standings]
    mean = np.maximum(np.tensordot(shares / shares.sum(), psfs, 1), 0)
    return contest.tried(Candidate(mean, leader.curve, Origin.MEAN, leader.polishes))
