"""Damaged, oversized and unreadable files in the formats that are only read."""

import struct
import sys
import tracemalloc

import imagecodecs
import mrcfile
import numpy as np
import pytest
import tifffile

from tests.io import makers
from tests.io.refusing import refusal

PLANE = np.random.default_rng(0).integers(0, 255, (64, 64), "uint16")
MAKERS = {
    ".czi": lambda path: makers.czi(path, [(PLANE, {})]),
    ".lif": lambda path: makers.lif(path, np.ones((2, 2, 64, 64), "uint8")),
    ".dv": lambda path: makers.deltavision(path, np.broadcast_to(PLANE, (1, 1, 2, 64, 64))),
    ".mrc": lambda path: mrcfile.write(path, PLANE),
    ".xisf": lambda path: makers.xisf(path, PLANE[None]),
    ".ser": lambda path: makers.ser(path, PLANE[None]),
    ".dng": lambda path: makers.dng(path, PLANE),
    ".avif": lambda path: path.write_bytes(imagecodecs.avif_encode(PLANE.astype("uint8"), speed=10)),
}
HEIC = b"\0\0\0\x18ftypheic\0\0\0\0mif1heic"
SIDE = 60000


@pytest.mark.parametrize("suffix", MAKERS)
@pytest.mark.parametrize("share", [0.05, 0.7])
def test_truncated(tmp_path, capfd, suffix, share):
    MAKERS[suffix](path := tmp_path / f"in{suffix}")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert "truncated" in refusal(path)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("suffix", [*MAKERS, ".nd2", ".heic", ".cr3"])
def test_noise_under_the_name(tmp_path, rng, capfd, suffix):
    (tmp_path / f"in{suffix}").write_bytes(rng.bytes(5000))
    refusal(tmp_path / f"in{suffix}")
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("suffix", [*MAKERS, ".heic"])
def test_size_is_checked_from_the_header(tmp_path, suffix):
    path = tmp_path / f"in{suffix}"
    MAKERS.get(suffix, MAKERS[".avif"])(path)
    content = bytearray(path.read_bytes())
    if suffix == ".czi":
        makers.czi(path, [(PLANE, {"M": 0}), (PLANE, {"X": SIDE, "Y": SIDE, "M": 1})])
    elif suffix == ".lif":
        makers.lif(path, np.ones(9, "uint8"), shape=(2, 2, SIDE, SIDE))
    elif suffix == ".xisf":
        makers.xisf(path, PLANE[None], "zlib", geometry=f"{SIDE}:{SIDE}:1")
    elif suffix == ".dng":
        with tifffile.TiffFile(path, mode="r+") as file:
            for code in (256, 257):
                file.pages.first.pages[0].tags[code].overwrite(SIDE)
    elif suffix in (".avif", ".heic"):
        struct.pack_into(">II", content, content.index(b"ispe") + 8, SIDE, SIDE)
        path.write_bytes(content if suffix == ".avif" else HEIC + content[content[3] :])
    else:
        struct.pack_into("<ii", content, 26 if suffix == ".ser" else 0, SIDE, SIDE)
        path.write_bytes(content)
        with path.open("r+b") as stream:
            stream.truncate(5 * SIDE**2)  # A hole, which takes no room.
    tracemalloc.start()
    try:
        assert "too large" in refusal(path)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
        path.unlink()


@pytest.mark.parametrize(
    ("head", "library", "extra"),
    [
        (b"ZISRAWFILE", "czifile", "czi"),
        (b"\xda\xce\xbe\n", "nd2", "nd2"),
        (HEIC, "pi_heif", "heic"),
        (b"FUJIFILMCCD-RAW", "rawpy", "raw"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, head, library, extra):
    monkeypatch.setitem(sys.modules, library, None)
    (tmp_path / "in").write_bytes(head)
    assert f"pip install 'jaxbid[{extra}]'" in refusal(tmp_path / "in")
