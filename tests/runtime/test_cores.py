"""Sharing the cores changes no result, and leaves the process as it was."""

import os
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import jaxbid as jb
from jaxbid.runtime import programs
from jaxbid.runtime.programs import Program
from jaxbid.runtime.threads import ahead, side_by_side

POWERS = Program(lambda base, values: {"powers": base**values, "base": base})
BASES, VALUES = jnp.array([2.0, 3.0, 5.0]), jnp.arange(4.0)
TABLE = np.power.outer(BASES, VALUES)
SLOPES = np.sum(VALUES * TABLE, 1) / BASES


def powers(base, values=VALUES):
    return POWERS(base, values)["powers"]


def total(base):
    return powers(base).sum()


@pytest.mark.parametrize(
    ("transformed", "expected", "is_shared"),
    [
        (lambda: jax.vmap(powers)(BASES), TABLE, True),
        (lambda: jax.vmap(powers, (None, 1))(2.0, jnp.stack([VALUES] * 2, 1)), TABLE[[0, 0]], True),
        (lambda: jax.vmap(powers)(BASES[:0]), TABLE[:0], False),
        (lambda: jax.jit(lambda: jax.vmap(powers)(BASES))(), TABLE, False),
        (lambda: jax.vmap(lambda base: jax.jit(lambda: powers(base))())(BASES), TABLE, False),
        (
            lambda: jax.vmap(lambda base: jax.vmap(lambda each: powers(base, each))(VALUES))(BASES),
            TABLE,
            False,
        ),
        (lambda: jax.vmap(jax.grad(total))(BASES), SLOPES, False),
        (lambda: jax.grad(lambda bases: jax.vmap(total)(bases).sum())(BASES), SLOPES, False),
    ],
)
def test_only_an_untraced_vmap_runs_on_threads(monkeypatch, transformed, expected, is_shared):
    calls = []
    monkeypatch.setattr(programs, "side_by_side", lambda *given: calls.append(1) or side_by_side(*given))
    assert_allclose(transformed(), expected, rtol=1e-5)
    assert bool(calls) == is_shared


def test_a_sweep_on_threads_gives_the_fits_of_a_loop():
    observed = np.random.default_rng(0).random(32, np.float32)
    strengths = np.float32([0.3, 3, 30])

    def fitted(strength):
        return jb.fit(jb.Model(jb.SAR(strength), np.ones(3) / 3, boundary="periodic"), observed)

    swept, looped = jax.vmap(fitted)(strengths), [fitted(each) for each in strengths]
    assert_allclose(swept.image.mean, [each.image.mean for each in looped], atol=1e-6)
    assert swept.iterations.tolist() == [int(each.iterations) for each in looped]


def test_a_restoration_leaves_blas_its_threads():
    def threads():
        return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]

    def look(share, what):
        assert threads() == before
        raise InterruptedError

    with threadpool_limits(2), pytest.raises(InterruptedError):
        before = threads()
        jb.deconvolve(np.random.default_rng(0).random((40, 40)), np.ones((3, 3)) / 9, progress=look)


FORKING = """
import os, signal, sys
import numpy as np, jaxbid as jb

def in_a_child(call):
    if not os.fork():
        signal.alarm(60)
        try:
            call()
            print("done", flush=True)
        except RuntimeError as error:
            print("refused" if "spawn" in str(error) else error, flush=True)
        os._exit(0)
    os.wait()

image, psf = np.random.default_rng(0).random((40, 40), np.float32), np.ones((3, 3), np.float32) / 9
fit = lambda: jb.fit(jb.Model(jb.SAR(), psf, boundary="periodic"), image)
jb.fit, jb.deconvolve
in_a_child(fit)
fit()
in_a_child(fit)
in_a_child(lambda: jb.deconvolve(image, psf))
in_a_child(lambda: jb.deconvolve(image))
in_a_child(lambda: jb.fit_blind(image, 9))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system cannot fork")
def test_a_child_that_is_forked_after_jax_has_started_gets_an_error():
    done = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["done", *["refused"] * 4]


def test_work_of_one_kind_is_begun_once():
    kind, begun, done = object(), [], threading.Event()
    ahead(kind, [done.set])
    ahead(kind, (begun.append(1) or print for _ in range(1)))
    assert done.wait(60) and not begun


def test_a_large_image_trips_no_alarm_of_the_compiler(capfd, monkeypatch):
    def only_compile(self, *arguments, **static):
        self.prepare(*arguments, **static)
        raise InterruptedError

    monkeypatch.setattr(Program, "__call__", only_compile)
    with pytest.raises(InterruptedError):
        jb.fit(jb.Model(jb.SAR(), np.ones((3, 3)) / 9), np.zeros((4000, 4000), np.float32))
    assert capfd.readouterr().err == ""


def test_scipy_is_not_imported_before_it_is_needed():
    program = "import sys, jaxbid.cli.deblur, jaxbid.restore.arrays; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert not {"scipy.fft", "scipy.ndimage", "scipy.special"} & set(done.stdout.split())
