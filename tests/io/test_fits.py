import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from jaxbid.io import FileError, read_image

SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 202.5, "CRVAL2": 47.2, "CRPIX1": 3, "CRPIX2": 4}
SKY |= {"CD1_1": -6e-5, "CD2_1": 8e-5, "CD1_2": 8e-5, "CD2_2": 6e-5}


@pytest.mark.parametrize(
    "dtype", ["uint8", "int8", "int16", "uint16", "int32", "uint32", "float32", "float64"]
)
def test_types_survive(tmp_path, rng, save, dtype):
    pixels = rng.uniform(-100 * (dtype[0] != "u"), 120, (5, 7)).astype(dtype)
    fits.writeto(tmp_path / "in.fits", pixels)
    picture = read_image(tmp_path / "in.fits")
    np.testing.assert_array_equal(picture.pixels, pixels, strict=True)
    assert save(tmp_path / "out.fits", picture) == []
    written = fits.getdata(tmp_path / "out.fits")
    assert written.dtype.name == dtype
    np.testing.assert_array_equal(written, pixels)


@pytest.mark.parametrize("suffix", [".fits", ".fits.gz", ".fits.fz"])
def test_extension_keeps_its_wcs_and_its_neighbours(tmp_path, rng, save, suffix):
    pixels = rng.random((6, 8), "float32")
    flags = fits.ImageHDU(np.full((6, 8), 40000, "uint16"), name="DQ")
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5])], name="STARS")
    primary = fits.PrimaryHDU(header=fits.Header({"OBJECT": "M51"}))
    source = tmp_path / "in.fits"
    fits.HDUList([primary, flags, fits.ImageHDU(pixels, fits.Header(SKY), "SCI"), table]).writeto(source)
    picture = read_image(source)
    assert "SCI" in picture.notes[0]
    assert picture.spacing == pytest.approx({"X": 0.36, "Y": 0.36})

    save(tmp_path / f"out{suffix}", picture, 2 * pixels)
    with fits.open(tmp_path / f"out{suffix}") as units:
        np.testing.assert_array_equal(units["SCI"].data, 2 * pixels)
        assert WCS(units["SCI"].header).wcs.compare(WCS(fits.Header(SKY)).wcs)
        assert (units[0].header["OBJECT"], units["DQ"].data[0, 0], units["STARS"].data[0][0]) == (
            "M51",
            40000,
            1.5,
        )
    np.testing.assert_array_equal(read_image(tmp_path / f"out{suffix}").pixels, 2 * pixels)


def test_scaled_integers_with_blanks(tmp_path, save):
    unit = fits.PrimaryHDU(np.array([[-32768, 0], [100, 32767]], "int16"))
    unit.header.update(BSCALE=0.5, BZERO=10.0, BLANK=-32768)
    unit.writeto(tmp_path / "in.fits")
    picture = read_image(tmp_path / "in.fits")
    np.testing.assert_array_equal(picture.pixels, [[np.nan, 10], [60, 16393.5]])

    sharpened = np.array([[5.0, 10], [60, 50000]])
    save(tmp_path / "out.fits", picture, sharpened)
    assert fits.getheader(tmp_path / "out.fits")["BITPIX"] == 16
    np.testing.assert_allclose(fits.getdata(tmp_path / "out.fits"), sharpened, atol=0.4)
    save(tmp_path / "float.fits", picture, sharpened, as_float=True)
    np.testing.assert_array_equal(fits.getdata(tmp_path / "float.fits"), sharpened)


def test_spectral_axis_is_not_depth(tmp_path):
    fits.writeto(tmp_path / "in.fits", np.zeros((5, 6, 7)), fits.Header({"CTYPE3": "WAVE"}))
    assert read_image(tmp_path / "in.fits").axes == "CYX"


def test_a_nonconforming_card_does_not_block_the_output(tmp_path, save):
    fits.writeto(tmp_path / "in.fits", np.ones((4, 4)), fits.Header({"OBSERVER": "Muller", "GAIN": 12345}))
    content = (
        (tmp_path / "in.fits").read_bytes().replace(b"Muller", b"M\xfcl\x1ber").replace(b"12345", b"1,2 e")
    )
    (tmp_path / "in.fits").write_bytes(content)
    save(tmp_path / "out.fits", read_image(tmp_path / "in.fits"))
    assert fits.getdata(tmp_path / "out.fits").sum() == 16


def test_table_only(tmp_path):
    fits.BinTableHDU.from_columns([fits.Column("a", "E", array=[1])]).writeto(tmp_path / "in.fits")
    with pytest.raises(FileError, match="has no image"):
        read_image(tmp_path / "in.fits")


@pytest.mark.parametrize(
    ("name", "cards"),
    [
        ("FLAGS", [("MP_HOT", 0), ("HIERARCH MP_SOURCE", 1)]),
        ("MASK", [("BIT00", 0, "GHOST FROM BRIGHT SOURCE"), ("BIT01", 1, "CONTAINS SEXTRACTOR DETECTION")]),
        ("DQ", [("MBIT_0", "DEAD"), ("MBIT_1", "STAR")]),
    ],
)
def test_a_flag_that_marks_sources_is_no_defect(tmp_path, name, cards):
    flags = fits.ImageHDU(np.array([[0, 1, 2, 3, 4]], "i4"), fits.Header(cards), name=name)
    fits.HDUList([fits.PrimaryHDU(np.ones((1, 5))), flags]).writeto(tmp_path / "in.fits")
    (found,) = read_image(tmp_path / "in.fits").companions
    assert (found.meaning, found.pixels.tolist()) == ("flags", [[0, 1, 0, 1, 4]])
