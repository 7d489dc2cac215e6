"""The presets through `deconvolve`: a few entries of the papers' tables, and blurs that they do not have."""

import numpy as np
import pytest
from scipy import ndimage

import jaxbid as jb
from experiments import datasets
from experiments.papers.mohammad_djafari import star_field
from experiments.papers.report import variance_of
from tests.restore.scenes import leaves

# Of the tables' size, so that all tests of `tv2` share two programs.
SCENE = 255 * leaves(256).astype(float)
TRUSTED = (jb.Status.CONVERGED, jb.Status.COMPLETED)


def restored(sharp, psf, bsnr, model, *, is_known=False):
    observed = datasets.observe(sharp, psf, bsnr)
    result = jb.deconvolve(observed, psf if is_known else None, model=model, boundary="periodic")
    return result, datasets.isnr(sharp, observed, result.image)


@pytest.mark.parametrize(("model", "papers"), [("fast-tv1", (6.81, 3.23)), ("fast-tv2", (6.58, 3.20))])
def test_fast_tv_reaches_its_paper(data, model, papers):
    for bsnr, paper in zip((40, 30), papers, strict=True):
        result, isnr = restored(datasets.classic("cameraman"), datasets.box_psf(), bsnr, model, is_known=True)
        assert result.status.ok and isnr >= paper


def test_blind_tv_reaches_its_paper_and_survives_strong_noise(data):
    for bsnr, least in ((40, 2.95), (20, 2.62)):
        result, isnr = restored(datasets.halved("lena"), datasets.gaussian_psf(9), bsnr, "tv2")
        assert result.status in TRUSTED and isnr >= least
        assert variance_of(result.psf) == pytest.approx(9, rel=0.25)


def test_a_blur_narrower_than_the_printed_start_is_found():
    result, isnr = restored(SCENE, datasets.gaussian_psf(2), 40, "tv2")
    assert variance_of(result.psf) == pytest.approx(2, rel=0.25)
    assert result.status in TRUSTED and isnr > 2


def test_a_wrong_psf_is_flagged_but_used():
    shaken, isnr = restored(SCENE, datasets.random_shake(15, 1), 40, "tv2")
    assert shaken.status is jb.Status.UNRELIABLE and shaken.notes and isnr < 1
    sharp, isnr = restored(SCENE, np.ones((1, 1)), 40, "tv2")
    assert sharp.status is jb.Status.UNRELIABLE and "sharp already" in sharp.notes[0]
    assert isnr != pytest.approx(0, abs=1e-3)


def test_a_point_estimate_keeps_its_noise_and_its_prior_under_a_slight_blur():
    psf = datasets.gaussian_psf(0.7)
    result, isnr = restored(SCENE, psf, 30, "tv2", is_known=True)
    noise = ndimage.convolve(SCENE, psf, mode="wrap").std() / 10**1.5
    assert result.noise_std == pytest.approx(noise, rel=0.25) and isnr > 6


def test_student_t_beats_any_gaussian_prior_on_stars():
    sharp, psf, observed = star_field(64)
    result, isnr = restored(sharp, psf, 30, "student-t-bem", is_known=True)
    transfer = np.fft.fft2(datasets.blur_periodically(np.eye(1, sharp.size).reshape(sharp.shape), psf))
    pull = transfer.conj() * np.fft.fft2(observed)
    filtered = (np.fft.ifft2(pull / (np.abs(transfer) ** 2 + ridge)).real for ridge in np.logspace(-6, 0, 13))
    assert result.status.ok and isnr >= max(datasets.isnr(sharp, observed, each) for each in filtered) + 3
