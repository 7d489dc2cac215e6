"""Zarr and large TIFF through the command, with a stand-in for the restoration."""

import json
from pathlib import Path

import dask.array
import numpy as np
import pytest
import tifffile
import zarr

from jaxbid.io import formats


def listing():
    return sorted(path.name for path in Path().iterdir())


def write_ome(name, pixels, version):
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": axis, "type": "space", "unit": "nanometer"} for axis in "zyx"]
    levels = [
        {"path": f"s{n}", "coordinateTransformations": [{"type": "scale", "scale": [1, 300, size, size]}]}
        for n, size in enumerate((100, 200))
    ]
    content = {
        "multiscales": [{"name": "embryo", "axes": axes, "datasets": levels}],
        "omero": {"channels": [{"label": "DAPI"}, {"label": "GFP"}]},
    }
    attributes = content if version == 2 else {"ome": content | {"version": "0.5"}}
    group = zarr.create_group(name, zarr_format=version, attributes=attributes)
    group.create_array("s0", data=pixels, chunks=(1, 4, 16, 16))
    group.create_array("s1", data=pixels[..., ::2, ::2], chunks=(1, 4, 16, 16))


def test_zarr_keeps_its_type_chunks_and_attributes(run, tiles, store):
    assert run("deblur in.zarr -o out.zarr").status == 0
    out = zarr.open_array("out.zarr")
    assert isinstance(tiles.calls[0].image, dask.array.Array)
    assert (out.dtype, out.chunks, out.attrs["sample"]) == ("uint16", (16, 32), "liver")
    assert set(out.attrs) == {"sample", "jaxbid"}
    np.testing.assert_array_equal(out[:], store + 1)
    assert listing() == ["in.zarr", "out.zarr"]


def test_shards_are_kept(run, tiles, store):
    zarr.create_array("sharded.zarr", data=store, chunks=(8, 8), shards=(64, 32))
    assert run("deblur sharded.zarr -o out.zarr --float").status == 0
    out = zarr.open_array("out.zarr")
    assert (out.dtype, out.chunks, out.shards) == ("float32", (8, 8), (64, 32))
    np.testing.assert_array_equal(out[:], store + 1)


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_keeps_its_metadata_and_gets_a_new_pyramid(run, tiles, rng, version):
    pixels = rng.integers(0, 1000, (2, 6, 24, 31), "uint16")
    write_ome("in.zarr", pixels, version)
    assert run("deblur in.zarr -o out.zarr").status == 0
    assert [(call.image.shape, call.spacing) for call in tiles.calls] == [((6, 24, 31), (3, 1, 1))] * 2
    before, after = zarr.open_group("in.zarr"), zarr.open_group("out.zarr")
    expected = json.dumps(before.attrs.asdict()).replace('"s0"', '"0"').replace('"s1"', '"1"')
    assert after.attrs.asdict() == json.loads(expected) | {"jaxbid": after.attrs["jaxbid"]}
    assert after.metadata.zarr_format == version
    np.testing.assert_array_equal(after["0"][:], pixels + 1)
    padded = np.pad(pixels + 1, [(0, 0)] * 3 + [(0, 1)], "edge")
    np.testing.assert_array_equal(after["1"][:], np.rint(padded.reshape(2, 6, 12, 2, 16, 2).mean((3, 5))))


def test_voxel_size_and_channels_go_to_ome_tiff_and_back(run, tiles, rng):
    pixels = rng.integers(0, 1000, (2, 3, 24, 31), "uint16")
    write_ome("in.zarr", pixels, 3)
    assert run("deblur in.zarr -o out.tif").status == run("deblur out.tif -o back.ome.zarr").status == 0
    back = zarr.open_group("back.ome.zarr")
    np.testing.assert_array_equal(back["0"][:], pixels + 2)
    level = back.attrs["ome"]["multiscales"][0]["datasets"][0]
    assert level["coordinateTransformations"][0]["scale"] == pytest.approx([1, 0.3, 0.1, 0.1])
    assert [channel["label"] for channel in back.attrs["ome"]["omero"]["channels"]] == ["DAPI", "GFP"]


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((50, 70), {"tile": (16, 16), "compression": "zlib"}),
        ((50, 70), {"byteorder": ">"}),
        ((50, 70, 3), {"rowsperstrip": 7, "compression": "lzw"}),
        ((3, 50, 70), {"photometric": "rgb", "planarconfig": "separate", "tile": (32, 32)}),
        ((5, 2, 30, 30), {"imagej": True, "metadata": {"axes": "ZCYX", "spacing": 2.0, "unit": "um"}}),
        ((5, 30, 30), {"ome": True, "tile": (16, 16), "metadata": {"axes": "ZYX", "PhysicalSizeX": 0.5}}),
    ],
)
def test_a_tiff_over_the_limit_goes_piece_by_piece(
    run, tiles, rng, little_memory, monkeypatch, shape, options
):
    monkeypatch.setattr("jaxbid.io.codecs.tiff_writer._TILE", 16)
    monkeypatch.setattr("jaxbid.io.codecs.tiff_writer._TILES_AT_ONCE", 3)
    pixels = rng.integers(0, 1000, shape, "uint16")
    tifffile.imwrite("in.tif", pixels, **options)
    assert run("deblur in.tif -o out.tif").status == 0
    assert isinstance(tiles.calls[0].image, dask.array.Array)
    with tifffile.TiffFile("in.tif") as before, tifffile.TiffFile("out.tif") as after:
        np.testing.assert_array_equal(after.asarray(), pixels + 1)
        assert (after.series[0].axes, after.is_ome) == (before.series[0].axes, before.is_ome)
        assert after.pages.first.is_tiled != before.is_imagej


