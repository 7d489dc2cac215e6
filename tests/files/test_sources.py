"""Folders, stacks of planes, colour mosaics, and the formats that cannot be written."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from scipy import ndimage

import jaxbid as jb
from jaxbid import io
from tests.io import makers


def save_planes(planes, names):
    Path("in").mkdir()
    for plane, name in zip(planes, names, strict=True):
        tifffile.imwrite(f"in/{name}.tif", plane)


@pytest.mark.parametrize("how", ["folder", "files", "in pieces", "into a folder"])
def test_planes_make_a_volume_in_natural_order(run, engine, request, rng, how):
    if how == "in pieces":
        request.getfixturevalue("little_memory")
    volume = rng.integers(0, 999, (12, 6, 8), "uint16")
    save_planes(volume, [f"z{z}" for z in range(12)])
    inputs = sorted(Path("in").iterdir()) if how == "files" else ["in"]
    target, output = ("out", "out/in.ome.tif") if how == "into a folder" else ("out.tif",) * 2
    done = run(f"deblur -o {target} --axes ZYX --psf gaussian:0.3,0.3,0.3", *inputs)
    assert done.status == 0 and "uneven" not in done.err, done.err
    assert [call.image.shape for call in engine.calls] == [volume.shape]
    np.testing.assert_array_equal(tifffile.imread(output), volume)


def test_channels_among_the_planes_are_not_depth(run, engine, rng):
    stack = rng.integers(0, 999, (2, 3, 6, 8), "uint16")
    save_planes(stack.reshape(6, 6, 8), [f"{dye}_z{z}" for dye in ("DAPI", "GFP") for z in range(3)])
    assert "such as CZYX" in run("deblur in -o out.tif --axes ZYX").err
    assert jb.restore_file("in", "out.tif", axes="CZYX").output == "out.tif"
    np.testing.assert_array_equal(tifffile.imread("out.tif"), stack)


def test_a_missing_or_odd_plane_is_named(run, engine):
    save_planes(np.ones((4, 6, 8, 3), "uint8"), ["z1", "z2", "z3", "z5"])
    assert "from z3.tif to z5.tif" in run("deblur in -o out.tif --axes ZYX").err
    tifffile.imwrite("in/z4.tif", np.ones((6, 9, 3), "uint8"))
    done = run("deblur in -o other.tif --axes ZYX")
    assert done.status == 2 and "z4.tif is 6x9x3" in done.err


def test_a_folder_of_volumes_is_still_a_batch(run, engine):
    save_planes(np.ones((2, 5, 6, 8), "uint8"), "ab")
    assert run("deblur in -o out --axes ZYX").status == 0
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.tif", "b.tif"]


def test_a_folder_run_names_all_that_it_passes_over(run, engine):
    Path("in/more").mkdir(parents=True)
    Image.new("RGB", (16, 16)).save("in/a.jpg")
    Image.new("RGB", (16, 16)).save("in/a.avif")
    makers.dng(Path("in/a.dng"), np.full((32, 32), 500))
    makers.ser(Path("in/b.ser"), np.ones((2, 6, 8), "uint8"))
    for name in ("clip.mov", "._a.jpg"):
        Path("in", name).write_text("x")
    done = run("deblur in -o out")
    assert done.status == 0
    assert [line.split(" is ")[0].split()[-1] for line in done.err.splitlines() if "passed over" in line] == [
        "in/._a.jpg",
        "in/clip.mov",
        "in/more",
    ]
    outputs = sorted(path.name for path in Path("out").iterdir())
    assert outputs == ["a.avif.ome.tif", "a.dng.ome.tif", "a.jpg", "b.ome.tif"]
    assert engine.calls[1].gamma == "linear"
    assert "c.ome.tif is OME-TIFF" in run("deblur in/b.ser -o c.ser").err and Path("c.ome.tif").is_file()


@pytest.mark.parametrize(("unit", "spacing"), [("um", (10, 1, 1)), ("inch", None)])
def test_imagej_leaves_out_a_step_of_one(run, engine, unit, spacing):
    metadata = {"axes": "ZYX", "unit": unit}
    tifffile.imwrite(
        "in.tif", np.ones((5, 6, 8), "uint8"), imagej=True, resolution=(10, 10), metadata=metadata
    )
    run("deblur in.tif -o out.tif")
    assert engine.calls[0].spacing == spacing


@pytest.mark.parametrize("in_pieces", [False, True])
def test_only_a_mosaics_measured_values_are_data(run, engine, request, rng, in_pieces):
    if in_pieces:
        request.getfixturevalue("little_memory")
    colours = np.tile([[1, 0], [2, 1]], (20, 25))
    frames = rng.normal(np.array([900, 600, 300])[colours], 10, (2, 40, 50)).astype("uint16")
    makers.ser(Path("in.ser"), frames, 9)
    assert run("deblur in.ser -o out.tif --psf gaussian:1 --axes TYX").status == 0
    sites = colours[..., None] == np.arange(3)
    np.testing.assert_array_equal(engine.calls[1].mask, sites)
    np.testing.assert_array_equal((np.asarray(engine.calls[1].image) * sites).sum(-1), frames[1])
    np.testing.assert_allclose(engine.calls[1].noise_std, np.full(sites.shape, 10), rtol=0.3)
    np.testing.assert_allclose(tifffile.imread("out.tif").mean((0, 2, 3)), [900, 600, 300], atol=2)


def test_blind_a_hot_pixel_of_a_mosaic_spoils_no_other(run, engine):
    mosaic, flags = np.tile([[9, 6], [6, 3]], (8, 8)).astype("float32"), np.zeros((16, 16), "int16")
    mosaic[4, 4], flags[4, 4] = 1e4, 1
    primary = fits.PrimaryHDU(mosaic, fits.Header({"BAYERPAT": "RGGB"}))
    fits.HDUList([primary, fits.ImageHDU(flags, name="DQ")]).writeto("in.fits")
    assert run("deblur in.fits -o out.fits").status == 0
    (call,) = engine.calls
    assert (call.image == [9, 6, 3])[call.mask].all() and (~call.mask).sum() == 27
    assert "BAYERPAT" not in fits.getheader("out.fits")


def test_a_mosaic_is_sharpened_in_each_colour(run, rng):
    shapes = np.kron(rng.uniform(200, 2000, (8, 8)), np.ones((8, 8)))
    scene = np.multiply.outer([1, 0.6, 0.3], shapes)
    blurred = ndimage.gaussian_filter(scene, (0, 1.5, 1.5))
    mosaic = rng.poisson(np.choose(np.tile([[1, 2], [0, 1]], (32, 32)), blurred)).astype("uint16")
    fits.writeto("in.fits", mosaic, fits.Header({"BAYERPAT": "RGGB", "ROWORDER": "BOTTOM-UP"}))
    jb.restore_file("in.fits", "out.fits", psf="gaussian:1.5")
    out = fits.getdata("out.fits")
    np.testing.assert_allclose(out.mean((1, 2)), scene.mean((1, 2)), rtol=0.02)
    assert ((out - scene).std((1, 2)) < 0.9 * (blurred - scene).std((1, 2))).all()


def test_a_run_fails_when_its_store_goes_out_of_sight(run, tiles, store):
    tiles.notice = lambda image: Path("in.zarr").rename("elsewhere")
    done = run("deblur in.zarr -o out.zarr --psf gaussian:1")
    assert done.status != 0 and "cannot see it" in done.err
    assert not tiles.done and not Path("out.zarr").exists()


@pytest.mark.parametrize("source", ["bare.tif", "imagej.tif", "in.ome.tif", "in.ome.zarr"])
@pytest.mark.parametrize("spacing", ["0.6,0.2,0.2", "600,200,200", "3,1,1"])
def test_a_given_voxel_size_is_written(run, tiles, source, spacing):
    pixels, metadata = np.ones((5, 6, 8), "uint8"), {"axes": "ZYX", "unit": "nm", "spacing": 900}
    tifffile.imwrite("bare.tif", pixels)
    tifffile.imwrite("imagej.tif", pixels, imagej=True, resolution=(1 / 200, 1 / 200), metadata=metadata)
    run("deblur imagej.tif -o", "in" + source[source.index(".") :])
    assert run(f"deblur {source} -o out-{source} --axes ZYX --spacing {spacing}").status == 0
    result = io.read_image(Path(f"out-{source}"))
    sizes = [io.convert_length(size, result.unit, "µm") for _, size in sorted(result.spacing.items())]
    assert sizes == ([] if (source, spacing) == ("bare.tif", "3,1,1") else pytest.approx([0.2, 0.2, 0.6]))
