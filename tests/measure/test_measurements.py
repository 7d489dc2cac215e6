"""What is read off an image or a PSF without a fit."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import jaxbid as jb
from jaxbid.measure.kernels import centred, centroid, second_moments, shifted_onto, shrunk, transfer, zoomed
from jaxbid.measure.plane import Plane
from jaxbid.measure.spectrum import PowerSpectrum
from jaxbid.measure.statistics import averaged, binned, finest_noise, patched, without_spikes
from jaxbid.measure.tone import ToneCurve
from jaxbid.operators.space import zoom
from tests.restore.scenes import hook, leaves, likeness, observe


def test_the_true_psf_has_the_best_evidence_and_tells_the_noise():
    spectrum = PowerSpectrum(observe(leaves(200), hook(), 0.01)[0], 64)
    wrong = (hook().T, np.ones((1, 1)), jb.GaussianPSF(2.0).render((15, 15)))
    assert all(spectrum.misfit(hook()) < 0.7 * spectrum.misfit(psf) for psf in wrong)
    assert spectrum.explain(hook()).noise == pytest.approx(0.01, rel=0.1)


def test_a_fit_of_the_spectrum_ends_alike_from_that_of_a_neighbour():
    psf, neighbour = (jb.DiscPSF(radius).render((15, 15)) for radius in (3.0, 3.3))
    spectrum = PowerSpectrum(observe(leaves(200), psf, 0.01)[0], 64)
    near = spectrum.fit(neighbour)
    assert near.misfit > spectrum.misfit(psf) + 1e-3
    assert spectrum.fit(psf, near).misfit == pytest.approx(spectrum.misfit(psf), abs=3e-4)


def test_a_fit_of_many_frequencies_ends_alike_from_a_sample_of_them(monkeypatch):
    spectrum = PowerSpectrum(observe(leaves(300), hook(), 0.01)[0], 128)
    quick = spectrum.explain(hook())
    monkeypatch.setattr("jaxbid.measure.spectrum._THINNING", 1)
    whole = spectrum.explain(hook())
    assert quick.misfit != whole.misfit
    assert quick.misfit == pytest.approx(whole.misfit, abs=3e-4)
    assert (quick.noise, quick.detail) == pytest.approx((whole.noise, whole.detail), rel=0.02)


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
    assert (small.sum(), zoomed(small, psf.shape, 2).sum()) == pytest.approx((1, 1), abs=1e-4)
    np.testing.assert_allclose(np.diag(second_moments(small)), 4, rtol=0.05)
    assert likeness(zoomed(small, psf.shape, 2), psf) > 0.999


def test_centring_loses_no_light():
    moved = centred(np.pad(hook(), [(0, 8), (8, 0)]))
    assert moved.sum() == pytest.approx(1)
    np.testing.assert_allclose(ndimage.center_of_mass(moved), 11, atol=0.5)


def test_a_hole_leaves_no_mark_on_the_spectrum():
    blurred = observe(leaves(260), hook())[0]
    holed = blurred.copy()
    for row, column in np.random.default_rng(0).integers(0, 220, (8, 2)):
        holed[row : row + 21, column : column + 21] = np.nan
    whole, partial = (PowerSpectrum(image, 64).explain(hook()) for image in (blurred, holed))
    assert partial.misfit < 2 * whole.misfit
    assert partial.noise == pytest.approx(0.005, rel=0.15)


@pytest.mark.parametrize("radius", [0, 1, 2, 5, 24])
def test_the_mean_over_a_cube_is_that_of_a_uniform_filter(radius):
    image = np.random.default_rng(0).random((9, 12, 7))
    expected = ndimage.uniform_filter(image, 2 * radius + 1, mode="nearest")
    np.testing.assert_allclose(averaged(image, radius), expected, atol=1e-12)


def test_a_mean_loses_no_digits_beside_a_star():
    sky = np.full(40, 0.1, np.float32)
    sky[3] = 1e9
    np.testing.assert_allclose(averaged(sky, 6)[10:], 0.1, rtol=1e-6)


def test_binning_takes_the_means_of_whole_squares():
    image = np.random.default_rng(0).integers(0, 256, (14, 19), np.uint8)
    np.testing.assert_allclose(binned(image, 3), image[:12, :18].reshape(4, 3, 6, 3).mean((1, 3)), rtol=1e-6)


def test_the_moments_of_a_psf_are_those_of_its_samples():
    psf = np.random.default_rng(0).random((4, 7, 5)) ** 4
    offsets = np.indices(psf.shape).reshape(3, -1) - np.array([[2], [3], [2]])
    expected = np.cov(offsets, aweights=psf.ravel(), bias=True) + 0.05 * np.eye(3)
    np.testing.assert_allclose(second_moments(psf), expected, atol=1e-12)
    np.testing.assert_allclose(centroid(psf), np.average(offsets, 1, psf.ravel()), atol=1e-12)


def test_the_transfer_function_is_that_of_the_centred_psf():
    blob = jb.GaussianPSF(2.0).render((21, 21))
    moved = ndimage.shift(blob, (0.4, -1.3), order=5)
    expected = np.exp(-8 * np.pi**2 * np.add.outer(np.fft.fftfreq(32) ** 2, np.fft.rfftfreq(40) ** 2))
    np.testing.assert_allclose(transfer(moved, (32, 40)), expected, atol=2e-3)


def test_a_moved_psf_is_aligned_with_its_original():
    psf = np.pad(hook(), 4)
    np.testing.assert_allclose(shifted_onto(np.roll(psf, (3, -2), (0, 1)), psf), psf, atol=1e-5)


@pytest.mark.parametrize(("name", "middle"), [("srgb", 0.21404), (2.0, 0.25), ("linear", 0.5)])
def test_a_tone_curve_goes_there_and_back_past_black_and_white(name, middle):
    curve, stored = ToneCurve.parse(name), np.linspace(-0.2, 1.5, 50)
    assert curve.to_light(np.array([0, 0.5, 1])) == pytest.approx([0, middle, 1], abs=1e-5)
    np.testing.assert_allclose(curve.from_light(curve.to_light(stored)), stored, atol=1e-6)


def plane_of(values, **known):
    return Plane(values, None, np.zeros(values.shape, bool), None, 1e30, **known)


def test_levelling_makes_edges_in_the_shadows_count_as_they_look():
    light = np.hstack([0.1 * leaves(300), leaves(300)])
    levelled = plane_of(light, curvature=0.5).levelled().values
    assert levelled[:, 400:].std() / levelled[:, :200].std() == pytest.approx(10**0.5, rel=0.2)


def test_the_windows_of_a_large_image_lie_apart_and_on_its_edges():
    image = np.zeros((100, 400))
    image[:, 280:380], image[:, 20:120] = leaves(100), leaves(100)[::-1]
    starts = [place[1].start for place in plane_of(image).places((100, 100), 2)]
    assert sorted(starts) == pytest.approx([20, 280], abs=10)


def test_halving_a_plane_is_the_shrinking_of_a_pyramid():
    values = np.float32(leaves(41))
    # The engine keeps the middle sample in place, and halving begins at the second.
    expected = zoom(jnp.asarray(values), (21, 21), 0.5, centre=1.0)
    np.testing.assert_allclose(plane_of(values).halved().values, expected[:20, :20], atol=1e-5)
