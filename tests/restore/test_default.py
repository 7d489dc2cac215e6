"""The main job, on scenes of one size so that few programs are compiled."""

import dask.array
import numpy as np
import pytest
import skimage
from scipy import ndimage, signal

import jaxbid as jb
from experiments import datasets
from jaxbid.measure.kernels import offset_onto
from tests.restore.scenes import hook, leaves, likeness, observe, psnr

SCENE = leaves(260)
BLURRED, TRUTH = observe(SCENE, hook())


def test_a_shake_is_found_and_removed():
    steps = []
    result = jb.deconvolve(BLURRED, progress=lambda done, what: steps.append(done))
    assert result.status is jb.Status.COMPLETED
    assert likeness(result.psf, hook()) > max(0.9, likeness(result.psf, hook()[::-1, ::-1]) + 0.1)
    assert psnr(result.image, TRUTH) > psnr(BLURRED, TRUTH) + 5
    assert result.noise_std == pytest.approx(0.005, rel=0.2)
    assert steps == sorted(steps) and steps[-1] == 1


def test_colour_shares_one_psf_and_keeps_its_channels_apart():
    colour = np.stack([BLURRED, 0.5 * BLURRED + 0.2, np.full_like(BLURRED, 0.3)], axis=-1)
    result = jb.deconvolve(colour, channel_axis=-1)
    assert psnr(result.image[..., 0], TRUTH) > psnr(BLURRED, TRUTH) + 5
    # The colours share their edges, but little of one may leak into another.
    assert np.sqrt(np.mean((result.image[..., 2] - 0.3) ** 2)) < 0.1 * TRUTH.std()


@pytest.mark.parametrize("form", [jb.GaussianPSF(2.5), jb.DiscPSF(4.0)], ids=["gaussian", "disc"])
def test_a_smooth_blur_is_recognised(form):
    psf = form.render((21, 21))
    blurred, truth = observe(SCENE, psf, noise=0.002)
    result = jb.deconvolve(blurred)
    assert likeness(result.psf, psf) > 0.99
    assert psnr(result.image, truth) > psnr(blurred, truth) + 2.5


def test_a_sharp_picture_comes_back_as_it_was():
    result = jb.deconvolve(TRUTH)
    assert result.status is jb.Status.ALREADY_SHARP and result.notes
    np.testing.assert_array_equal(result.image, TRUTH)


def test_the_grain_of_wood_is_not_taken_for_a_shake():
    table = skimage.color.rgb2gray(skimage.data.coffee())
    assert jb.deconvolve(table, psf_size=31).status is jb.Status.ALREADY_SHARP


def test_a_shake_that_rests_for_half_its_time_is_not_taken_for_sharp():
    psf = hook(21) / 2
    psf[np.unravel_index(np.flatnonzero(psf > psf.max() / 4)[0], psf.shape)] += 0.5
    blurred, _ = observe(leaves(266), psf)
    assert likeness(jb.deconvolve(blurred).psf, psf) > 0.7


def test_noise_alone_is_not_passed_off_as_a_result():
    result = jb.deconvolve(np.random.default_rng(0).normal(size=BLURRED.shape))
    assert result.status in (jb.Status.ALREADY_SHARP, jb.Status.UNRELIABLE) and result.notes


def test_hot_pixels_do_not_ring():
    is_hot = np.random.default_rng(2).random(BLURRED.shape) < 0.003
    spoilt = np.where(is_hot, 3.0, BLURRED)
    without, despite = (psnr(jb.deconvolve(image, hook()).image, TRUTH) for image in (BLURRED, spoilt))
    assert despite > without - 1
    assert likeness(jb.deconvolve(spoilt).psf, hook()) > 0.95


def test_clipped_highlights_are_found_and_do_not_ring():
    lit = SCENE.copy()
    lit[40:220:45, 40:220:45] = 120
    blurred, truth = observe(lit, hook())
    far = signal.fftconvolve(truth > 1, np.ones((15, 15)), "same") < 0.5
    told, untold = (
        jb.deconvolve(blurred.clip(None, 1), hook(), clip_level=level).image for level in (1, None)
    )
    np.testing.assert_allclose(untold, told, atol=1e-4)
    assert np.std((told - truth)[far]) < 0.6 * np.std((blurred - truth)[far])


def test_lamps_in_a_dark_scene_do_not_hide_the_shake():
    lit = SCENE / 3
    lit[40:220:45, 40:220:45] = 300
    result = jb.deconvolve(observe(lit, hook(), noise=0.002)[0].clip(None, 1), clip_level=1)
    assert likeness(result.psf, hook()) > 0.9


@pytest.mark.parametrize("missing", [0.1, 0.3])
def test_a_shake_is_found_with_pixels_missing_all_over(missing):
    mask = np.random.default_rng(3).random(BLURRED.shape) > missing
    result = jb.deconvolve(np.where(mask, BLURRED, np.nan), mask=mask)
    assert psnr(result.image, TRUTH) > psnr(BLURRED, TRUTH) + 2


