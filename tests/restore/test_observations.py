"""What the default reads from a measurement, against what the measurement was made from."""

from importlib import metadata

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy import ndimage, signal
from skimage import data, restoration

import jaxbid as jb
from experiments.instruments.counts import star_field
from jaxbid.measure.photons import measure_light
from jaxbid.measure.screening import blank_pixels, ceiling

SIDE = 96


def gaussian(*widths, half=12):
    return ndimage.gaussian_filter(np.pad(np.ones((1,) * len(widths)), half), widths, truncate=half)


def blurred(scene, psf):
    return signal.fftconvolve(np.pad(scene, [(n // 2, n // 2) for n in psf.shape], "symmetric"), psf, "valid")


def stars(flux=2e4, sky=100.0):
    scene = np.full((SIDE, SIDE), sky)
    scene[16::32, 16::32] += flux * np.linspace(0.5, 1.5, 9).reshape(3, 3)
    return scene


def counted(scene, psf, seed=0):
    return np.float32(np.random.default_rng(seed).poisson(np.maximum(blurred(scene, psf), 0)))


def rms(image, truth, where=...):
    return np.sqrt(np.mean((image - truth)[where] ** 2))


PSF = gaussian(1.8, 1.8)


@pytest.mark.parametrize("softness", [0, 0.6, 1.0])
def test_the_noise_is_measured_as_it_was_before_resampling(softness):
    frame = ndimage.gaussian_filter(counted(stars(), PSF), softness)
    light = measure_light(frame, psf=ndimage.gaussian_filter(PSF, softness))
    assert light.noise == pytest.approx(10, rel=0.25)
    assert light.noise / light.sharing == pytest.approx(frame[28:37].std(), rel=0.25)


def test_the_texture_of_a_dark_picture_is_no_shared_noise():
    rng, psf = np.random.default_rng(0), gaussian(1.5, 1.5)
    clean = blurred(0.05 + (data.grass()[:256, :256] / 255) ** 3, psf)
    noise = ndimage.gaussian_filter(rng.normal(size=clean.shape) * 0.004 * clean**0.5, 0.6)
    light = measure_light(np.float32(clean + noise), psf=psf)
    assert light.noise < 0.004
    assert not light.is_counts(2, is_colour=False)


def test_stars_between_pixels_do_not_pass_for_a_narrower_psf():
    _, _, counts, psf, _ = star_field(102, between_pixels=True)
    assert jb.deconvolve(counts, psf).status is jb.Status.COMPLETED


def test_a_psf_off_its_centre_is_not_blamed():
    psf = np.roll(PSF, (1, -1), (0, 1))
    assert jb.deconvolve(counted(stars(2e5), psf), psf).status is jb.Status.COMPLETED


def test_sharp_stars_do_not_pass_for_noise():
    psf = gaussian(0.8, 0.8)
    light = measure_light(counted(stars(1e5), psf), psf=psf)
    assert (light.noise, light.ground) == pytest.approx((10, 100), rel=0.06)
    assert light.shot < 1.5


def test_shared_noise_grows_no_stars():
    frame = ndimage.gaussian_filter(counted(stars(), PSF), 0.9)
    result = jb.deconvolve(frame, ndimage.gaussian_filter(PSF, 0.9))
    assert result.status is jb.Status.COMPLETED
    assert rms(result.image, 100, np.s_[28:37]) < rms(frame, 100, np.s_[28:37])
    assert result.noise_std == pytest.approx(frame[28:37].std(), rel=0.25)


def test_a_frame_of_mostly_zeros_is_restored():
    down, across = np.indices((SIDE, SIDE)) - 48
    scene = 0.05 + 4 * np.exp(-np.hypot(down, across) / 8)
    result = jb.deconvolve(frame := counted(scene, PSF), PSF)
    assert np.mean(frame == 0) > 0.7
    assert result.status is jb.Status.COMPLETED
    assert rms(result.image, scene) < 0.5 * rms(frame, scene)
    assert result.image.sum() == pytest.approx(frame.sum(), rel=0.1)


@pytest.mark.parametrize("fill", [-1e10, -9999, 1e30])
def test_a_fill_value_is_left_out_and_counted(fill):
    frame = counted(stars(), PSF)
    plain, is_filled = jb.deconvolve(frame, PSF).image, np.zeros(frame.shape, bool)
    is_filled[[3, 40, 70], [3, 33, 60]] = True
    result = jb.deconvolve(np.where(is_filled, np.float32(fill), frame), PSF)
    assert np.all(result.image[is_filled] == np.float32(fill))
    assert rms(result.image, plain, ~is_filled) < 0.05 * rms(frame, plain)
    assert any(note.startswith("3 pixel") for note in result.notes)


@pytest.mark.parametrize("shape", [(200,), (64, 64), (8, 40, 40)])
def test_a_wedge_of_zeros_is_blank_but_dark_counts_are_not(shape):
    rng, (*others, along) = np.random.default_rng(1), np.indices(shape)
    is_wedge = along < 6 + sum(each // 8 for each in others)
    np.testing.assert_array_equal(blank_pixels(np.float32(rng.poisson(50, shape) * ~is_wedge)), is_wedge)
    assert blank_pixels(np.float32(rng.poisson(0.02 + 20 * (along / shape[-1]) ** 4))) is None


def test_saturation_is_where_the_values_pile_up():
    frame = counted(stars(1e5), PSF)
    assert ceiling(frame) is None
    assert ceiling(np.minimum(frame, 4095)) == 4095


def test_negative_sources_keep_their_sign_and_flux():
    scene = stars(sky=0.0)
    scene[48, 48] *= -1
    frame = np.float32(blurred(scene, PSF) + np.random.default_rng(0).normal(0, 2, scene.shape))
    assert jb.deconvolve(frame, PSF).image[46:51, 46:51].sum() == pytest.approx(scene[48, 48], rel=0.2)


def test_a_peak_keeps_its_place_and_its_width():
    line = 50 + 1e4 * np.exp(-0.5 * ((np.arange(257) - 128) / 1.8) ** 2)
    psf, frame = gaussian(3), counted(line, gaussian(3))
    image = jb.deconvolve((frame + frame[::-1]) / 2, psf).image
    peak, steps = image[118:139] - 50, np.arange(-10, 11)
    assert np.average(steps, weights=peak) == pytest.approx(0, abs=0.02)
    assert np.average(steps**2, weights=peak) ** 0.5 == pytest.approx(1.8, rel=0.05)


def test_a_psf_that_is_too_wide_is_narrowed_and_named():
    down, across = np.indices((SIDE, SIDE))
    scene = 20 + 2e4 * (np.hypot(down % 32 - 16, across % 32 - 16) < 5)
    frame = counted(scene, PSF)
    right, wide = (jb.deconvolve(frame, psf) for psf in (PSF, gaussian(2.4, 2.4)))
    assert (right.status, right.notes) == (jb.Status.COMPLETED, ())
    assert wide.status is jb.Status.UNRELIABLE
    assert "too wide" in wide.notes[0]
    assert rms(wide.image, scene) < 0.8 * rms(frame, scene)


@pytest.mark.parametrize(("turn", "word"), [(np.flip, "flipped"), (np.transpose, "transposed")])
def test_a_psf_that_lies_the_wrong_way_round_is_turned(turn, word):
    rng, psf = np.random.default_rng(0), np.zeros((15, 15))
    psf[7, 4:12], psf[4:8, 4] = np.linspace(2, 0.6, 8), 2
    scene = data.camera()[64:320, 128:384] / 255
    frame = np.float32(blurred(scene, psf / psf.sum()) + rng.normal(0, 0.004, scene.shape))
    right, turned = (jb.deconvolve(frame, each) for each in (psf, turn(psf)))
    assert right.status is jb.Status.COMPLETED
    assert word in turned.notes[0]
    assert rms(turned.image, scene) < 1.1 * rms(right.image, scene)


def test_stars_are_restored_to_the_stated_resolution():
    scene = stars(2e5)
    result = jb.deconvolve(counted(scene, PSF), PSF, resolution=3.0)
    expected = ndimage.gaussian_filter(scene, 3 / np.sqrt(8 * np.log(2)))
    np.testing.assert_allclose(result.image[16::32, 16::32], expected[16::32, 16::32], rtol=0.08)


def test_nothing_is_darker_than_the_given_background():
    frame = counted(stars(sky=0.5), PSF) + np.random.default_rng(0).normal(100, 2, (SIDE, SIDE))
    assert jb.deconvolve(np.float32(frame), PSF, background=100.4).image.min() >= 100.4 - 1e-3


@pytest.mark.parametrize("iterations", [3, 30])
def test_richardson_lucy_agrees_with_scikit_image(iterations):
    """That one assumes darkness outside the frame."""
    frame = counted(stars(), PSF)
    image = jb.deconvolve(frame, PSF, model="richardson-lucy", iterations=iterations).image
    padded = np.pad(frame.astype(float), 48, "wrap")
    expected = restoration.richardson_lucy(padded, PSF, iterations, clip=False)[48:-48, 48:-48]
    np.testing.assert_allclose(image[30:-30, 30:-30], expected[30:-30, 30:-30], rtol=0.01)


def test_a_file_keeps_its_light_and_says_how_it_was_made(tmp_path):
    scene = stars(6e5)
    tifffile.imwrite(source := tmp_path / "in.tif", counted(scene, PSF).astype("u2"))
    report = jb.restore_file(source, output := tmp_path / "out.tif", psf=PSF)
    assert tifffile.imread(output).sum(dtype=float) == pytest.approx(scene.sum(), rel=0.01)
    assert report.model == "auto"
    assert metadata.version("jaxbid").encode() in output.read_bytes()
    assert str(tmp_path).encode() not in output.read_bytes()


def test_the_beam_of_a_map_is_updated(tmp_path):
    header = fits.Header({"CDELT1": -1e-4, "CDELT2": 1e-4, "BMAJ": 4.2e-4, "BMIN": 4.2e-4, "BPA": 0.0})
    header.update(CTYPE1="RA---SIN", CTYPE2="DEC--SIN")
    fits.writeto(source := tmp_path / "in.fits", counted(stars(), PSF), header)
    jb.restore_file(source, output := tmp_path / "out.fits", psf=PSF, resolution=2.5)
    assert fits.getheader(output)["BMAJ"] == pytest.approx(2.5e-4)


def test_a_spectrum_in_a_table_is_restored(tmp_path):
    line = 50 + 1e4 * np.exp(-0.5 * ((np.arange(300) - 128) / 1.8) ** 2)
    table = np.column_stack([400 + np.arange(300) / 2, counted(line, gaussian(3))])
    np.savetxt(source := tmp_path / "in.csv", table, delimiter=",", header="nm,counts", comments="")
    jb.restore_file(source, output := tmp_path / "out.csv", psf=gaussian(3))
    restored = np.loadtxt(output, delimiter=",", skiprows=1)
    np.testing.assert_array_equal(restored[:, 0], table[:, 0])
    assert rms(restored[:, 1], line) < 0.3 * rms(table[:, 1], line)


def test_a_hot_pixel_on_the_flank_of_a_star_is_found_and_the_psf_is_not_blamed():
    psf, scene = np.asarray(jb.GaussianPSF(2.5).render((21, 21)), float), np.full((64, 64), 500.0)
    scene[16::16, 16::16] += 2e6
    counts = np.random.default_rng(0).poisson(ndimage.convolve(scene, psf)).astype("f4")
    counts[18, 18] += 4e4
    result = jb.deconvolve(counts, psf)
    assert result.status is jb.Status.COMPLETED
    assert result.notes[0].startswith("1 pixel(s) are hot")
