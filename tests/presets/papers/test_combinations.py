"""Models that none of the papers has, against the equations that they imply."""

import numpy as np

import jaxbid as jb
from tests.presets.papers import dense
from tests.presets.papers.exact import EXACT, SHAPE, SWEEPS, assert_close, fit

Y, PSF, BETA = dense.observation(SHAPE, 1), dense.gaussian(1.0, (3, 3)), 1e4
NOISE, POINTS = jb.GaussianNoise(BETA), jb.Method(jb.Update("point", EXACT), jb.Update("point", EXACT))


def solve(matrix, filters, weights):
    return np.linalg.solve(
        BETA * matrix.T @ matrix + dense.weighted_gram(filters, weights), BETA * matrix.T @ Y
    )


def test_student_t_on_gradients():
    posterior = fit(jb.Model(jb.StudentT(0.05, 3.0, filters="gradient"), PSF, NOISE), Y, POINTS)
    filters = dense.differences(SHAPE)
    weights = 4 / (3 * 0.05**2 + (filters @ Y) ** 2)
    for _ in range(SWEEPS):
        x = solve(dense.circulant(PSF, SHAPE), filters, weights)
        weights = 4 / (3 * 0.05**2 + (filters @ x) ** 2)
    assert_close(posterior.image.mean, x)
    assert_close(posterior.precisions["image"], weights)


def test_tv_with_nonstationary_sar():
    priors = jb.TV(5.0, floor=0.01), jb.SAR(jb.Gamma(100.0, 0.5), regions=3, exponent=0.5)
    posterior = fit(jb.Model(priors, PSF, NOISE), Y, POINTS)
    gradient, laplacian, (rows, columns) = dense.differences(SHAPE), dense.laplacian(SHAPE), np.indices(SHAPE)
    x, local, blocks = Y, 100.0, (rows // 3 * 10 + columns // 3).ravel()
    for _ in range(SWEEPS):
        weight = 5 / np.sqrt(np.sum((gradient @ x) ** 2, axis=0) + 0.01**2)
        x = solve(dense.circulant(PSF, SHAPE), [*gradient, laplacian], [weight, weight, local])
        variances = np.array([np.mean((laplacian @ x)[blocks == block] ** 2) for block in blocks])
        local = dense.blend(100.0, 0.5, 1 / variances)
    assert_close(posterior.image.mean, x)
    assert_close(posterior.precisions["image.1"], local)


def test_huber_prior_on_the_psf():
    psf = jb.PSF(None, jb.HuberLog(0.02, 0.5), start=jb.GaussianPSF(1.0), constraints=None)
    posterior = fit(jb.Model(jb.SAR(100.0), psf, NOISE), Y, POINTS)
    taps, gradient, h = (
        dense.shifts(SHAPE, SHAPE),
        dense.differences(SHAPE),
        dense.gaussian(1.0, SHAPE).ravel(),
    )
    for _ in range(SWEEPS):
        x = solve(np.tensordot(h, taps, 1), [dense.laplacian(SHAPE)], [100.0])
        h = solve((taps @ x).T, gradient, 0.5 / np.maximum(np.abs(gradient @ h), 0.02) ** 2)
    assert_close(posterior.image.mean, x)
    assert_close(posterior.psf.mean, h)
