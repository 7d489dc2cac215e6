"""`fit_blind` under JAX's transformations, and the parts of the engine that it is made of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import jaxbid as jb
from jaxbid.inference.solvers.linear import Filling
from jaxbid.model.constraints import Projection
from jaxbid.model.gaussians import Quadratic, Term
from jaxbid.model.learned.survey import Survey
from jaxbid.operators.linear import Convolution
from jaxbid.operators.networks import Layer
from jaxbid.operators.space import Space
from tests.restore.scenes import hook, leaves, likeness, observe, psnr

BLURRED, TRUTH = map(np.float32, observe(leaves(126), hook(11)))


def test_a_batch_of_pictures_is_restored_whatever_their_units():
    batch = np.stack([BLURRED, 4000 * BLURRED - 100, BLURRED.T, TRUTH])
    found = jax.jit(jax.vmap(lambda each: jb.fit_blind(each, 15)))(batch)
    psfs, images = np.asarray(found.psf.mean), np.asarray(found.image.mean)
    assert likeness(psfs[0], hook(11)) > 0.93 and likeness(psfs[2], hook(11).T) > 0.93
    assert psnr(images[0], TRUTH) > psnr(BLURRED, TRUTH) + 5
    np.testing.assert_allclose((images[1] + 100) / 4000, images[0], atol=2e-3)
    assert max(found.hidden["sharp"].mean[:3]) < 0.05 < 0.3 < found.hidden["sharp"].mean[3]


def test_the_gradient_follows_the_loss():
    noise = np.float32(np.random.default_rng(2).normal(size=BLURRED.shape))

    def error(std):
        return jnp.mean((jb.fit_blind(BLURRED + std * noise, 15).image.mean - TRUTH) ** 2)

    with_slope = jax.jit(lambda std: jax.jvp(error, (std,), (1.0,)))
    (low, _), (_, slope), (high, _) = map(with_slope, (0.015, 0.02, 0.025))
    assert slope > 0 and slope == pytest.approx((high - low) / 0.01, rel=0.25)


def test_a_colour_picture_is_restored_in_its_stored_values():
    stored, truth = (np.dstack([each, 0.6 * each, 0.9 - each]) ** (1 / 2.2) for each in (BLURRED, TRUTH))
    stored, mask = np.uint8(255 * stored + 0.5), np.ones(BLURRED.shape, bool)
    stored[50:54, 50:54], mask[50:54, 50:54] = 255, False
    found = jb.fit_blind(stored, 15, gamma=2.2, clip_level=255, mask=mask).image
    assert found.mean.shape == found.std.shape == stored.shape
    assert (
        psnr(np.asarray(found.mean[..., 0]) / 255, truth[..., 0])
        > psnr(stored[..., 0] / 255, truth[..., 0]) + 2.5
    )


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((np.ones(40),), {}, "rows, columns"),
        ((np.ones((3, 40, 40)),), {}, "rows, columns"),
        ((BLURRED, 101), {}, "from 3 to 88"),
        ((BLURRED, 15.0), {}, "whole number"),
        ((BLURRED,), {"mask": np.ones((3, 3), bool)}, "mask has shape"),
        ((BLURRED,), {"gamma": "auto"}, "tone curve"),
    ],
)
def test_bad_arguments_are_refused(arguments, options, cause):
    with pytest.raises(ValueError, match=cause):
        jb.fit_blind(*arguments, **options)


def test_filling_converges_to_the_dense_solution():
    rng, space = np.random.default_rng(0), Space.plain((8, 8))
    psf, (weight, data, target) = rng.random((3, 3)) / 4, rng.random((3, 8, 8))
    weight[:2] = 0
    blur = np.stack(
        [ndimage.convolve(each.reshape(8, 8), psf, mode="wrap").ravel() for each in np.eye(64)], 1
    )
    pull = blur.T @ (weight * data).ravel() + 0.1 * target.ravel()
    expected = np.linalg.solve(blur.T * weight.ravel() @ blur + 0.1 * np.eye(64), pull)

    @jax.jit
    def solved(psf, weight, data, target):
        term = Term(
            Convolution(transfer=space.kernels((3, 3)).transform(psf), space=space), weight[None], data[None]
        )
        quadratic = Quadratic(space, jnp.float32(0.1), 0.1 * space.transform(target), terms=(term,))
        return Filling(30).solve(quadratic, data, Projection(()), None)[0]

    np.testing.assert_allclose(solved(psf, weight, data, target).ravel(), expected, atol=1e-3)


def test_a_layer_is_a_correlation():
    rng = np.random.default_rng(0)
    layer, values = Layer(2, 1, rng, 3), np.float32(rng.random((6, 7, 2)))
    expected = sum(
        ndimage.correlate(values[..., at], layer.weight.reshape(3, 3, 2)[..., at], mode="constant")
        for at in (0, 1)
    )
    np.testing.assert_allclose(layer(jnp.asarray(values))[..., 0], expected, atol=1e-5)


@pytest.mark.parametrize("curvature", [0.0, 0.55])
def test_the_curve_of_a_survey_has_its_inverse_and_its_slope(curvature):
    survey, light = (
        Survey.of(np.float64(BLURRED[None]), np.ones(BLURRED.shape), curvature),
        np.linspace(-1, 30, 77),
    )
    np.testing.assert_allclose(survey.light(survey.shown(light)), light, atol=1e-8)
    np.testing.assert_allclose(
        (survey.shown(light + 1e-7) - survey.shown(light)) * survey.slope(light), 1e-7, rtol=1e-4
    )
