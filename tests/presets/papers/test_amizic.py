import dataclasses

import numpy as np
import pytest

import jaxbid as jb
from tests.presets.papers import dense
from tests.presets.papers.exact import SHAPE, SWEEPS, assert_close, fit, solved_exactly

PSF = dense.gaussian(1.0, (3, 3))


def by_the_paper(y, beta, keeps_covariance):
    """Eqs. 28 to 39 with α tied to γ; without the covariances, 12 to 16 with one bound per sweep."""
    blur, filters, identity = dense.circulant(PSF, SHAPE), dense.differences(SHAPE), np.eye(y.size)
    u, cov_u = y, 0 * identity

    def lengths():
        return np.sqrt(1 + sum(dense.expected_squares(each, u, cov_u) for each in filters))

    for _ in range(SWEEPS):
        alpha = gamma = 0.5 / lengths().mean()
        weight = 1 / lengths()
        cov_x = np.linalg.inv(beta * blur.T @ blur + alpha * identity)
        x = cov_x @ (alpha * u + beta * blur.T @ y)
        u = np.linalg.solve(alpha * identity + gamma * dense.weighted_gram(filters, [weight] * 2), alpha * x)
        circulant = alpha * identity + gamma * dense.weighted_gram(filters, [weight.mean()] * 2)
        cov_u = keeps_covariance * np.linalg.inv(circulant)
        beta = y.size / (np.sum((y - blur @ x) ** 2) + keeps_covariance * np.trace(blur @ cov_x @ blur.T))
    return x, 0.5 / lengths().mean(), beta


@pytest.mark.parametrize(("name", "keeps_covariance"), [("fast-tv1", False), ("fast-tv2", True)])
def test_sweeps_follow_the_equations(name, keeps_covariance):
    y, stage = dense.observation(SHAPE, 255), jb.presets.get(name).stages[-1]
    model = dataclasses.replace(stage.model, psf=PSF, noise=jb.GaussianNoise(jb.Gamma(0.2)))
    posterior = fit(model, y, solved_exactly(stage.method, "latent"))
    x, gamma, beta = by_the_paper(y, 0.2, keeps_covariance)
    assert_close(posterior.image.mean, x)
    assert_close(posterior.precisions["latent"], gamma)
    assert_close(posterior.precisions["image"], gamma)
    assert_close(posterior.precisions["noise"], beta)
