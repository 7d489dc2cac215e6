"""Running the engine so that it can be compared with dense equations."""

import dataclasses

import jax
import numpy as np

import jaxbid as jb

SHAPE = (8, 6)
SWEEPS = 3
EXACT = jb.CG(400, tolerance=1e-12)


def solved_exactly(method, *fields):
    updates = {field: dataclasses.replace(method.update(field), solver=EXACT) for field in fields}
    return dataclasses.replace(method, **updates)


def fit(model, y, method, shape=SHAPE, sweeps=SWEEPS, boundary="periodic"):
    """A few sweeps in float64."""
    model = dataclasses.replace(model, boundary=boundary)
    method = dataclasses.replace(method, iterations=sweeps, tolerance=0.0, record=False)
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, jb.fit(model, y.reshape(shape), method))


def assert_close(actual, expected):
    # The engine's floors, a ten-thousandth of each field's scale, set this tolerance.
    expected = np.ravel(expected)
    np.testing.assert_allclose(np.ravel(actual), expected, rtol=3e-4, atol=3e-5 * np.abs(expected).max())
