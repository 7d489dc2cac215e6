"""What reaches `deconvolve` from a file and its options, and what comes back into files."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from scipy import ndimage

from jaxbid.io import read_image


def pixels_of(name):
    with Image.open(name) as image:
        return np.asarray(image)


def hyperstack(rng, axes, shape, name="in.tif", **metadata):
    pixels = rng.integers(1, 999, shape, "uint16")
    metadata = {"axes": axes, "spacing": 0.5, "unit": "um"} | metadata
    tifffile.imwrite(name, pixels, imagej=True, resolution=(10, 10), metadata=metadata)
    return pixels


def test_compiled_programs_are_kept(run, engine, photo, cache_requests):
    run("deblur in.png -o out.png")
    assert cache_requests == [True]


def test_float_output_is_not_clipped(run, engine, photo):
    engine.effect = lambda image: 2 * image - 100
    assert "clipped" in run("deblur in.png -o out.png --gamma linear").err
    assert run("deblur in.png -o out.tif --gamma linear --float").err == ""
    np.testing.assert_array_equal(tifffile.imread("out.tif"), 2.0 * photo - 100)


def test_a_hyperstack_is_one_volume_per_time_and_channel(run, engine, rng):
    pixels = hyperstack(rng, "TZCYX", (2, 5, 3, 8, 9))
    engine.effect = lambda image: image + 1
    assert run("deblur in.tif -o out.tif --save-psf psf.tif").status == 0
    assert [(call.image.shape, call.spacing) for call in engine.calls] == [((5, 8, 9), (5, 1, 1))] * 6
    np.testing.assert_array_equal(engine.calls[4].image, pixels[1, :, 1])
    np.testing.assert_array_equal(tifffile.imread("out.tif"), pixels + 1, strict=True)
    saved = read_image(Path("psf.tif"))
    assert (saved.length("T"), saved.length("C"), saved.length("Z")) == (2, 3, 3)
    assert saved.spacing == {"Z": 0.5, "Y": 0.1, "X": 0.1}


def test_flat_psfs_go_plane_by_plane_and_channel_by_channel(run, engine, rng):
    hyperstack(rng, "ZCYX", (3, 2, 8, 9))
    np.save("a.npy", np.ones((3, 3)))
    np.save("b.npy", np.ones((5, 5)))
    assert "plane by plane" in run("deblur in.tif -o out.tif --psf a.npy --psf b.npy --save-psf psf.tif").err
    assert [call.psf.shape for call in engine.calls] == [(3, 3), (5, 5)] * 3
    np.testing.assert_allclose(tifffile.imread("psf.tif")[0], np.pad(np.ones((3, 3)) / 9, 1))
    assert run("deblur in.tif -o again.tif --psf psf.tif").status == 0
    assert [call.psf.shape for call in engine.calls[6:8]] == [(3, 3), (5, 5)]
    assert "3 PSFs" in run("deblur in.tif -o x.tif --psf a.npy --psf b.npy --psf a.npy").err


def test_unlabelled_axes_are_asked_for_unless_the_psf_settles_them(run, engine, rng):
    np.save("in.npy", rng.random((6, 8, 9)))
    np.save("psf.npy", np.ones((3, 3, 3)))
    refused = run("deblur in.npy -o out.npy")
    assert refused.status == 2 and "ZYX for a volume or TYX" in refused.err
    run("deblur in.npy -o a.npy --psf psf.npy")
    run("deblur in.npy -o b.npy --axes xyz --spacing 3,1,1")
    run("deblur in.npy -o c.npy --axes YXT")
    assert [call.image.shape for call in engine.calls] == [(6, 8, 9), (9, 8, 6)] + [(6, 8)] * 9
    assert engine.calls[1].spacing == (3, 1, 1)
    for name in "abc":
        np.testing.assert_array_equal(np.load(f"{name}.npy"), np.load("in.npy"))


def test_a_signal_takes_a_column_for_its_psf(run, engine, rng):
    np.save("in.npy", rng.random(40))
    Path("psf.txt").write_text("1\n2\n1\n")
    assert run("deblur in.npy -o out.npy --psf psf.txt --plot plot.png --save-psf saved.png").status == 0
    assert engine.calls[0].psf.tolist() == [0.25, 0.5, 0.25]


def test_named_shapes(run, engine, rng):
    hyperstack(rng, "ZYX", (21, 24, 24))
    assert run("deblur in.tif -o out.tif --psf gaussian:2,1,1.5").status == 0
    psf = engine.calls[0].psf
    point = np.zeros(psf.shape)
    point[tuple(np.array(psf.shape) // 2)] = 1
    expected = ndimage.gaussian_filter(point, (2, 1, 1.5), mode="constant")
    np.testing.assert_allclose(psf, expected, atol=0.08 * expected.max())
    for shape in ("gaussian:1.5", "disc:3", "moffat:2,3", "line:7,30", "airy:2"):
        assert run(f"deblur in.tif -o out.tif --force --psf {shape}").status == 0
        assert engine.calls[-1].psf.ndim == 2


def test_other_pixel_size_is_resampled(run, engine, rng):
    hyperstack(rng, "ZYX", (5, 8, 9))
    hyperstack(rng, "ZYX", (3, 3, 3), "psf.tif", spacing=0.2)
    done = run("deblur in.tif -o out.tif --psf psf.tif")
    assert done.status == 0 and "resampled from voxels of 0.2 x" in done.err


def test_nan_and_dead_pixels_are_masked(run, engine, rng):
    pixels, alive = rng.random((8, 9)), np.ones((8, 9), bool)
    pixels[2, 3], alive[5, 5] = np.nan, False
    fits.writeto("in.fits", pixels)
    Image.fromarray(alive).save("mask.png")
    np.save("noise.npy", np.full((8, 9), 0.1))
    assert "1 NaN" in run("deblur in.fits -o out.fits --mask mask.png --noise-std noise.npy").err
    assert np.argwhere(~engine.calls[0].mask).tolist() == [[2, 3], [5, 5]]
    np.testing.assert_array_equal(engine.calls[0].noise_std, np.load("noise.npy"))


def test_alpha_is_kept_and_hides_what_is_under_it(run, engine, rng):
    pixels = rng.integers(1, 256, (8, 9, 4), "uint8")
    pixels[0, :, 3] = 0
    Image.fromarray(pixels).save("in.png")
    run("deblur in.png -o out.png")
    assert engine.calls[0].mask.sum() == 7 * 9 * 3
    np.testing.assert_array_equal(pixels_of("out.png"), pixels)


def test_report_deviations_and_figure(run, engine, photo):
    engine.status, engine.notes = "unreliable", ("The PSF touches its frame.",)
    done = run("deblur in.png -o out.png --gamma linear --psf-size 5 --std std.tif --plot plot.svg --json")
    record = json.loads(done.out)
    assert done.status == 0 and "touches its frame" in done.err
    assert (record["status"], record["psf_size"], record["noise_std"]) == ("unreliable", [5, 5], 1.5)
    np.testing.assert_array_equal(tifffile.imread("std.tif"), np.full(photo.shape, 2, "float32"), strict=True)
    assert "Standard deviation" in Path("plot.svg").read_text()


@pytest.mark.parametrize(
    "folder", ["formats/pngsuite", "formats/tiff", "formats/pillow", "astro", "microscopy"]
)
def test_sample_files_pass_through_unchanged(run, engine, data, folder):
    # Under a flat PSF, a stack needs no names for its axes.
    done = run("deblur -o out --json --psf disc:0.1", data / folder)
    assert done.status == 0
    for record in map(json.loads, done.out.splitlines()):
        before, after = read_image(Path(record["input"])), read_image(Path(record["output"]))
        assert (after.axes, after.spacing, after.icc_profile) == (
            before.axes,
            before.spacing,
            before.icc_profile,
        )
        if before.format != "JPEG":
            np.testing.assert_allclose(
                after.with_alpha(), np.nan_to_num(before.with_alpha()), 0, 1e-6, err_msg=record["input"]
            )
