"""Compiled programs on disk."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbid as jb
from jaxbid.inference.posterior import Estimate
from jaxbid.presets.padding import standard_side
from jaxbid.runtime import store
from jaxbid.runtime.programs import Program

VALUES = np.arange(3, dtype=np.float32)


@pytest.fixture
def traces(tmp_path):
    jb.enable_cache(tmp_path / "programs")
    return []


def run(traces, *arguments):
    """As a new process would: with nothing in memory."""

    def doubled(values, function=None):
        traces.append(None)
        return Estimate(2 * values if function is None else function(values), values)

    return Program(doubled)(*arguments).mean


def test_a_stored_program_is_not_traced_again(traces):
    results = [run(traces, VALUES + shift) for shift in (0, 1)]
    np.testing.assert_array_equal(results, [2 * VALUES, 2 * VALUES + 2])
    assert len(traces) == 1


def test_functions_of_the_users_own_are_told_apart(traces):
    for factor in (3, 4):
        function = jax.tree_util.Partial(lambda values, factor=factor: factor * values)
        np.testing.assert_array_equal(run(traces, VALUES, function), factor * VALUES)


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[::-1]])
def test_a_damaged_program_costs_only_time(traces, tmp_path, damage):
    run(traces, VALUES)
    (path,) = (tmp_path / "programs").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    np.testing.assert_array_equal(run(traces, VALUES), 2 * VALUES)
    assert len(traces) == 2


def test_a_folder_that_cannot_be_made_costs_only_time(traces, tmp_path):
    (tmp_path / "programs").write_text("a file")
    np.testing.assert_array_equal(run(traces, VALUES), 2 * VALUES)


def test_the_folder_stays_within_its_limit(traces, tmp_path):
    run(traces, VALUES)
    (path,) = (tmp_path / "programs").iterdir()
    jb.enable_cache(path.parent, max_bytes=int(2.5 * path.stat().st_size))
    for size in (4, 5, 6):
        run(traces, np.ones(size, np.float32))
    assert len(list(path.parent.iterdir())) == 2 and not path.exists()


def test_the_folder_follows_the_environment(traces, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "shared"))
    jb.enable_cache()
    run(traces, VALUES)
    assert len(list((tmp_path / "shared" / "jaxbid").iterdir())) == 1


def give_away(path):
    if os.geteuid() != 0:
        pytest.skip("Only the administrator can give a file to another user")
    os.lchown(path, 4321, 4321)


def share_with_a_group(path):
    give_away(path)
    os.chown(path, os.geteuid(), -1)
    path.chmod(0o770)


@pytest.fixture
def stored(traces, tmp_path):
    """The file of one program, in `parent/programs`, which the store reaches as `link/programs`."""
    (tmp_path / "link").symlink_to("parent")
    jb.enable_cache(tmp_path / "link" / "programs")
    run(traces, VALUES)
    (path,) = (tmp_path / "parent" / "programs").iterdir()
    return path


@pytest.mark.parametrize(
    "expose",
    [
        lambda folder: folder.chmod(0o770),
        lambda folder: folder.chmod(0o1777),
        lambda folder: folder.parent.chmod(0o707),
        lambda folder: share_with_a_group(folder.parent),
        lambda folder: give_away(folder),
        lambda folder: give_away(folder.parent),
        lambda folder: give_away(folder.parents[1] / "link"),
    ],
)
def test_a_folder_that_others_can_change_is_neither_read_nor_written(traces, stored, expose):
    expose(stored.parent)
    with pytest.warns(UserWarning, match="others can write|another user") as warned:
        np.testing.assert_array_equal(run(traces, VALUES), 2 * VALUES)
        run(traces, VALUES[:2])
    assert len(traces) == 3 and len(warned) == 1 and list(stored.parent.iterdir()) == [stored]


def test_a_sticky_parent_is_safe(traces, stored):
    stored.parents[1].chmod(0o1777)
    run(traces, VALUES)
    assert len(traces) == 1


@pytest.mark.parametrize(
    "expose",
    [
        lambda path: path.chmod(0o660),
        give_away,
        lambda path: path.symlink_to(path.rename(path.parents[1] / "elsewhere")),
        lambda path: path.unlink() or os.mkfifo(path),
    ],
)
def test_a_file_that_others_can_have_written_is_replaced(traces, stored, expose):
    expose(stored)
    for _ in range(2):
        np.testing.assert_array_equal(run(traces, VALUES), 2 * VALUES)
    assert len(traces) == 2


def test_a_loop_of_links_costs_only_time(traces, tmp_path):
    (tmp_path / "programs").symlink_to("programs")
    np.testing.assert_array_equal(run(traces, VALUES), 2 * VALUES)


@pytest.fixture
def default_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name: tmp_path / name)
    monkeypatch.chdir(tmp_path)
    return tmp_path / "jaxbid"


def test_the_default_folder_is_refused_in_silence(default_folder):
    default_folder.mkdir()
    default_folder.chmod(0o777)
    jb.enable_cache()
    run([], VALUES)
    assert not any(default_folder.iterdir())


@pytest.mark.parametrize("url", ["gs://bucket/programs", Path("s3://bucket/programs")])
def test_a_url_makes_no_folder(url, default_folder, tmp_path, monkeypatch):
    with pytest.warns(UserWarning, match="not a local folder"):
        jb.enable_cache(url)
    run([], VALUES)
    assert not any(tmp_path.iterdir())
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(url))
    jb.enable_cache()
    run([], VALUES)
    assert list(tmp_path.iterdir()) == [default_folder]


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("model/priors/new.py", True),
        ("presets/balance.py", True),
        ("measure/tone.py", True),
        ("learning/training.py", True),
        ("search/judging/judge.py", False),
        ("model/__pycache__/new.pyc", False),
        ("cli/new.py", False),
    ],
)
def test_only_code_that_is_traced_outdates_the_store(name, counts, tmp_path):
    (tmp_path / name).parent.mkdir(parents=True)
    digests = set()
    for content in "one", "two":
        (tmp_path / name).write_text(content)
        digests.add(store._source_digest(tmp_path))
    assert len(digests) == 1 + counts


def test_sizes_near_each_other_share_canvases():
    assert {standard_side(side + 30) for side in range(470, 560)} == {540, 600}


def test_a_program_from_the_cache_of_jax_is_not_stored_broken(tmp_path):
    script = (
        "import jaxbid as jb, numpy as np, sys; jb.enable_cache(sys.argv[1])\n"
        "from jaxbid.runtime.programs import Program\n"
        "def cube(x): return x**3\n"
        "assert Program(cube)(np.float32(2)) == 8"
    )
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for folder in ("old", "new", "new"):
        subprocess.run([sys.executable, "-c", script, tmp_path / folder], env=environment, check=True)
    assert any((tmp_path / "old").iterdir())


def test_another_process_knows_a_model_by_the_same_name():
    script = (
        "import jax, jaxbid as jb\n"
        "from jaxbid.runtime import programs, store\n"
        "model = jb.Model(jb.TV(), jb.PSF(5)), jb.Method(pyramid=jb.Pyramid())\n"
        "print(programs.engine_digest(jax.tree.structure(model)), store.described_settings())"
    )
    first, second = (
        subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    )
    assert first == second and not first.startswith(b"None")
