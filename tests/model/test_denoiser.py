"""Networks and other functions as priors, and projections as constraints."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, optimize

import jaxbid as jb
from tests.inference.scenes import KERNEL, LAPLACIAN, blocks, error, observe
from tests.operators.reference import convolution_matrix, quick, transfer

fit = quick(jb.fit)
SHARP = blocks((24, 24))
OBSERVED = np.float32(observe(SHARP))


def binomial(image, std):
    for axis in range(image.ndim):
        image = (jnp.roll(image, 1, axis) + 2 * image + jnp.roll(image, -1, axis)) / 4
    return image


def removed(shape):
    return 1 - transfer(np.outer([1, 2, 1], [1, 2, 1]) / 16, shape).real


def test_a_linear_denoiser_gives_the_wiener_filter():
    model = jb.Model(jb.Denoiser(binomial, 200.0), KERNEL, jb.GaussianNoise(2500.0), "periodic")
    blur = transfer(KERNEL, SHARP.shape)
    gain = 2500 * blur.conj() / (2500 * np.abs(blur) ** 2 + 200 * removed(SHARP.shape))
    found = fit(model, OBSERVED, jb.Method(tolerance=1e-6)).image.mean
    assert_allclose(found, np.fft.ifftn(gain * np.fft.fftn(OBSERVED)).real, atol=1e-4)


def test_its_strength_is_that_of_the_gaussian_that_it_stands_for():
    white = np.fft.fftn(np.random.default_rng(0).normal(size=(64, 64)))
    sharp = np.fft.ifftn(white / np.sqrt(150 * removed((64, 64)) + 1e-2)).real
    found = fit(
        jb.Model(jb.Denoiser(binomial), KERNEL, boundary="periodic"), np.float32(observe(sharp))
    ).precisions
    assert_allclose([found["image"], found["noise"]], [150, 2500], rtol=0.2)


class Residual(eqx.Module):
    layers: eqx.nn.Sequential

    def __init__(self):
        first, second = (
            eqx.nn.Conv2d(*sizes, 3, padding=1, key=jax.random.key(index))
            for index, sizes in enumerate([(1, 2), (2, 1)])
        )
        self.layers = eqx.nn.Sequential([first, eqx.nn.Lambda(jnp.tanh), second])

    def __call__(self, image, std):
        return binomial(image, std) - std * self.layers(image[None])[0]


@pytest.mark.parametrize("closes_over", [False, True])
def test_a_network_has_a_gradient_through_a_batch_of_fits(closes_over):
    numbers, rest = eqx.partition(Residual(), eqx.is_array)

    def loss(factor):
        network = eqx.combine(jax.tree.map(lambda each: factor * each, numbers), rest)
        model = jb.Model(
            jb.Denoiser((lambda *given: network(*given)) if closes_over else network, 300.0), KERNEL
        )
        method = jb.Method(jb.Update(solver=jb.CG(3)), iterations=2, record=False)
        images = jax.vmap(lambda each: jb.fit(model, each, method).image.mean)(
            np.stack([OBSERVED, OBSERVED.T])
        )
        return jnp.sum((images[0] - SHARP) ** 2)

    (low, _), (_, slope), (high, _) = map(quick(jax.value_and_grad(loss)), (0.95, 1.0, 1.05))
    assert_allclose(slope, (high - low) / 0.1, rtol=0.01)


def test_a_denoiser_refines_an_unknown_psf():
    psf, sharp = jb.GaussianPSF(1.5).render((9, 9)), blocks((48, 48))
    guess = psf * np.random.default_rng(0).uniform(0.5, 1.5, psf.shape)
    posterior = fit(
        jb.Model(jb.Denoiser(binomial), jb.PSF(start=guess)), np.float32(observe(sharp, psf, 0.003))
    )
    assert error(posterior.psf.mean, psf) < 0.8 * error(guess / guess.sum(), psf)


class Weighted(jb.AbstractPrior):
    """It holds a network, a function, a name and a flag."""

    strength: float
    network: eqx.Module
    link: object
    filters: str
    is_even: bool

    def tighten(self, belief, domain):
        return 1.0 if self.is_even else self.link(jax.vmap(jax.vmap(self.network))(belief.mean))

    def message(self, bound, strength, domain):
        return domain.quadratic(self.filters, strength * bound)

    def statistics(self, belief, domain, share):
        return share / 2, jnp.mean(domain.squares(self.filters, belief)) / 2, belief.mean.size


def test_a_prior_may_hold_what_is_no_number():
    network = eqx.nn.MLP("scalar", "scalar", 4, 1, key=jax.random.key(0))
    model = jb.Model(Weighted(50.0, network, jnp.exp, "gradient", False), KERNEL)
    posterior = jb.fit(model, OBSERVED, jb.Method(iterations=2))
    expected = np.exp(jax.vmap(jax.vmap(network))(posterior.image.mean))
    assert_allclose(posterior.weights["image"], expected, rtol=1e-5)


@pytest.mark.parametrize("constraint", [jb.Box(0.3, 0.7), lambda image: jnp.clip(image, 0.3, 0.7)])
def test_a_box_gives_bounded_least_squares(constraint):
    observed = np.float32(observe(blocks((8, 8))))
    model = jb.Model(jb.SAR(100.0), KERNEL, jb.GaussianNoise(2500.0), "periodic", constraints=constraint)
    found = fit(model, observed, jb.Method(tolerance=1e-7, iterations=300)).image.mean
    rows = np.vstack([50 * convolution_matrix(KERNEL, (8, 8)), 10 * convolution_matrix(LAPLACIAN, (8, 8))])
    expected = optimize.lsq_linear(rows, np.r_[50 * observed.ravel(), np.zeros(64)], (0.3, 0.7)).x
    assert np.any(expected < 0.3001) or np.any(expected > 0.6999)
    assert_allclose(np.ravel(found), expected, atol=2e-3)


def test_a_wavelet_is_refined_under_a_unit_norm():
    rng, phase = np.random.default_rng(0), (0.4 * np.arange(-8, 9)) ** 2
    wavelet = (1 - 2 * phase) * np.exp(-phase)
    wavelet, spikes = wavelet / np.linalg.norm(wavelet), (rng.random(1000) < 0.03) * rng.normal(size=1000)
    trace = np.float32(ndimage.convolve1d(spikes, wavelet) + 0.01 * rng.normal(size=1000))
    guess = wavelet + 0.04 * rng.normal(size=17)
    posterior = fit(jb.Model(jb.StudentT(0.01), jb.PSF(start=guess, constraints="unit-norm")), trace)
    assert_allclose(np.linalg.norm(posterior.psf.mean), 1, rtol=1e-5)
    assert error(posterior.psf.mean, wavelet) < 0.5 * error(guess, wavelet)
