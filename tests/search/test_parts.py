"""The trial, the two networks and the verdict, each alone."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import jaxbid as jb
from jaxbid.measure.kernels import resized
from jaxbid.measure.plane import Plane
from jaxbid.measure.tone import ToneCurve
from jaxbid.search.contest import Candidate, Contest, Origin, Standing, table
from jaxbid.search.judging import judge, polisher
from jaxbid.search.judging.sample import Sample
from jaxbid.search.judging.trial import Trial
from jaxbid.search.judging.weights import shipped
from jaxbid.search.proposing.forms import smooth_form
from jaxbid.search.verdict import Verdict, reviewed, verdict
from tests.restore.scenes import hook, leaves, likeness, observe

BLURRED, TRUTH = observe(leaves(260), hook(), 0.003)
LINEAR, SUPPORT = ToneCurve("linear"), (31, 31)
HAZY = ndimage.gaussian_filter(resized(hook(), SUPPORT), 1.0)


def plane_of(values):
    return Plane(values.astype(np.float32), None, np.zeros(values.shape, bool), None, 1e30)


def contest_of(values, psfs):
    contest = Contest({LINEAR: plane_of(values)}, {LINEAR: 1.0}, (slice(None),) * 2, SUPPORT, judge.forecasts)
    for psf in psfs:
        contest.entries += contest.tried(Candidate(psf, LINEAR, Origin.ESTIMATE, 1))
    return contest


def test_a_trial_restores_the_inside_of_the_window():
    sample = Sample(plane_of(BLURRED), SUPPORT)
    change = (Trial(sample, hook()).image - sample.image)[:246, :246]
    errors = [np.std((BLURRED + each - TRUTH)[45:-45, 45:-45]) for each in (0, change)]
    assert errors[1] < 0.6 * errors[0]


def test_the_polisher_thins_a_hazy_psf():
    psf = polisher.polish(Trial(Sample(plane_of(BLURRED), SUPPORT), HAZY), shipped("polisher")).psf
    assert psf.min() >= 0 and psf.sum() == pytest.approx(1)
    assert 1 - likeness(psf, hook()) < (1 - likeness(HAZY, hook())) / 2


def test_the_polisher_computes_in_numpy_what_it_learned_in_jax():
    inputs = [each[None] for each in polisher.inputs(Trial(Sample(plane_of(BLURRED), SUPPORT), HAZY))]
    ours, theirs = (polisher.network(shipped("polisher"), *inputs, xp) for xp in (np, jnp))
    for mine, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(mine, other, atol=1e-4)


def test_the_judge_prefers_the_true_psf_and_warns_of_wrong_ones():
    best, *others = contest_of(BLURRED, [HAZY, hook().T, hook(), np.flip(hook()), hook(27)]).standings()
    assert likeness(best.candidate.psf, hook()) > 0.999
    assert best.forecast.gain > 5 and best.forecast.risk < 0.05
    assert others[-1].forecast.gain < 1


@pytest.mark.parametrize("scale", [0.01, 65535.0])
def test_the_judge_sees_no_units(scale):
    plain, scaled = (table(contest_of(each * BLURRED, [HAZY]).entries) for each in (1, scale))
    np.testing.assert_allclose(scaled, plain, atol=0.02)


@pytest.mark.parametrize(
    ("forecast", "status", "share", "words"),
    [
        ({}, jb.Status.COMPLETED, 1, ""),
        ({"share": 0.55}, jb.Status.COMPLETED, 0.55, "gently"),
        ({"risk": 0.3}, jb.Status.UNRELIABLE, 1, "uncertain"),
        ({"wider": 0.9}, jb.Status.UNRELIABLE, 1, "larger"),
        ({"gain": 0.5, "risk": 0.4}, jb.Status.UNRELIABLE, 0, "no PSF was found"),
        ({"gain": -1.0, "sharp": 0.9}, jb.Status.ALREADY_SHARP, 0, "No blur"),
    ],
)
def test_the_verdict_follows_the_forecast(forecast, status, share, words):
    forecast = judge.Forecast(1.0, 6.0, 0.0, 1.0, 0.0, 0.0)._replace(**forecast)
    found = verdict(Standing(Candidate(hook(), LINEAR, Origin.ESTIMATE), forecast, forecast.merit), LINEAR)
    assert (found.status, found.share) == (status, share)
    assert words in " ".join(found.notes) and bool(words) == bool(found.notes)


@pytest.mark.parametrize(
    ("share", "gain", "rival", "words"),
    [(0.8, 2.0, 2.5, None), (0.55, 2.0, 2.0, "uncertain"), (1.0, 1.0, 5.0, "only a part")],
)
def test_a_declared_stage_is_flagged_but_not_overruled(share, gain, rival, words):
    found = Verdict(hook(), LINEAR, jb.Status.CONVERGED)
    after = reviewed(found, judge.Forecast(share, gain, 0, 1, 0, 0), judge.Forecast(1, rival, 0, 1, 0, 0))
    assert after.psf is found.psf and after.share == 1
    assert after.status is (jb.Status.UNRELIABLE if words else jb.Status.CONVERGED)
    assert words in after.notes[0] if words else not after.notes


@pytest.mark.parametrize("form", [jb.GaussianPSF((1.5, 3.0)), jb.DiscPSF(4.0)], ids=["oval", "disc"])
def test_the_spectrum_alone_gives_a_smooth_psf(form):
    psf = form.render((21, 21))
    found = smooth_form(psf.shape, plane_of(observe(leaves(260), psf, 0.003)[0]).spectrum(psf.shape))
    assert np.abs(resized(found, psf.shape) - psf).sum() < 0.15
