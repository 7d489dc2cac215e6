import dataclasses

import numpy as np
import pytest

import jaxbid as jb
from tests.presets.papers import dense
from tests.presets.papers.exact import SHAPE, SWEEPS, assert_close, fit, solved_exactly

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
    assert_close(posterior.psf.std**2, variance_h)
