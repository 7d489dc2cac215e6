"""Batches, refusals, and what is left on disk when things go wrong."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxbid.report import printable


def files():
    return {str(path): path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def folder(run, photo):
    Path("shots").mkdir()
    for name in ("a.png", "b é.PNG", "c.png"):
        shutil.copy("in.png", Path("shots", name))
    Path("shots/notes.txt").write_text("not an image")
    Path("shots/._a.png").write_text("nor this")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("in.png", "required"),
        ("missing.png -o new/", "does not exist"),
        ("in.png -o in.png --force", "never overwritten"),
        ("in.png -o link.png --force", "never overwritten"),
        ("in.png -o . --force", "never overwritten"),
        ("in.png -o out.png --psf big.npy --save-psf big.npy --force", "never overwritten"),
        ("in.png -o out.png --plot out.png", "two different outputs"),
        ("in.png -o big.npy", "--force"),
        ("in.png -o nowhere/out.png", "does not exist"),
        ("in.png -o in.png/{name}.png", "cannot be written"),
        pytest.param(f"in.png -o {300 * 'x'}.png", "too long", id="long name"),
        ("in.png -o out.gif", "extension"),
        ("in.png -o out.png --float", "floating-point"),
        ("in.png -o out.png --std std.png", "floating-point"),
        ("in.png -o out.png --plot plot.tif", "figure"),
        ("in.png -o out.png --psf big.npy", "larger than the image"),
        ("in.png -o out.png --psf zero.npy", "all zero"),
        ("in.png -o out.png --psf gaussian:-1", "positive"),
        ("in.png -o out.png --psf gaussian:1e9", "limit"),
        ("in.png -o out.png --psf blob:2", "shapes"),
        ("in.png -o out.png --psf-size 13", "larger than the image"),
        ("in.png -o out.png --psf-size 0", "whole number"),
        ("in.png -o out.png --psf-size 3 --psf big.npy", "not allowed"),
        ("in.png -o out.png --axes YX", "2 axes"),
        ("in.png -o out.png --spacing 1,1,1", "one size for each"),
        ("in.png -o out.png --noise-std nan", "positive"),
        ("in.png -o out.png --mask big.npy", "does not match"),
        ("in.png -o out.png --series 1", "no series 1"),
        ("in.png -o out.png --model magic", "no model 'magic'"),
        ("in.png big.npy -o out.png", "folder or a pattern"),
        ("nan.npy -o out.npy", "Every pixel"),
    ],
)
def test_refused_in_one_line_before_any_work(run, engine, photo, arguments, cause):
    np.save("big.npy", np.ones((15, 15)))
    np.save("zero.npy", np.zeros((3, 3)))
    np.save("nan.npy", np.full((8, 8), np.nan))
    Path("link.png").hardlink_to("in.png")
    before = files(), sorted(Path().iterdir())
    done = run(f"deblur {arguments}")
    assert (done.status, done.out, len(done.err.splitlines())) == (2, "", 1)
    assert cause in done.err
    assert (engine.calls, (files(), sorted(Path().iterdir()))) == ([], before)


def test_one_bad_file_does_not_stop_a_batch(run, engine, folder):
    Path("shots/b.png").write_bytes(b"")
    done = run("deblur shots -o out --save-psf out/{name}.csv --json")
    assert done.status == 2 and "1 of 4 files" in done.err
    statuses = [json.loads(line)["status"] for line in done.out.splitlines()]
    assert statuses == ["converged", "converged", "refused", "converged"]
    assert {path.name for path in Path("out").iterdir()} == {
        "a.png",
        "a.csv",
        "b é.PNG",
        "b é.csv",
        "c.png",
        "c.csv",
    }


def test_two_inputs_cannot_share_an_output(run, engine, folder):
    done = run("deblur shots/a.png shots/../shots/a.png -o out --force")
    assert (done.status, engine.calls) == (2, []) and "both be written" in done.err


def test_a_terminated_batch_resumes(run, engine, folder):
    def interrupt_the_second(image):
        if len(engine.calls) == 2:
            signal.raise_signal(signal.SIGTERM)
        return image

    engine.effect = interrupt_the_second
    assert run("deblur shots -o out/{name}.tif").status == 130
    assert [path.name for path in Path("out").iterdir()] == ["a.tif"]
    done = run("deblur shots -o out/{name}.tif --resume")
    assert (done.status, len(engine.calls), done.out.count("skipped")) == (0, 4, 1)
    assert len(list(Path("out").iterdir())) == 3


def test_resuming_beside_the_inputs_does_not_restore_results(run, engine, folder):
    run("deblur shots/a.png -o shots/{name}-sharp.png")
    done = run("deblur shots -o shots/{name}-sharp.png --resume")
    assert (done.status, len(engine.calls), len(list(Path("shots").glob("*-sharp.png")))) == (0, 3, 3)


@pytest.mark.parametrize("how", ["diverged", "nan", "memory"])
def test_a_failed_restoration_writes_nothing(run, engine, photo, how):
    def effect(image):
        if how == "memory":
            raise RuntimeError("RESOURCE_EXHAUSTED: Out of memory\nand a long trace")
        return image * np.nan if how == "nan" else image

    engine.effect, engine.status = effect, "diverged" if how == "diverged" else "converged"
    done = run("deblur in.png -o out.png --save-psf psf.csv")
    assert (done.status, len(done.err.splitlines()), list(files())) == (1, 1, ["in.png"])


def test_a_full_disk_leaves_nothing(run, engine, photo, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    done = run("deblur in.png -o out.png")
    assert (done.status, list(files())) == (1, ["in.png"])
    assert "No space left" in done.err


@pytest.mark.skipif(os.name == "nt", reason="Windows allows no such names")
def test_names_stay_text(run, engine, photo, monkeypatch):
    name = "[bold]$\\nope{$ \x1b[31m\n星.png"
    Path("in.png").rename(name)
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True, raising=False)
    done = run("deblur -o out/ --plot plot.svg", name)
    shown = "[bold]$\\nope{$ \\x1b[31m\\n星.png"
    assert done.status == 0 and shown in done.out
    assert shown in done.err and "restoring" in done.err
    assert shown in Path("plot.svg").read_text()


def test_undecodable_names_can_be_printed():
    assert printable("caf\udce9 \u202egnp") == "caf\\udce9 \\u202egnp"


def test_help_runs_as_a_module_without_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxbid", "deblur", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--psf-size" in done.stdout
    assert " jax\n" not in done.stderr and "numpy" not in done.stderr
