"""The commands that a page offers, and the page of a batch."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest
from PIL import Image

import jaxbid as jb
from jaxbid.files import batch as batches, commands as shell
from tests.report.results import CANDIDATES, GIVEN_UP, entries_of

pytestmark = pytest.mark.skipif(os.name == "nt", reason="the commands are for a POSIX shell")


@pytest.fixture
def paste(run, engine):
    """Has a real shell split a command, and runs it."""
    engine.candidates = CANDIDATES

    def paste(command):
        command = command if isinstance(command, str) else command[shell.POSIX]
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
    command = shell.joined(["printf", "%s", "-caf\udce9"])[shell.POSIX]
    assert subprocess.run(["sh", "-c", command], capture_output=True).stdout == b"-caf\xe9"


WORDS = ["my photo (1).jpg", "1,2,3,4", "it's & @a;b", "$HOME `id` 50%PATH%!", "‘a’ “b”", "~", "a\u202e\t星"]


@pytest.mark.parametrize(("name", "program"), [(shell.POSIX, "sh"), (shell.POWERSHELL, "pwsh")])
def test_a_shell_gives_the_words_back(name, program):
    if not shutil.which(program):
        pytest.skip(f"it needs {program} on the PATH")
    command = shell.joined(["printf", "%s|", *WORDS])[name]
    printed = subprocess.run([program, "-c", command], capture_output=True, encoding="utf-8")
    assert printed.stdout.split("|")[:-1] == WORDS


def test_commands_are_spelled_for_windows():
    path = shell.operand(PureWindowsPath(r"my photos\it's.jpg"))
    assert shell.joined(["jaxbid", path, "1,2"]) == 'jaxbid "my photos/it\'s.jpg" "1,2"'
    lines = shell.joined(["my env/jaxbid", "%TEMP% & $a.jpg"])
    assert lines[shell.POWERSHELL] == '& "my env/jaxbid" "%TEMP% & `$a.jpg"'
    assert lines[shell.CMD] == '"my env\\jaxbid" ^%"TEMP"^%" & $a.jpg"'


@pytest.mark.parametrize(
    ("started", "shown"),
    [(".venv/bin/jaxbid", ".venv/bin/jaxbid"), ("/opt/ada/bin/jaxbid", "jaxbid"), ("script.py", "jaxbid")],
)
def test_the_program_is_named_as_it_was_typed_or_not_placed(monkeypatch, started, shown):
    monkeypatch.setattr(sys, "argv", [started])
    assert shell._program() == shown


def assert_names_no_folder(page, tmp_path):
    text = Path(page).read_text("utf-8")
    assert not [each for each in (tmp_path.name, "Lovelace", sys.prefix) if each in text]


def test_whole_paths_in_the_working_folder_become_names(run, engine, paste, photo, tmp_path):
    np.save("mask.npy", photo[..., 0] > 50)
    names = {"-o": "out.png", "--mask": "mask.npy", "--plot": "page.html"}
    run("deblur", tmp_path / "in.png", *(f"{flag}={tmp_path / name}" for flag, name in names.items()))
    assert_names_no_folder("page.html", tmp_path)
    assert paste(runner_up("page.html")).status == 0 and Path("out-candidate2.png").exists()


def test_files_elsewhere_give_commands_for_the_folder_of_the_input(
    run, engine, paste, photo, tmp_path, monkeypatch
):
    shots, results = tmp_path / "Ada Lovelace", tmp_path / "Lovelace results"
    shots.mkdir(), results.mkdir()
    Path("in.png").rename(shots / "in.png")
    (shots / "out-candidate2.png").write_text("kept")
    np.save("mask.npy", photo[..., 0] > 50)
    engine.notes = (
        f"{shots}/in.png, in {shots}, upset /opt/Lovelace/lib/a.py and C:\\Lovelace\\b.py 1/2/3.",
    )
    engine.notes += ("See https://example.org/a/b.",)
    run("deblur --mask mask.npy --plot page.html -o", results / "out.png", shots / "in.png")
    assert_names_no_folder("page.html", tmp_path)
    (entry,) = entries_of("page.html")
    assert entry["notes"] == ["in.png, in …, upset a.py and b.py 1/2/3.", engine.notes[1]]
    assert "folder that holds in.png" in entry["how"] and "FOLDER with the folder of mask.npy" in entry["how"]
    command = runner_up("page.html").replace("FOLDER", "..")
    monkeypatch.chdir(shots)
    assert paste(command).status == 0 and Path("out-candidate2-2.png").exists()
    np.testing.assert_array_equal(engine.calls[1].mask, engine.calls[0].mask)


def test_taken_names_are_avoided_and_options_replaced(run, engine, paste, photo):
    Path("out-gentler.png").write_text("kept")
    run("deblur in.png -o out.png --plot page.html --strength 4 --candidate 2 --region 0,0,9,9")
    (entry,) = entries_of("page.html")
    ((_, gentler),) = entry["variants"]
    region, box = entry["regionCommand"]
    assert paste(gentler).status == paste(region.replace(box, "1,2,8,6")).status == 0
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


@pytest.mark.parametrize("is_whole", [False, True])
def test_loose_planes_are_not_named_after_the_working_folder(run, engine, photo, tmp_path, is_whole):
    planes = [(tmp_path if is_whole else Path()) / f"{z}.png" for z in range(3)]
    for z, path in enumerate(planes):
        Image.fromarray(photo[..., z]).save(path)
    run("deblur --axes ZYX -o out.tif --plot page.html", *planes)
    assert_names_no_folder("page.html", tmp_path)
    assert entries_of("page.html")[0]["name"] == "0.png and 2 more"


@pytest.fixture
def batch(run, engine, photo):
    """Of the files in `in`, c is doubtful, d is damaged, and b gains less than a."""
    Path("in").mkdir()
    for width, name in enumerate("abc", 10):
        Image.fromarray(photo[:, :width]).save(f"in/{name}.png")
    Path("in/d.png").write_text("no picture")

    def notice(image):
        if image.frame[1] == engine.stops_at:
            raise KeyboardInterrupt
        engine.status = "unreliable" if image.frame[1] == 12 else "completed"
        engine.predicted_gain = 1.0 if image.frame[1] == 11 else 5.0

    engine.notice, engine.stops_at = notice, None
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


def test_a_batch_of_whole_paths_names_no_folder_and_resumes(batch, run, engine, tmp_path):
    shots, out = Path("in").rename(tmp_path / "Ada Lovelace"), tmp_path / "out"
    for inputs in ([shots / "a.png", shots / "d.png"], [shots / "b.png", shots / "c.png"], [shots]):
        run("deblur --resume --plot", out / "page.html", "-o", out, *inputs)
        assert_names_no_folder("out/page.html", tmp_path)
    assert standings() == ALL and len(engine.calls) == 3


def test_a_worker_gives_the_commands_of_one_process(batch, engine, monkeypatch):
    engine.candidates = CANDIDATES
    batch()
    command, process = runner_up("out/page.html", 1), batches.process
    monkeypatch.setattr(batches, "process", lambda job, *more: process(job.absolute(), *more))
    batch("--force")
    assert runner_up("out/page.html", 1) == command and " in/c.png -o out/" in command


def test_the_candidate_that_was_given_up_can_be_forced(run, engine, paste, photo):
    engine.candidates, engine.status, engine.predicted_gain = GIVEN_UP, "unreliable", 0.0
    run("deblur in.png -o out.png --plot page.html")
    (entry,) = entries_of("page.html")
    assert (entry["label"], entry["variants"]) == ("Not changed", [])
    assert paste(runner_up("page.html")).status == 0 and engine.calls[1].candidate == 2


@pytest.mark.parametrize("flags", [(), ("--resume",)])
def test_a_batch_replaces_no_other_page(batch, engine, flags):
    Path("out").mkdir()
    Path("out/page.html").write_text("kept")
    assert "already exists" in batch(*flags).err
    assert not engine.calls and Path("out/page.html").read_text() == "kept"


def test_the_most_trusted_lose_their_pictures_first(batch, monkeypatch):
    batch()
    sizes = [len(json.dumps(entry["pictures"])) for entry in entries_of("out/page.html")[1:]]
    monkeypatch.setattr("jaxbid.report.page.BATCH", sum(sizes[:2]))
    batch("--force")
    assert standings() == [*ALL[:3], ("a", "Restored", False)]


def test_a_pattern_gives_each_file_its_own_page(run, batch):
    run("deblur in -o out --plot {name}.html")
    assert [entries_of(f"{name}.html")[0]["name"] for name in "abc"] == ["a.png", "b.png", "c.png"]
