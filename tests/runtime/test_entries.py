"""Each way into the engine follows a function of the user's that changes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbid as jb

OBSERVED, METHOD = np.sin(np.arange(8, dtype=np.float32)), jb.Method(iterations=1, record=False)


@dataclasses.dataclass
class Logarithm:
    width: float

    def __call__(self, s):
        return jnp.log(self.width + s)


ENTRIES = {
    "step": lambda model: jb.step(jb.init(model, OBSERVED, METHOD)).posterior.image.mean,
    "sample": lambda model: jb.sample(model, OBSERVED, METHOD, key=jax.random.key(0)),
    "grid": lambda model: jb.grid(model, OBSERVED, {"noise.precision": [10.0]}, METHOD).image.mean,
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_an_entry_follows_a_penalty_that_changes(entry):
    penalty = Logarithm(1.0)
    model = jb.Model(jb.Prior("gradient", penalty, 1.0), np.ones(3) / 3, jb.GaussianNoise(10.0), "periodic")
    first = ENTRIES[entry](model)
    penalty.width = 0.1
    assert np.abs(ENTRIES[entry](model) - first).max() > 1e-2


def test_the_degree_follows_a_penalty_that_changes():
    power = [1.0]
    prior = jb.Prior("gradient", lambda s: s ** power[0])
    power[0] = 0.5
    assert jax.jit(lambda: prior.penalty.degree)() == 0.5
