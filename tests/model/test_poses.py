"""A density over poses, against shifted copies of its layers and against autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbid as jb
from jaxbid.inference.fitting import prepare, whole_problem
from jaxbid.inference.sweep import Engine
from tests.operators.reference import quick

RNG = np.random.default_rng(0)
DENSITY, PLACES = RNG.random((3, 3, 3)), np.array([[0.0, 0.0], [0.0, 20.0], [-10.0, 10.0]])


def test_a_turn_moves_each_patch_at_right_angles_to_its_place():
    psfs = quick(lambda poses: poses.psfs((9, 9)))(jb.Poses(DENSITY, PLACES, 0.1))
    for psf, stride in zip(psfs, [(0, 0), (2, 0), (1, 1)], strict=True):
        layers = [
            np.roll(np.pad(each, 3), np.multiply(turn - 1, stride), (0, 1))
            for turn, each in enumerate(DENSITY)
        ]
        assert_allclose(psf, sum(layers), atol=1e-5)


def test_the_message_to_the_density_has_the_slope_and_the_curvature_of_the_likelihood():
    observed, direction = RNG.random((3, 8, 10)), RNG.normal(size=DENSITY.shape)
    poses = jb.Poses(jb.PSF((3, 3, 3), start=DENSITY, constraints=None), PLACES, 0.037)
    model = jb.Model(jb.TV(1.0), poses, jb.GaussianNoise(2.0), "periodic")

    def energy(density):
        return ((jb.Poses(density, PLACES, 0.037)(observed) - observed) ** 2).sum()

    def both(inputs):
        engine = Engine(whole_problem(inputs))
        quadratic = engine.quadratic(engine.start(), "psf")
        return (quadratic.gradient(jnp.asarray(DENSITY)), quadratic.apply(jnp.asarray(direction))), jax.jvp(
            jax.grad(energy), (DENSITY,), (direction,)
        )

    with jax.enable_x64():
        sent, expected = quick(both)(
            prepare(model, observed, jb.Method(jb.Update("point"), jb.Update("point")), None)
        )
    assert_allclose(sent, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("reason", "call"),
    [
        ("places of shape", lambda: jb.Poses(DENSITY, [1, 2], 0.1)),
        ("turns, height, width", lambda: jb.Poses(jb.PSF(5), PLACES, 0.1)),
        ("3 places", lambda: jb.fit(jb.Model(jb.TV(), jb.Poses(DENSITY, PLACES, 0.1)), np.ones((2, 8, 8)))),
        ("no channel_axis", lambda: jb.Model(jb.TV(), jb.Poses(DENSITY, PLACES, 0.1), channel_axis=0)),
        (
            '"point"',
            lambda: jb.fit(
                jb.Model(jb.TV(), jb.Poses(jb.PSF((3, 3, 3)), PLACES, 0.1)), np.ones((3, 8, 8)), jb.Method()
            ),
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused(reason, call):
    with pytest.raises(ValueError, match=reason):
        call()
