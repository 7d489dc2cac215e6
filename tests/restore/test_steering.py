"""A user's say in the result: its strength, the region of the estimate, and the choice of a runner-up."""

import numpy as np
import pytest
from scipy import signal

import jaxbid as jb
from tests.restore.scenes import hook, leaves, likeness, observe, psnr

BLURRED, TRUTH = observe(leaves(260), hook())


def misfit(image):
    margin = len(hook()) // 2
    return np.std(signal.fftconvolve(image, hook(), "valid") - BLURRED[margin:-margin, margin:-margin])


@pytest.mark.parametrize("model", ["auto", "sar1"])
def test_more_strength_follows_the_data_more_closely(model):
    results = [jb.deconvolve(BLURRED, hook(), model=model, strength=each) for each in (0.25, 1, 4)]
    gentle, usual, crisp = (misfit(each.image) for each in results)
    assert gentle > 1.03 * usual > 1.03**2 * crisp
    assert all(each.status.ok and psnr(each.image, TRUTH) > psnr(BLURRED, TRUTH) + 2 for each in results)


def test_a_region_chooses_between_two_blurs():
    turned = observe(leaves(260), hook().T)[0]
    both, side = np.hstack([BLURRED, turned]), len(BLURRED)
    for region, psf in ((np.s_[:, :side], hook()), (np.s_[:, side:], hook().T)):
        result = jb.deconvolve(both, region=region)
        assert likeness(result.psf, psf) > max(0.9, likeness(result.psf, psf.T) + 0.1)
        assert psnr(result.image[region], TRUTH) > psnr(both[region], TRUTH) + 4


def test_a_runner_up_can_be_chosen():
    first, second = (jb.deconvolve(BLURRED, candidate=each) for each in (1, 2))
    np.testing.assert_allclose(first.psf, first.candidates[0].psf, atol=1e-6)
    np.testing.assert_allclose(second.psf, first.candidates[1].psf, atol=1e-6)
    assert [each.chosen for each in second.candidates[:2]] == [False, True]
    assert np.abs(first.image - second.image).max() > 0.01
    with pytest.raises(ValueError, match="no candidate 9"):
        jb.deconvolve(BLURRED, candidate=9)


def test_a_psf_that_was_turned_down_is_used_on_request_and_flagged():
    assert [(each.origin, each.chosen) for each in jb.deconvolve(TRUTH).candidates[:1]] == [("no blur", True)]
    forced = jb.deconvolve(TRUTH, candidate=2)
    assert forced.status is jb.Status.UNRELIABLE and not np.array_equal(forced.image, TRUTH)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"strength": 0}, "from 0.25"),
        ({"strength": 5}, "from 0.25 .* to 4"),
        ({"region": (10, 10, 50, 50)}, "is not slices"),
        ({"region": np.s_[:50]}, "1 slices"),
        ({"region": np.s_[::2, :]}, "steps"),
        ({"region": np.s_[900:1000, :50]}, "covers 0x50"),
        ({"region": np.s_[:40, :40], "psf_size": 41}, "larger than"),
        ({"region": np.s_[:, :], "psf": hook()}, "not allowed together with `psf`"),
        ({"candidate": 0}, "from 1 up"),
        ({"candidate": 2, "model": "tv1"}, "no other candidate"),
    ],
)
def test_bad_steering_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        jb.deconvolve(BLURRED, **options)
