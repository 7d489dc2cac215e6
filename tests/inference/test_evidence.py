"""The evidence against the covariance of the observation, written out densely."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxbid as jb
from experiments.research.evidence import NOISE, PRIORS, TRUE, WIDTHS, closed_form, drawn, kernel
from jaxbid.inference import evidence as module
from jaxbid.model.gaussians import Quadratic, Term
from jaxbid.operators.linear import stencil
from jaxbid.operators.space import Space
from tests.inference.scenes import KERNEL, LAPLACIAN, square
from tests.operators.reference import convolution_matrix, quick

evidence = quick(jb.evidence)
BRIEF = jb.Method(jb.Update("point", jb.CG(1)), iterations=1, record=False)
SMALL = np.float32(np.random.default_rng(0).normal(3, 0.3, (5, 6)))


def periodic(prior, observed=SMALL, noise=None):
    model = jb.Model(prior, KERNEL, noise or jb.GaussianNoise(20.0), "periodic")
    return evidence(model, observed, jb.Method(iterations=1, record=False))


def test_it_is_the_closed_form_and_picks_the_true_width_whatever_the_supports():
    observed, mask = drawn(24), np.random.default_rng(0).random((24, 24)) > 0.1
    # Two supports, since each compiles anew; the experiment gives each width its own.
    psfs = [kernel(width) for width in WIDTHS]
    psfs = [np.pad(psf, ((13 if len(psf) <= 13 else 23) - len(psf)) // 2) for psf in psfs]
    found = [
        evidence(jb.Model(PRIORS, psf, jb.GaussianNoise(NOISE**-2)), observed, BRIEF, mask=mask)
        for psf in psfs
    ]
    assert_allclose(list(map(float, found)), [closed_form(observed, psf, mask) for psf in psfs], rtol=1e-3)
    assert WIDTHS[max(range(5), key=found.__getitem__)] == TRUE
    assert found[0].is_normalised and not found[0].is_bound


def test_a_probed_determinant_and_its_slope_are_near_the_dense_ones(monkeypatch):
    monkeypatch.setattr(module, "_LARGEST_DENSE", 0)
    shape, weight = (20, 20), np.exp(2 * np.random.default_rng(0).normal(size=(1, 20, 20)))
    space = Space(shape, shape, shape, (1.0, 1.0))

    def probed(factor):
        term = Term(stencil([KERNEL], space), factor * weight)
        found = module._determinant(Quadratic(space, jax.numpy.ones(()), terms=(term,)))
        return found.log, found.error

    (log, error), slope = quick(jax.value_and_grad(probed, has_aux=True))(np.float32(1))
    blur = convolution_matrix(KERNEL, shape)
    values = np.linalg.eigvalsh(blur.T * weight.ravel() @ blur)
    assert abs(log - np.log1p(values).sum()) < 3 * error < 0.1 * log
    assert_allclose(slope, np.sum(values / (1 + values)), rtol=0.05)


def test_a_free_level_is_integrated_under_a_flat_density_and_compares_only_with_another():
    found, blur, rough = (
        periodic(jb.SAR(30.0)),
        *(convolution_matrix(each, (5, 6)) for each in (KERNEL, LAPLACIAN)),
    )
    density = stats.multivariate_normal(
        cov=blur @ np.linalg.pinv(30 * rough.T @ rough, 1e-10) @ blur.T + np.eye(30) / 20
    )
    levels = np.linspace(2, 4, 401)
    expected = np.trapezoid(density.pdf(SMALL.ravel() - levels[:, None]), levels)
    assert_allclose(found.value, np.log(expected), atol=1e-3)
    assert found - periodic(jb.SAR(1e-2)) > 0 and "mean level" in repr(found)
    with pytest.raises(ValueError, match="not normalised, since the prior leaves the mean level free"):
        float(found)
    with pytest.raises(ValueError, match="cannot be compared: one prior leaves the mean level free"):
        max(found, periodic(jb.Prior("identity", square, 1.0)))
    with pytest.raises(ValueError, match="different observations"):
        found - periodic(jb.SAR(30.0), SMALL + 0.01)


def test_under_a_laplace_prior_it_is_a_lower_bound_up_to_the_priors_constant():
    def laplace(strength, floor=1e-3):
        prior = jb.Prior("identity", abs, strength, floor=floor)
        return evidence(
            jb.Model(prior, [[1.0]], jb.GaussianNoise(20.0)),
            SMALL - 3,
            jb.Method(jb.Update("diagonal"), record=False),
        )

    def exact(strength):
        """With the constant 1/2 left out."""
        levels = np.linspace(-3, 3, 6001)
        densities = stats.norm.pdf((SMALL - 3)[..., None], levels, 20**-0.5) * np.exp(-strength * abs(levels))
        return np.log(strength * np.trapezoid(densities, levels)).sum()

    weak, strong = laplace(1.0), laplace(3.0)
    assert weak.is_bound and 0 < exact(1.0) - weak.value < 0.1 * SMALL.size
    assert_allclose(strong - weak, exact(3.0) - exact(1.0), rtol=0.15)
    with pytest.raises(ValueError, match="only against the same prior"):
        weak - laplace(1.0, 2e-3)
    wider = jax.tree.map(lambda leaf: leaf, weak)
    object.__setattr__(wider._basis, "canvas", (9, 9))
    with pytest.raises(ValueError, match="Pad the PSFs"):
        weak - wider


@pytest.mark.parametrize(
    ("model", "complaint"),
    [
        (jb.Model(jb.SAR(), jb.PSF(3)), "PSF is unknown"),
        (jb.Model(jb.SAR(), KERNEL, jb.PoissonNoise()), "needs GaussianNoise"),
        (jb.Model(jb.SAR(), KERNEL, constraints="nonnegative"), "constraints"),
        (jb.Model(jb.TV(smoothing=1.0), KERNEL), "no probability density"),
    ],
)
def test_a_model_without_one_is_refused(model, complaint):
    with pytest.raises(ValueError, match=f"has no evidence: .*{complaint}"):
        jb.evidence(model, SMALL)
