"""Raw files, HEIC and AVIF, and what a JPEG carries."""

import io
import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, IptcImagePlugin

from jaxbid.io import FileError, open_image, read_image
from tests.io import makers

# Half, a quarter and a tenth of the sensor's range.
MOSAIC = 100 + np.tile([[2000, 1000], [1000, 400]], (24, 32))


@pytest.mark.parametrize("name", ["in.dng", "in.tif", "in.3fr", "in"])
def test_a_raw_file_is_linear_and_never_its_preview(tmp_path, name):
    makers.dng(tmp_path / name, MOSAIC, orientation=6)
    assert open_image(tmp_path / name, None, above=0) is None
    picture = read_image(tmp_path / name)
    assert (picture.pixels.shape, picture.encoding) == ((64, 48, 3), "linear")
    np.testing.assert_allclose(picture.pixels[30, 20] / 65535, [0.5, 0.25, 0.1], atol=0.002)


def test_a_raw_file_gets_a_curve_in_eight_bits_and_a_linear_profile_in_sixteen(tmp_path, save):
    makers.dng(tmp_path / "in.dng", MOSAIC)
    picture = read_image(tmp_path / "in.dng")
    assert "sRGB curve" in save(tmp_path / "out.bmp", picture)[0]
    with Image.open(tmp_path / "out.bmp") as image:
        np.testing.assert_allclose(image.getpixel((30, 20)), [188, 137, 89], atol=1)
    save(tmp_path / "out.tif", picture)
    again = read_image(tmp_path / "out.tif")
    assert (again.format, again.encoding) == ("TIFF", "linear") and b"Pinhole" in again.exif


def test_a_preview_is_refused_if_the_sensor_data_is_unknown(tmp_path):
    with tifffile.TiffWriter(tmp_path / "in.tif") as file:
        file.write(np.zeros((8, 8, 3), "uint8"), subfiletype=1, subifds=1, extratags=[(271, "s", 0, "Odd")])
        file.write(np.zeros((12, 12), "uint16"))
    with pytest.raises(FileError, match="raw file"):
        read_image(tmp_path / "in.tif")


def test_a_cameras_pyramid_is_no_raw_file(tmp_path):
    with tifffile.TiffWriter(tmp_path / "in.tif") as file:
        file.write(np.ones((16, 16), "uint8"), subifds=1, extratags=[(271, "s", 0, "Scanner")])
        file.write(np.ones((8, 8), "uint8"), subfiletype=1)
    assert read_image(tmp_path / "in.tif").pixels.sum() == 256


@pytest.mark.parametrize("bits", [10, 12])
def test_avif_keeps_its_depth(tmp_path, rng, bits):
    samples = rng.integers(0, 2**bits, (16, 24, 3), "uint16")
    (tmp_path / "in.avif").write_bytes(
        imagecodecs.avif_encode(samples, level=100, bitspersample=bits, speed=10)
    )
    np.testing.assert_allclose(
        read_image(tmp_path / "in.avif").pixels / 65535, samples / (2**bits - 1), atol=1e-5
    )


@pytest.mark.parametrize("suffix", [".avif", ".jpg"])
def test_sizes_follow_a_rotation(tmp_path, save, suffix):
    exif, stored = Image.Exif(), np.zeros((16, 32, 3), "uint8")
    exif[271], exif[274], stored[:, :16] = "Pinhole", 6, 255
    exif.get_ifd(34665).update({40962: 32, 40963: 16})
    xmp = b'<x exif:PixelXDimension="32"><exif:PixelYDimension>16</exif:PixelYDimension></x>'
    Image.fromarray(stored).save(tmp_path / f"in{suffix}", exif=exif, xmp=xmp)
    save(tmp_path / "out.jpg", read_image(tmp_path / f"in{suffix}"))
    with Image.open(tmp_path / "out.jpg") as image:
        assert image.size == (16, 32) and image.getpixel((8, 4))[0] > 240 > 15 > image.getpixel((8, 28))[0]
        assert (image.getexif()[274], dict(image.getexif().get_ifd(34665))) == (1, {40962: 16, 40963: 32})
        assert image.info["xmp"] == xmp.replace(b'"32"', b'"16"').replace(b">16<", b">32<")


def test_a_jpeg_keeps_its_iptc_block_and_tells_of_its_gain_map(tmp_path, save):
    caption = b"\x1c\x02\x78\x00\x07A heron"
    body = b"Photoshop 3.0\x008BIM\x04\x04\0\0" + struct.pack(">I", len(caption)) + caption
    xmp = b'<x hdrgm:Version="1.0" dc:title="t"><Container:Directory><li/></Container:Directory></x>'
    extra = b"\xff\xed" + struct.pack(">H", len(body) + 2) + body
    Image.new("RGB", (8, 8)).save(tmp_path / "in.jpg", extra=extra, xmp=xmp)
    picture = read_image(tmp_path / "in.jpg")
    assert picture.notes == ("The result leaves out the file's HDR gain map.",)
    assert save(tmp_path / "out.jpg", picture) == []
    with Image.open(tmp_path / "out.jpg") as image:
        assert IptcImagePlugin.getiptcinfo(image) == {(2, 120): b"A heron"}
        assert image.info["xmp"] == b'<x dc:title="t"></x>'
    assert "IPTC" in save(tmp_path / "out.png", picture)[0]


