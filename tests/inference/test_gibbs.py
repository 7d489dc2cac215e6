"""The sampler against a closed form, an independent dense sampler, and draws from its own prior."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxbid as jb
from experiments.research import sampler
from tests.inference.scenes import KERNEL, LAPLACIAN, blocks, observe
from tests.operators.reference import quick, transfer

KEY = jax.random.key(0)


def test_a_gaussian_model_has_the_moments_of_the_wiener_filter():
    observed = np.float32(observe(blocks((8, 10))))
    model = jb.Model(jb.SAR(300.0), KERNEL, jb.GaussianNoise(2500.0), "periodic")
    draws = jb.gibbs(model, observed, key=KEY, count=1000, chains=3, warmup=30)
    blur = transfer(KERNEL, observed.shape)
    variances = 1 / (2500 * np.abs(blur) ** 2 + 300 * np.abs(transfer(LAPLACIAN, observed.shape)) ** 2)
    wiener = np.fft.ifftn(2500 * variances * blur.conj() * np.fft.fftn(observed)).real
    assert draws.image.shape == (3, 1000, 8, 10) and draws.precisions["noise"].shape == (3, 1000)
    assert_allclose(draws.image.mean((0, 1)), wiener, atol=0.05 * variances.mean() ** 0.5)
    assert_allclose(draws.image.var((0, 1)).mean(), variances.mean(), rtol=0.03)
    assert draws.to_xarray()["pixels"].dims[:2] == ("chain", "draw") and "R-hat at most 1.0" in repr(draws)


@pytest.mark.parametrize("prior", sampler.PRIORS)
def test_it_agrees_with_a_dense_sampler(prior):
    assert max(sampler.disagreement(prior, count=3000, wrap=quick).values()) < 4


def test_intervals_cover_draws_from_the_prior():
    assert 0.88 < sampler.coverage("Student-t", scenes=40, wrap=quick)["pixels"] < 0.92


def test_the_diagnostics_of_an_autoregression():
    noise = np.random.default_rng(0).normal(size=(4, 4000, 30))
    chains = signal.lfilter([1], [1, -0.8], noise, axis=1)
    draws = jb.Draws(jax.numpy.asarray(chains), {}, jax.numpy.zeros((4, 4000)))
    assert_allclose(draws.effective_size["pixels"].mean(), 16000 * 0.2 / 1.8, rtol=0.05)
    assert draws.r_hat["pixels"].max() < 1.01
    apart = jb.Draws(draws.image + 2 * np.arange(4)[:, None, None], {}, draws.solver_error)
    assert apart.r_hat["pixels"].min() > 1.5


@pytest.mark.parametrize(
    ("model", "complaint"),
    [
        (jb.Model(jb.HuberLog(), KERNEL), "'image', HuberLog, has a penalty"),
        (jb.Model((jb.SAR(3.0), jb.Denoiser(lambda x, std: x)), KERNEL), "'image.1', Denoiser"),
        (jb.Model((jb.TV(), jb.SAR(3.0)), KERNEL), "TV, has an inferred strength beside another"),
        (jb.Model(jb.TV(), KERNEL, jb.PoissonNoise()), "'noise', PoissonNoise"),
        (jb.Model(jb.TV(), KERNEL, jb.RobustNoise()), "RobustNoise"),
        (jb.Model(jb.TV(), jb.PSF(3)), "PSF is unknown"),
        (jb.Model(jb.TV(), KERNEL, constraints="nonnegative"), "constraints"),
        (jb.Model(jb.StudentT(0.1, jb.Gamma()), KERNEL), "image.dof"),
    ],
)
def test_any_other_factor_is_refused_by_name(model, complaint):
    with pytest.raises(ValueError, match=f"gibbs cannot sample.*{complaint}"):
        jb.gibbs(model, np.ones((6, 6), np.float32), key=KEY)
