"""The manual and the README: their examples run, and what they name exists.

`RENEW_PICTURES=1` replaces the manual's pictures with those that the examples draw.
"""

import importlib.util
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxbid as jb
from jaxbid.cli import main
from jaxbid.cli.arguments import parse
from tests.compiling import quick_options
from tests.manual_inputs import write_inputs

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
BLOCK = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```", re.DOTALL | re.MULTILINE)
# The examples are small, so nearly all their time goes to the compiler.
QUICK = " ".join(f"--{name}={str(value).lower()}" for name, value in quick_options().items())


def each_of(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.relative_to(ROOT).as_posix())


def text_of(page):
    return page.read_text(encoding="utf-8")


def prose_of(page):
    return BLOCK.sub("", text_of(page))


def links_of(page):
    return re.findall(r"\]\((?!\w+:)([^)#]+)", re.sub(r"`[^`]*`", "", prose_of(page)))


def is_run_by_ci(line):
    """`.ci/run` takes the lines that install into `.venv` out of the README, and runs them itself."""
    patterns = re.findall(r"'(\^[^']+)' \S*README\.md", text_of(ROOT / ".ci" / "run"))
    readme = text_of(ROOT / "README.md").splitlines()
    return line in [next((each for each in readme if re.search(pattern, each)), None) for pattern in patterns]


def program_of(page):
    """A page's blocks as Python statements. Blocks of `text` hold formulas and diagrams."""
    statements = []
    for language, code in BLOCK.findall(text_of(page)):
        if language == "python":
            statements.append(code)
        elif language == "sh":
            if script := "\n".join(line for line in code.splitlines() if not is_run_by_ci(line)):
                statements.append(f"__import__('subprocess').run(['bash', '-euc', {script!r}], check=True)")
        elif language != "text":
            raise ValueError(f"{page} has a block that cannot be run: mark it as python, sh or text.")
    return statements


@each_of([page for page in PAGES if program_of(page)])
def test_the_examples_of_a_page_run(page, tmp_path, programs):
    # A tutorial makes its own inputs, as its reader must.
    is_tutorial = page.parent.name == "tutorials"
    if not is_tutorial:
        write_inputs(tmp_path)
    script = tmp_path / "example.py"
    script.write_text("\n".join(["__import__('jaxbid').enable_cache()", *program_of(page)]), encoding="utf-8")
    environment = os.environ | {
        "MPLBACKEND": "agg",
        "XLA_FLAGS": QUICK,
        "XDG_CACHE_HOME": str(programs),
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
    }
    done = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    print(done.stdout, done.stderr)
    assert done.returncode == 0

    pictures = [page.parent / link for link in links_of(page) if "images/" in link]
    drawn = [picture for picture in pictures if (tmp_path / picture.name).exists()]
    assert drawn == pictures or not is_tutorial
    if os.environ.get("RENEW_PICTURES"):
        for picture in drawn:
            shutil.copyfile(tmp_path / picture.name, picture)


@each_of(PAGES)
def test_the_links_of_a_page_lead_to_files(page):
    assert [link for link in links_of(page) if not (page.parent / link).exists()] == []


def test_every_picture_is_shown():
    shown = {(page.parent / link).resolve() for page in PAGES for link in links_of(page)}
    assert [picture for picture in (DOCS / "images").iterdir() if picture.resolve() not in shown] == []


@pytest.fixture
def flags(capsys, monkeypatch):
    """The long flags of each command, as its help lists them."""
    monkeypatch.setenv("NO_COLOR", "1")
    found = {}
    for command in ("jaxbid", "jaxbid deblur", "jaxbid demo"):
        assert main([*command.split()[1:], "--help"]) == 0
        found[command] = re.findall(r"^  (?:-\w[^,]*, )?(--[\w-]+)", capsys.readouterr().out, re.MULTILINE)
    return found


@each_of(PAGES)
def test_the_code_in_the_prose_of_a_page_names_real_things(page, flags):
    for code in re.findall(r"`([^`]+)`", prose_of(page)):
        if re.match(r"jaxbid deblur .* -o ", code):
            parse(shlex.split(code)[1:])
        elif flag := re.match(r"--[\w-]+", code):
            assert any(flag[0] in each for each in flags.values()), code
        elif module := re.search(r"-m (experiments[\w.]+)", code):
            assert importlib.util.find_spec(module[1]), code
        assert set(re.findall(r"\bjb\.(\w+)", code)) <= set(jb.__all__), code


def test_every_flag_is_documented_once(flags):
    """An entry is a table's row that begins with the flag, in the section of its command."""
    sections = re.split(r"^## `(.+)`$", text_of(DOCS / "reference" / "command-line.md"), flags=re.MULTILINE)
    entries = {
        command: sorted(re.findall(r"^\| (?:`-\w`, )?`(--[\w-]+)", section, re.MULTILINE))
        for command, section in zip(sections[1::2], sections[2::2], strict=True)
    }
    # Every command has `--help`, which is listed with the first.
    assert entries == {
        command: sorted(flag for flag in each if flag != "--help" or command == "jaxbid")
        for command, each in flags.items()
    }


def test_every_public_name_is_documented_once():
    entries = [name for page in PAGES for name in re.findall(r"^::: jaxbid\.(\S+)", text_of(page), re.M)]
    assert sorted(entries) == sorted({*jb.__all__, "presets.get", "presets.names"} - {"presets"})


def test_every_preset_is_documented_once():
    rows = re.findall(
        r"^\| (`.*?) \|", text_of(DOCS / "reference" / "presets.md").split("\n## Options")[0], re.M
    )
    assert sorted(re.findall(r"`(.+?)`", " ".join(rows))) == sorted(jb.presets.names())