def test_a_phones_heic_is_upright_and_is_not_read_in_part(data, tmp_path):
    (tmp_path / "in.heic").write_bytes((data / "native/arrow.heic").read_bytes()[:400_000])
    with pytest.raises(FileError, match="truncated"):
        read_image(tmp_path / "in.heic")
    picture, exif = read_image(data / "native/arrow.heic"), Image.Exif()
    exif.load(picture.exif)
    assert (picture.pixels.shape, picture.encoding) == ((4032, 3024, 3), "display")
    assert (exif[274], exif.get_ifd(34665)[40962], picture.icc_profile[36:40]) == (1, 3024, b"acsp")


@pytest.mark.parametrize("mode", ["RGB", "L"])
def test_an_animated_avif_gives_its_first_frame(tmp_path, mode):
    first, *rest = (Image.new("L", (96, 64), level).convert(mode) for level in (40, 120, 200, 250))
    first.save(tmp_path / "in.avif", save_all=True, append_images=rest, speed=10)
    picture = read_image(tmp_path / "in.avif")
    assert picture.pixels.shape[:2] == (64, 96) and "further frames" in picture.notes[0]
    np.testing.assert_allclose(picture.pixels, 40, atol=2)


def coded_avif(path, primaries, curve, shape=(16, 24, 3)):
    content = bytearray(imagecodecs.avif_encode(np.full(shape, 99, "uint8"), speed=10))
    struct.pack_into(">HH", content, content.index(b"nclx") + 4, primaries, curve)
    path.write_bytes(content)
    return read_image(path)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif"])
def test_a_wide_gamut_becomes_a_profile(tmp_path, save, suffix):
    assert save(tmp_path / f"out{suffix}", coded_avif(tmp_path / "in.avif", 12, 13)) == []
    with Image.open(tmp_path / f"out{suffix}") as image:
        own = ImageCms.ImageCmsProfile(io.BytesIO(image.info["icc_profile"]))
    shown = ImageCms.profileToProfile(
        Image.new("RGB", (1, 1), (200, 100, 50)), own, ImageCms.createProfile("sRGB")
    )
    # The same colour of Display P3, in sRGB.
    np.testing.assert_allclose(shown.getpixel((0, 0)), (215, 93, 31), atol=1)


def test_other_colour_codes(tmp_path, save):
    assert coded_avif(tmp_path / "in.avif", 1, 13).icc_profile is None
    save(tmp_path / "grey.png", coded_avif(tmp_path / "in.avif", 1, 8, (16, 24)))
    assert read_image(tmp_path / "grey.png").encoding == "linear"
    picture = coded_avif(tmp_path / "in.avif", 9, 16)
    assert save(tmp_path / "out.png", picture) == []
    assert b"cICP\x09\x10\0\1" in (tmp_path / "out.png").read_bytes()
    assert "colour space tags" in save(tmp_path / "out.tif", picture)[0]


def test_a_heic_keeps_its_colour_codes(data, tmp_path):
    content = (data / "native/arrow.heic").read_bytes()
    start = content.index(b"colrprof") + 4
    (tmp_path / "in.heic").write_bytes(content[:start] + b"nclx\0\x09\0\x12\0\6\x80" + content[start + 11 :])
    assert read_image(tmp_path / "in.heic").native["colour space tags"] == [(b"cICP", b"\x09\x12\0\1")]


def test_an_avif_is_cropped_before_it_is_turned(tmp_path, rng):
    samples = rng.integers(0, 256, (16, 24, 3), "uint8")
    crop = (b"clap", struct.pack(">8i", 10, 1, 6, 1, -6, 2, 1, 1))
    makers.avif(tmp_path / "in.avif", samples, [crop, (b"irot", b"\1")])
    np.testing.assert_array_equal(read_image(tmp_path / "in.avif").pixels, np.rot90(samples[6:12, 4:14]))


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_rows": 1}])
def test_a_cut_jpeg_is_refused_despite_its_end_marker(tmp_path, rng, options):
    Image.fromarray(rng.integers(0, 256, (64, 64, 3), "uint8")).save(path := tmp_path / "in.jpg", **options)
    content = path.read_bytes()
    path.write_bytes(content[:-2] + bytes(20) + content[-2:] + b"a trailer")
    assert read_image(path).pixels.shape == (64, 64, 3)
    path.write_bytes(content[:-300] + content[-2:])
    with pytest.raises(FileError, match="truncated"):
        read_image(path)
