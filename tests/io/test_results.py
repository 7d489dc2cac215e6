"""What a result gets in writing: its record, a type that holds its light, and its beam."""

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, PngImagePlugin

from jaxbid import io

PIXELS = np.arange(24 * 32, dtype=np.uint16).reshape(24, 32) % 200
NAME = 'é星 <a>&"\\1\nunit=km\x00\udcff OME>'
SPELLED = 'é星 <a>&"\\1\\nunit=km\\x00\\udcff OME>'
EVENT = "{http://ns.adobe.com/xap/1.0/sType/ResourceEvent#}"


def write(path, picture, values=None, **options):
    values = np.asarray(picture.pixels, np.float32) if values is None else values
    with io.StagedFiles(overwrite=True) as files:
        return io.write_result(files, path, picture, values, **options)


def xmp_history(xmp):
    (history,) = ElementTree.fromstring(xmp).findall(".//{http://ns.adobe.com/xap/1.0/mm/}History")
    return "\n".join(event.get(f"{EVENT}parameters", "") for event in history[0])


def in_pillow(path):
    with Image.open(path) as image:
        image.load()
        if image.format == "WEBP":
            return xmp_history(image.info["xmp"])
        return image.info["comment"].decode() if image.format == "JPEG" else image.text["Provenance"]


def in_tiff(path):
    with tifffile.TiffFile(path) as file:
        assert file.pages.first.software == "jaxbid 9.1"
        if file.is_ome:
            document = ome_types.from_xml(file.ome_metadata, validate=True)
            (image,) = document.images
            pairs = (pair for link in image.annotation_refs for pair in link.ref.value.ms)
            return "\n".join(f"{pair.k}: {pair.value}" for pair in pairs)
        return (
            file.imagej_metadata["Info"] if file.is_imagej else xmp_history(file.pages.first.tags[700].value)
        )


def in_fits(path):
    return "".join(fits.getheader(path)["HISTORY"])


def in_zarr(path):
    records = zarr.open(path, mode="r").attrs["jaxbid"]
    return "\n".join(f"{key}: {value}" for record in records for key, value in record.items())


def in_pgm(path):
    with Image.open(path) as image:
        assert_array_equal(image, PIXELS)
    return path.read_bytes()[: -PIXELS.size].decode()


READERS = {
    **dict.fromkeys([".png", ".jpg", ".webp"], in_pillow),
    **dict.fromkeys([".tif", ".imagej.tif", ".ome.tif"], in_tiff),
    **dict.fromkeys([".zarr", ".ome.zarr"], in_zarr),
    ".fits": in_fits,
    ".pgm": in_pgm,
}


@pytest.mark.parametrize(
    ("suffix", "above"),
    [*((each, np.inf) for each in READERS), *((each, 0) for each in READERS if "tif" in each)],
)
def test_each_restoration_adds_its_record(tmp_path, suffix, above):
    first, second = tmp_path / f"a{suffix}", tmp_path / f"b{suffix}"
    picture = io.Picture(PIXELS.astype(np.uint8), "YX", provenance={"version": "9.1", "psf": NAME})
    picture = replace(picture, spacing={"X": 2.0, "Y": 2.0}, unit="um") if "imagej" in suffix else picture
    write(first, picture)
    again = io.open_image(first, None, above=above) or io.read_image(first)
    assert again.spacing == picture.spacing and again.pixels.shape[:2] == PIXELS.shape
    assert not write(second, replace(again, provenance={"version": "9.1", "model": "tv1"}))
    record = READERS[suffix](second)
    spelled = SPELLED.encode("ascii", "backslashreplace").decode() if suffix == ".fits" else SPELLED
    assert record.index(f"psf: {spelled}") < record.index("model: tv1")


def test_the_record_joins_what_the_file_says(tmp_path):
    def restored(name):
        write(tmp_path / name, replace(io.read_image(tmp_path / name), provenance={"version": "9.1"}))
        return tmp_path / name

    image, text = Image.fromarray(PIXELS.astype(np.uint8)), PngImagePlugin.PngInfo()
    text.add_text("Author", "Ada")
    image.save(tmp_path / "a.png", pnginfo=text)
    with Image.open(restored("a.png")) as result:
        assert result.text == {"Author": "Ada", "Provenance": "Deconvolved with jaxbid\nversion: 9.1"}
    image.save(tmp_path / "a.jpg", comment=b"Ada\xe9")
    with Image.open(restored("a.jpg")) as result:
        assert result.info["comment"].startswith(b"Ada\xe9\nDeconvolved")
    tifffile.imwrite(tmp_path / "a.tif", PIXELS, imagej=True, metadata={"Info": "Laser = 488\n"})
    assert in_tiff(restored("a.tif")).startswith("Laser = 488\nDeconvolved")
    tifffile.imwrite(tmp_path / "a.ome.tif", PIXELS, metadata={"MapAnnotation": {"Laser": "488"}})
    assert in_tiff(restored("a.ome.tif")) == "Laser: 488\nversion: 9.1"
    xmp = (
        b'<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><rdf:Description rdf:about="a" '
        b'xmlns:dc="http://purl.org/dc/elements/1.1/" dc:source="Ada"/></rdf:RDF>'
    )
    tifffile.imwrite(
        tmp_path / "b.tif", PIXELS, description="Ada", metadata=None, extratags=[(700, 1, len(xmp), xmp)]
    )
    assert in_tiff(restored("b.tif")) == "version: 9.1"
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert file.pages.first.description == "Ada" and file.pages.first.tags[700].value.startswith(
            xmp[:-10]
        )


def with_star(pixels, peak):
    values = pixels.astype(np.float32)
    values[20, 30] = peak
    return values


