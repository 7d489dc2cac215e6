"""Supports, forms and the measurements behind them."""

import numpy as np
import pytest
from scipy import ndimage

import jaxbid as jb
from jaxbid.measure.kernels import centred, enlarged, second_moments, shrunk
from jaxbid.measure.spectrum import PowerSpectrum
from jaxbid.measure.statistics import averaged, finest_noise, patched, without_spikes
from jaxbid.model.beliefs import Belief
from jaxbid.restore.orientation import orientation_evidence
from tests.restore.scenes import hook, leaves, likeness, observe


def test_a_long_shake_gets_a_support_that_holds_it():
    psf = hook(71)
    result = jb.deconvolve(observe(leaves(400), psf)[0])
    assert min(result.psf.shape) > 31
    assert likeness(result.psf, psf) > 0.8


def test_a_defocus_wider_than_the_first_support_is_found_as_a_disc():
    psf = jb.DiscPSF(20.0).render((71, 71))
    result = jb.deconvolve(observe(leaves(400), psf, noise=0.002)[0])
    assert likeness(result.psf, psf) > 0.97


def test_the_true_psf_has_the_best_evidence_and_tells_the_noise():
    spectrum = PowerSpectrum(observe(leaves(200), hook(), 0.01)[0], 64)
    wrong = (hook().T, np.ones((1, 1)), jb.GaussianPSF(2.0).render((15, 15)))
    assert all(spectrum.misfit(hook()) < 0.7 * spectrum.misfit(psf) for psf in wrong)
    assert spectrum.explain(hook()).noise == pytest.approx(0.01, rel=0.1)


def test_noise_is_measured_where_there_is_any():
    image = np.random.default_rng(0).normal(0, 0.02, (100, 100))
    image[:60] = 0
    assert finest_noise(image) == pytest.approx(0.02, rel=0.1)


def test_only_spikes_are_left_out():
    image = observe(leaves(80), hook())[0]
    image[0, 5], image[30, 30], image[50, 10:12] = 3, -2, 3
    image[10:19, 40:49] += 30 * jb.GaussianPSF(1.0).render((9, 9))
    assert np.argwhere(without_spikes(image, None, 0.005) == 0).tolist() == [
        [0, 5],
        [30, 30],
        [50, 10],
        [50, 11],
    ]


def test_holes_are_patched_from_nearby():
    ramp = np.add.outer(np.arange(21.0), np.zeros(17))
    holed = ramp.copy()
    holed[9:12, 5:8] = np.nan
    np.testing.assert_allclose(patched(holed), ramp, atol=3)


def test_resampling_keeps_the_light_and_scales_the_width():
    psf = jb.GaussianPSF(4.0).render((41, 41))
    small = shrunk(psf, 2)
    assert (small.sum(), enlarged(small, 2).sum()) == pytest.approx((1, 1), abs=1e-4)
    np.testing.assert_allclose(np.diag(second_moments(small)), 4, rtol=0.05)
    assert likeness(enlarged(small, 2), psf) > 0.999


def test_centring_loses_no_light():
    moved = centred(np.pad(hook(), [(0, 8), (8, 0)]))
    assert moved.sum() == pytest.approx(1)
    np.testing.assert_allclose(ndimage.center_of_mass(moved), 11, atol=0.5)


@pytest.mark.parametrize(
    ("start", "truth"),
    [(jb.GaussianPSF(1.2), jb.GaussianPSF(1.8)), (jb.LinePSF(6.0, 20.0), jb.LinePSF(7.0, 30.0))],
    ids=["gaussian", "line"],
)
def test_a_form_is_fitted_by_the_engine(start, truth):
    scene, psf = leaves(64), truth.render((13, 13))
    observed = ndimage.convolve(scene, psf, mode="wrap")
    model = jb.Model(jb.HuberLog(), jb.PSF(13, form=start), jb.GaussianNoise(1e4), "periodic")
    method = jb.Method(
        jb.Update("point", jb.ADMM(1, stiffness=0.03)),
        jb.Update("point", view="gradients"),
        sweep=("restart", jb.Repeat(20, "bounds:image", "image"), "psf"),
        iterations=60,
        record=False,
    )
    fitted = jb.fit(model, observed, method).form.render((13, 13))
    assert 1 - likeness(fitted, psf) < (1 - likeness(start.render((13, 13)), psf)) / 3


def test_the_airy_pattern_is_that_of_the_bessel_function():
    from scipy.special import j1

    phase = 3.8317059702 * np.hypot(*np.ogrid[-15:16, -15:16]) / 3 + 1e-9
    expected = (j1(phase) / phase) ** 2
    np.testing.assert_allclose(jb.AiryPSF(3.0).render((31, 31)), expected / expected.sum(), atol=1e-9)


def test_edges_tell_which_way_round_a_psf_is_and_gaussian_texture_does_not():
    edges, texture = (
        PowerSpectrum(observe(scene, hook())[0], 64)
        for scene in (leaves(200), np.random.default_rng(0).normal(0, 0.2, (200, 200)))
    )
    right, wrong = (orientation_evidence(psf, edges) for psf in (hook(), np.flip(hook())))
    assert right > 0.1 and wrong == pytest.approx(-right, rel=1e-3)
    assert abs(orientation_evidence(hook(), texture)) < 0.01


def test_a_hole_leaves_no_mark_on_the_spectrum():
    blurred = observe(leaves(260), hook())[0]
    holed = blurred.copy()
    for row, column in np.random.default_rng(0).integers(0, 220, (8, 2)):
        holed[row : row + 21, column : column + 21] = np.nan
    whole, partial = (PowerSpectrum(image, 64).explain(hook()) for image in (blurred, holed))
    assert partial.misfit < 2 * whole.misfit
    assert partial.noise == pytest.approx(0.005, rel=0.15)


def test_the_mean_over_a_cube_is_that_of_a_uniform_filter():
    image = np.random.default_rng(0).random((9, 12, 7))
    np.testing.assert_allclose(
        averaged(image, 2), ndimage.uniform_filter(image, 5, mode="nearest"), atol=1e-5
    )


@pytest.mark.parametrize(("radius", "factor"), [(1, 0.7), (6, 1.5), (12, 2.0)])
def test_the_ridge_of_a_trail_follows_its_radius_within_limits(radius, factor):
    psf = np.zeros((31, 31), np.float32)
    psf[15, [15 - radius, 15 + radius]] = 0.5
    bound = jb.Trail(ridge=3.0, stretch=1.0).tighten(Belief(psf), None)
    assert bound.ridge == pytest.approx(3 * factor, rel=1e-5)
