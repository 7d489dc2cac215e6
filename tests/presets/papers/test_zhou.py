import dataclasses

import numpy as np
import pytest
from scipy import optimize

import jaxbid as jb
from jaxbid.inference.solvers.splitting import KernelADMM
from tests.presets.papers import dense
from tests.presets.papers.exact import SHAPE, SWEEPS, assert_close, fit, solved_exactly

KERNEL, EPSILON = (3, 3), 0.02


def mixture_weight(s):
    shares, stds = np.array([[0.7, 0.2, 0.1], [0.002, 0.015, 0.1]])
    densities = shares / stds * np.exp(-(s[:, None] ** 2) / (2 * stds**2))
    return densities @ stds**-2 / densities.sum(1)


WEIGHTS = {"log": lambda s: s**-2, "lp": lambda s: 4 * s**-1.7, "mixture": mixture_weight}


def estimate_image(y, blur, sigma, beta, steps, weight, keeps_covariance):
    """Algorithm 1: eqs. 18, 19 and 22 to 24."""
    filters = dense.differences(SHAPE)
    x, cov, duals = y, np.zeros((y.size, y.size)), np.zeros((2, y.size))
    for _ in range(10):
        xi = np.array(
            [weight(np.maximum(dense.expected_squares(f, x, cov) ** 0.5, EPSILON)) for f in filters]
        )
        for _ in range(steps):
            v = beta / (beta + sigma**2 * xi) * (filters @ x - duals)
            duals = duals + v - filters @ x
            pull = blur.T @ y + beta * sum(f.T @ each for f, each in zip(filters, v + duals, strict=True))
            x = np.linalg.solve(blur.T @ blur + dense.weighted_gram(filters, [beta] * 2), pull)
        precision = blur.T @ blur / sigma**2 + dense.weighted_gram(filters, xi)
        cov = keeps_covariance * np.diag(1 / np.diag(precision))
    return x, cov


def estimate_kernel(y, taps, x, cov, h):
    """The constrained problem of eqs. 25 to 27."""
    image, gram = dense.image_moments(taps, x, cov)
    return optimize.minimize(
        lambda h: (h @ gram @ h - 2 * y @ image @ h, 2 * (gram @ h - image.T @ y)),
        h,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * h.size,
        constraints={"type": "eq", "fun": lambda h: h.sum() - 1},
        options={"ftol": 1e-15, "maxiter": 500},
    ).x


@pytest.mark.parametrize(
    ("prior", "inference", "solver"),
    [("log", "em", "sadmm"), ("lp", "map", "sadmm"), ("mixture", "em", "admm")],
)
def test_sweeps_follow_the_equations(prior, inference, solver):
    y, taps = dense.observation(SHAPE, 1), dense.shifts(KERNEL, SHAPE)
    preset = jb.presets.get(
        "hsg", prior=prior, inference=inference, solver=solver, epsilon=EPSILON, printed=True
    )
    stage = preset.stages[0]
    method = dataclasses.replace(
        stage.method, pyramid=None, psf=jb.Update("point", KernelADMM(3000, 3.0), "filled")
    )
    posterior = fit(
        dataclasses.replace(stage.model, psf=jb.PSF(3, start=jb.GaussianPSF(1.0))), y, method, sweeps=2
    )
    steps, beta = {"sadmm": (1, 0.1), "admm": (4, 0.001)}[solver]
    h = dense.gaussian(1.0, KERNEL).ravel()
    for excess in (2.3, 2.3**0.8):
        blur = np.tensordot(h, taps, 1)
        x, cov = estimate_image(
            y, blur, 0.01 * excess, beta * excess**1.2, steps, WEIGHTS[prior], inference == "em"
        )
        h = estimate_kernel(y, taps, x, cov, h)
    assert_close(posterior.image.mean, x)
    assert_close(posterior.psf.mean, h)


def test_the_restoration_reweights_five_filters():
    y, psf, stage = dense.observation(SHAPE, 1), dense.gaussian(1.0, KERNEL), jb.presets.get("hsg").stages[-1]
    model = dataclasses.replace(stage.model, psf=psf, noise=jb.GaussianNoise(1e4))
    posterior = fit(model, y, solved_exactly(stage.method, "image"))
    (down, right), blur, x = dense.differences(SHAPE), dense.circulant(psf, SHAPE), y
    filters = [down, right, down.T @ down, right.T @ right, down @ right]
    for _ in range(SWEEPS):
        weights = [model.image.strength * np.maximum(np.abs(f @ x), 0.004) ** (0.8 - 2) for f in filters]
        x = np.linalg.solve(1e4 * blur.T @ blur + dense.weighted_gram(filters, weights), 1e4 * blur.T @ y)
    assert_close(posterior.image.mean, x)
