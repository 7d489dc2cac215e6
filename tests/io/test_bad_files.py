import struct
import threading
import tracemalloc
import warnings
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from jaxbid import io
from jaxbid.io import FileError, Picture, StagedFiles, check_destination, read_image
from tests.io.refusing import refusal

SUFFIXES = [".png", ".jpg", ".tif", ".webp", ".bmp", ".pgm", ".fits", ".npy"]


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("share", [0.01, 0.3, 0.7])
def test_truncated(tmp_path, rng, save, capfd, suffix, share):
    path = tmp_path / f"in{suffix}"
    save(path, Picture(rng.integers(0, 255, (96, 96), "uint8"), "YX"))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert "truncated" in refusal(path)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"", "is empty"), (b"<!DOCTYPE html>", "HTML"), (b"hello\n", "is text"), (b"\x01\x02", "not a PNG")],
)
def test_not_an_image(tmp_path, content, cause):
    (tmp_path / "in.png").write_bytes(content)
    assert cause in refusal(tmp_path / "in.png")


def test_missing_or_a_folder(tmp_path):
    assert "does not exist" in refusal(tmp_path / "in.png")
    assert "folder" in refusal(tmp_path)


def test_mislabelled_is_read_by_content(tmp_path):
    Image.new("L", (3, 2), 9).save(tmp_path / "in.jpg", "PNG")
    picture = read_image(tmp_path / "in.jpg")
    assert picture.pixels.sum() == 54
    assert "holds PNG" in picture.notes[0]


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([{}], object), "Python objects"),
        (np.ones(3, complex), "complex"),
        (np.ones((0, 3)), "no pixels"),
        (np.ones((1,) * 7), "7 axes"),
    ],
)
def test_arrays_that_are_no_image(tmp_path, array, cause):
    np.save(tmp_path / "in.npy", array)
    assert cause in refusal(tmp_path / "in.npy")


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".bmp", ".pgm", ".fits", ".npy"])
def test_size_is_checked_from_the_header(tmp_path, suffix):
    path, side = tmp_path / f"in{suffix}", 60000
    if suffix == ".npy":
        with path.open("wb") as stream:
            np.lib.format.write_array_header_1_0(
                stream, {"descr": "u1", "fortran_order": False, "shape": (side, side)}
            )
    elif suffix == ".fits":
        header = fits.Header({"SIMPLE": True, "BITPIX": 8, "NAXIS": 2, "NAXIS1": side, "NAXIS2": side})
        path.write_text(header.tostring())
    elif suffix == ".pgm":
        path.write_text(f"P5 {side} {side} 255\n")
    elif suffix == ".tif":
        tifffile.imwrite(path, np.zeros((8, 8), "uint8"), metadata=None, compression="zlib")
        with tifffile.TiffFile(path, mode="r+") as file:
            for code in (256, 257, 278):
                file.pages.first.tags[code].overwrite(side)
    else:
        Image.new("L", (8, 8)).save(path)
        content = bytearray(path.read_bytes())
        if suffix == ".png":
            struct.pack_into(">II", content, 16, side, side)
            struct.pack_into(">I", content, 29, zlib.crc32(content[12:29]))
        elif suffix == ".jpg":
            struct.pack_into(">HH", content, content.index(b"\xff\xc0") + 5, side, side)
        else:
            struct.pack_into("<ii", content, 18, side, side)
        path.write_bytes(content)
    tracemalloc.start()
    try:
        assert "too large" in refusal(path)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("failure", "seen"), [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space left"), FileError)]
)
def test_a_failed_write_leaves_things_as_they_were(tmp_path, failure, seen):
    (tmp_path / "old").write_text("before")
    with pytest.raises(seen), StagedFiles(overwrite=True) as files:
        with files.open(tmp_path / "old") as stream:
            stream.write(b"after")
        with files.open(tmp_path / "new") as stream:
            stream.write(b"half")
            raise failure
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"old": "before"}


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_running_out_of_room_on_the_last_byte_is_noticed(tmp_path, rng, save, suffix):
    resource = pytest.importorskip("resource")
    path, picture = tmp_path / f"out{suffix}", Picture(rng.integers(0, 255, (40, 40), "uint8"), "YX")
    save(path, picture)
    size, limits = path.stat().st_size, resource.getrlimit(resource.RLIMIT_FSIZE)
    path.unlink()
    with pytest.raises(FileError, match="File too large"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size - 1, limits[1]))
        try:
            save(path, picture)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    with pytest.raises(FileError, match="appeared"), StagedFiles(overwrite=False) as files:
        with files.open(tmp_path / "out") as stream:
            stream.write(b"ours")
        (tmp_path / "out").write_text("theirs")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["theirs"]


def test_destinations_are_tried_without_a_trace(tmp_path):
    check_destination(tmp_path / "out.png", overwrite=False)
    assert not list(tmp_path.iterdir())
    with pytest.raises(FileError, match="does not exist"):
        check_destination(tmp_path / "missing/out.png", overwrite=True)
    with pytest.raises(FileError, match="is a folder"):
        check_destination(tmp_path, overwrite=True)


def test_reading_silences_no_other_thread_and_leaves_no_filter(tmp_path):
    inside, leave, before = threading.Event(), threading.Event(), list(warnings.filters)

    def read():
        with io.translated(tmp_path, "cannot be read"):
            inside.set()
            leave.wait(60)
            warnings.warn("A codec's own.", stacklevel=1)

    with ThreadPoolExecutor(1) as pool:
        with io.translated(tmp_path, "cannot be read"):
            reading = pool.submit(read)
            inside.wait(60)
        with pytest.raises(UserWarning):
            warnings.warn("The caller's.", stacklevel=1)
        leave.set()
        reading.result()
    assert warnings.filters == before


def test_a_jpeg_past_pillows_own_limit_is_read_and_the_limit_is_kept(tmp_path, monkeypatch):
    Image.new("L", (64, 64), 9).save(path := tmp_path / "in.jpg")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    np.testing.assert_array_equal(read_image(path).pixels, np.full((64, 64), 9))
    assert Image.MAX_IMAGE_PIXELS == 100
