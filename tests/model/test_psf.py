"""The forms of a PSF, and the prior of a trail."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import jaxbid as jb
from jaxbid.model.gaussians import Belief
from jaxbid.model.priors.base import Domain
from jaxbid.operators.space import Space
from tests.restore.scenes import leaves, likeness


@pytest.mark.parametrize(
    ("start", "truth"),
    [(jb.GaussianPSF(1.2), jb.GaussianPSF(1.8)), (jb.LinePSF(6.0, 20.0), jb.LinePSF(7.0, 30.0))],
    ids=["gaussian", "line"],
)
def test_a_form_is_fitted_by_the_engine(start, truth):
    scene, psf = leaves(64), truth.render((13, 13))
    observed = ndimage.convolve(scene, psf, mode="wrap")
    model = jb.Model(jb.HuberLog(), jb.PSF(13, form=start), jb.GaussianNoise(1e4), "periodic")
    method = jb.Method(
        jb.Update("point", jb.ADMM(1, stiffness=0.03)),
        jb.Update("point", view="gradients"),
        sweep=("restart", jb.Repeat(20, "bounds:image", "image"), "psf"),
        iterations=60,
        record=False,
    )
    fitted = jb.fit(model, observed, method).form.render((13, 13))
    assert 1 - likeness(fitted, psf) < (1 - likeness(start.render((13, 13)), psf)) / 3


def test_the_airy_pattern_is_that_of_the_bessel_function():
    from scipy.special import j1

    phase = 3.8317059702 * np.hypot(*np.ogrid[-15:16, -15:16]) / 3 + 1e-9
    expected = (j1(phase) / phase) ** 2
    np.testing.assert_allclose(jb.AiryPSF(3.0).render((31, 31)), expected / expected.sum(), atol=1e-9)


@pytest.mark.parametrize(("radius", "factor"), [(1, 0.7), (6, 1.5), (12, 2.0)])
def test_the_ridge_of_a_trail_follows_its_radius_within_limits(radius, factor):
    psf = np.zeros((31, 31), np.float32)
    psf[15, [15 - radius, 15 + radius]] = 0.5
    domain = Domain(Space(*[psf.shape] * 3, (1.0, 1.0), is_kernel=True), jnp.ones(()), jnp.ones(()))
    bound = jb.Trail(ridge=3.0, stretch=1.0).tighten(Belief(jnp.asarray(psf)), domain)
    assert float(bound.ridge) == pytest.approx(3 * factor, rel=1e-5)
