"""What is written passes the validators of OME-XML and OME-Zarr."""

import shutil
from dataclasses import replace

import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from ome_types import model
from ome_zarr_models.v05.image import Image

from jaxbid.io import FileError, Optics, Picture, StagedFiles, open_image, read_image, write_result

OPTICS = Optics("confocal", 1.4, 1.518, emission=(520.0, 610.0), excitation=(488.0, None), pinhole=(1.0, 2.0))
CELLS = {"spacing": {"Z": 0.3, "Y": 0.1, "X": 0.1}, "unit": "µm", "channel_names": ("GFP", "<RFP> & µ")}
PICTURES = [
    Picture(np.ones((2, 3, 2, 5, 7), "uint16"), "TZCYX", optics=OPTICS, interval=1.5, **CELLS),
    Picture(np.ones((5, 7, 2), "float32"), "YXC", channel_names=("a", "b")),
    Picture(np.ones((5, 7, 3), "uint8"), "YXS", colour="rgb"),
    Picture(np.ones((2, 3, 5, 7), "uint8"), "TSYX", colour="rgb"),
    Picture(np.ones((4, 5, 7), "int16"), "QYX"),
]


def write(path, picture, as_float=False):
    with StagedFiles(overwrite=True) as files:
        return write_result(files, path, picture, np.asarray(picture.pixels, "float32"), as_float=as_float)


@pytest.mark.parametrize("picture", PICTURES, ids=lambda picture: picture.axes)
def test_new_and_rewritten_files_are_valid(tmp_path, picture):
    for suffix in (".ome.tif", ".ome.zarr"):
        write(tmp_path / f"new{suffix}", picture)
        write(tmp_path / f"again{suffix}", read_image(tmp_path / f"new{suffix}"), as_float=True)
    for name in ("new", "again"):
        ome_types.validate_xml(tifffile.tiffcomment(tmp_path / f"{name}.ome.tif"))
        assert tifffile.imread(tmp_path / f"{name}.ome.tif").sum() == picture.pixels.size
        Image.from_zarr(zarr.open_group(tmp_path / f"{name}.ome.zarr", mode="r"))


def test_optics_are_written_and_read_back(tmp_path):
    write(tmp_path / "out.tif", PICTURES[0])
    (image,) = ome_types.from_tiff(tmp_path / "out.tif", validate=True).images
    green, red = image.pixels.channels
    assert (green.excitation_wavelength, red.emission_wavelength, red.name) == (488, 610, "<RFP> & µ")
    assert (image.objective_settings.refractive_index, image.pixels.time_increment) == (1.518, 1.5)
    assert green.pinhole_size == pytest.approx(1.22 * 0.520 / 1.4)
    optics = read_image(tmp_path / "out.tif").optics
    assert replace(optics, pinhole=OPTICS.pinhole) == OPTICS and optics.pinhole == pytest.approx((1, 2))


@pytest.mark.parametrize("dtype", ["uint16", "float64", "float16", "int64"])
@pytest.mark.parametrize("spacing", [{}, {"Y": 0.1, "X": 0.1}])
def test_a_tiff_keeps_the_calibration_or_says_that_it_cannot(tmp_path, dtype, spacing):
    picture = Picture(np.ones((2, 5, 7), dtype), "CYX", "Zarr", **CELLS | {"spacing": spacing})
    said = " ".join(write(tmp_path / "out.tif", picture))
    found = read_image(tmp_path / "out.tif")
    assert found.pixels.dtype == dtype
    assert (
        (found.channel_names != picture.channel_names)
        == ("channel names" in said)
        == (dtype in ("float16", "int64"))
    )
    assert (found.spacing != pytest.approx(spacing)) == ("pixel size" in said)


