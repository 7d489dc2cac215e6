"""What a file and `--gamma` tell `deconvolve` about the tone curve, and in which units."""

import json
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin
from scipy import ndimage

import jaxbid as jb

TAGGED = {"srgb": 0.9, "linear": 0.1}


def chunk(name, body):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(name, body)
    return {"pnginfo": chunks}


def developed():
    exif = Image.Exif()
    exif.get_ifd(34665)[40961] = 1
    return {"exif": exif.tobytes()}


@pytest.mark.parametrize(
    ("name", "mode", "tags", "gamma"),
    [
        ("in.jpg", "L", {}, TAGGED),
        ("in.png", "RGB", {}, {"srgb": 0.8, "linear": 0.2}),
        ("in.png", "L", {}, {"srgb": 0.45, "linear": 0.55}),
        ("in.png", "L", developed(), TAGGED),
        ("in.png", "L", {"exif": b"Exif\0\0damaged"}, {"srgb": 0.45, "linear": 0.55}),
        ("in.png", "I;16", chunk(b"sRGB", b"\0"), TAGGED),
        ("in.png", "L", chunk(b"gAMA", (45455).to_bytes(4)), TAGGED),
        ("in.png", "L", chunk(b"gAMA", (55556).to_bytes(4)), {1.8: 0.9, "linear": 0.1}),
        ("in.png", "L", chunk(b"gAMA", (1).to_bytes(4)), TAGGED),
        ("in.png", "RGB", chunk(b"gAMA", (100000).to_bytes(4)), {"srgb": 0.1, "linear": 0.9}),
        ("in.png", "L", chunk(b"cICP", bytes([1, 5, 0, 1])), {2.8: 0.9, "linear": 0.1}),
        (
            "in.tif",
            "L",
            {"icc_profile": imagecodecs.cms_profile("gray", gamma=1.8)},
            {1.8: 0.9, "linear": 0.1},
        ),
        ("in.tif", "RGB", {"icc_profile": imagecodecs.cms_profile("srgb")}, TAGGED),
        ("in.png", "I;16", {}, "linear"),
        ("in.tif", "L", {}, "linear"),
        ("in.tif", "F", {}, "linear"),
        ("in.jpg", "CMYK", {}, "linear"),
    ],
)
def test_tags_give_the_odds(run, engine, name, mode, tags, gamma):
    Image.new(mode, (8, 8)).save(name, **tags)
    jb.restore_file(name, "out.tif")
    assert engine.calls[0].gamma == gamma


@pytest.mark.parametrize("gamma", ["srgb", 1.8])
@pytest.mark.parametrize("white", [255, 1023])
def test_under_a_curve_the_greatest_value_of_a_file_is_white(run, gamma, white):
    scene = ndimage.gaussian_filter(np.random.default_rng(0).random((24, 24)), 1)
    stored, psf = np.rint(white * scene).astype(np.min_scalar_type(white)), np.ones((3, 3))
    header = f"P5 24 24 {white}\n".encode()
    Path("in.pgm").write_bytes(header + stored.astype(stored.dtype.newbyteorder(">")).tobytes())
    options = {"psf": psf, "gamma": gamma, "model": "sar1"}
    report = jb.restore_file("in.pgm", "out.npy", float=True, noise_std=0.01 * white, **options)
    expected = jb.deconvolve(np.float32(stored / white), noise_std=0.01, clip_level=1, **options)
    np.testing.assert_allclose(np.load("out.npy") / white, expected.image, atol=1e-4)
    assert report.noise_std == pytest.approx(white * expected.noise_std)


def test_a_model_sees_white_at_one_under_a_curve(run, engine, photo):
    jb.restore_file("in.png", "out.png", gamma="srgb", clip_level=128, model=jb.Model(jb.TV(), jb.PSF(3)))
    (call,) = engine.calls
    assert (call.white, call.unit, call.clip_level) == (255, 255, 128)


@pytest.mark.parametrize(("flag", "gamma"), [("srgb", "srgb"), ("1.8", 1.8), ("linear", "linear")])
def test_a_named_curve_is_forced(run, engine, photo, flag, gamma):
    done = run(f"deblur in.png -o out.png --gamma {flag} --clip-level 128 --noise-std 3 --std std.tif --json")
    (call,), report = engine.calls, json.loads(done.out)
    assert (call.gamma, call.clip_level, call.noise_std) == (gamma, 128, 3)
    assert (report["gamma"], report["noise_std"], report["predicted_gain"]) == (gamma, 1.5, 4.32)
    np.testing.assert_allclose(tifffile.imread("std.tif"), 2, rtol=1e-6)
    with Image.open("out.png") as written:
        np.testing.assert_array_equal(written, photo)


@pytest.mark.parametrize("flag", ["0", "-2.2", "nan", "bright"])
def test_other_curves_are_refused(run, engine, photo, flag):
    done = run(f"deblur in.png -o out.png --gamma={flag}")
    assert done.status == 2 and f"--gamma: '{flag}'" in done.err


@pytest.mark.parametrize("options", [{"psf": np.ones((3, 3))}, {"model": jb.Model(jb.TV(), jb.PSF(3))}])
def test_an_untagged_grey_picture_keeps_its_units_for_a_psf_or_a_model(run, engine, options):
    Image.new("L", (8, 8), 128).save("in.png")
    jb.restore_file("in.png", "out.png", **options)
    assert (engine.calls[0].gamma, engine.calls[0].image.mean()) == ("linear", 128)


def test_the_first_frame_settles_the_curve(run, engine, rng):
    pixels = rng.integers(0, 256, (2, 8, 9, 3), "uint8")
    tifffile.imwrite("in.tif", pixels, photometric="rgb", metadata={"axes": "TYXS"})
    engine.gamma = "linear"
    assert jb.restore_file("in.tif", "out.tif").gamma == "linear"
    assert [call.gamma for call in engine.calls] == [{"srgb": 0.8, "linear": 0.2}, "linear"]
    np.testing.assert_array_equal(tifffile.imread("out.tif"), pixels)


def test_the_terminal_shows_the_curve_and_any_predicted_gain(run, engine, photo):
    assert "gamma srgb, predicted gain 4.3 dB, " in run("deblur in.png -o a.png").out
    known = run("deblur in.png -o b.png --psf disc:1").out
    assert "gamma srgb" in known and "gain" not in known
