"""Fits through forward models, against dense solutions and finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy import linalg, ndimage, optimize

import jaxbid as jb
from tests.inference.scenes import KERNEL, LAPLACIAN, blocks, error, observe, square
from tests.operators.reference import convolution_matrix, quick, varying_matrix

fit = quick(jb.fit)
GRID = np.array([[KERNEL, KERNEL.T], [KERNEL[::-1], np.eye(3) / 3]])
EXACTLY = jb.CG(200, tolerance=1e-12)


def test_frames_of_every_kind_with_shifts_masks_and_noises_give_the_dense_posterior():
    rng = np.random.default_rng(0)
    frame, mixing, precisions = (5, 6), rng.normal(size=(5, 5)), [30.0, 200.0, 5.0]
    observed, mask = rng.random((3, *frame)), rng.random((3, *frame)) > 0.2
    shifts = [(1, -2), (0, 1), (-1, 0)]
    with jax.enable_x64():
        psfs = [KERNEL, jb.Varying(GRID), jb.Linear(lambda image: mixing @ image, frame)]
        frames = jb.Frames(psfs, shifts=shifts, noise=[jb.GaussianNoise(each) for each in precisions])
        model = jb.Model(jb.Prior(["identity", LAPLACIAN], square, 2.0), frames)
        method = jb.Method(jb.Update("dense", EXACTLY), iterations=1, record=False)
        posterior = jax.device_get(fit(model, np.where(mask, observed, np.nan), method, mask=mask))
    canvas = model.space(observed.shape).canvas
    identity = np.eye(np.prod(canvas))
    places = np.arange(len(identity)).reshape(canvas)
    inside = places[
        tuple(slice(m // 2 - n // 2, m // 2 - n // 2 + n) for n, m in zip(frame, canvas, strict=True))
    ]
    maps = [
        convolution_matrix(KERNEL, canvas)[inside.ravel()],
        varying_matrix(GRID, frame, canvas)[inside.ravel()],
        np.kron(mixing, np.eye(6)) @ identity[inside.ravel()],
    ]
    moves = [identity[np.roll(places, shift, (0, 1)).ravel()] for shift in shifts]
    whole = np.concatenate([each @ move for each, move in zip(maps, moves, strict=True)])
    pull, smooth = whole.T * np.repeat(precisions, 30) * mask.ravel(), convolution_matrix(LAPLACIAN, canvas)
    covariance = np.linalg.inv(pull @ whole + 2 * (identity + smooth.T @ smooth))
    assert_allclose(posterior.image.mean, (covariance @ pull @ observed.ravel())[inside], atol=1e-7)
    assert_allclose(posterior.image.std, np.sqrt(np.diag(covariance))[inside], rtol=1e-7)
    assert [posterior.precisions[f"noise.{index}"] for index in range(3)] == precisions


def test_each_kind_has_a_gradient_under_jit_and_vmap():
    rng = np.random.default_rng(0)
    observed = rng.random((2, 6, 6))

    def loss(numbers):
        linear = jb.Linear(lambda image: image + numbers[0] * image[::-1], (6, 6))
        shifts = [(numbers[1], 0), (0, 0)]
        frames = jb.Frames([linear, jb.Varying(GRID ** numbers[2])], shifts=shifts, max_shift=1)
        model = jb.Model(jb.SAR(3.0), frames, jb.GaussianNoise(50.0), "periodic")
        method = jb.Method(jb.Update("point", jb.CG(3)), sweep=["image"], iterations=1, record=False)
        return jnp.sum(jb.fit(model, observed, method).image.mean ** 2)

    points = np.array([0.3, 0.4, 1.1]) + 1e-6 * np.concatenate([np.eye(3), -np.eye(3)])
    with jax.enable_x64():
        values, slopes = jax.device_get(quick(jax.vmap(jax.value_and_grad(loss)))(points))
    assert np.all(np.abs(slopes) > 1e-3)
    assert_allclose(slopes.mean(0), (values[:3] - values[3:]) / 2e-6, rtol=1e-4)


def test_each_frame_finds_its_own_psf_and_noise():
    sharp, stds = blocks((48, 48)), [0.005, 0.02]
    psfs = [jb.GaussianPSF(0.5).render((3, 3)), jb.GaussianPSF([0.7, 1.8]).render((7, 7))]
    observed = np.stack(
        [observe(sharp, psfs[0], stds[0]), observe(np.roll(sharp, 2, 0), psfs[1], stds[1], 2)]
    )
    frames = jb.Frames([psfs[0], jb.PSF(7)], shifts=[(0, 0), (2, 0)])
    posterior = fit(jb.Model(jb.TV(), frames, boundary="periodic"), observed, jb.Method())
    assert_allclose(posterior.psf.mean[0], np.pad(psfs[0], 2), atol=1e-7)
    assert error(posterior.psf.mean[1], psfs[1]) < 0.15
    assert_allclose(posterior.precisions["noise.1"] ** -0.5, stds[1], rtol=0.1)
    assert posterior.precisions["noise.0"] > 4 * posterior.precisions["noise.1"]


def test_a_constraint_under_a_varying_blur_gives_nonnegative_least_squares():
    rng = np.random.default_rng(0)
    observed = 0.4 + rng.normal(size=(6, 6))
    prior, noise = jb.Prior("identity", square, 0.04), jb.GaussianNoise(1.0)
    model = jb.Model(prior, jb.Varying(GRID), noise, "periodic", constraints="nonnegative")
    method = jb.Method(jb.Update("point", jb.ADMM(constraint_stiffness=0.1)), tolerance=1e-6, record=False)
    stacked = np.concatenate([varying_matrix(GRID, (6, 6), (6, 6)), 0.2 * np.eye(36)])
    expected = optimize.nnls(stacked, np.pad(observed.ravel(), (0, 36)))[0]
    assert 5 < np.sum(expected == 0) < 31
    assert_allclose(np.ravel(fit(model, observed, method).image.mean), expected, atol=1e-3)


def test_by_default_the_aliasing_of_binned_pixels_is_not_taken_for_noise():
    sharp = blocks((32, 32))
    binning = jb.Linear(lambda image: image.reshape(16, 2, 16, 2).mean((1, 3)), sharp.shape)
    small = sharp.reshape(16, 2, 16, 2).mean((1, 3))
    found = fit(jb.Model(jb.TV(), binning), small).image.mean
    assert error(found, sharp) < error(ndimage.zoom(small, 2, mode="reflect", grid_mode=True), sharp)


def test_channels_are_not_space():
    rng = np.random.default_rng(0)
    observed = rng.random((6, 3, 7))
    model = jb.Model(
        jb.Prior("gradient", square, 5.0), KERNEL, jb.GaussianNoise(40.0), "periodic", channel_axis=-2
    )
    found = fit(model, observed, jb.Method(iterations=1, record=False)).image.mean
    blur = convolution_matrix(KERNEL, (6, 7))
    steps = np.concatenate([convolution_matrix(np.reshape([1, -1], s), (6, 7)) for s in [(1, 2), (2, 1)]])
    for channel in range(3):
        pull = 40 * blur.T @ observed[:, channel].ravel()
        expected = np.linalg.solve(40 * blur.T @ blur + 5 * steps.T @ steps, pull)
        assert_allclose(np.ravel(found[:, channel]), expected, atol=1e-5)


def test_a_prior_groups_across_colours():
    """The group lasso shrinks each pixel's colour as one vector, and so keeps its hue."""
    rng = np.random.default_rng(0)
    observed = rng.normal(size=(3, 4, 5))
    prior = jb.Prior("identity", lambda s: s, 1.2, group="colour")
    model = jb.Model(prior, [[1]], jb.GaussianNoise(1.0), channel_axis=0)
    found = fit(model, observed, jb.Method(jb.Update("point"), iterations=500, tolerance=1e-6, record=False))
    expected = observed * np.maximum(1 - 1.2 / np.linalg.norm(observed, axis=0), 0)
    assert_allclose(found.image.mean, expected, atol=1e-2)


