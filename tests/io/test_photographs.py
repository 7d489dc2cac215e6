"""PNG, JPEG, WebP, BMP and PGM, against files made and read by other libraries."""

import subprocess
import sys

import imagecodecs
import numpy as np
import pytest
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

from jaxbid.io import Picture, read_image, write_image

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def camera_exif(orientation=1):
    exif = Image.Exif()
    exif.update({271: "Maker", 274: orientation, 34665: {34855: 400}, 34853: {1: "N"}})
    return exif.tobytes()


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("samples", [(), (2,), (3,), (4,)])
def test_png_keeps_depth_and_alpha(tmp_path, rng, save, dtype, samples):
    pixels = rng.integers(0, np.iinfo(dtype).max, (7, 9, *samples), dtype)
    (tmp_path / "in.png").write_bytes(imagecodecs.png_encode(pixels))
    picture = read_image(tmp_path / "in.png")
    assert (picture.alpha is not None) == (samples in [(2,), (4,)])
    assert save(tmp_path / "out.png", picture) == []
    written = imagecodecs.png_decode((tmp_path / "out.png").read_bytes())
    np.testing.assert_array_equal(written, pixels, strict=True)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_once(tmp_path, rng, save, orientation, suffix):
    source = tmp_path / f"in{suffix}"
    Image.fromarray(rng.integers(0, 255, (6, 10, 3), "uint8")).save(source, exif=camera_exif(orientation))
    with Image.open(source) as image:
        shown = np.asarray(ImageOps.exif_transpose(image))
    picture = read_image(source)
    np.testing.assert_array_equal(picture.pixels, shown)
    save(tmp_path / "out.png", picture)
    with Image.open(tmp_path / "out.png") as image:
        np.testing.assert_array_equal(ImageOps.exif_transpose(image), shown)


@pytest.mark.parametrize("source", [".jpg", ".png", ".webp", ".tif"])
@pytest.mark.parametrize("target", [".JPG", ".png", ".webp", ".tif"])
def test_profile_and_exif_travel_between_formats(tmp_path, save, source, target):
    source, target = tmp_path / f"in{source}", tmp_path / f"été 1{target}"
    Image.new("RGB", (8, 6), "teal").save(source, exif=camera_exif(), icc_profile=PROFILE)
    picture = read_image(source)
    assert picture.encoding == "display"
    assert save(target, picture) == []
    with Image.open(target) as image:
        exif = image.getexif()
        assert image.info["icc_profile"] == PROFILE
        assert (exif[271], exif.get_ifd(34665)[34855], exif.get_ifd(34853)[1]) == ("Maker", 400, "N")


def test_linear_profile_is_recognised(tmp_path):
    profile = imagecodecs.cms_profile("gray", gamma=1.0)
    Image.new("L", (4, 4)).save(tmp_path / "in.png", icc_profile=profile)
    assert read_image(tmp_path / "in.png").encoding == "linear"


@pytest.mark.parametrize(("curve", "encoding"), [(8, "linear"), (13, "display"), (16, "display")])
def test_cicp_outranks_other_tags_and_is_kept(tmp_path, save, curve, encoding):
    chunks, points = PngImagePlugin.PngInfo(), bytes([1, curve, 0, 1])
    chunks.add(b"cICP", points)
    chunks.add(b"gAMA", (45455 if encoding == "linear" else 100000).to_bytes(4))
    Image.new("RGB", (4, 4)).save(tmp_path / "in.png", pnginfo=chunks)
    picture = read_image(tmp_path / "in.png")
    assert picture.encoding == encoding and any("HDR" in note for note in picture.notes) == (curve == 16)
    save(tmp_path / "out.png", picture)
    assert b"cICP" + points in (tmp_path / "out.png").read_bytes()


def test_png_keeps_text_and_resolution(tmp_path, save):
    text = PngImagePlugin.PngInfo()
    text.add_text("Title", "Nebel über Köln")
    Image.new("L", (4, 4)).save(tmp_path / "in.png", pnginfo=text, dpi=(300, 300))
    save(tmp_path / "out.png", read_image(tmp_path / "in.png"))
    with Image.open(tmp_path / "out.png") as image:
        assert (image.text["Title"], round(image.info["dpi"][0])) == ("Nebel über Köln", 300)


def test_what_a_format_cannot_hold_is_named(tmp_path, save):
    Image.new("RGBA", (4, 4), (1, 2, 3, 4)).save(tmp_path / "in.png", icc_profile=PROFILE)
    notes = save(tmp_path / "out.bmp", read_image(tmp_path / "in.png"))
    assert notes == ["The BMP output cannot hold the input's alpha, ICC profile."]


