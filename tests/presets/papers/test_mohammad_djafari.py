import dataclasses

import numpy as np
import pytest

import jaxbid as jb
from tests.inference.scenes import square
from tests.presets.papers import dense
from tests.presets.papers.exact import EXACT, SHAPE, SWEEPS, assert_close, fit, solved_exactly

V_NOISE, V_PSF, V_IMAGE, ALPHA, BETA = 1e-4, 1e-3, 0.002**2, 0.5, 0.5


def by_the_paper(g, is_student, algorithm):
    """The corrected boxes 24 to 26, and under the Gaussian prior 11, 17 and 20, with v_f estimated."""
    taps, c_h = dense.shifts(SHAPE, SHAPE), dense.laplacian(SHAPE)
    f, h = g, dense.gaussian(1.0, SHAPE).ravel()
    cov_f = cov_h = np.zeros((g.size, g.size))

    def covariance(precision):
        return np.diag(1 / np.diag(precision)) if is_student else np.linalg.inv(precision)

    for _ in range(SWEEPS):
        squares = f**2 + np.diag(cov_f)
        z = (ALPHA + 0.5) / (BETA + squares / (2 * V_IMAGE))
        blur, gram = dense.blur_moments(taps, h, cov_h)
        precision = gram / V_NOISE + (np.diag(z) / V_IMAGE if is_student else np.eye(g.size) / squares.mean())
        f = np.linalg.solve(precision, blur.T @ g / V_NOISE)
        cov_f = covariance(precision) * (algorithm != "jmap")
        image, gram = dense.image_moments(taps, f, cov_f)
        precision = gram / V_NOISE + c_h.T @ c_h / V_PSF
        h = np.linalg.solve(precision, image.T @ g / V_NOISE)
        cov_h = covariance(precision) * (algorithm == "vba")
    return f, h, np.diag(cov_f), np.diag(cov_h)


@pytest.mark.parametrize("algorithm", ["jmap", "bem", "vba"])
@pytest.mark.parametrize("prior", ["student-t", "gaussian"])
def test_sweeps_follow_the_equations(prior, algorithm):
    g, stage = dense.observation(SHAPE, 1), jb.presets.get(f"{prior}-{algorithm}").stages[-1]
    psf = jb.PSF(None, jb.SAR(1 / V_PSF), start=jb.GaussianPSF(1.0), constraints=None)
    model = dataclasses.replace(stage.model, psf=psf, noise=jb.GaussianNoise(1 / V_NOISE))
    untempered = dataclasses.replace(stage.method, tempering=None)
    posterior = fit(model, g, solved_exactly(untempered, "image"))
    f, h, variance_f, variance_h = by_the_paper(g, prior == "student-t", algorithm)
    assert_close(posterior.image.mean, f)
    assert_close(posterior.psf.mean, h)
    assert_close(posterior.image.std**2, variance_f)
    if algorithm == "vba":
        assert_close(posterior.psf.std**2, variance_h)


def test_the_hierarchy_as_the_paper_writes_it_is_the_student_t():
    """Eq. 21: f ~ N(0, v_f / z) and z ~ G(α, β), so that the precision z / v_f is G(α, β v_f)."""
    g, psf, noise = dense.observation(SHAPE, 1), dense.gaussian(1.0, (3, 3)), jb.GaussianNoise(1 / V_NOISE)
    written = jb.Prior("identity", square, jb.Gamma.of(ALPHA, BETA * V_IMAGE), regions="response")
    method = jb.Method(jb.Update("diagonal", EXACT))
    first, second = (
        fit(jb.Model(each, psf, noise), g, method) for each in (written, jb.StudentT(V_IMAGE**0.5))
    )
    assert_close(first.image.mean, second.image.mean)
    squares = first.image.mean**2 + first.image.std**2 + (1e-4 * g.std()) ** 2
    assert_close(V_IMAGE * second.precisions["image"], (ALPHA + 0.5) / (BETA + squares / (2 * V_IMAGE)))
