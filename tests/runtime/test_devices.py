"""Programs run where JAX would run them."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp

from jaxbid.runtime.threads import Pool

SCRIPT = """
import sys
import jax, numpy as np, jaxbid as jb
from jaxbid.runtime.threads import Pool
from jaxbid.runtime.programs import Program

jb.enable_cache(sys.argv[1])
traces, devices, values = [], jax.devices("cpu"), jax.numpy.arange(3.0)

def negated(values):
    traces.append(None)
    return -values

for run in Program(negated), Program(negated):
    for chosen, expected in (None, 0), (devices[2], 2), (devices[1], 1), ("cpu", 0):
        with jax.default_device(chosen), Pool(1) as pool:
            for result in run(values), pool.submit(run, values).result():
                assert result.devices() == {devices[expected]} and not result.committed, chosen
                assert result.tolist() == [0, -1, -2]
assert len(traces) == 3
with jax.default_device(devices[2]):
    assert run(jax.device_put(values, devices[1])).devices() == {devices[1]}
"""


def test_the_default_device_is_followed_in_memory_on_disk_and_on_threads(tmp_path):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "3"}
    subprocess.run([sys.executable, "-c", SCRIPT, tmp_path], env=environment, check=True)


def test_a_task_has_the_settings_of_its_caller_and_leaves_none_behind():
    def settings():
        return jnp.result_type(float).name, jax.config.jax_default_matmul_precision

    with Pool(1) as pool:
        with jax.enable_x64(True), jax.default_matmul_precision("highest"):
            assert pool.submit(settings).result() == ("float64", "highest")
        assert pool.submit(settings).result() == ("float32", None)