def test_optics_of_another_program(tmp_path):
    lenses = [
        model.Objective(id="Objective:0", lens_na=0.3),
        model.Objective(id="Objective:1", lens_na=1.22, nominal_magnification=100, immersion="Water"),
    ]
    channel = model.Channel(
        acquisition_mode="SpinningDiskConfocal",
        emission_wavelength=0.5,
        emission_wavelength_unit="µm",
        pinhole_size=50,
    )
    sizes = {"size_x": 7, "size_y": 5, "size_z": 1, "size_c": 1, "size_t": 1}
    pixels = model.Pixels(
        dimension_order="XYZCT", type="uint8", channels=[channel], tiff_data_blocks=[{}], **sizes
    )
    image = model.Image(pixels=pixels, objective_settings=model.ObjectiveSettings(id="Objective:1"))
    xml = model.OME(images=[image], instruments=[model.Instrument(objectives=lenses)]).to_xml()
    tifffile.imwrite(tmp_path / "in.tif", np.ones((5, 7), "uint8"), description=xml.encode(), metadata=None)
    optics = read_image(tmp_path / "in.tif").optics
    assert (optics.mode, optics.numerical_aperture, optics.immersion_index) == ("confocal", 1.22, 1.333)
    assert (*optics.emission, *optics.pinhole) == pytest.approx((500, 1))


@pytest.mark.parametrize("version", [2, 3])
def test_a_store_that_cannot_be_seen_is_not_read_as_zeros(tmp_path, version):
    zarr.create_array(tmp_path / "in.zarr", shape=(8, 8), dtype="uint8", chunks=(4, 4), zarr_format=version)
    pixels = open_image(tmp_path / "in.zarr", None, above=0).pixels
    assert not pixels[:4, :4].any()
    shutil.rmtree(tmp_path / "in.zarr")
    with pytest.raises(FileError, match="shared file system"):
        pixels[:4, :4]


def test_a_zarr_axis_without_a_unit_has_no_length(tmp_path):
    picture = Picture(np.ones((4, 5, 7), "uint8"), "ZYX", spacing={"Y": 0.1, "X": 0.1}, unit="µm")
    write(tmp_path / "out.ome.zarr", picture)
    assert read_image(tmp_path / "out.ome.zarr").spacing == picture.spacing


def test_the_frame_interval_goes_from_format_to_format(tmp_path):
    metadata = {"axes": "TYX", "finterval": 250, "tunit": "ms"}
    tifffile.imwrite(tmp_path / "in.tif", np.ones((2, 5, 7), "uint8"), imagej=True, metadata=metadata)
    picture = read_image(tmp_path / "in.tif")
    for name in ("a.tif", "b.ome.tif", "c.ome.zarr", "d.tif"):
        write(tmp_path / name, picture)
        assert (picture := read_image(tmp_path / name)).interval == 0.25
    assert "frame interval" in write(tmp_path / "e.npy", picture)[0]


# The first is a Leica's own setting, which its LIF file gives as 0.9076 Airy units.
@pytest.mark.parametrize(
    ("name", "size", "units"),
    [("TCS SP8", 93.368, [0.9076]), ("Nikon A1", 34.29, [1]), ("Other", 93.368, []), ("Other", 0.5443, [1])],
)
def test_a_pinhole_is_seen_through_its_scan_head(tmp_path, name, size, units):
    lens = model.Objective(lens_na=1.3, nominal_magnification=63)
    instrument = model.Instrument(microscope=model.Microscope(model=name), objectives=[lens])
    channel = model.Channel(emission_wavelength=580, pinhole_size=size)
    sizes = {"size_x": 7, "size_y": 5, "size_z": 1, "size_c": 1, "size_t": 1}
    pixels = model.Pixels(
        dimension_order="XYZCT", type="uint8", channels=[channel], tiff_data_blocks=[{}], **sizes
    )
    xml = model.OME(images=[model.Image(pixels=pixels)], instruments=[instrument]).to_xml()
    tifffile.imwrite(tmp_path / "in.tif", np.ones((5, 7), "uint8"), description=xml.encode(), metadata=None)
    assert read_image(tmp_path / "in.tif").optics.pinhole == pytest.approx(units, abs=1e-3)
