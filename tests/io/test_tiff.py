import numpy as np
import pytest
import tifffile

from jaxbid.io import FileError, read_image


@pytest.mark.parametrize(
    "options",
    [
        {"compression": "lzw", "predictor": True},
        {"compression": "zstd", "tile": (16, 16)},
        {"compression": "packbits"},
        {"byteorder": ">"},
        {"bigtiff": True},
    ],
    ids=str,
)
def test_ways_of_storing_give_the_same_values(tmp_path, rng, options):
    pixels = rng.integers(0, 65535, (20, 24, 3), "uint16")
    tifffile.imwrite(tmp_path / "in.tif", pixels, photometric="rgb", **options)
    picture = read_image(tmp_path / "in.tif")
    assert (picture.axes, picture.colour) == ("YXS", "rgb")
    np.testing.assert_array_equal(picture.pixels, pixels, strict=True)


def test_planar_alpha_is_kept_apart_and_put_back(tmp_path, rng, save):
    pixels = rng.integers(0, 255, (4, 6, 8), "uint8")
    tifffile.imwrite(
        tmp_path / "in.tif", pixels, photometric="rgb", planarconfig="separate", extrasamples=[2]
    )
    picture = read_image(tmp_path / "in.tif")
    np.testing.assert_array_equal(picture.alpha, pixels[3])
    save(tmp_path / "out.tif", picture)
    save(tmp_path / "out.png", picture)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), pixels)
    np.testing.assert_array_equal(read_image(tmp_path / "out.png").with_alpha(), pixels.transpose(1, 2, 0))


def test_planes_saved_one_by_one_are_a_stack(tmp_path, rng):
    pixels = rng.integers(0, 255, (5, 6, 8), "uint8")
    for plane in pixels:
        tifffile.imwrite(tmp_path / "in.tif", plane, append=True)
    picture = read_image(tmp_path / "in.tif")
    assert (picture.axes, picture.notes) == ("QYX", ())
    np.testing.assert_array_equal(picture.pixels, pixels)


def test_white_is_zero_is_inverted(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", np.array([[0, 55]], "uint8"), photometric="miniswhite")
    assert read_image(tmp_path / "in.tif").pixels.tolist() == [[255, 200]]


def test_twelve_bits_stay_twelve(tmp_path, save):
    tifffile.imwrite(tmp_path / "in.tif", np.array([[5, 4000]], "uint16"), bitspersample=12)
    save(tmp_path / "out.tif", read_image(tmp_path / "in.tif"), np.array([[5.0, 4200]]))
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert (file.pages.first.bitspersample, file.asarray().tolist()) == (12, [[5, 4095]])


@pytest.fixture
def hyperstack(tmp_path, rng):
    metadata = {
        "axes": "TZCYX",
        "spacing": 0.5,
        "unit": "\\u00B5m",
        "finterval": 2.0,
        "Labels": ["a", "ß"] * 6,
    }
    pixels = rng.integers(0, 999, (2, 3, 2, 6, 8), "uint16")
    tifffile.imwrite(tmp_path / "in.tif", pixels, imagej=True, resolution=(10, 5), metadata=metadata)
    return tmp_path / "in.tif"


@pytest.mark.parametrize("as_float", [False, True])
def test_imagej_hyperstack_keeps_its_calibration(tmp_path, save, hyperstack, as_float):
    picture = read_image(hyperstack)
    assert (picture.axes, picture.unit, picture.channel_names) == ("TZCYX", "µm", ("a", "ß"))
    assert picture.spacing == {"X": 0.1, "Y": 0.2, "Z": 0.5}
    assert save(tmp_path / "out.tif", picture, as_float=as_float) == []
    with tifffile.TiffFile(hyperstack) as old, tifffile.TiffFile(tmp_path / "out.tif") as new:
        assert new.imagej_metadata == old.imagej_metadata
        assert new.pages.first.resolution == (10, 5)
        np.testing.assert_array_equal(new.asarray(), old.asarray())


def test_imagej_becomes_ome_by_name(tmp_path, save, hyperstack):
    save(tmp_path / "out.ome.tif", read_image(hyperstack))
    with tifffile.TiffFile(tmp_path / "out.ome.tif") as file:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        assert file.series[0].axes == "TZCYX"
    assert (pixels["PhysicalSizeZ"], pixels["Channel"][1]["Name"]) == (0.5, "ß")


def test_ome_keeps_the_chosen_series_with_its_description(tmp_path, rng, save):
    pixels = rng.integers(0, 999, (2, 5, 6, 8), "uint16")
    channels = {"Name": ["DAPI", "α-tubulin"], "EmissionWavelength": [461, 520]}
    metadata = {"axes": "CZYX", "PhysicalSizeZ": 300, "PhysicalSizeZUnit": "nm", "Channel": channels}
    with tifffile.TiffWriter(tmp_path / "in.ome.tif") as file:
        file.write(pixels[0, 0])
        file.write(pixels, metadata=metadata)
    assert "`series`" in read_image(tmp_path / "in.ome.tif").notes[0]
    picture = read_image(tmp_path / "in.ome.tif", series=1)
    assert picture.spacing == pytest.approx({"Z": 0.3})
    assert save(tmp_path / "out.tif", picture, pixels + 0.5, as_float=True) == []
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert [series.axes for series in file.series] == ["CZYX"]
        np.testing.assert_array_equal(file.asarray(), pixels + 0.5)
        channel = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]["Channel"][1]
    assert (channel["Name"], channel["EmissionWavelength"]) == ("α-tubulin", 520)


@pytest.mark.parametrize(
    "options", [{}, {"metadata": None}, {"imagej": True}, {"ome": True}, {"compression": "zlib"}], ids=str
)
def test_a_cut_off_stack_is_never_read_as_a_shorter_one(tmp_path, rng, options):
    pixels = rng.integers(0, 255, (6, 32, 32), "uint8")
    tifffile.imwrite(tmp_path / "in.tif", pixels, **options)
    content = (tmp_path / "in.tif").read_bytes()
    for length in range(200, len(content), 211):
        (tmp_path / "cut.tif").write_bytes(content[:length])
        try:
            picture = read_image(tmp_path / "cut.tif")
        except FileError as error:
            assert "truncated" in str(error)
        else:
            np.testing.assert_array_equal(picture.pixels, pixels)
