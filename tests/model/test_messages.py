"""Quadratics and covariances against dense matrices, and each message against the energy that it bounds."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbid as jb
from jaxbid.inference.fitting import prepare, whole_problem
from jaxbid.inference.sweep import Engine
from jaxbid.model.gaussians import Quadratic, Term
from jaxbid.operators.linear import stencil
from jaxbid.operators.space import Space
from tests.operators.reference import convolution_matrix, matrix_of, quick, transfer

RNG = np.random.default_rng(0)
SHAPE = (5, 6)
SPACE = Space(SHAPE, SHAPE, SHAPE, (1.0, 1.0))
BLUR, FILTER, PROBE = RNG.normal(size=(3, 3, 2))
WEIGHT, TARGET = RNG.random((2, 1, *SHAPE))
H, D, P = (convolution_matrix(kernel, SHAPE) for kernel in (BLUR, FILTER, PROBE))
CURVATURE = H.T @ H + D.T @ (WEIGHT.reshape(-1, 1) * D)
FOURIER = np.kron(*(np.fft.fft(np.eye(n)) for n in SHAPE))
EIGENVALUES = np.diag(FOURIER @ CURVATURE @ FOURIER.conj().T).real / len(FOURIER)
COVARIANCES = {
    "diagonal": np.diag(1 / np.diag(CURVATURE)),
    "spectral": (FOURIER.conj().T / EIGENVALUES @ FOURIER).real / len(FOURIER),
    "dense": np.linalg.inv(CURVATURE),
}


def quadratic(weight):
    power = jax.numpy.asarray(np.abs(transfer(BLUR, SHAPE)[:, :4]) ** 2)
    return Quadratic(SPACE, power, terms=(Term(stencil([FILTER], SPACE), weight, jax.numpy.asarray(TARGET)),))


def test_a_quadratic_is_its_dense_matrix():
    field = RNG.normal(size=SHAPE)

    def parts(weight, field):
        each = quadratic(weight)
        return matrix_of(each.apply, SHAPE), each.gradient(field), each.diagonal(), each.spectrum()

    with jax.enable_x64():
        matrix, gradient, diagonal, spectrum = quick(parts)(WEIGHT, field)
    assert_allclose(matrix, CURVATURE, atol=1e-12)
    assert_allclose(np.ravel(gradient), CURVATURE @ field.ravel() - D.T @ (WEIGHT * TARGET).ravel())
    assert_allclose(np.ravel(diagonal), np.diag(CURVATURE))
    assert_allclose(spectrum, EIGENVALUES.reshape(SHAPE)[:, :4])


@pytest.mark.parametrize(
    ("family", "name", "tolerance"),
    [*((name, name, 1e-9) for name in COVARIANCES), (jb.Sampled(4000, solver=jb.CG(40)), "dense", 0.1)],
)
def test_a_covariance_answers_as_its_dense_matrix_does(family, name, tolerance):
    def answers(weight):
        each = jb.Update(family).family.covariance(quadratic(weight))
        responses = each.response_variance(stencil([PROBE], SPACE))
        return each.variance(), responses, each.periodogram(jax.numpy.ones(())), each.log_determinant()

    with jax.enable_x64():
        variance, responses, periodogram, log_determinant = map(np.asarray, quick(answers)(WEIGHT))
    matrix = COVARIANCES[name]
    assert_allclose(variance.ravel(), np.diag(matrix), rtol=tolerance)
    assert_allclose(responses.squeeze(), np.diag(P @ matrix @ P.T).reshape(SHAPE), rtol=tolerance)
    expected = np.diag(FOURIER @ matrix @ FOURIER.conj().T).real.reshape(SHAPE)[:, :4]
    assert_allclose(periodogram, expected, rtol=tolerance)
    if family == name:
        assert_allclose(log_determinant, np.linalg.slogdet(matrix)[1])


PSF = jb.PSF(3, jb.TV(2.0), start=RNG.random((3, 3)), constraints=None)
MODELS = {
    "tv": jb.Model(jb.TV(), PSF),
    "groups": jb.Model(jb.Prior([FILTER, PROBE], jax.numpy.log1p, 3.0, group=2), PSF, boundary="periodic"),
    "regions": jb.Model(jb.SAR(regions=3), PSF, jb.RobustNoise(50.0, threshold=2.0)),
    "latent": jb.Model(jb.Latent(jb.HuberLog(0.1), 30.0), PSF, boundary="periodic"),
}


@pytest.mark.parametrize("name", MODELS)
def test_under_tight_bounds_the_messages_have_the_slope_of_the_free_energy(name):
    method = jb.Method(jb.Update("diagonal", jb.CG(1)), jb.Update("point", jb.CG(1)))

    def slopes(inputs):
        engine = Engine(whole_problem(inputs))
        state = engine.run(engine.start(), ("image", "latent", "bounds"))

        def energy(means):
            beliefs = {field: dataclasses.replace(state.beliefs[field], mean=means[field]) for field in means}
            return engine.free_energy(state.updated(beliefs=beliefs))

        means = {field: belief.mean for field, belief in state.beliefs.items()}
        sent = {field: engine.quadratic(state, field).gradient(means[field]) for field in means}
        return sent, jax.grad(energy)(means)

    with jax.enable_x64():
        sent, true = quick(slopes)(
            prepare(MODELS[name], np.random.default_rng(1).random((8, 7)), method, None)
        )
    assert_allclose(sent["image"], true["image"], atol=1e-6 * np.max(np.abs(true["image"])))
    if "latent" in sent:
        assert_allclose(sent["latent"], true["latent"], atol=1e-6 * np.max(np.abs(true["latent"])))
    # With a margin, the PSF's message counts the image's variance where it is, not where it is blurred to.
    if MODELS[name].boundary == "periodic":
        assert_allclose(sent["psf"], true["psf"], atol=1e-6 * np.max(np.abs(true["psf"])))
