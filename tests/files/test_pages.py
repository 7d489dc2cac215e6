"""The commands that a page offers, and the page of a batch."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import jaxbid as jb
from jaxbid.files.reporting import shell
from tests.report.results import CANDIDATES, entries_of

pytestmark = pytest.mark.skipif(os.name == "nt", reason="the commands are for a POSIX shell")


@pytest.fixture
def paste(run, engine):
    """Has a real shell split a command, and runs it."""
    engine.candidates = CANDIDATES

    def paste(command):
        printed = subprocess.run(["sh", "-c", f"printf '%s\\0' {command}"], capture_output=True, check=True)
        words = [os.fsdecode(word) for word in printed.stdout.split(b"\0")[:-1]]
        return run("deblur", *words[words.index("deblur") + 1 :])

    return paste


def runner_up(page, at=0):
    return entries_of(page)[at]["candidates"][1]["command"]


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("stem", ["-a b", 'it\'s $(id) `id` "*" ~!', "</script>%s\\n", "tab\t\n\x1b星"])
def test_a_pasted_command_keeps_the_options_and_replaces_nothing(run, engine, paste, photo, stem):
    stem = stem.replace("/", "")
    Path("in.png").rename(f"{stem}.png")
    np.save("-mask.npy", photo[..., 0] > 50)
    flags = "--psf-size 3,5 --gamma 2.4 --mask=-mask.npy --strength 2 --force --std std.tif --plot page.html"
    assert run(f"deblur {flags}", f"--output={stem}.tif", "--", f"{stem}.png").status == 0
    before = contents()
    assert paste(runner_up("page.html")).status == 0
    first, second = engine.calls
    assert (first.candidate, second.candidate) == (1, 2)
    assert (second.psf_size, second.gamma, second.strength) == ((3, 5), 2.4, 2)
    np.testing.assert_array_equal(second.mask, first.mask)
    after = contents()
    assert before.items() <= after.items()
    new = {f"{stem}-candidate2.tif", "std-candidate2.tif", "page-candidate2.html"}
    assert {path.name for path in after.keys() - before.keys()} == new


def test_undecodable_bytes_survive_the_shell():
    printed = subprocess.run(["sh", "-c", shell.joined(["printf", "%s", "-caf\udce9"])], capture_output=True)
    assert printed.stdout == b"-caf\xe9"


def test_the_program_is_found_off_the_path(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(sys, "argv", [".venv/bin/jaxbid"])
    assert shell.program() == [".venv/bin/jaxbid"]
    monkeypatch.setattr(sys, "argv", ["script.py"])
    assert subprocess.run([*shell.program(), "--version"], capture_output=True).stdout.startswith(b"jaxbid")


def test_taken_names_are_avoided_and_options_replaced(run, engine, paste, photo):
    Path("out-gentler.png").write_text("kept")
    run("deblur in.png -o out.png --plot page.html --strength 4 --candidate 2 --region 0,0,9,9")
    (entry,) = entries_of("page.html")
    ((_, gentler),) = entry["variants"]
    assert paste(gentler).status == paste("1,2,8,6".join(entry["regionCommand"])).status == 0
    assert Path("out-gentler-2.png").exists() and Path("out-gentler.png").read_text() == "kept"
    steered = [(call.strength, call.candidate, call.region) for call in engine.calls[1:]]
    assert steered == [(2, 2, np.s_[0:9, 0:9]), (4, 1, np.s_[2:8, 1:9])]


def test_python_values_become_flags_unless_they_are_arrays(engine, paste, photo):
    options = {"psf_size": (3, 5), "memory_limit": 2e9, "noise_std": 2.5, "float": True, "series": None}
    jb.restore_file("in.png", "a.tif", plot=Path("a.html"), **options)
    assert paste(runner_up("a.html")).status == 0
    assert (engine.calls[1].psf_size, engine.calls[1].noise_std) == ((3, 5), engine.calls[0].noise_std)
    jb.restore_file("in.png", "b.png", plot="b.html", mask=photo[..., 0] > 50)
    assert runner_up("b.html") == "candidate=2"


def test_a_folder_of_planes_is_named_as_one(run, engine, paste, photo):
    Path("planes").mkdir()
    for z in range(3):
        Image.fromarray(photo[..., z]).save(f"planes/{z}.png")
    run("deblur planes --axes ZYX -o out.tif --plot all.html")
    run("deblur planes/0.png planes/1.png --axes ZYX -o two.tif --plot two.html")
    assert "planes" in shlex.split(runner_up("all.html"))
    assert paste(runner_up("all.html")).status == paste(runner_up("two.html")).status == 0
    assert [len(call.image) for call in engine.calls] == [3, 2, 3, 2]


@pytest.fixture
def batch(run, engine, photo):
    """Of the files in `in`, c is doubtful, d is damaged, and b gains less than a."""
    Path("in").mkdir()
    for width, name in enumerate("abc", 10):
        Image.fromarray(photo[:, :width]).save(f"in/{name}.png")
    Path("in/d.png").write_text("no picture")

    def effect(image):
        if image.shape[1] == engine.stops_at:
            raise KeyboardInterrupt
        engine.status = "unreliable" if image.shape[1] == 12 else "completed"
        engine.predicted_gain = 1.0 if image.shape[1] == 10 else 5.0
        return image

    engine.effect, engine.stops_at = effect, None
    return lambda *flags: run("deblur in -o out --plot out/page.html", *flags)


def standings():
    return [(entry["name"][0], entry["label"], "pictures" in entry) for entry in entries_of("out/page.html")]


ALL = [("d", "Refused", False), ("c", "Doubtful", True), ("b", "Restored", True), ("a", "Restored", True)]


def test_a_batch_has_one_page_with_the_doubtful_first(batch, engine, paste):
    assert batch().status == 2 and standings() == ALL
    assert "d.png" in entries_of("out/page.html")[0]["notes"][0]
    assert paste(runner_up("out/page.html", 1)).status == 0
    assert (engine.calls[-1].image.shape[1], engine.calls[-1].candidate) == (12, 2)
    assert Path("out/c-candidate2.png").exists() and standings() == ALL


def test_an_interrupted_batch_has_a_page_that_resuming_completes(batch, engine):
    engine.stops_at = 12
    assert batch().status == 130
    assert standings() == [*ALL[2:], ("c", "Not done", False), ("d", "Not done", False)]
    engine.stops_at = None
    batch("--resume")
    assert standings() == ALL and len(engine.calls) == 4
    Path("out/a.png").write_text("another result")
    batch("--resume")
    assert standings()[-1] == ("a", "Skipped", False)


@pytest.mark.parametrize("flags", [(), ("--resume",)])
def test_a_batch_replaces_no_other_page(batch, engine, flags):
    Path("out").mkdir()
    Path("out/page.html").write_text("kept")
    assert "already exists" in batch(*flags).err
    assert not engine.calls and Path("out/page.html").read_text() == "kept"


def test_the_most_trusted_lose_their_pictures_first(batch, monkeypatch):
    batch()
    sizes = [len(json.dumps(entry["pictures"])) for entry in entries_of("out/page.html")[1:]]
    monkeypatch.setattr("jaxbid.report.page.budgets.BATCH", sum(sizes[:2]))
    batch("--force")
    assert standings() == [*ALL[:3], ("a", "Restored", False)]


def test_a_pattern_gives_each_file_its_own_page(run, batch):
    run("deblur in -o out --plot {name}.html")
    assert [entries_of(f"{name}.html")[0]["name"] for name in "abc"] == ["a.png", "b.png", "c.png"]
