"""Errors, weights, flags and no-data values, as they reach `deconvolve` and the output."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits

SHAPE = (40, 50)
BAD = np.zeros(SHAPE, "int16")
BAD[:, 7] = 4


@pytest.fixture
def sky(rng):
    return rng.normal(100, 4, SHAPE).astype("float32")


def save(*planes, **cards):
    units = [fits.ImageHDU(values, fits.Header(dict(*more)), name) for name, values, *more in planes]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards)), *units]).writeto("in.fits")


@pytest.mark.parametrize(
    ("name", "value", "cards"),
    [
        ("ERR", 4, {}),
        ("CHIP1.VAR", 16, {}),
        ("WHT", 1 / 16, {}),
        ("UNCERT", 1 / 16, {"UTYPE": "InverseVariance"}),
    ],
)
def test_a_noise_plane_is_used_and_kept(run, engine, sky, name, value, cards):
    plane = np.full(SHAPE, value, "float32")
    plane[3, 3] = 0
    save(("SCI", sky), (name, plane, cards), ("DQ", BAD))
    for extra in ([], ["--noise-std", f"in.fits[{name.lower()}]", "--mask", "in.fits[3]"]):
        done = run("deblur in.fits -o out.fits --force", *extra)
        assert done.status == 0 and name in done.err and "40 pixel(s) marked by the DQ" in done.err
        np.testing.assert_allclose(engine.calls[-1].noise_std, np.full(SHAPE, 4))
        np.testing.assert_array_equal(engine.calls[-1].mask, (BAD == 0) & (plane > 0))
    np.testing.assert_array_equal(fits.getdata("out.fits", name), plane)
    np.testing.assert_array_equal(fits.getdata("out.fits", "DQ"), BAD)
    run("deblur in.fits -o out.fits --force --noise-std 2 --mask none")
    assert (engine.calls[-1].noise_std, engine.calls[-1].mask) == (2, None)


def test_exposure_times_as_weights_are_scaled_to_the_noise(run, engine, sky):
    sky[20:] = 100 + (sky[20:] - 100) / 2
    save(("SCI", sky), ("WHT", np.repeat([600.0, 2400.0], 1000).reshape(SHAPE)))
    assert "relative" in run("deblur in.fits -o out.fits").err
    np.testing.assert_allclose(engine.calls[0].noise_std[[0, -1], 0], [4, 2], rtol=0.1)


def test_counts_of_zero_are_data(run, engine, rng):
    counts = rng.poisson(1, SHAPE).astype("float32")
    save(("SCI", counts), ("ERR", np.sqrt(counts)))
    run("deblur in.fits -o out.fits")
    assert engine.calls[0].mask is None
    np.testing.assert_allclose(engine.calls[0].noise_std, np.sqrt(np.maximum(counts, 1)))


@pytest.mark.parametrize("source", ["in.fits[SCI,2]", "in.fits --series 2"])
def test_each_chip_has_its_own_planes(run, engine, sky, source):
    chips = [[(name, n + sky, {"EXTVER": n}) for name in ("SCI", "ERR")] for n in (1, 2)]
    save(*chips[0], *chips[1])
    assert run(f"deblur {source} -o out.fits").status == 0
    np.testing.assert_array_equal(engine.calls[0].noise_std, 2 + sky)


@pytest.mark.parametrize(
    ("plane", "cards"),
    [
        (("DQ", BAD // 4 + 2), {"TELESCOP": "JWST"}),
        (("MASK", BAD + 32, {"MP_BAD": 2, "HIERARCH MP_DETECTED": 5}), {}),
        (("MASK", BAD), {}),
        (("MASK", 4 - BAD), {}),
    ],
)
def test_only_bad_pixels_are_masked(run, engine, sky, plane, cards):
    save(("IMAGE", sky), plane, **cards)
    run("deblur in.fits -o out.fits")
    np.testing.assert_array_equal(engine.calls[0].mask, BAD == 0)


def test_planes_that_say_nothing_are_set_aside(run, engine, sky):
    save(("SCI", sky), ("ERR", 0 * sky), ("DQ", BAD + 1))
    done = run("deblur in.fits -o out.fits")
    assert "was estimated" in done.err and "too many" in done.err
    assert (engine.calls[0].noise_std, engine.calls[0].mask) == (None, None)


def test_a_reversed_mask_is_questioned_and_a_wrong_name_refused(run, engine, sky):
    save(("SCI", sky), ("ERR", sky))
    np.save("flags.npy", BAD)
    np.save("good.npy", BAD == 0)
    assert "reversed" in run("deblur in.fits -o a.fits --mask flags.npy").err
    assert "reversed" not in run("deblur in.fits -o b.fits --mask good.npy").err
    assert "no image [VAR], only SCI, ERR" in run("deblur in.fits -o c.fits --noise-std in.fits[VAR]").err
    assert "is an input" in run("deblur a.fits -o in.fits --force --noise-std in.fits[ERR]").err
    assert "is an input" in run("deblur in.fits[SCI] -o in.fits --force").err


@pytest.mark.parametrize("in_pieces", [False, True])
@pytest.mark.parametrize(
    ("dtype", "text", "value"),
    [("float32", "-3.40282e+38", np.finfo("float32").min), ("float32", "nan", np.nan), ("uint16", "0", 0)],
)
def test_no_data_is_masked_and_kept(run, engine, request, sky, dtype, text, value, in_pieces):
    if in_pieces:
        request.getfixturevalue("little_memory")
    pixels = np.where(BAD, value, np.rint(sky)).astype(dtype)
    tags = [(33550, "d", 3, (30.0, 30.0, 0.0), True), (42113, "s", 0, text, True)]
    tifffile.imwrite("in.tif", pixels, extratags=tags)
    least = 0 if dtype == "uint16" else -np.inf
    engine.effect = lambda image: np.where(image > 0, np.maximum(image - 100, least), 55).astype("float32")
    assert run("deblur in.tif -o out.tif --psf gaussian:1").status == 0
    np.testing.assert_array_equal(engine.calls[0].mask, BAD == 0)
    with tifffile.TiffFile("out.tif") as file:
        out, tags = file.asarray(), file.pages.first.tags
        assert tags[33550].value == (30, 30, 0)
        np.testing.assert_equal(np.dtype(dtype).type(float(tags[42113].value)), value)
    # A result that comes out at the no-data value must not turn into a hole.
    expected = np.maximum(np.rint(sky) - 100, 1 if dtype == "uint16" else -np.inf)
    np.testing.assert_array_equal(out, np.where(BAD, value, expected))
