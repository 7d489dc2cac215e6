"""Stars and dyes, with no options. The flat scenes share one canvas."""

import dask.array
import numpy as np
import pytest
from scipy import linalg, ndimage, optimize, signal

import jaxbid as jb
from experiments.instruments.counts import flux_errors, moffat, star_field
from jaxbid.inference.solvers.projected import Scaled
from jaxbid.measure.photons import measure_light
from jaxbid.measure.statistics import without_moats
from tests.restore.scenes import leaves

SMOOTH, TRUTH, COUNTS, PSF, STARS = star_field(0, 128)


def blurred(scene, psf=PSF):
    return signal.fftconvolve(np.pad(scene, [(n // 2,) * 2 for n in psf.shape], "symmetric"), psf, "valid")


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (1e-5, 0), (3, 1000), (0.01, -2)])
def test_stars_keep_their_flux_in_any_units(gain, offset):
    result = jb.deconvolve(gain * COUNTS + offset, PSF)
    image = (result.image - offset) / gain
    assert result.status is jb.Status.COMPLETED
    assert np.abs(flux_errors(image, SMOOTH, PSF, STARS)).max() < 0.02
    assert np.std(image - TRUTH) < 0.06 * np.std(COUNTS - TRUTH)
    assert np.min(image / SMOOTH) > 0.6


def test_stars_between_pixels_get_no_moats():
    smooth, _, counts, psf, stars = star_field(1, 128, between_pixels=True)
    image = jb.deconvolve(counts, psf).image
    assert np.abs(flux_errors(image, smooth, psf, stars)).max() < 0.03
    # A galaxy's core under a star cannot be told from that star.
    assert np.min((image / smooth)[smooth < 1000]) > 0.5


def test_a_saturated_star_gets_no_dark_halo():
    scene = np.full((128, 128), 200.0)
    scene[60, 70], psf = 5e6, moffat(2.5)
    counts = np.minimum(np.random.default_rng(0).poisson(blurred(scene, psf)), 65535)
    result = jb.deconvolve(counts, psf, clip_level=65535)
    assert result.status is jb.Status.COMPLETED
    assert result.image.min() > 100
    assert counts.sum() < result.image.sum() < 1.1 * scene.sum()


def test_a_dark_lane_is_deepened():
    scene = SMOOTH.copy()
    scene[:, 62:65] *= 0.3
    counts = np.random.default_rng(0).poisson(blurred(10 * scene)) / 10
    before, after = (
        np.abs(each - scene)[40:90, 63].mean() for each in (counts, jb.deconvolve(counts, PSF).image)
    )
    assert after < 0.5 * before


def test_few_photons_give_no_negative_light():
    scene = (TRUTH - 200).clip(0, 3e4) / 300
    counts = np.random.default_rng(0).poisson(blurred(scene).clip(0))
    image = jb.deconvolve(counts, PSF, model="fluorescence").image
    assert image.min() >= 0
    assert image.sum() == pytest.approx(counts.sum(), rel=0.05)


def test_one_colour_of_a_mosaic_keeps_its_stars():
    mask = np.tile([[True, False], [False, False]], (64, 64))
    image = jb.deconvolve(COUNTS, PSF, mask=mask, noise_std=np.sqrt(COUNTS)).image
    assert np.median(np.abs(flux_errors(image, SMOOTH, PSF, STARS))) < 0.05


@pytest.mark.parametrize("as_array", [np.asarray, lambda counts: dask.array.from_array(counts, 64)])
def test_a_psf_that_is_too_wide_is_reported_and_harms_nothing(as_array):
    result = jb.deconvolve(as_array(COUNTS), moffat(7.0))
    assert result.status is jb.Status.UNRELIABLE and "too wide" in result.notes[0]
    assert np.std(np.asarray(result.image) - TRUTH) < np.std(COUNTS - TRUTH)


@pytest.mark.parametrize(("gain", "offset", "read"), [(1, 0, 0), (4, 100, 6), (0.02, -4, 0.1)])
def test_the_gain_and_the_offset_are_measured(gain, offset, read):
    rng, light = np.random.default_rng(0), blurred(SMOOTH - 190)
    found = measure_light((gain * rng.poisson(light) + rng.normal(offset, read, light.shape)).astype("f4"))
    assert found.shot == pytest.approx(gain, rel=0.2)
    assert offset - 15 * gain <= found.black <= offset + 12 * gain
    assert found.is_counts(2, is_colour=False)


def test_lit_surfaces_are_no_counts_even_under_photon_noise():
    light = 2000 * leaves(128) ** 2.5
    found = measure_light(np.random.default_rng(0).poisson(blurred(light)).astype("f4"))
    assert found.shot > 0.5 and not found.is_counts(2, is_colour=False)


def test_even_noise_is_not_taken_for_photons():
    ramp = np.linspace(0, 100, 128) + np.random.default_rng(0).normal(size=(128, 128))
    found = measure_light(ramp.astype("f4"))
    assert found.noise == pytest.approx(1, rel=0.1) and found.shot < 0.003
    assert not found.is_counts(2, is_colour=False)


def test_scaled_steps_reach_the_constrained_minimum():
    rng, psf = np.random.default_rng(0), np.array([0.2, 0.5, 0.3])
    blur = linalg.circulant(np.roll(np.pad(psf, (0, 21)), -1))
    observed = blur @ (rng.exponential(size=24) * (rng.random(24) < 0.4)) + rng.normal(0, 0.1, 24)
    weight, steps = rng.random(24) > 0.2, np.eye(24) - np.roll(np.eye(24), 1, 0)
    system = np.vstack([weight[:, None] ** 0.5 * blur, 0.1**0.5 * steps])
    expected = optimize.nnls(system, np.r_[weight**0.5 * observed, np.zeros(24)])[0]
    prior = jb.Prior("gradient", jb.SAR().penalty, 0.1)
    model = jb.Model(prior, psf, jb.GaussianNoise(1.0), "periodic", constraints="nonnegative")
    method = jb.Method(jb.Update("point", Scaled(floor=0.1)), iterations=80, tolerance=0.0)
    np.testing.assert_allclose(jb.fit(model, observed, method, mask=weight).image.mean, expected, atol=2e-3)


def test_four_steps_that_overshoot_go_as_far_as_five_that_do_not():
    truth = 1 + 0.5 * np.cos(np.arange(64) * np.pi / 4)
    psf = np.exp(-((np.arange(25) - 12) ** 2) / 18)
    observed = ndimage.convolve1d(truth, psf := psf / psf.sum(), mode="wrap")
    prior = jb.Prior("gradient", jb.SAR().penalty, 1e-9)
    model = jb.Model(prior, psf, jb.GaussianNoise(1.0), "periodic", constraints="nonnegative")

    def error(solver):
        method = jb.Method(jb.Update("point", solver), iterations=8, tolerance=0.0)
        return np.std(jb.fit(model, observed, method).image.mean - truth)

    assert error(Scaled(4)) < error(Scaled(5, overshoot=0.0)) < 0.9 * error(Scaled(4, overshoot=0.0))


def test_a_white_ground_that_half_clips_does_not_hide_the_photon_noise():
    light = np.broadcast_to(np.minimum(np.linspace(20, 3000, 300), 2000), (300, 300))
    counts = np.minimum(np.random.default_rng(0).poisson(light), 2000).astype("f4")
    assert measure_light(counts, clip_level=2000).shot == pytest.approx(1, rel=0.15)


def test_a_noisy_picture_on_a_dark_ground_is_told_from_faint_stars():
    noise = np.random.default_rng(0).normal(0, 0.1, (128, 128))
    portrait, stars = leaves(128) * (np.hypot(*np.ogrid[-64:64, -64:64]) < 40), np.zeros((128, 128))
    stars[8::24, 8::24] = 1 / PSF.max()
    found = [measure_light((each + noise).astype("f4")) for each in (portrait, blurred(stars))]
    assert all(each.peakedness > 3 for each in found)
    assert [each.is_counts(2, is_colour=False) for each in found] == [False, True]


def test_only_a_dip_beside_a_dazzling_peak_is_filled_and_the_light_is_kept():
    light = np.full((48, 48), 100.0)
    light[12, 12], light[12, 14], light[36, 36] = 1e4, 0, 0
    filled = without_moats(light, 10.0)
    assert (filled[12, 14], filled[36, 36]) == (100, 0)
    assert filled.sum() == pytest.approx(light.sum(), abs=6)
