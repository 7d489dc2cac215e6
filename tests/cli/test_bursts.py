"""`--burst`, with a known PSF and the real engine."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import jaxbid as jb
from tests.io import makers
from tests.report.results import entries_of
from tests.restore.burst.test_bursts import SCENE, SHIFTS, SMEAR, shot
from tests.restore.scenes import leaves


@pytest.fixture
def frames(run, rng):
    np.save("psf.npy", SMEAR)
    clean = np.stack([shot(SCENE, SMEAR, shift) for shift in SHIFTS])
    return np.uint16(50000 * (clean + rng.normal(0, 0.004, clean.shape)))


def write(folder, frames):
    Path(folder).mkdir()
    for index, frame in enumerate(frames):
        Image.fromarray(frame).save(f"{folder}/{index + 8}.png")


def assert_restored(path, frames, report):
    index = [frame["is_reference"] for frame in report["frames"]].index(True)
    truth = 50000 * shot(SCENE, np.ones((1, 1)), SHIFTS[index])
    with Image.open(path) as image:
        assert np.std(np.asarray(image) - truth) < np.std(frames[index] - truth) / 2
    shifts = [frame["shift"] for frame in report["frames"][:3]]
    np.testing.assert_allclose(shifts, SHIFTS - SHIFTS[index], atol=0.1)


def test_a_folder_gives_one_picture_and_names_its_strays(run, frames):
    write("shots", [*frames, np.uint16(50000 * leaves(72, seed=5)), frames[0, :50]])
    done = run("deblur shots --burst -o out/ --psf psf.npy --raw-psf --json --save-psf k.tif --plot plot.png")
    report = json.loads(done.out)
    assert (done.status, report["input"], report["status"]) == (0, "shots", "completed")
    assert_restored("out/shots.png", frames, report)
    assert "11.png was left out: it does not show the same scene" in done.err
    assert "12.png was left out: it is 50x72" in done.err
    np.testing.assert_allclose(
        tifffile.imread("k.tif"), np.ones((5, 1, 7)) * np.c_[[1, 1, 1, 0, 0]][..., None] / 7, atol=1e-6
    )
    assert Path("plot.png").stat().st_size


@pytest.mark.parametrize("name", ["in.ser", "in.tif"])
def test_a_video_or_a_stack_is_a_burst(frames, name):
    makers.ser(Path("in.ser"), frames)
    tifffile.imwrite("in.tif", frames, photometric="minisblack")
    report = jb.restore_file(name, "out.png", burst=True, psf=SMEAR, save_psf="sheet.png", plot="a.html")
    assert_restored("out.png", frames, report.as_dict())
    with Image.open("sheet.png") as sheet:
        assert sheet.size == (22, 22)
    (entry,) = entries_of("a.html")
    assert dict(entry["facts"])["Burst"].startswith("3 of 3 frames") and entry["pictures"]["otherPsfs"]


def test_files_are_one_burst_and_folders_are_one_each(run, frames):
    write("a", frames)
    write("b", frames[:2])
    done = run("deblur a/8.png a/9.png a/10.png --burst -o one.png --psf psf.npy --raw-psf")
    assert done.status == 0 and "3 of 3 frames" in done.out
    done = run("deblur a b --burst -o out --psf psf.npy --raw-psf --json")
    reports = [json.loads(line) for line in done.out.splitlines()]
    assert [(each["output"], len(each["frames"])) for each in reports] == [("out/a.png", 3), ("out/b.png", 2)]


def test_bad_bursts_are_refused_by_name(run, frames):
    write("a", frames)
    assert "inputs are never overwritten" in run("deblur a --burst -o a/9.png --force").err
    assert "2 PSFs for 3 frames" in run("deblur a --burst -o out.png --psf psf.npy --psf psf.npy").err
    Path("a/9.png").write_bytes(Path("a/9.png").read_bytes()[:300])
    done = run("deblur a --burst -o out.png")
    assert done.status == 2 and "9.png" in done.err
    tifffile.imwrite("volumes.tif", np.stack([frames] * 2), imagej=True, metadata={"axes": "TZYX"})
    assert "must be flat" in run("deblur volumes.tif --burst -o out.png").err
    assert not Path("out.png").exists()
