"""Dense matrices built from definitions, and a `jit` that compiles quickly."""

import functools

import jax
import numpy as np

from tests.compiling import quick_options

quick = functools.partial(jax.jit, compiler_options=quick_options())


def matrix_of(function, shape):
    """The matrix of a linear JAX function, in float64. To be called while tracing."""
    basis = np.eye(np.prod(shape)).reshape(-1, *shape)
    return jax.vmap(function)(basis).reshape(len(basis), -1).T


def convolution_matrix(kernel, shape, border="wrap"):
    """`out[i] = sum(kernel[t] * x[i - t])`, with `t` counted from `kernel.shape // 2`."""
    matrix = np.zeros(shape + shape)
    for place in np.ndindex(shape):
        for tap in np.ndindex(kernel.shape):
            source = np.add(place, np.array(kernel.shape) // 2) - tap
            inside = np.clip(source, 0, np.array(shape) - 1)
            if border != "zero" or np.array_equal(source, inside):
                matrix[place + tuple(source % shape if border == "wrap" else inside)] += kernel[tap]
    return matrix.reshape(np.prod(shape), -1)


def transfer(kernel, shape):
    """The full DFT of a kernel on a periodic grid."""
    placed = np.pad(kernel, [(0, n - k) for n, k in zip(shape, kernel.shape, strict=True)])
    return np.fft.fftn(np.roll(placed, [-(k // 2) for k in kernel.shape], range(kernel.ndim)))


def varying_matrix(grid, frame, canvas):
    """Column by column: each sample spreads by the kernel that is interpolated at its place."""
    columns = []
    for index, place in enumerate(np.ndindex(canvas)):
        kernel = grid
        for at, n, whole in zip(place, frame, canvas, strict=True):
            cell = np.clip((at - (whole // 2 - n // 2) + 0.5) * len(kernel) / n - 0.5, 0, len(kernel) - 1)
            kernel = (1 - cell % 1) * kernel[int(cell)] + cell % 1 * kernel[int(np.ceil(cell))]
        point = np.eye(np.prod(canvas))[index].reshape(canvas)
        columns.append(np.fft.ifftn(np.fft.fftn(point) * transfer(kernel, canvas)).real.ravel())
    return np.transpose(columns)
