"""Compiled programs on disk."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxbid as jb
from jaxbid.inference.posterior import Estimate
from jaxbid.restore.staging import standard_side
from jaxbid.runtime import store
from jaxbid.runtime.programs import Program

VALUES = np.arange(3, dtype=np.float32)


@pytest.fixture
def traces(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_folder", None)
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


def test_sizes_near_each_other_share_canvases():
    assert {standard_side(side + 30) for side in range(470, 560)} == {540, 640}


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