def pixels_in(path):
    if path.suffix in (".png", ".pgm"):
        with Image.open(path) as image:
            return np.asarray(image)
    readers = {".tif": tifffile.imread, ".fits": fits.getdata, ".npy": np.load, ".zarr": zarr.load}
    return readers[path.suffix](path)


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".fits", ".npy", ".zarr"])
@pytest.mark.parametrize(("peak", "kind"), [(65535, "u"), (65540, "f"), (3e6, "f"), (-9, "f")])
def test_a_measurement_gets_a_type_that_holds_it(tmp_path, suffix, peak, kind):
    path, values = tmp_path / f"a{suffix}", with_star(PIXELS, peak)
    notes = write(path, io.Picture(PIXELS, "YX"), values, keep_light=True)
    assert_array_equal(pixels_in(path), values)
    assert pixels_in(path).dtype.kind == kind and bool(notes) == (kind == "f")


def test_values_on_disk_are_searched_to_their_last_window(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxbid.io.lazy._LEAST_SAMPLES", 64)
    tifffile.imwrite(tmp_path / "in.tif", PIXELS)
    tifffile.imwrite(tmp_path / "values.tif", with_star(PIXELS, 1e5))
    source, values = (io.open_image(tmp_path / name, None, above=0) for name in ("in.tif", "values.tif"))
    write(tmp_path / "a.tif", source, values.pixels, keep_light=True)
    assert_array_equal(pixels_in(tmp_path / "a.tif"), with_star(PIXELS, 1e5))
    assert io.sample_type(source, io.for_output(tmp_path / "a.tif")) == np.float32


@pytest.mark.parametrize(
    ("suffix", "picture"),
    [
        (".png", io.Picture(PIXELS.astype(np.uint8), "YX")),
        (".pgm", io.Picture(PIXELS, "YX", maximum=4095)),
        (".tif", io.Picture(PIXELS, "YX", maximum=4095)),
    ],
)
def test_few_bits_are_widened(tmp_path, suffix, picture):
    assert write(tmp_path / f"a{suffix}", picture, with_star(PIXELS, 9000), keep_light=True)
    assert_array_equal(pixels_in(tmp_path / f"a{suffix}"), with_star(PIXELS, 9000))


def test_what_cannot_be_held_is_named_and_a_photograph_stays(tmp_path):
    bright = io.Picture(PIXELS + 60000, "YX")
    (note,) = write(tmp_path / "a.png", bright, with_star(bright.pixels, 7e4), keep_light=True)
    assert "clipped" in note
    assert not write(
        tmp_path / "a.tif", replace(bright, encoding="display"), with_star(PIXELS, 65540), keep_light=True
    )
    assert pixels_in(tmp_path / "a.tif").dtype == np.uint16
    # Ringing does not make an 8-bit picture look black.
    write(
        tmp_path / "a.png", io.Picture(PIXELS.astype(np.uint8), "YX"), with_star(PIXELS, 300), keep_light=True
    )
    assert pixels_in(tmp_path / "a.png").dtype == np.uint8


SKY = {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CDELT1": -1e-4, "CDELT2": 1e-4, "CRPIX1": 1, "CRPIX2": 1}


def with_beam(tmp_path, cards, beam, values=None):
    values = PIXELS.astype(np.float32) if values is None else values
    fits.writeto(tmp_path / "in.fits", values, fits.Header(list((SKY | cards).items())))
    notes = write(tmp_path / "out.fits", io.read_image(tmp_path / "in.fits"), beam=beam)
    return *fits.getdata(tmp_path / "out.fits", header=True), notes


@pytest.mark.parametrize(
    "before",
    [
        {"BMAJ": 8e-4, "BMIN": 5e-4, "BPA": 30},
        {"HISTORY": "AIPS   CLEAN BMAJ=  8.0E-04 BMIN=  5.0E-04 BPA=  30"},
    ],
)
def test_a_point_source_peaks_at_its_flux_in_jansky_per_beam(tmp_path, before):
    # One of 2 Jy, restored to 3 pixels with the sum that it had under the input's beam.
    spot = np.exp(-4 * np.log(2) * np.sum((np.indices((25, 25)) - 12.0) ** 2, 0) / 3**2)
    values = spot / spot.sum() * 2 * np.pi * 8 * 5 / (4 * np.log(2))
    cube = {"BUNIT": "JY/BEAM", "CTYPE3": "FREQ", "CTYPE4": "STOKES"}
    pixels, header, notes = with_beam(tmp_path, before | cube, 3.0, values[None, None])
    assert_allclose([pixels.max(), header["BMAJ"], header["BMIN"], header["BPA"]], [2, 3e-4, 3e-4, 0], 1e-5)
    assert "multiplied" in notes[0]


def test_the_beam_follows_the_axes_on_the_sky(tmp_path):
    pixels, header, notes = with_beam(tmp_path, {"BUNIT": "K", "CROTA2": 25.0, "CDELT2": 2e-4}, (4.0, 3.0))
    middle, along_x, along_y = WCS(header).pixel_to_world([0, 3, 0], [0, 0, 4])
    expected = [each.deg for each in (middle.separation(along_y), middle.separation(along_x))]
    assert_allclose([header["BMAJ"], header["BMIN"]], expected, 1e-6)
    assert header["BPA"] % 180 == pytest.approx(middle.position_angle(along_y).deg % 180)
    assert_array_equal(pixels, PIXELS)
    assert not notes


def test_values_per_an_unknown_beam_are_left_with_a_note(tmp_path):
    pixels, header, notes = with_beam(tmp_path, {"BUNIT": "Jy/beam", "CASAMBM": True}, 3.0)
    assert_array_equal(pixels, PIXELS)
    assert "BMAJ" not in header and "input's beam" in notes[0]
