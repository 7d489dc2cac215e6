"""What a researcher adds from outside the package."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbid as jb
from jaxbid.inference.implicit import gmres
from tests.inference.scenes import KERNEL, blocks, error, observe, square
from tests.operators.reference import convolution_matrix, quick

fit = quick(jb.fit)
SHARP = blocks((24, 24))
OBSERVED = observe(SHARP).astype(np.float32)


class Vignetted(jb.AbstractNoise):
    variances: jax.Array
    precision: jax.Array | jb.Gamma

    def penalty(self, s):
        return s**2 / 2

    def variance(self, predicted, scale):
        return self.variances


class Jacobi(jb.AbstractSolver):
    damping: float

    def solve(self, quadratic, start, project, memory):
        return project(start - self.damping * quadratic.gradient(start) / quadratic.diagonal()), memory


def test_a_noise_model_and_a_solver_from_outside_give_weighted_least_squares():
    observed, variances = OBSERVED[:6, :7], np.random.default_rng(0).uniform(0.5, 2, (6, 7))
    model = jb.Model(jb.Prior("identity", square, 1.0), KERNEL, Vignetted(variances, 5.0), "periodic")
    posterior = fit(model, observed, jb.Method(jb.Update("point", Jacobi(0.5)), tolerance=1e-6))
    blur = convolution_matrix(KERNEL, observed.shape)
    pull = 5 * blur.T / variances.ravel()
    expected = np.linalg.solve(pull @ blur + np.eye(observed.size), pull @ observed.ravel())
    assert_allclose(np.ravel(posterior.image.mean), expected, atol=1e-4)


def test_stepping_until_done_is_fitting():
    model = jb.Model(jb.TV(), KERNEL, boundary="periodic")

    def by_hand(observed):
        return jax.lax.while_loop(lambda fitting: ~fitting.done, jb.step, jb.init(model, observed)).posterior

    stepped, fitted = quick(by_hand)(OBSERVED), fit(model, OBSERVED)
    assert stepped.iterations == fitted.iterations > 3
    assert eqx.tree_equal(stepped, fitted, rtol=1e-3, atol=1e-5)
    assert fitted.history.precisions["noise"][-1] == fitted.precisions["noise"]
    assert error(fitted.image.mean, SHARP) < 0.8 * error(OBSERVED, SHARP)


def test_a_flat_image_stays_flat_with_every_number_inferred():
    posterior = fit(jb.Model(jb.TV(), KERNEL, boundary="periodic"), np.full_like(OBSERVED, 0.25))
    assert_allclose(posterior.image.mean, 0.25, rtol=1e-5)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(posterior))


@pytest.mark.parametrize(
    "model",
    [
        jb.Model(jb.Prior("gradient", lambda s: s**0.8), jb.PSF(11)),
        jb.Model(
            (jb.TV(jb.Gamma(20.0, 0.5)), jb.Prior([np.array([[1.0, -2.0, 1.0]])], square, 3.0)),
            jb.PSF(11, jb.SAR()),
            boundary="periodic",
        ),
    ],
)
def test_a_blind_fit_needs_no_method(model):
    sharp, psf = blocks((96, 96)), np.asarray(jb.GaussianPSF([1.0, 2.0]).render((11, 11)))
    observed = observe(sharp, psf, 0.005).astype(np.float32)
    posterior = fit(model, observed)
    assert error(posterior.psf.mean, psf) < 0.6 * error(jb.GaussianPSF(1.0).render(psf.shape), psf)
    # With no prior on the PSF its remaining error makes the image ring, as the manual warns.
    if model.psf.prior is not None:
        assert error(posterior.image.mean, sharp) < 0.85 * error(observed, sharp)


def test_tempering_is_a_fit_with_more_noise():
    def restore(precision, tempering):
        model = jb.Model(jb.SAR(300.0), KERNEL, jb.GaussianNoise(precision), "periodic")
        return fit(model, OBSERVED, jb.Method(iterations=1, tempering=[tempering], record=False)).image.mean

    noisy = restore((0.5 * OBSERVED.std()) ** -2, 0.0)
    assert_allclose(restore(1e4, 0.5), noisy, atol=1e-5)
    assert_allclose(restore(jb.Gamma(1e4), 0.5), noisy, atol=1e-5)
    assert error(restore(1e4, 0.0), noisy) > 0.01


def test_gmres_solves_across_restarts_and_admits_failure():
    rng = np.random.default_rng(0)
    matrix, target = (
        np.diag(np.geomspace(0.02, 1, 100)) + 1e-3 * rng.normal(size=(100, 100)),
        rng.normal(size=100),
    )
    solve = quick(lambda matrix, target: gmres(lambda vector: matrix @ vector, target))
    with jax.enable_x64():
        assert_allclose(solve(matrix, target), np.linalg.solve(matrix, target), atol=1e-4)
        assert_allclose(solve(2 * np.eye(100), target), target / 2)
        assert not np.any(solve(matrix, 0 * target))
        assert np.isnan(solve(matrix * (np.arange(100) > 0)[:, None], target)).all()


def test_the_posterior_holds_the_fitted_form():
    observed = observe(blocks((64, 64)), np.asarray(jb.GaussianPSF(1.6).render((11, 11))), 0.005)
    posterior = fit(jb.Model(jb.TV(), jb.PSF(11, form=jb.GaussianPSF(1.0)), boundary="periodic"), observed)
    assert_allclose(posterior.form.sigma, 1.6, rtol=0.2)
    assert_allclose(jax.device_get(posterior.form).render((11, 11)), posterior.psf.mean, atol=1e-6)
