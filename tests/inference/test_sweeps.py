import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbid as jb
from jaxbid.inference import grids
from tests.inference.scenes import KERNEL, LAPLACIAN, blocks, observe
from tests.operators.reference import quick, transfer

OBSERVED = observe(blocks((16, 16))).astype(np.float32)
GAUSSIAN = jb.Model(jb.SAR(1.0), KERNEL, jb.GaussianNoise(2500.0), "periodic")
BRIEF = jb.Method(iterations=1, record=False)


def wiener(observed, strength):
    blur, rough = (transfer(kernel, observed.shape) for kernel in (KERNEL, LAPLACIAN))
    gain = blur.conj() / (np.abs(blur) ** 2 + strength / 2500 * np.abs(rough) ** 2)
    return np.fft.ifftn(gain * np.fft.fftn(observed)).real


@jax.enable_x64()
def test_a_sweep_of_sixteen_strengths_is_the_loop_and_is_traced_once():
    # In float32 the two programs round differently, and truncated CG can amplify that to a few times 1e-4.
    traces = []

    def restore(strength):
        traces.append(strength)
        return jb.fit(jb.Model(jb.TV(strength), KERNEL, jb.GaussianNoise(2500.0)), OBSERVED.astype(float))

    strengths, swept = np.geomspace(2, 200, 16), quick(jax.vmap(restore))
    swept(2 * strengths)
    together = jax.device_get(swept(strengths))
    assert len(traces) == 1
    alone = list(map(quick(restore), strengths))
    assert_allclose(together.image.mean, [each.image.mean for each in alone], atol=1e-6)
    assert list(together.iterations) == [each.iterations for each in alone]
    assert len(set(together.iterations)) > 1


def test_every_leaf_can_be_swept_at_once_and_one_that_diverges_spoils_no_other():
    def member(number, observed):
        prior = jb.HuberLp(0.8 * number, 0.01 * number, jb.Gamma(10 * number, 0.5 * number))
        return (
            jb.Model(prior, KERNEL**number, boundary="periodic"),
            observed,
            jb.Method(tolerance=1e-3 * number),
        )

    members = [member(1.0, OBSERVED), member(0.9, np.full_like(OBSERVED, np.inf)), member(1.2, OBSERVED.T)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
    together = jax.device_get(quick(jax.vmap(jb.fit))(*stacked))
    assert list(together.status) == [jb.Status.CONVERGED, jb.Status.DIVERGED, jb.Status.CONVERGED]
    for index in (0, 2):
        assert_allclose(together.image.mean[index], quick(jb.fit)(*members[index]).image.mean, atol=1e-4)


def test_a_grid_runs_in_chunks_under_its_memory_bound(monkeypatch):
    used, measure = [], grids._bytes_used
    monkeypatch.setattr(grids, "_bytes_used", lambda program: used.append(measure(program)) or used[-1])
    # A guess that is far too low, which the compiler's own count has to correct.
    monkeypatch.setattr(grids, "_IMAGES_PER_FIT", 1)
    monkeypatch.setattr(grids, "thread_count", lambda: 1)
    strengths, images = np.geomspace(10, 1000, 7), [OBSERVED, OBSERVED.T, 1 - OBSERVED]
    found = jb.grid(
        GAUSSIAN, OBSERVED, {"observed": images, "image.strength": strengths}, BRIEF, max_bytes=60_000
    )
    assert used[0] > 60_000 >= used[-1] > 0
    assert_allclose(found.image.mean, [[wiener(y, a) for a in strengths] for y in images], atol=1e-4)


@pytest.mark.parametrize(
    ("axes", "complaint"),
    [
        ({"image.strenght": [1]}, "there are .*image.strength"),
        ({"psf": [1, 2]}, r"\(3, 3\)"),
        ({}, "one axis"),
    ],
)
def test_a_grid_explains_a_bad_axis(axes, complaint):
    with pytest.raises(ValueError, match=complaint):
        jb.grid(GAUSSIAN, OBSERVED, axes)


def test_a_grid_and_a_sharded_batch_are_shared_among_the_devices():
    # The number of devices is fixed when JAX starts.
    script = """
import jax, numpy as np, jaxbid as jb
from tests.inference.test_sweeps import GAUSSIAN, OBSERVED, wiener

strengths = np.geomspace(10, 1000, 7)
method = jb.Method(jb.Update(solver=jb.CG()), record=False)
images, devices = jb.grid(
    GAUSSIAN, OBSERVED, {"image.strength": strengths}, method,
    summary=lambda posterior: (posterior.image.mean, jax.lax.axis_index("members")),
)
np.testing.assert_allclose(images, [wiener(OBSERVED, each) for each in strengths], atol=1e-4)

from jax.sharding import AxisType, NamedSharding, PartitionSpec

model, along = jb.Model((jb.TV(), jb.SAR(3.0)), jb.PSF(3)), PartitionSpec("batch")
many = jax.vmap(lambda observed: jb.fit(model, observed, jb.Method(iterations=2)).image.mean)
batch = np.float32([np.roll(OBSERVED, shift) for shift in range(8)])
expected = jax.jit(many)(batch)
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(kind,))
    mapped = jax.shard_map(many, mesh=mesh, in_specs=along, out_specs=along)
    for function in (many, mapped) if kind is AxisType.Auto else (many,):
        found = jax.jit(function)(jax.device_put(batch, NamedSharding(mesh, along)))
        assert len(found.addressable_shards[0].data) == 2
        np.testing.assert_allclose(found, expected, atol=1e-3)
print(*devices)
"""
    flags = {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": "4",
        "XLA_FLAGS": "--xla_backend_optimization_level=0",
    }
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=Path(__file__).parents[2],
        env=os.environ | flags,
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == list("0011223"), done.stderr