def test_nan_is_masked_and_a_wider_type_is_reported(run, tiles, store):
    holed = store.astype("float32")
    holed[3, 4] = np.nan
    zarr.create_array("holed.zarr", data=holed)
    assert "1 NaN" in run("deblur holed.zarr -o out.npy").err
    np.testing.assert_array_equal(tiles.calls[0].mask, np.isfinite(holed))
    tiles.effect = lambda image: image.astype("float32") - 500
    assert "written as float32" in run("deblur in.zarr -o out.zarr").err
    np.testing.assert_array_equal(zarr.open_array("out.zarr")[:], store - 500.0)


@pytest.mark.parametrize(("failure", "status"), [(KeyboardInterrupt, 130), (MemoryError, 1)])
def test_a_job_resumes_without_redoing_tiles(run, tiles, store, monkeypatch, failure, status):
    monkeypatch.setattr("jaxbid.files.sources.threads", lambda options: 1)
    tiles.left, tiles.failure = 9, failure
    assert run("deblur in.zarr -o out.zarr").status == status
    assert listing() == ["in.zarr", "out.zarr.unfinished"]
    with pytest.raises(FileNotFoundError):
        zarr.open("out.zarr.unfinished", mode="r")
    saved = len(list(Path("out.zarr.unfinished").glob("*/*.npy")))

    tiles.left, tiles.done = np.inf, []
    assert "--resume" in run("deblur in.zarr -o out.zarr").err
    assert run("deblur in.zarr -o out.zarr --resume").status == 0
    assert saved >= 8 and len(tiles.done) == 12 - saved
    np.testing.assert_array_equal(zarr.open_array("out.zarr")[:], store + 1)
    assert listing() == ["in.zarr", "out.zarr"]
    assert "skipped" in run("deblur in.zarr -o out.zarr --resume").out


def test_tiles_of_a_changed_input_are_not_resumed(run, tiles, store):
    tiles.left, tiles.failure = 9, MemoryError
    run("deblur in.zarr -o out.zarr --memory-limit 1GB")
    tiles.left, zarr.open_array("in.zarr")[:] = np.inf, 7
    assert "another input" in run("deblur in.zarr -o out.zarr --resume").err
    assert (zarr.open_array("out.zarr")[:] == 8).all()


def test_force_replaces_a_whole_store(run, tiles, store):
    zarr.create_group("out.zarr").create_array("old", data=store)
    assert "--force" in run("deblur in.zarr -o out.zarr").err
    assert run("deblur in.zarr -o out.zarr --force").status == 0
    assert not Path("out.zarr/old").exists() and listing() == ["in.zarr", "out.zarr"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("in.zarr -o in.zarr --force", "never overwritten"),
        ("in.zarr -o in.zarr/out.zarr", "inside an input"),
        ("group.zarr/raw -o group.zarr --force", "inside it"),
        ("in.zarr -o notes.zarr --force", "no Zarr store"),
        ("notes.zarr -o out.zarr", "without Zarr metadata"),
        ("group.zarr -o out.zarr", "group.zarr/raw"),
        ("broken.zarr -o out.zarr", "chunk that cannot be read"),
        ("in.zarr -o out.png", "raise --memory-limit"),
        ("in.zarr -o out.zarr --plot plot.png", "without --plot"),
        ("in.png -o out.png --memory-limit 1GB", "convert it to Zarr"),
        ("in.zarr -o out.zarr --memory-limit 100MB", "less than"),
        ("in.zarr -o out.zarr --memory-limit lots", "not a size"),
        ("in.zarr -o out.zarr --workers 0", "from 1 up"),
        ("in.zarr -o out.zarr --psf-size 3,3,3", "axes Y,X"),
        ("in.zarr -o out.zarr --psf-size 51,3", "larger than the image"),
    ],
)
def test_refusals_leave_nothing(run, tiles, store, photo, little_memory, arguments, words):
    zarr.create_group("group.zarr").create_array("raw", data=store)
    zarr.create_array("broken.zarr", data=store)
    Path("broken.zarr/c/0/0").write_text("cut")
    Path("notes.zarr").mkdir()
    before = listing()
    done = run(f"deblur {arguments}")
    assert done.status == 2 and words in done.err and done.err.count("\n") == 1
    assert listing() == before


@pytest.mark.parametrize(
    "arguments", ["in.zarr -o out.tif", "in.png -o out.zarr", "in.png -o out.png --workers 2"]
)
def test_without_the_extra_it_says_what_to_install(run, tiles, store, photo, monkeypatch, arguments):
    monkeypatch.setattr(formats, "find_spec", lambda name: None)
    done = run(f"deblur {arguments}")
    assert done.status == 2 and "pip install 'jaxbid[dask]'" in done.err
    assert run("deblur in.png -o out.tif").status == 0


def test_psf_size_per_axis(run, engine, photo):
    assert json.loads(run("deblur in.png -o out.png --psf-size 3,15 --json").out)["psf_size"] == [3, 15]