def test_a_dask_array_is_restored_blind_as_any_other():
    lazy, eager = jb.deconvolve(dask.array.from_array(BLURRED, 100)), jb.deconvolve(BLURRED)
    np.testing.assert_allclose(lazy.psf, eager.psf, atol=1e-6)
    np.testing.assert_allclose(lazy.image.compute(), eager.image, atol=1e-4)


def test_error_bars_cover_the_truth():
    result = jb.deconvolve(BLURRED[:60, :60], hook(), uncertainty=True)
    lazy = jb.deconvolve(dask.array.from_array(BLURRED[:60, :60], 25), hook(), uncertainty=True)
    np.testing.assert_allclose(lazy.std.compute(), result.std, rtol=1e-3)
    assert 0.82 < np.mean(np.abs(result.image - TRUTH[:60, :60]) < 1.645 * result.std) < 0.99


def test_blind_error_bars_are_wider_and_cover_the_image_and_the_psf():
    # A photograph, since the error bars allow for grain that drawn shapes lack.
    blurred, truth = observe(skimage.data.camera()[250:, 150:][: len(SCENE), : len(SCENE)] / 255, hook())
    known, blind = (jb.deconvolve(blurred, psf, uncertainty=True) for psf in (hook(), None))
    true = np.pad(hook(), 8)
    shift = offset_onto(blind.psf, true)
    error = (ndimage.shift(truth, shift, order=1, mode="nearest") - blind.image)[8:-8, 8:-8]
    assert 0.8 < np.mean(np.abs(error) < 1.645 * blind.std[8:-8, 8:-8]) < 0.98
    assert np.median(blind.std / known.std) > 1 and known.psf_std is None
    misses = (np.abs(ndimage.shift(true, -shift, order=1) - blind.psf) / blind.psf_std)[blind.psf > 0.005]
    assert np.mean(misses < 1.645) > 0.8 and blind.psf_std.max() < blind.psf.max() / 2


def test_colours_restored_together_are_less_noisy_than_each_alone():
    scene = skimage.data.astronaut()[:260, 100:360] / 255
    blurred, truth = np.stack([observe(scene[..., colour], hook(), noise=0) for colour in range(3)], -1)
    blurred += np.random.default_rng(5).normal(0, 0.02, blurred.shape)
    together = jb.deconvolve(blurred, hook(), channel_axis=-1).image
    alone = np.stack([jb.deconvolve(blurred[..., colour], hook()).image for colour in range(3)], -1)
    assert np.std(together - truth) < 0.99 * np.std(alone - truth)


def test_a_slightly_wrong_psf_leaves_no_black_halo_under_a_tone_curve():
    lit = np.where(SCENE > 0.65, 0.9, 0.04)
    stored = observe(lit, jb.GaussianPSF(1.5).render((15, 15)), noise=0.0005)[0] ** (1 / 2.2)
    result = jb.deconvolve(stored, jb.GaussianPSF(1.58).render((15, 15)), gamma=2.2)
    assert result.status is jb.Status.COMPLETED
    assert np.mean(result.image < 0.03) < 1e-3


@pytest.mark.parametrize(("index", "worst"), [(0, 1.3), (11, 1.5), (30, 3.5)])
def test_captured_shakes_keep_their_quality(data, index, worst):
    referee = datasets.referee()
    cases, weight = referee.SETS["levin"]
    case = list(cases())[index]
    ours, best = (
        referee.aligned_mse(referee.restore(case.blurred, psf, weight), case.sharp)
        for psf in (jb.deconvolve(case.blurred).psf, case.psf)
    )
    assert ours / best < worst


def test_a_known_box_blur_keeps_its_quality(data):
    scene, psf = datasets.classic("cameraman"), datasets.box_psf(9)
    observed = datasets.observe(scene, psf, 40)
    assert datasets.isnr(scene, observed, jb.deconvolve(observed, psf, boundary="periodic").image) > 8.1


def test_a_collapsed_estimate_of_the_noise_is_reported():
    # Without a covariance, a weak prior lets the image fit the noise exactly.
    preset = jb.Preset([jb.Stage(jb.Model(jb.SAR(1e-3), jb.PSF()), jb.Method(jb.Update("joint")))])
    result = jb.deconvolve(BLURRED[:32, :32], hook(), model=preset, boundary="periodic")
    assert result.status is jb.Status.UNRELIABLE and "noise" in result.notes[0]


def test_a_lazy_picture_that_is_left_alone_has_error_bars_under_a_tone_curve():
    result = jb.deconvolve(dask.array.from_array(TRUTH, 100), gamma="srgb", uncertainty=True)
    assert result.status is jb.Status.ALREADY_SHARP and np.isfinite(result.std.compute()).all()


@pytest.mark.parametrize("shape", [(1, 200), (3, 200), (9, 120), (16, 16), (40, 33)])
def test_a_thin_or_tiny_picture_gets_a_finite_answer(shape):
    result = jb.deconvolve(BLURRED[: shape[0], : shape[1]])
    assert result.image.shape == shape and np.isfinite(result.image).all() and result.status.ok
