"""Jobs that another run, or version 0.1.0, left unfinished."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

import jaxbid as jb
from jaxbid.files.preparing.kernels import framing
from tests.files.released.make import HERE, JOBS, at_a_fixed_place_and_time


@pytest.fixture
def resume(run, little_memory):
    """Runs the command of a job that version 0.1.0 began, in a copy of its folder."""
    shutil.copytree(HERE, ".", dirs_exist_ok=True)

    def resume(source, *more):
        with at_a_fixed_place_and_time(source):
            return run(f"deblur {source} -o sharp-{source} {JOBS[source][0]} --resume --json", *more)

    return resume


def saved_tiles(source):
    """Each with its channel, if the channels are parts, and its columns."""
    for path in sorted(HERE.glob(f"sharp-{source}.unfinished/*/*.npy")):
        start = 32 * int(path.stem.split("-")[1])
        yield path.parent.name.removeprefix("part-"), slice(start, start + 32), np.rint(np.load(path)[0])


def test_a_released_blind_job_goes_on_with_its_psf_tiles_and_curve(resume, engine):
    saved = json.loads(Path("sharp-photo.tif.unfinished/part/facts.json").read_text())
    # This engine would find another PSF, and cuts other tiles.
    engine.effect = lambda image: image.rechunk(20) / 2
    done = resume("photo.tif")
    report = json.loads(done.out)
    assert done.status == 0 and not Path("sharp-photo.tif.unfinished").exists()
    assert all(report[key] == saved[key] for key in ("status", "noise_std", "notes"))
    np.testing.assert_array_equal(engine.calls[-1].psf, saved["psf"])
    assert engine.calls[-1].gamma == report["gamma"] == "srgb"

    before, after = tifffile.imread("photo.tif"), tifffile.imread("sharp-photo.tif")
    expected = before / 2
    ((_, columns, tile),) = saved_tiles("photo.tif")
    expected[:, columns] = tile.clip(0, 255)
    np.testing.assert_allclose(after, expected, atol=0.51)


def test_a_released_job_is_finished_by_the_real_engine(resume):
    done = resume("stack.tif")
    assert done.status == 0, done.err
    before, after = tifffile.imread("stack.tif"), tifffile.imread("sharp-stack.tif")
    tiles, gains = list(saved_tiles("stack.tif")), np.reshape([1, 0.8, 0.6], (3, 1, 1))
    assert len(tiles) == 4
    for channel, columns, tile in tiles:
        np.testing.assert_array_equal(after[int(channel), :, columns], tile)
        # The channels show one scene, so the new tiles of the others are like this one.
        like = tile * gains / gains[int(channel)]
        assert np.std(after[..., columns] - like) < np.std(before[..., columns] - like) / 3


def test_a_named_psf_may_round_otherwise_but_not_be_another(resume, engine, monkeypatch):
    engine.effect, rendered = (lambda image: image.astype("float32")), framing.rendered
    monkeypatch.setitem(JOBS, "plane.tif", ("", 1))
    monkeypatch.setattr(framing, "rendered", lambda *given: rendered(*given) * np.float32(1 + 1e-6))
    assert "other options" in resume("plane.tif", "--psf", "airy:1.49").err
    assert resume("plane.tif", "--psf", "airy:1.5").status == 0


@pytest.mark.parametrize(
    "flags", ["--gamma linear", "--gamma 2.4", "--boundary periodic", "--model tv1", "--std std.tif"]
)
def test_a_released_job_is_kept_from_other_options(resume, engine, flags):
    done = resume("photo.tif", *flags.split())
    assert done.status == 2 and "other options" in done.err
    assert any(Path("sharp-photo.tif.unfinished").glob("*/*.npy"))


def interrupt(tiles, **options):
    tiles.left, tiles.failure = 9, MemoryError
    with pytest.raises(MemoryError):
        jb.restore_file("in.zarr", "out.zarr", memory_limit="1GB", **options)
    tiles.left = np.inf


def test_an_estimate_that_comes_out_the_same_is_not_taken_for_a_known_psf(tiles, store):
    interrupt(tiles)
    jb.restore_file("in.zarr", "out.zarr", resume=True)
    assert [call.psf for call in tiles.calls] == [None, None]
    np.testing.assert_array_equal(zarr.open_array("out.zarr")[:], store + 1)


def test_a_picture_that_was_left_as_it_is_stays_so(tiles, store):
    tiles.status = "already sharp"
    interrupt(tiles, psf_size=1, std="std.zarr")
    tiles.status, finished = "completed", len(list(Path("out.zarr.unfinished").glob("*/*.npy")))
    report = jb.restore_file("in.zarr", "out.zarr", psf_size=1, std="std.zarr", resume=True)
    assert report.status == "already_sharp"
    assert np.isclose(zarr.open_array("std.zarr")[::20, ::20], 1.5, rtol=1e-3).sum() == 12 - finished
    changed = (zarr.open_array("out.zarr")[:] != store)[::20, ::20]
    assert changed.sum() == finished < changed.size


@pytest.mark.parametrize("name", ["mask", "model"])
def test_arrays_and_models_count_among_the_options(tiles, store, name):
    def option(number):
        return {name: store > number if name == "mask" else jb.Model(jb.TV(float(number)), jb.PSF(3))}

    interrupt(tiles, **option(10))
    with pytest.raises(ValueError, match="other options; pass force=True"):
        jb.restore_file("in.zarr", "out.zarr", resume=True, **option(20))
    assert jb.restore_file("in.zarr", "out.zarr", resume=True, **option(10)).status == "converged"


def test_the_curve_that_was_found_is_kept(run, tiles, little_memory, rng):
    tifffile.imwrite("in.tif", rng.integers(0, 255, (50, 70, 3), "uint8"))
    tiles.left, tiles.failure, tiles.gamma = 9, MemoryError, "linear"
    assert run("deblur in.tif -o out.tif --memory-limit 1GB").status == 1
    tiles.left, tiles.gamma, tiles.predicted_gain = np.inf, "srgb", 0.0
    report = jb.restore_file("in.tif", "out.tif", resume=True)
    assert (report.gamma, report.predicted_gain, tiles.calls[-1].gamma) == ("linear", 4.32, "linear")
