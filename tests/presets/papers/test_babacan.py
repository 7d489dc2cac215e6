import equinox as eqx
import numpy as np
import pytest

import jaxbid as jb
from tests.presets.papers import dense
from tests.presets.papers.exact import SHAPE, SWEEPS, assert_close, fit, solved_exactly

IMAGE, BLUR, NOISE = (0.05, 0.3), (2e4, 0.6), (0.1, 0.2)


def by_the_paper(y, uses_tv, keeps_covariance):
    """Eqs. 26 to 45 and 60; without the covariances, 49 to 59."""
    size, taps = y.size, dense.shifts(SHAPE, SHAPE)
    laplacian = dense.laplacian(SHAPE)
    filters = dense.differences(SHAPE) if uses_tv else [laplacian]
    frequencies = np.add.outer(*((2 * np.pi * np.fft.fftfreq(n)) ** 2 for n in SHAPE))
    smooth = dense.circulant(np.fft.fftshift(np.fft.ifft2(np.exp(-frequencies / 2)).real), SHAPE)
    x, h = y, dense.gaussian(0.5, SHAPE).ravel()
    cov_x = cov_h = np.zeros((size, size))
    alpha_im, alpha_bl, beta = IMAGE[0], BLUR[0], NOISE[0]

    def activity():
        return sum(dense.expected_squares(each, smooth @ x if uses_tv else x, cov_x) for each in filters)

    for _ in range(SWEEPS):
        weight = activity() ** -0.5 if uses_tv else np.ones(size)
        blur, gram = dense.blur_moments(taps, h, cov_h)
        precision = beta * gram + alpha_im * dense.weighted_gram(filters, [weight] * len(filters))
        x = np.linalg.solve(precision, beta * blur.T @ y)
        precision = beta * gram + alpha_im * dense.weighted_gram(filters, [weight.mean()] * len(filters))
        cov_x = keeps_covariance * np.linalg.inv(precision)
        image, gram = dense.image_moments(taps, x, cov_x)
        precision = beta * gram + alpha_bl * laplacian.T @ laplacian
        h, cov_h = np.linalg.solve(precision, beta * image.T @ y), keeps_covariance * np.linalg.inv(precision)
        # With a covariance, TV's exponent is N: the printed N / 2 has no fixed point.
        exponent = size if keeps_covariance else size / 2
        alpha_im = dense.blend(
            *IMAGE, exponent / np.sqrt(activity()).sum() if uses_tv else 1 / activity().mean()
        )
        alpha_bl = dense.blend(*BLUR, 1 / dense.expected_squares(laplacian, h, cov_h).mean())
        beta = dense.blend(*NOISE, size / dense.expected_misfit(y, taps, x, cov_x, h, cov_h))
    return x, h, np.diag(cov_x), np.diag(cov_h), {"image": alpha_im, "psf": alpha_bl, "noise": beta}


@pytest.mark.parametrize("name", ["tv1", "tv2", "sar1", "sar2"])
def test_sweeps_follow_the_equations(name):
    y = dense.observation(SHAPE, 255)
    (stage,) = jb.presets.get(name, printed=True, start_variance=0.5).stages
    model = eqx.tree_at(
        lambda model: (model.image.strength, model.psf.prior.strength, model.noise.precision),
        stage.model,
        tuple(jb.Gamma(*each) for each in (IMAGE, BLUR, NOISE)),
    )
    posterior = fit(model, y, solved_exactly(stage.method, "image"))
    x, h, variance_x, variance_h, precisions = by_the_paper(y, name.startswith("tv"), name.endswith("1"))
    assert_close(posterior.image.mean, x)
    assert_close(posterior.psf.mean, h)
    assert_close(posterior.image.std**2, variance_x)
    if np.any(variance_h):
        assert_close(posterior.psf.std**2, variance_h)
    for factor, value in precisions.items():
        assert_close(posterior.precisions[factor], value)


def test_a_tv_prior_and_constraints_shape_the_psf():
    y = dense.observation((16, 16), 255).reshape(16, 16)
    constraints = ("symmetric", "zero-crossing")
    stage = jb.presets.get("tv2", psf_prior="tv", constraints=constraints, start_variance=0.5).stages[0]
    model = jb.Model(
        stage.model.image, jb.PSF(7, stage.model.psf.prior, constraints=stage.model.psf.constraints)
    )
    psf = fit(model, y, stage.method, y.shape).psf.mean
    np.testing.assert_allclose(psf, psf[::-1, ::-1], atol=1e-12)
    assert psf.min() >= 0 and psf.sum() == pytest.approx(1)
    assert not np.allclose(psf, dense.gaussian(1.0, psf.shape), atol=1e-3)


@pytest.mark.parametrize(
    ("declare", "complaint"),
    [
        (lambda: jb.presets.get("tv1", psf_prior="flat"), "sar, tv"),
        (lambda: jb.presets.get("tv1", start_variance=-1), "start_variance must be above 0"),
        (lambda: jb.Stage(jb.Model(jb.TV(), jb.PSF(3)), measured=True), "start, noise, exponent"),
    ],
)
def test_a_bad_option_is_named(declare, complaint):
    with pytest.raises(ValueError, match=complaint):
        declare()