def test_cmyk_stays_cmyk_or_is_converted_aloud(tmp_path, save):
    Image.new("CMYK", (8, 8), (255, 0, 0, 55)).save(tmp_path / "in.jpg", quality=100)
    picture = read_image(tmp_path / "in.jpg")
    assert "converted to RGB" in save(tmp_path / "out.png", picture)[0]
    assert save(tmp_path / "out.jpg", picture) == []
    with Image.open(tmp_path / "out.jpg") as inks, Image.open(tmp_path / "out.png") as light:
        assert (inks.getpixel((0, 0)), light.getpixel((0, 0))) == ((255, 0, 0, 55), (0, 200, 200))


@pytest.mark.parametrize(
    "content", [b"P2\n# note\n2 1\n4095\n7 4000\n", b"P5 2 1 4095\n\x00\x07\x0f\xa0"], ids=["text", "binary"]
)
def test_pgm_keeps_its_units(tmp_path, save, content):
    (tmp_path / "in.pgm").write_bytes(content)
    picture = read_image(tmp_path / "in.pgm")
    assert picture.pixels.tolist() == [[7, 4000]]
    save(tmp_path / "out.pgm", picture, np.array([[7.2, 5000]]))
    assert (tmp_path / "out.pgm").read_bytes() == b"P5\n2 1\n4095\n\x00\x07\x0f\xff"


def test_common_photographs_load_no_slow_library(tmp_path):
    for name in ("a.png", "a.jpg"):
        Image.new("RGB", (4, 4)).save(tmp_path / name)
    script = """
import io, pathlib, sys
import jaxbid.cli.deblur
from jaxbid.io import Picture, read_image, write_image, write_image
for path in pathlib.Path().iterdir():
    picture = read_image(path)
    write_image(io.BytesIO(), path, picture, picture.pixels)
print({"tifffile", "imagecodecs", "astropy", "matplotlib", "rich", "jax"} & set(sys.modules))
"""
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert run.stdout.strip() == "set()"


def test_pngsuite_agrees_with_a_second_decoder(data):
    paths = sorted((data / "formats/pngsuite").glob("*.png"))
    assert len(paths) > 100
    for path in paths:
        samples = read_image(path).with_alpha()
        content = path.read_bytes()
        # Each file is checked by a decoder other than the one that read it.
        if content[24] == 8 or content[25] == 3:
            np.testing.assert_array_equal(samples, imagecodecs.png_decode(content), path.name)
            continue
        with Image.open(path) as image:
            expected = np.asarray(image if image.mode == "I;16" else image.convert("RGBA"))
        if expected.dtype == np.uint8 and samples.dtype == np.uint16:
            samples = samples >> 8
        first = [np.atleast_3d(array)[..., 0] for array in (samples, expected)]
        np.testing.assert_array_equal(*first, path.name)


def test_other_sample_files_agree_with_pillow(data):
    paths = [path for folder in ("pillow", "tiff") for path in (data / "formats" / folder).iterdir()]
    beyond_pillow = ("hopper.fits", "16bit_RGB", "hyper", "12bps", "predictor3", "zstd")
    compared = [path for path in paths if not any(part in path.name for part in beyond_pillow)]
    assert len(compared) > 15
    for path in compared:
        # From a stream, because Pillow ignores the orientation of a file that it maps into memory.
        with path.open("rb") as stream, Image.open(stream) as opened:
            image = ImageOps.exif_transpose(opened)
        expected = np.asarray(image.convert({"P": "RGB", "1": "L"}.get(image.mode, image.mode)))
        picture = read_image(path)
        pixels = np.moveaxis(picture.pixels, 0, -1) if picture.axes == "SYX" else picture.pixels
        np.testing.assert_array_equal(pixels, expected, path.name)


@pytest.mark.parametrize("depth", [1, 2, 4])
def test_grey_png_of_few_bits_keeps_its_depth(tmp_path, rng, depth):
    step = 255 // (2**depth - 1)
    levels = (rng.integers(0, 2**depth, (5, 13)) * step).astype("uint8")
    with (tmp_path / "in.png").open("wb") as stream:
        write_image(stream, tmp_path / "in.png", Picture(levels, "YX", depth=depth), levels + 0.3 * step)
    with Image.open(tmp_path / "in.png") as image:
        np.testing.assert_array_equal(image.convert("L"), levels)
    assert (tmp_path / "in.png").read_bytes()[24:26] == bytes([depth, 0])
    assert read_image(tmp_path / "in.png").depth == depth
