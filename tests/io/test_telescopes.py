"""XISF, SER, and the FITS keywords for a colour mosaic."""

import base64
import gzip
import hashlib
import zlib

import numpy as np
import pytest
from astropy.io import fits

from jaxbid.io import FileError, read_image
from tests.io import makers
from tests.io.reading import read_psf


@pytest.mark.parametrize("codec", [None, "zlib", "lz4", "zstd"])
@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_xisf_colour(tmp_path, rng, codec, dtype):
    planes = rng.integers(0, 60000, (3, 5, 7)).astype(dtype)
    makers.xisf(tmp_path / "in.xisf", planes, codec, colorSpace="RGB")
    picture = read_image(tmp_path / "in.xisf")
    assert (picture.colour, picture.pixels.dtype) == ("rgb", dtype)
    np.testing.assert_array_equal(picture.pixels, np.moveaxis(planes, 0, -1))


def test_xisf_embedded_interleaved_and_in_subblocks(tmp_path, rng):
    samples = rng.integers(0, 60000, (5, 7, 3)).astype(">u2")
    first, second = zlib.compress(samples[:2].tobytes()), zlib.compress(samples[2:].tobytes())
    data = (
        f'<Data encoding="base64" compression="zlib:210" subblocks="{len(first)},84:{len(second)},126">'
        f"{base64.b64encode(first + second).decode()}</Data>"
    )
    how = {"location": "embedded", "pixelStorage": "Normal", "byteOrder": "big", "colorSpace": "RGB"}
    makers.xisf(tmp_path / "in.xisf", np.zeros((3, 5, 7), "uint16"), children=data, **how)
    np.testing.assert_array_equal(read_image(tmp_path / "in.xisf").pixels, samples)


def test_xisf_checksum(tmp_path):
    planes = np.ones((1, 5, 7), "uint16")
    checksum = f"sha-256:{hashlib.sha256(planes.tobytes()).hexdigest()}"
    makers.xisf(tmp_path / "good.xisf", planes, checksum=checksum)
    makers.xisf(tmp_path / "bad.xisf", 2 * planes, checksum=checksum)
    assert read_image(tmp_path / "good.xisf").pixels.sum() == 35
    with pytest.raises(FileError, match="checksum"):
        read_image(tmp_path / "bad.xisf")


def test_xisf_keywords_reach_a_fits_header(tmp_path, save):
    cards = {"OBJECT": "'M 51 '", "EXPTIME": "300.", "PIXSCALE": "1.5", "NAXIS1": "99", "BZERO": "32768"}
    children = "".join(
        f'<FITSKeyword name="{name}" value="{value}" comment="é"/>' for name, value in cards.items()
    )
    children = children.replace("é", "&#233;") + '<ColorFilterArray pattern="GRBG" width="2" height="2"/>'
    makers.xisf(tmp_path / "in.xisf", np.ones((1, 6, 8), "float32"), children=children)
    picture = read_image(tmp_path / "in.xisf")
    assert (picture.colour_filter, picture.spacing) == (("GR", "BG"), {"X": 1.5, "Y": 1.5})
    assert save(tmp_path / "out.fits", picture) == []
    values, header = fits.getdata(tmp_path / "out.fits", header=True)
    assert (header["OBJECT"], header["EXPTIME"], values.sum()) == ("M 51", 300, 48)


@pytest.mark.parametrize(("order", "flag"), [("<", 0), ("<", 1), (">", 0), (">", 1)])
@pytest.mark.parametrize("shift", [0, 4])
def test_ser_byte_order_is_found_whatever_the_flag_says(tmp_path, rng, order, flag, shift):
    frames = (rng.poisson(2000, (2, 6, 8)) << shift).astype(f"{order}u2")
    makers.ser(tmp_path / "in.ser", frames, 10, flag)
    picture = read_image(tmp_path / "in.ser")
    np.testing.assert_array_equal(picture.pixels, frames)
    assert (picture.axes, picture.colour_filter) == ("TYX", ("GB", "RG"))


def test_ser_blue_first(tmp_path, rng):
    frames = rng.integers(0, 255, (1, 6, 8, 3), "uint8")
    makers.ser(tmp_path / "in.ser", frames, 101)
    np.testing.assert_array_equal(read_image(tmp_path / "in.ser").pixels, frames[0, ..., ::-1])


@pytest.mark.parametrize(
    ("shape", "cards", "pattern"),
    [
        ((4, 6), {}, ("RG", "GB")),
        ((4, 6), {"XBAYROFF": 1}, ("GR", "BG")),
        ((4, 6), {"XBAYROFF": 1, "YBAYROFF": 1, "ROWORDER": "TOP-DOWN"}, ("BG", "GR")),
        ((4, 6), {"ROWORDER": "BOTTOM-UP"}, ("GB", "RG")),
        ((5, 6), {"ROWORDER": "BOTTOM-UP"}, ("RG", "GB")),
        ((4, 6), {"BAYERPAT": "NONE"}, ()),
        ((3, 4, 6), {}, ()),
    ],
)
def test_the_pattern_of_a_fits_mosaic(tmp_path, shape, cards, pattern):
    fits.writeto(tmp_path / "in.fits", np.ones(shape, "uint16"), fits.Header({"BAYERPAT": "RGGB"} | cards))
    assert read_image(tmp_path / "in.fits").colour_filter == pattern


def test_a_star_from_a_mosaic_is_no_chessboard(tmp_path):
    star = np.exp(-(np.mgrid[-12:13, -12:13] ** 2).sum(0) / 8)
    mosaic = (5000 * star + 100) * np.tile([[1, 0.6], [0.6, 0.3]], (13, 13))[:25, :25]
    fits.writeto(tmp_path / "star.fits", mosaic, fits.Header({"BAYERPAT": "RGGB"}))
    (psf,) = read_psf(tmp_path / "star.fits")
    row = psf.pixels[len(psf.pixels) // 2]
    np.testing.assert_allclose(row[len(row) // 2 :][:4] / row.max(), star[12, 12:16], atol=0.05)


@pytest.mark.parametrize("name", ["in.fit.gz", "in.FTS.GZ", "in.fits"])
def test_gzipped_fits_under_any_name(tmp_path, name):
    fits.writeto(tmp_path / "plain.fits", np.full((60, 60), 3, "int16"))
    (tmp_path / name).write_bytes(gzip.compress((tmp_path / "plain.fits").read_bytes()))
    assert read_image(tmp_path / name).pixels.sum() == 10800


@pytest.mark.parametrize(
    ("dtype", "bits", "factor", "level"),
    [
        ("<u2", 12, 1, 4095),
        ("<u2", 12, 16, 65520),
        ("<u2", 12, 99, None),
        ("<u2", 16, 1, None),
        ("u1", 6, 4, 252),
    ],
)
def test_ser_saturates_at_its_depth(tmp_path, dtype, bits, factor, level):
    makers.ser(tmp_path / "in.ser", factor * np.arange(60, dtype=dtype).reshape(3, 4, 5), bits=bits)
    assert read_image(tmp_path / "in.ser").saturation == level
