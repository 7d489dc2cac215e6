"""The sweep against closed forms, and the descent of the free energy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbid as jb
from jaxbid.inference.sweep import Engine
from jaxbid.operators.space import canvas_shape, centre_window
from tests.inference.scenes import KERNEL, LAPLACIAN, blocks, error, gaussian_scene, observe, square
from tests.operators.reference import convolution_matrix, quick, transfer

fit = quick(jb.fit)


@pytest.mark.parametrize(
    ("shape", "dtype", "solver", "tolerance"),
    [
        ((9, 12), np.float64, None, 1e-10),
        ((12, 9), np.float64, jb.CG(), 1e-10),
        ((256, 256), np.float32, None, 1e-5),
        ((255, 255), np.float32, jb.ADMM(), 1e-5),
    ],
)
def test_the_gaussian_model_is_the_wiener_filter(shape, dtype, solver, tolerance):
    observed = observe(blocks(shape)).astype(dtype)
    model = jb.Model(jb.SAR(300.0), KERNEL, jb.GaussianNoise(2500.0), "periodic")
    with jax.enable_x64(dtype == np.float64):
        posterior = fit(model, observed, jb.Method(jb.Update(solver=solver)))
    blur = transfer(KERNEL, shape)
    variances = 1 / (2500 * np.abs(blur) ** 2 + 300 * np.abs(transfer(LAPLACIAN, shape)) ** 2)
    wiener = np.fft.ifftn(2500 * variances * blur.conj() * np.fft.fftn(observed)).real
    assert posterior.image.mean.dtype == dtype and posterior.status == jb.Status.CONVERGED
    assert error(posterior.image.mean, wiener) < tolerance
    assert_allclose(posterior.image.std, np.sqrt(variances.mean()), rtol=tolerance)


def test_with_a_margin_and_a_mask_the_dense_family_is_the_exact_posterior_and_evidence():
    frame = (7, 8)
    observed, mask = observe(blocks(frame)), np.random.default_rng(0).random(frame) > 0.2
    canvas = canvas_shape(frame, KERNEL.shape)
    inside = np.arange(np.prod(canvas)).reshape(canvas)[centre_window(frame, canvas)]
    blur, data = convolution_matrix(KERNEL, canvas)[inside[mask]], observed[mask]
    method = jb.Method(jb.Update("dense", jb.CG(100, tolerance=1e-12)))
    energies, evidences = [], []
    for strength, precision in [(5.0, 400.0), (20.0, 2500.0)]:
        model = jb.Model(jb.Prior("identity", square, strength), KERNEL, jb.GaussianNoise(precision))
        with jax.enable_x64():
            posterior = fit(model, np.where(mask, observed, np.nan), method, mask=mask)
            energies.append(float(posterior.free_energy))
        covariance = np.linalg.inv(precision * blur.T @ blur + strength * np.eye(blur.shape[1]))
        assert_allclose(posterior.image.mean, (precision * covariance @ blur.T @ data)[inside], atol=1e-8)
        assert_allclose(posterior.image.std, np.sqrt(np.diag(covariance))[inside], rtol=1e-8)
        marginal = blur @ blur.T / strength + np.eye(len(data)) / precision
        evidences.append(-(data @ np.linalg.solve(marginal, data) + np.linalg.slogdet(marginal)[1]) / 2)
    assert_allclose(np.diff(energies), -np.diff(evidences), rtol=1e-5)


FREE_PSF = jb.PSF(3, jb.SAR(100.0), constraints=None)
DESCENTS = {
    "tv": (jb.Model(jb.TV(jb.Gamma(10.0, 0.3)), KERNEL), {}),
    "huber, diagonal": (jb.Model(jb.HuberLog(0.02), KERNEL), {"image": jb.Update("diagonal")}),
    "student, point": (
        jb.Model(jb.StudentT(0.05, filters="gradient"), KERNEL, jb.RobustNoise(2500.0)),
        {"image": jb.Update("point")},
    ),
    "blind, simplex": (jb.Model(jb.TV(), jb.PSF(3), boundary="periodic"), {}),
    "blind, dense PSF": (jb.Model(jb.TV(), FREE_PSF, boundary="periodic"), {"psf": jb.Update("dense")}),
}


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "slack"),
    [
        *((name, (15, 16), np.float64, 1e-9) for name in DESCENTS),
        ("tv", (256, 256), np.float32, 1e-5),
        ("blind, simplex", (256, 256), np.float32, 1e-5),
    ],
)
def test_the_free_energy_never_rises(name, shape, dtype, slack):
    model, updates = DESCENTS[name]
    with jax.enable_x64(dtype == np.float64):
        posterior = fit(
            model, observe(blocks(shape)).astype(dtype), jb.Method(**updates, iterations=12, tolerance=0)
        )
    energies = np.asarray(posterior.history.free_energy)
    assert posterior.status == jb.Status.COMPLETED and energies[-1] < energies[0] - 1
    assert np.max(np.diff(energies)) <= slack * np.prod(shape)


def test_two_priors_on_one_field_each_find_their_strength():
    observed = observe(gaussian_scene((128, 128), 4.0, 300.0), noise=0.01)
    model = jb.Model((jb.Prior("identity", square), jb.SAR()), KERNEL, jb.GaussianNoise(1e4), "periodic")
    found = fit(model, observed, jb.Method(tolerance=1e-6)).precisions
    assert_allclose([found["image.0"], found["image.1"]], [4, 300], rtol=0.1)


def test_new_numbers_of_the_same_shapes_are_not_traced_again(monkeypatch):
    def run(number):
        noise = jb.GaussianNoise(jb.Gamma(1000 * number, 0.1 * number))
        model = jb.Model(jb.SAR(number, filters=[number * LAPLACIAN]), number * KERNEL, noise, "periodic")
        return jb.fit(model, number * blocks((8, 8)), jb.Method(tolerance=1e-4 * number, record=False))

    first = run(1)
    monkeypatch.delattr(Engine, "start")
    assert error(run(2.5).image.mean, first.image.mean) > 1e-3


@pytest.mark.parametrize("relaxation", [1.0, 1.8])
def test_admm_reaches_the_minimum_that_cg_does_at_any_relaxation(relaxation):
    observed = observe(blocks((12, 14)))
    model = jb.Model(jb.TV(5.0, floor=0.05), KERNEL, jb.GaussianNoise(2500.0))
    solvers = jb.CG(50, tolerance=1e-10), jb.ADMM(20, relaxation=relaxation)
    methods = (jb.Method(jb.Update("point", each), iterations=600, tolerance=1e-9) for each in solvers)
    with jax.enable_x64():
        expected, found = (np.asarray(fit(model, observed, method).image.mean) for method in methods)
    assert error(found, expected) < 1e-4
