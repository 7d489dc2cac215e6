"""Jobs that another run left unfinished."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

import jaxbid as jb
from tests.report.results import CANDIDATES


def interrupt(tiles, **options):
    tiles.left, tiles.failure = 9, MemoryError
    with pytest.raises(MemoryError):
        jb.restore_file("in.zarr", "out.zarr", memory_limit="1GB", **options)
    tiles.left, tiles.done = np.inf, []


def is_started_again(report):
    return any("started again" in note for note in report.notes)


def test_resuming_loads_the_plan_and_does_not_search_again(tiles, store):
    tiles.status, tiles.notes, tiles.candidates = "unreliable", ("A doubt.",), CANDIDATES
    interrupt(tiles)
    tiles.status, tiles.notes, tiles.candidates = "completed", (), ()
    report = jb.restore_file("in.zarr", "out.zarr", resume=True)
    assert len(tiles.calls) == 1 and len(tiles.done) == 3
    assert (report.status, report.notes, len(report.candidates)) == ("unreliable", ["A doubt."], 2)
    np.testing.assert_array_equal(zarr.open_array("out.zarr")[:], store + 1)


@pytest.mark.parametrize("name", ["mask", "model", "psf", "gamma"])
@pytest.mark.parametrize("number", [2, 3])
def test_other_options_start_again(tiles, store, name, number):
    def option(number):
        model, psf = jb.Model(jb.TV(float(number)), jb.PSF(3)), np.ones((number, 3))
        return {name: {"mask": store > 10 * number, "model": model, "psf": psf, "gamma": number}[name]}

    interrupt(tiles, **option(2))
    report = jb.restore_file("in.zarr", "out.zarr", resume=True, **option(number))
    assert is_started_again(report) == (len(tiles.done) == 12) == (number != 2)


def test_another_version_starts_again(tiles, store, monkeypatch):
    interrupt(tiles)
    monkeypatch.setattr("jaxbid.files.processing.version", lambda name: "99")
    assert is_started_again(jb.restore_file("in.zarr", "out.zarr", resume=True)) and len(tiles.done) == 12


@pytest.mark.parametrize("name", ["job.json", "part/plan.npz", "part/*.npy"])
@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:-9] + b"\xff" + b[-8:]])
def test_what_is_damaged_is_redone(tiles, store, name, damage):
    interrupt(tiles)
    folder = Path("out.zarr.unfinished")
    path, saved = next(folder.glob(name)), len(list(folder.glob("*/*.npy")))
    path.write_bytes(damage(path.read_bytes()))
    jb.restore_file("in.zarr", "out.zarr", resume=True)
    np.testing.assert_array_equal(zarr.open_array("out.zarr")[:], store + 1)
    assert len(tiles.done) == (13 - saved if path.suffix == ".npy" else 12)


def test_all_parts_keep_one_curve(run, tiles, little_memory, rng):
    tifffile.imwrite("in.tif", rng.integers(0, 255, (3, 40, 40, 3), "uint8"), metadata={"axes": "TYXS"})
    tiles.left, tiles.failure, tiles.gamma = 9, MemoryError, "linear"
    assert run("deblur in.tif -o out.tif --memory-limit 1GB").status == 1
    Path("out.tif.unfinished/part-0/plan.npz").unlink()
    tiles.left, tiles.done, tiles.gamma = np.inf, [], "srgb"
    assert jb.restore_file("in.tif", "out.tif", resume=True).gamma == "srgb" and len(tiles.done) == 12


@pytest.mark.parametrize("gone", ["out.png", "psf.csv"])
def test_files_of_two_restorations_are_never_put_together(run, engine, photo, gone):
    run("deblur in.png -o out.png --save-psf psf.csv")
    Path(gone).unlink()
    done = run("deblur in.png -o out.png --save-psf psf.csv --psf gaussian:0.5 --resume")
    assert done.status == 2 and f"{gone} does not" in done.err and not Path(gone).exists()


@pytest.mark.parametrize("source", ["in.png", "in.zarr"])
def test_a_second_job_is_kept_from_the_output(engine, store, photo, source):
    def start_another(image):
        with pytest.raises(ValueError, match="another job"):
            jb.restore_file(source, Path("out.tif").absolute(), force=True)
        return image

    engine.effect = start_another
    jb.restore_file(source, "out.tif")
    assert len(engine.calls) == 1
    assert sorted(path.name for path in Path().iterdir()) == ["in.png", "in.zarr", "out.tif"]
