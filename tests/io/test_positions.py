"""Acquisitions of several stage positions, in one file or in a set."""

import numpy as np
import ome_types
import pytest
import tifffile
import zarr

from jaxbid.io import FileError, open_image, read_image
from tests.io import makers

# Position, Z, C, Y and X.
PIXELS = np.arange(3 * 4 * 2 * 6 * 8, dtype="uint16").reshape(3, 4, 2, 6, 8)


def identifier(number):
    return f"urn:uuid:00000000-0000-0000-0000-{number:012}"


def document(content, number=None):
    own = "" if number is None else f' UUID="{identifier(number)}"'
    return f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"{own}>{content}</OME>'


def images(names, order="XYCZT"):
    """Position n has pixels of n + 1 micrometres."""
    return "".join(
        f'<Image ID="Image:{n}"><Pixels ID="Pixels:{n}" DimensionOrder="{order}" Type="uint16" SizeX="8" '
        f'SizeY="6" SizeZ="4" SizeC="2" SizeT="1" PhysicalSizeX="{n + 1}"><TiffData PlaneCount="8">'
        f'<UUID FileName="{name}">{identifier(n)}</UUID></TiffData></Pixels></Image>'
        for n, name in enumerate(names)
    )


@pytest.fixture
def check(tmp_path, save):
    def check(path, series, position):
        for picture in open_image(path, series, above=0), read_image(path, series):
            assert (picture.axes, picture.spacing) == ("ZCYX", {"X": position + 1})
            np.testing.assert_array_equal(picture.pixels, PIXELS[position])
        save(tmp_path / "out.tif", picture)
        ome_types.validate_xml(tifffile.tiffcomment(tmp_path / "out.tif"))
        np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), PIXELS[position])
        return " ".join(picture.notes)

    return check


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("keeper", [None, "a.companion.ome", "0.ome.tif"])
def test_each_file_of_a_set_gives_its_own_image(tmp_path, check, compression, keeper):
    names = [f"{n}.ome.tif" for n in range(3)]
    (tmp_path / "a.companion.ome").write_text(document(images(names), 9))
    for n, name in enumerate(names):
        pointer = f'<BinaryOnly MetadataFile="{keeper}" UUID="{identifier(9)}"/>'
        xml = document(images(names) if keeper in (None, name) else pointer, n)
        tifffile.imwrite(tmp_path / name, PIXELS[n], description=xml, metadata=None, compression=compression)
    assert "series 1" in check(tmp_path / names[1], None, 1)
    check(tmp_path / names[1], 2, 2)
    (tmp_path / names[1]).unlink()
    check((tmp_path / names[2]).rename(tmp_path / "renamed.tif"), None, 2)
    with pytest.raises(FileError, match="lacks 1.ome.tif"):
        read_image(tmp_path / names[0], 1)
    with pytest.raises(FileError, match="companion of a set"):
        read_image(tmp_path / "a.companion.ome")


def test_a_missing_companion_is_named(tmp_path):
    xml = document(f'<BinaryOnly MetadataFile="a.companion.ome" UUID="{identifier(9)}"/>', 0)
    tifffile.imwrite(tmp_path / "a.ome.tif", PIXELS[0], description=xml, metadata=None)
    assert "a.companion.ome, which is missing" in read_image(tmp_path / "a.ome.tif").notes[0]


@pytest.mark.parametrize("is_split", [False, True])
def test_micro_manager_positions_are_series(tmp_path, check, is_split):
    names = [f"a_MMStack_Pos{n * is_split}.ome.tif" for n in range(3)]
    summary = {"Positions": 3, "Frames": 1, "Slices": 4, "Channels": 2}
    for name in set(names):
        planes = {(c, z, 0, p): PIXELS[p, z, c] for p, c, z in np.ndindex(3, 2, 4) if names[p] == name}
        makers.micro_manager(tmp_path / name, planes, summary, document(images(names, "XYZCT")))
    assert "3 images" in check(tmp_path / names[1], None, 1 * is_split)
    check(tmp_path / names[1], 2, 2)
    for name in names[:2] * is_split:
        (tmp_path / name).unlink()
        check(tmp_path / names[2], None, 2)


@pytest.mark.parametrize("kind", ["plate", "converted plate", "collection"])
def test_the_fields_of_a_plate_are_series(tmp_path, kind):
    paths = ["0", "1", "2"] if kind == "collection" else ["A/1/0", "A/1/1", "B/2/0"]
    plate = {} if kind == "collection" else {"plate": {"wells": [{"path": "A/1"}, {"path": "B/2"}]}}
    layout = {} if kind == "plate" else {"bioformats2raw.layout": 3}
    store = zarr.create_group(tmp_path / "in.zarr", zarr_format=2, attributes=plate | layout)
    for well, fields in (("A/1", "01"), ("B/2", "0")) if plate else ():
        store.create_group(well, attributes={"well": {"images": [{"path": name} for name in fields]}})
    if kind == "converted plate":
        store.create_group("OME", attributes={"series": (paths := paths[::-1])})
    for path, pixels in zip(paths, PIXELS, strict=True):
        levels = {"axes": list("zcyx"), "datasets": [{"path": "0"}]}
        store.create_group(path, attributes={"multiscales": [levels]}).create_array("0", data=pixels)
    assert "3 images" in read_image(tmp_path / "in.zarr").notes[0]
    np.testing.assert_array_equal(read_image(tmp_path / "in.zarr", 2).pixels, PIXELS[2])
    with pytest.raises(FileError, match="no series 3"):
        read_image(tmp_path / "in.zarr", 3)
