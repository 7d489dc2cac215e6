"""What the search finds, and what it says when it finds nothing."""

import io

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import jaxbid as jb
from jaxbid.measure.kernels import resized
from jaxbid.measure.tone import ToneCurve
from tests.restore.scenes import hook, leaves, likeness, observe, psnr

SCENE, SRGB = leaves(260), ToneCurve("srgb")


def test_a_long_shake_gets_a_support_that_holds_it():
    psf = hook(71)
    result = jb.deconvolve(observe(leaves(400), psf)[0])
    assert min(result.psf.shape) > 31
    assert likeness(result.psf, psf) > 0.8


def test_a_defocus_wider_than_the_first_support_is_found_as_a_disc():
    psf = jb.DiscPSF(20.0).render((71, 71))
    result = jb.deconvolve(observe(leaves(400), psf, noise=0.002)[0])
    assert likeness(result.psf, psf) > 0.97


def test_a_slight_shake_is_found_without_a_haze():
    psf = np.pad(hook(7), 4)
    blurred, truth = observe(ndimage.gaussian_filter(SCENE, 0.5), psf, 0.003)
    result = jb.deconvolve(blurred)
    assert resized(result.psf, (11, 11)).sum() > 0.98
    assert psnr(result.image, truth) > psnr(blurred, truth) + 4


def test_the_predicted_gain_is_near_the_real_one():
    for noise in (0.015, 0.04):
        blurred, truth = observe(SCENE, hook(), noise)
        result = jb.deconvolve(blurred)
        assert result.predicted_gain == pytest.approx(
            psnr(result.image, truth) - psnr(blurred, truth), abs=2.5
        )
    assert jb.deconvolve(blurred, hook()).predicted_gain is None


def test_a_sharp_subject_before_a_soft_ground_is_left_alone():
    soft, sharp = observe(SCENE, jb.DiscPSF(5.0).render((15, 15)))[0], observe(SCENE, np.pad([[1.0]], 7))[0]
    is_subject = np.hypot(*np.ogrid[-123:123, -123:123]) < 60
    picture = np.where(is_subject, sharp, soft)
    np.testing.assert_array_equal(jb.deconvolve(picture).image, picture)


def test_a_blur_that_the_support_cannot_hold_is_not_called_sharp_or_completed():
    blurred, truth = observe(leaves(300), hook(55))
    result = jb.deconvolve(blurred, psf_size=11)
    assert result.status is jb.Status.UNRELIABLE and result.notes
    assert psnr(result.image, truth) > psnr(blurred, truth) - 1.5


def test_a_sharpened_and_compressed_picture_gains():
    blurred, truth = observe(SCENE, hook())
    file, crisp = io.BytesIO(), blurred + 0.6 * (blurred - ndimage.gaussian_filter(blurred, 1))
    Image.fromarray(np.uint8(np.round(255 * crisp))).save(file, "JPEG", quality=82)
    shot = np.asarray(Image.open(file)) / 255
    assert psnr(jb.deconvolve(shot).image, truth) > psnr(shot, truth) + 4


@pytest.mark.parametrize("psf", [None, hook()], ids=["blind", "known"])
@pytest.mark.parametrize("name", ["linear", "srgb"])
def test_the_tone_curve_is_inferred(name, psf):
    curve, stored = ToneCurve(name), 1.35 * SCENE - 0.1
    blurred, truth = map(curve.from_light, observe(curve.to_light(stored), hook(), 0.001))
    result = jb.deconvolve(blurred, psf, gamma="auto")
    assert result.gamma == name
    assert psnr(result.image, truth) > psnr(blurred, truth) + 6


def test_a_tone_curve_ends_at_the_white_of_an_unsigned_type():
    levels = np.uint8(255 * SRGB.from_light(observe(SCENE, hook())[0]))
    whole, scaled = (jb.deconvolve(each, hook(), gamma="srgb").image for each in (levels, levels / 255))
    np.testing.assert_allclose(whole / 255, scaled, atol=2e-3)


def test_a_signal_is_restored_blind():
    rng = np.random.default_rng(0)
    steps = rng.random(2000)[np.cumsum(rng.random(2000) < 0.03)]
    blurred = ndimage.uniform_filter1d(steps, 9) + rng.normal(0, 0.003, 2000)
    assert likeness(jb.deconvolve(blurred).psf, np.ones(9)) > 0.95
