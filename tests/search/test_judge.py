"""The judge, the joining of estimates and the verdict, each alone."""

import numpy as np
import pytest
from scipy import ndimage

import jaxbid as jb
from jaxbid.measure.kernels import resized
from jaxbid.measure.plane import Plane
from jaxbid.measure.tone import ToneCurve
from jaxbid.search.forms import smooth_form
from jaxbid.search.judge import Finalist, Forecast, Judge, Verdict, chosen, reviewed
from jaxbid.search.windows import WindowFit, joined, refined
from tests.restore.scenes import hook, leaves, likeness, observe

BLURRED, TRUTH = observe(leaves(260), hook(), 0.003)
LINEAR = ToneCurve("linear")
HAZY = ndimage.gaussian_filter(resized(hook(), (31, 31)), 1.0)


def plane_of(values):
    return Plane(values.astype(np.float32), None, np.zeros(values.shape, bool), None, 1e30)


def judged(values, psf):
    return Judge({LINEAR: plane_of(values)}, {LINEAR: 1.0})(psf, LINEAR)


def test_the_network_thins_a_hazy_psf():
    found = refined(plane_of(BLURRED), HAZY)
    assert found.psf.min() >= 0 and found.sharp < 0
    assert 1 - likeness(found.psf, hook()) < (1 - likeness(HAZY, hook())) / 2


def test_the_judge_prefers_the_true_psf():
    true, *wrong = (judged(BLURRED, psf) for psf in (hook(), hook().T, np.flip(hook()), hook(27)))
    assert true.gain > 4 and true.risk < 0.05
    assert max(each.promise for each in wrong) < true.promise / 2


@pytest.mark.parametrize("scale", [0.01, 65535.0])
def test_the_judge_sees_no_units(scale):
    assert judged(scale * (BLURRED + 1), HAZY).gain == pytest.approx(judged(BLURRED, HAZY).gain, abs=0.02)


def test_estimates_are_lined_up_and_count_by_their_confidence():
    true = resized(hook(), (31, 31))
    estimates = [
        WindowFit(true, 0.2, -5),
        WindowFit(np.roll(true, 3, 1), 0.2, -5),
        WindowFit(true.T, 8.0, -5),
    ]
    assert likeness(joined(estimates, [1, 1, 1]).psf, true) > 0.999


def finalist(gain=6.0, **more):
    return Finalist(hook(), LINEAR, "found", forecast=Forecast(gain, gain), **more)


@pytest.mark.parametrize(
    ("found", "is_sharp", "status", "restores", "words"),
    [
        (finalist(), False, jb.Status.COMPLETED, True, ""),
        (finalist(0.6), False, jb.Status.UNRELIABLE, True, "uncertain"),
        (finalist(outside=0.3), False, jb.Status.UNRELIABLE, True, "larger"),
        (finalist(shortfall=7.0), False, jb.Status.UNRELIABLE, True, "only a part"),
        (finalist(0.1), False, jb.Status.UNRELIABLE, False, "no PSF was found"),
        (finalist(), True, jb.Status.ALREADY_SHARP, False, "No blur"),
    ],
)
def test_the_verdict_follows_the_forecast(found, is_sharp, status, restores, words):
    verdict = chosen([found], is_sharp, LINEAR, 1)
    assert (verdict.status, verdict.restores) == (status, restores)
    assert words in " ".join(verdict.notes) and bool(words) == bool(verdict.notes)


@pytest.mark.parametrize(
    ("gain", "rival", "words"), [(3, 3.5, None), (0.2, 0.3, "uncertain"), (3, 7, "only a part")]
)
def test_a_declared_stage_is_flagged_but_not_overruled(gain, rival, words):
    found = Verdict(hook(), LINEAR, jb.Status.CONVERGED)
    after = reviewed(found, finalist(gain), finalist(rival), is_sharp=False)
    assert after.psf is found.psf and after.restores
    assert after.status is (jb.Status.UNRELIABLE if words else jb.Status.CONVERGED)
    assert words in after.notes[0] if words else not after.notes


@pytest.mark.parametrize("form", [jb.GaussianPSF((1.5, 3.0)), jb.DiscPSF(4.0)], ids=["oval", "disc"])
def test_the_spectrum_alone_gives_a_smooth_psf(form):
    psf = form.render((21, 21))
    found = smooth_form(psf.shape, plane_of(observe(leaves(260), psf, 0.003)[0]).spectrum(psf.shape))
    assert np.abs(resized(found, psf.shape) - psf).sum() < 0.15
