"""What a file and `--gamma` tell `deconvolve` about the tone curve, and in which units."""

import json

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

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


@pytest.mark.parametrize(
    ("flag", "gamma", "unit"), [("srgb", "srgb", 255), ("1.8", 1.8, 255), ("linear", "linear", 1)]
)
def test_a_named_curve_is_forced_with_white_at_one(run, engine, photo, flag, gamma, unit):
    done = run(f"deblur in.png -o out.png --gamma {flag} --clip-level 128 --noise-std 3 --std std.tif --json")
    (call,), report = engine.calls, json.loads(done.out)
    assert (call.gamma, call.clip_level, call.noise_std) == (gamma, 128 / unit, 3 / unit)
    np.testing.assert_allclose(call.image, photo / unit, rtol=1e-6)
    assert (report["gamma"], report["noise_std"], report["predicted_gain"]) == (gamma, 1.5 * unit, 4.32)
    np.testing.assert_allclose(tifffile.imread("std.tif"), 2 * unit, rtol=1e-6)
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
