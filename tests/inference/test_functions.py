"""Priors whose filters are functions, of the image or of hidden fields too."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbid as jb
from experiments.research import transforms
from experiments.research.scenes import psnr
from jaxbid.model.gaussians import Belief, SpectralCovariance
from jaxbid.model.priors.base import Domain
from jaxbid.operators.space import Space
from jaxbid.presets.balance import for_edges
from tests.inference.scenes import KERNEL, square
from tests.operators.reference import convolution_matrix, quick

SHAPE = (10, 7)
SPACE = Space(SHAPE, SHAPE, SHAPE, (1.0, 1.0))
RNG = np.random.default_rng(0)
FIELD = RNG.normal(size=SHAPE)
STEPS = [convolution_matrix(np.reshape([0, 1, -1], sides), SHAPE) for sides in [(3, 1), (1, 3)]]


def two_levels(x):
    return transforms.haar(x, 2)


def domain():
    return Domain(SPACE, jnp.ones(()), jnp.ones(()))


def dense(function):
    columns = [function(each.reshape(SHAPE)) for each in np.eye(FIELD.size)]
    return np.array([np.concatenate([band.ravel() for band in bands]) for bands in columns]).T


def test_total_generalised_variation_beats_tv_on_a_piecewise_linear_scene():
    sharp, observed = transforms.roof(48)

    def scores(priors, method):
        fit, noise = quick(jb.fit), jb.GaussianNoise(transforms.NOISE**-2)
        fits = [fit(jb.Model(each, transforms.PSF, noise), observed, method) for each in priors]
        return [psnr(sharp, each.image.mean) for each in fits], fits[0]

    tv, _ = scores(map(jb.TV, transforms.STRENGTHS), jb.Method(jb.Update("point"), record=False))
    (tgv,), posterior = scores([transforms.tgv(20.0, 100.0)], None)
    assert 0 < np.argmax(tv) < len(tv) - 1 and tgv > max(tv) + 1
    # Left of the ridge the roof rises by one over its side, and right of it falls.
    assert_allclose(np.median(posterior.hidden["w"].mean[36:, :16]), 1 / 54, rtol=0.2)


def test_a_hidden_field_and_a_wavelet_of_uneven_sides_give_the_dense_minimum():
    mixing = RNG.normal(size=(10, 10)) / 3
    priors = (
        jb.Prior(lambda v, image: transforms.step(image, 1) - mixing @ v, square, 3.0, fields=("v", "image")),
        jb.Prior("identity", square, 2.0, fields="v"),
        jb.Prior(two_levels, square, 0.5),
    )
    model = jb.Model(priors, KERNEL, jb.GaussianNoise(10.0), "periodic")
    point = jb.Update("point")
    posterior = quick(jb.fit)(model, FIELD, jb.Method(point, latent=point, tolerance=1e-6, record=False))
    blur, zero = convolution_matrix(KERNEL, SHAPE), np.zeros((FIELD.size,) * 2)
    wavelet = dense(lambda x: two_levels(np.pad(x, [(0, 2), (0, 1)], "symmetric")))
    rows = [
        10**0.5 * np.hstack([blur, zero]),
        3**0.5 * np.hstack([STEPS[1], -np.kron(mixing, np.eye(7))]),
        2**0.5 * np.hstack([zero, np.eye(FIELD.size)]),
        0.5**0.5 * np.hstack([wavelet, 0 * wavelet]),
    ]
    whole = np.vstack(rows)
    expected = np.linalg.solve(whole.T @ whole, 10**0.5 * rows[0].T @ FIELD.ravel())
    assert_allclose(np.ravel([posterior.image.mean, posterior.hidden["v"].mean]), expected, atol=1e-4)


class Scaled(eqx.Module):
    factor: float

    def __call__(self, x):
        return [self.factor * transforms.step(x, axis) for axis in (0, 1)]


@pytest.mark.parametrize("declare", [Scaled, lambda factor: lambda x: Scaled(factor)(x)])
def test_a_function_that_wraps_round_is_exactly_circulant_whatever_its_traced_numbers(declare):
    def parts(factor):
        prior = jb.Prior(declare(factor), square)
        uneven = prior.message(jnp.asarray(FIELD**2)[None], jnp.ones(()), domain())
        even = prior.message(jnp.ones(()), jnp.ones(()), domain())
        assert not even.terms
        return even.apply(jnp.asarray(FIELD)), uneven.diagonal()

    product, diagonal = quick(parts)(2.0)
    assert_allclose(np.ravel(product), 4 * sum(each.T @ each for each in STEPS) @ FIELD.ravel(), atol=1e-4)
    assert_allclose(np.ravel(diagonal), 4 * sum(each.T**2 for each in STEPS) @ FIELD.ravel() ** 2, atol=1e-4)


def test_each_band_of_a_wavelet_has_its_own_variance_and_strength():
    shape, sizes = (32, 32), [256] * 3 + [64] * 3
    space = Space(shape, shape, shape, (1.0, 1.0))
    variances = np.float32(1 / (0.3 + sum(each**2 for each in space.frequencies())))

    def energies():
        belief = Belief(jnp.zeros(shape), SpectralCovariance(jnp.asarray(variances), space))
        prior = jb.Prior(two_levels, square, regions="filter")
        return prior.statistics(belief, Domain(space, jnp.ones(()), jnp.ones(())), 1.0)

    exponent, energy, size, *_ = quick(energies)()
    noises = np.fft.irfft2(np.fft.rfft2(RNG.normal(size=(200, *shape))) * variances**0.5)
    expected = np.mean([[np.mean(band**2) for band in two_levels(each)] for each in noises], axis=0)
    assert_allclose(2 * np.ravel(energy), np.repeat(expected, sizes), rtol=0.2)
    assert size == sum(sizes) and np.all(np.asarray(exponent) == 0.5)


def test_the_recipe_holds_hidden_fields_at_zero():
    (prior,) = for_edges(transforms.tgv(1.0, 1.0), 0.1)
    assert prior.fields == ()
    expected = [each @ FIELD.ravel() for each in STEPS]
    assert_allclose(
        np.reshape(jax.device_get(prior.filters(jnp.asarray(FIELD))), (2, -1)), expected, atol=1e-6
    )