class Picked(jb.AbstractForward):
    places: jax.Array
    size: int = eqx.field(static=True)

    def __call__(self, image):
        return image[self.places]

    def image_shape(self, observed):
        return (self.size,)


class Sloped(jb.AbstractPrior):
    """A Gaussian on each step, about a given one."""

    strength: jax.Array | jb.Gamma
    step: jax.Array

    def tighten(self, belief, domain):
        return None

    def message(self, bound, strength, domain):
        return domain.quadratic("gradient", strength, self.step)

    def statistics(self, belief, domain, share):
        return share / 2, jnp.mean(domain.squares("gradient", belief, self.step)) / 2, belief.mean.size


def test_a_forward_model_and_a_prior_from_outside_give_the_dense_posterior():
    rng = np.random.default_rng(0)
    places, steps, observed = np.array([0, 2, 2, 7, 8]), rng.normal(size=10), rng.normal(size=5)
    model = jb.Model(Sloped(jb.Gamma(3.0), steps), Picked(places, 10), jb.GaussianNoise(20.0), "periodic")
    posterior = fit(model, observed, jb.Method(jb.Update("dense", jb.CG(30)), iterations=1, record=False))
    pick, differ = np.eye(10)[places], linalg.circulant([1, -1, *[0] * 8])
    covariance = np.linalg.inv(20 * pick.T @ pick + 3 * differ.T @ differ)
    mean = covariance @ (20 * pick.T @ observed + 3 * differ.T @ steps)
    assert_allclose(posterior.image.mean, mean, atol=1e-4)
    spread = np.sum((differ @ mean - steps) ** 2) + np.trace(differ @ covariance @ differ.T)
    assert_allclose(posterior.precisions["image"], 10 / spread, rtol=1e-4)


class Exponential(jb.AbstractForm):
    radius: jax.Array

    def profile(self, offsets, xp):
        return xp.exp(-sum(abs(axis) for axis in offsets) / self.radius)

    def reach(self):
        return 6 * self.radius


def test_a_form_from_outside_is_fitted():
    sharp, side = blocks((32, 32)), np.exp(-np.abs(np.arange(-3, 4)) / 1.3)
    observed = np.stack(
        [
            observe(sharp, np.ones((1, 1)), 0.005),
            observe(sharp, np.outer(side, side) / side.sum() ** 2, 0.005, 2),
        ]
    )
    frames = jb.Frames([[[1]], jb.PSF(7, form=Exponential(0.7))])
    model = jb.Model(jb.SAR(10.0), frames, jb.GaussianNoise(4e4), "periodic")
    known, fitted = fit(model, observed, jb.Method(record=False)).form
    assert known is None
    assert_allclose(fitted.radius, 1.3, rtol=0.03)
