"""The PSF that the engine is handed, for each way of giving one."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits

import jaxbid as jb
from jaxbid import io
from jaxbid.files import sources
from jaxbid.io.codecs.keywords import stated_saturation
from jaxbid.model.psf.optics import ORDERS
from jaxbid.psf import optics
from tests.files.spots import effective, miss, spot

NOMINAL = "optics:na=1.45,wavelength=461,index=1.512"


def save(name, pixels, dz=0.2, dx=0.1, axes="ZYX", unit="um"):
    metadata = {"axes": axes, "spacing": dz, "unit": unit}
    tifffile.imwrite(name, np.float32(pixels), imagej=True, resolution=(1 / dx, 1 / dx), metadata=metadata)


@pytest.fixture
def stack(run, rng):
    pixels = rng.random((12, 32, 32))
    save("in.tif", pixels)
    tifffile.imwrite("bare.tif", np.float32(pixels))


@pytest.mark.parametrize(
    "source", ["in.tif", *(f"bare.tif --spacing {s}" for s in ("0.2,0.1,0.1", "200,100,100"))]
)
@pytest.mark.parametrize(("dz", "dx"), [(70, 40), (250, 130)])
def test_a_psf_on_other_voxels_is_resampled(given, stack, source, dz, dx):
    save("psf.tif", spot((41, 45, 45), (320 / dz, 180 / dx, 180 / dx)), dz, dx, unit="nm")
    assert miss(given(f"{source} --psf psf.tif")[0], (1.6, 1.8, 1.8)) < 0.01
    assert "resampled" in given.said


@pytest.mark.parametrize(("more", "dx"), [("--spacing 2,1,1", 0.1), ("--raw-psf", 0.05), ("", 1.0)])
def test_ratios_and_incredible_sizes_resample_nothing(given, stack, more, dx):
    save("psf.tif", spot((9, 11, 11), 1.2), dx=dx)
    assert miss(given(f"in.tif --psf psf.tif {more}")[0], 1.2) < 1e-4


@pytest.mark.parametrize("keys", [{"OVERSAMP": 4}, {"PIXELSCL": 0.025}, {"PIXSCALE": 0.1, "OVERSAMP": 4}])
def test_an_oversampled_psf_is_binned_about_its_middle(given, rng, keys):
    fits.writeto("in.fits", rng.random((32, 32)), fits.Header({"PIXSCALE": 0.1}))
    fits.writeto("psf.fits", spot((64, 64), 3.6, (31.5, 31.5)), fits.Header(keys))
    assert miss(given("in.fits --psf psf.fits")[0], 0.9) < 0.002


def test_the_samples_of_psfex_are_not_binned_again(given, rng):
    fits.writeto("in.fits", rng.random((32, 32)))
    fits.writeto("psf.fits", effective([0.9], 45, 4)[0], fits.Header({"PSF_SAMP": 0.25}))
    assert miss(given("in.fits --psf psf.fits")[0], 0.9) < 0.002


def test_the_first_header_may_give_the_saturation(tmp_path):
    units = [fits.PrimaryHDU(header=fits.Header({"SATURATE": 5e4})), fits.ImageHDU(np.ones((4, 4)))]
    fits.HDUList(units).writeto(tmp_path / "in.fits")
    assert stated_saturation(io.read_image(tmp_path / "in.fits")) == 5e4


def test_a_psf_larger_than_the_stack_is_cut(given, stack):
    save("psf.tif", spot((60, 71, 71), (4, 5, 5)))
    (psf,) = given("in.tif --psf psf.tif")
    assert psf.shape == (11, 31, 31) and miss(psf, (4, 5, 5)) < 1e-4 and "was cut" in given.said
    np.save("plane.npy", np.ones((32, 32)))
    assert miss(given("plane.npy --psf psf.tif")[0], 5) < 1e-4


@pytest.mark.parametrize("shape", [(96, 96), (16, 96, 96)])
def test_a_field_of_beads_is_averaged(given, stack, rng, shape):
    places = [(y, x) for y in (15, 48, 80) for x in (15, 48, 80)] + [(50, 51)]  # The last makes a clump.
    centres = [np.add((8, *place), rng.uniform(-0.5, 0.5, 3))[-len(shape) :] for place in places]
    beads = sum(rng.uniform(1e5, 3e5) * spot(shape, 1.4, centre) for centre in centres)
    save("beads.tif", rng.poisson(beads + 100), axes="ZYX"[-len(shape) :])
    assert miss(given("in.tif --psf beads.tif")[0], 1.4) < 0.04
    assert "8 of which" in given.said


def test_an_echo_is_no_second_bead(given, stack):
    echo = spot((31, 31), 1) + spot((31, 31), 1, (15, 27)) / 2
    np.save("psf.npy", echo)
    psf = given("in.tif --psf psf.npy")[0]
    assert psf.max() == pytest.approx(echo.max() / echo.sum(), rel=1e-3)


@pytest.mark.parametrize("sigmas", [(1.5, 1.4, 1.3), (2.0, 1.0, 2.0), np.linspace(1, 3, 9)])
@pytest.mark.parametrize("more", ["", "--axes CYX"])
def test_each_band_has_its_psf(given, rng, sigmas, more):
    fits.writeto("in.fits", rng.random((len(sigmas), 32, 32)))
    fits.writeto("psf.fits", np.array([spot((25, 25), sigma) for sigma in sigmas]))
    assert max(map(miss, given(f"in.fits --psf psf.fits {more}"), sigmas)) < 1e-4


def test_a_stack_through_the_focus_is_no_set_of_bands(given, run, rng):
    fits.writeto("in.fits", rng.random((9, 32, 32)))
    fits.writeto("psf.fits", jb.OpticsPSF(1.4, 520, 1.515, (0.2, 0.1, 0.1)).render((9, 21, 21)))
    assert [psf.ndim for psf in given("in.fits --psf psf.fits")] == [3]
    fits.writeto("few.fits", np.array([spot((9, 9), 1)] * 4))
    assert "4 PSFs" in run("deblur in.fits -o out.fits --psf few.fits").err


def sky(rng, sigma, stars=16, shape=(160, 160)):
    """With a galaxy beneath, and small galaxies, blends, saturated stars and cosmic rays among the stars."""
    y, x = np.indices(shape)
    light = 200 + 500 * np.exp(-np.hypot(y - 70, x - 90) / 30)
    places = rng.permutation([(y, x) for y in range(16, 160, 32) for x in range(16, 160, 32)])
    kinds = ["star"] * stars + ["galaxy", "blend", "saturated"] * 2 * bool(stars)
    for kind, place in zip(kinds, places + rng.uniform(-3, 3, places.shape), strict=False):
        flux = 4e6 if kind == "saturated" else rng.uniform(2e4, 1.5e5)
        light += flux * spot(shape, sigma * (1.6 if kind == "galaxy" else 1), place)
        light += flux * spot(shape, sigma, place + 1.5 * sigma) * (kind == "blend")
    counts = rng.poisson(light)
    for (row, column), (tall, wide) in zip(
        rng.integers(0, 158, (40, 2)), rng.integers(1, 3, (40, 2)), strict=True
    ):
        counts[row : row + tall, column : column + wide] += rng.integers(3000, 6000, (tall, wide))
    return np.float32(np.minimum(counts, 40000))


def test_each_band_gives_its_own_stars(given, rng):
    sigmas = 0.9, 1.5, 2.2
    fits.writeto("in.fits", np.array([sky(rng, sigma) for sigma in sigmas]))
    assert max(map(miss, given("in.fits --psf stars"), sigmas)) < 0.04


def test_wide_stars_among_dead_pixels(given, rng):
    places = [(y, x) for y in (40, 120) for x in (40, 120)] + rng.uniform(-1, 1, (4, 2))
    counts = rng.poisson(100 + sum(1e6 * spot((160, 160), 5, place) for place in places))
    np.save("in.npy", np.where(rng.random(counts.shape) < 0.01, np.nan, counts))
    assert miss(given("in.npy --psf stars")[0], 5) < 0.04


def test_stars_are_found_in_a_file_left_on_disk(run, engine, rng, little_memory):
    zarr.create_array("in.zarr", data=sky(rng, 1.5), chunks=(64, 64))
    engine.effect = lambda image: image
    assert run("deblur in.zarr -o out.zarr --psf stars").status == 0
    assert not isinstance(engine.calls[0].image, np.ndarray) and miss(engine.calls[0].psf, 1.5) < 0.03


def test_the_stars_of_a_mosaic_are_not_widened(given, rng):
    fits.writeto("in.fits", sky(rng, 1.5, stars=19), fits.Header({"BAYERPAT": "RGGB"}))
    assert max(miss(psf, 1.5) for psf in given("in.fits --psf stars")) < 0.06


def test_cosmic_rays_are_no_stars(run, engine, rng):
    fits.writeto("in.fits", sky(rng, 1.5, stars=0))
    done = run("deblur in.fits -o out.fits --psf stars")
    assert done.status == 2 and "needs 3" in done.err and not engine.calls


def test_optics_come_from_the_file_unless_keys_override_them(given, rng, monkeypatch):
    save("in.tif", rng.random((9, 2, 16, 16)), axes="ZCYX")
    stated, load = io.Optics("confocal", 1.2, 1.33, None, (520, 670), (488, 640), (1.0, 0.8)), sources.load

    def with_optics(job, options):
        picture, options = load(job, options)
        return replace(picture, optics=stated), options

    monkeypatch.setattr(sources, "load", with_optics)
    for keys, na, emission in ("", 1.2, (520, 670)), (":na=1.1,wavelength=510/700", 1.1, (510, 700)):
        for psf, *each in zip(
            given(f"in.tif --psf optics{keys}"), emission, (488, 640), (1, 0.8), strict=True
        ):
            form = jb.OpticsPSF(na, each[0], 1.33, (0.2, 0.1, 0.1), excitation=each[1], pinhole=each[2])
            np.testing.assert_allclose(psf, form.render((9, 15, 15)), atol=1e-9)


def test_refined_optics_are_used_and_reported(given, stack, monkeypatch):
    found = jb.OpticsPSF(1.45, 461, 1.512, (0.3, 0.13, 0.13), aberrations={"spherical": 0.2})
    monkeypatch.setitem(vars(jb), "refine_optics", lambda stack, start: found)
    (psf,) = given(f"bare.tif --psf {NOMINAL},refine --spacing 0.3,0.13,0.13")
    np.testing.assert_allclose(psf, found.render((11, 31, 31)))
    assert "spherical=0.200" in given.said and set(optics._ABERRATIONS) == set(ORDERS)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("in.tif --psf optics:na=1.4", "emission wavelength or the immersion's refractive index"),
        (f"bare.tif --psf {NOMINAL}", "voxel size along Z, Y, X"),
        (f"in.tif --psf {NOMINAL},colour=red", "unknown key 'colour'"),
        (f"in.tif --psf {NOMINAL},pinhole=1AU", "without a unit"),
        (f"in.tif --psf {NOMINAL},pinhole=1/2", "2 PSFs"),
        (f"in.tif --psf {NOMINAL},widefield,pinhole=1", "does not have"),
    ],
)
def test_what_optics_lack_is_named(run, engine, stack, arguments, cause):
    done = run(f"deblur {arguments} -o out.tif")
    assert done.status == 2 and cause in " ".join(done.err.split())


@pytest.mark.parametrize(("name", "bands"), [("HSC", 5), ("HST", 1)])
def test_published_cubes_go_with_their_psfs(given, data, name, bands):
    psfs = given(f"{data}/astro/Cut_{name}1.fits --psf {data}/astro/PSF_{name}.fits")
    peaks = fits.getdata(data / f"astro/PSF_{name}.fits").max(axis=(-2, -1))
    np.testing.assert_allclose([psf.max() for psf in psfs], np.broadcast_to(peaks, bands), rtol=0.05)
