"""Dense NumPy matrices for the papers' equations. Nothing here comes from jaxbid."""

import numpy as np


def shifts(kernel_shape, shape):
    """For each tap of a kernel, the matrix that moves a periodic image by that tap's offset."""
    basis = np.eye(np.prod(shape)).reshape(*shape, -1)
    offsets = np.array(list(np.ndindex(*kernel_shape))) - np.array(kernel_shape) // 2
    return np.array([np.roll(basis, offset, (0, 1)).reshape(basis.shape[-1], -1) for offset in offsets])


def circulant(kernel, shape):
    return np.tensordot(np.ravel(kernel), shifts(np.shape(kernel), shape), 1)


def differences(shape):
    """Each pixel less the one above it, and less the one to its left."""
    return [circulant([[0], [1], [-1]], shape), circulant([[0, 1, -1]], shape)]


def laplacian(shape, border="wrap"):
    """Each pixel less the mean of its four neighbours; `border` is a mode of `np.pad`."""
    basis = np.eye(np.prod(shape)).reshape(*shape, -1)
    padded = np.pad(basis, [(1, 1), (1, 1), (0, 0)], border)
    neighbours = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
    return (basis - neighbours / 4).reshape(basis.shape[-1], -1)


def gaussian(variance, shape):
    rows, columns = (np.arange(n) - n // 2 for n in shape)
    kernel = np.exp(-np.add.outer(rows**2, columns**2) / (2 * variance))
    return kernel / kernel.sum()


def weighted_gram(filters, weights):
    return sum(
        each.T @ (np.reshape(weight, (-1, 1)) * each) for each, weight in zip(filters, weights, strict=True)
    )


def blur_moments(taps, h, cov_h):
    """E[H] and E[HᵀH]."""
    second = np.tensordot(cov_h + np.outer(h, h), taps, 1)
    return np.tensordot(h, taps, 1), np.einsum("kij,kil->jl", taps, second)


def image_moments(taps, x, cov_x):
    """E[X] and E[XᵀX], where X h = H x."""
    return (taps @ x).T, np.einsum("kij,lij->kl", taps, taps @ (cov_x + np.outer(x, x)))


def expected_misfit(y, taps, x, cov_x, h, cov_h):
    """E‖y − H x‖²."""
    blur, gram = blur_moments(taps, h, cov_h)
    return y @ y - 2 * y @ blur @ x + np.sum(gram * (cov_x + np.outer(x, x)))


def expected_squares(matrix, mean, covariance):
    return (matrix @ mean) ** 2 + np.diag(matrix @ covariance @ matrix.T)


def blend(prior_mean, confidence, estimate):
    """The posterior mean of a precision (Babacan et al., eqs. 43 to 45)."""
    return 1 / (confidence / prior_mean + (1 - confidence) / estimate)


def observation(shape, span, variance=1.0):
    """A blurred, noisy picture of a bright rectangle and a star."""
    scene = np.full(shape, 0.1)
    scene[2:5, 1:4], scene[-2, -2] = 0.7, 1.0
    blurred = circulant(gaussian(variance, (3, 3)), shape) @ scene.ravel()
    return span * (blurred + 0.01 * np.random.default_rng(0).standard_normal(scene.size))
