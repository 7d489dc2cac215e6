import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxbid.operators.linear import Convolution, NamedFilters, stencil
from jaxbid.operators.space import Space
from tests.operators.reference import convolution_matrix, matrix_of, quick, transfer

SHAPES = [((7,), (4,)), ((5, 7), (3, 2)), ((6, 4), (2, 3)), ((3, 4, 5), (2, 3, 1))]


def kernel_space(shape, canvas):
    return Space(shape, canvas, shape, (1.0,) * len(shape), is_kernel=True)


def matrices(operator):
    shape = operator.space.shape
    return (
        matrix_of(operator.apply, shape),
        matrix_of(operator.adjoint, operator.response_shape),
        matrix_of(operator.squared().apply, shape),
    )


def assert_matrices(found, expected):
    for actual, wanted in zip(found, (expected, expected.T, expected**2), strict=False):
        assert_allclose(actual, wanted, atol=1e-12)


@pytest.mark.parametrize("border", ["wrap", "zero", "edge"])
@pytest.mark.parametrize(("shape", "size"), SHAPES)
def test_a_stencil_and_its_adjoint_are_the_dense_matrices(shape, size, border):
    kernels = list(np.random.default_rng(0).normal(size=(2, *size)))
    expected = np.vstack([convolution_matrix(kernel, shape, border) for kernel in kernels])

    def constant_and_traced(traced):
        return [matrices(stencil(each, Space.plain(shape), border)) for each in (kernels, traced)]

    with jax.enable_x64():
        for found in quick(constant_and_traced)(kernels):
            # At a repeated edge several taps read one sample, and their squares do not simply add.
            assert_matrices(found[:2] if border == "edge" else found, expected)


@pytest.mark.parametrize(("shape", "size"), SHAPES)
def test_convolution_is_the_dense_matrix_in_the_image_and_in_the_kernel(shape, size):
    rng = np.random.default_rng(1)
    image, kernel = rng.normal(size=shape), rng.normal(size=size)
    images, kernels = Space.plain(shape), kernel_space(size, shape)

    def both(image, kernel):
        blur, spread = (
            Convolution(kernels.transform(kernel), images),
            Convolution(images.transform(image), kernels),
        )
        return matrices(blur), matrices(spread)

    with jax.enable_x64():
        in_image, in_kernel = quick(both)(image, kernel)
    assert_matrices(in_image, convolution_matrix(kernel, shape))
    taps = np.eye(kernel.size).reshape(-1, *size)
    assert_matrices(in_kernel, np.stack([convolution_matrix(tap, shape) @ image.ravel() for tap in taps], 1))


@pytest.mark.parametrize(("shape", "size"), SHAPES)
def test_the_power_of_a_stencil_is_its_squared_transfer_function(shape, size):
    kernel = np.random.default_rng(2).normal(size=size)
    with jax.enable_x64():
        power = quick(lambda kernel: stencil([kernel], Space.plain(shape)).power())(kernel)
    assert_allclose(power[0], np.abs(transfer(kernel, shape)[..., : shape[-1] // 2 + 1]) ** 2, atol=1e-12)


@pytest.mark.parametrize("shape", [(256, 256), (255, 383)])
def test_adjoints_hold_in_float32_at_real_sizes(shape):
    rng = np.random.default_rng(3)
    image, kernel = rng.random(shape, np.float32), rng.random((31, 30), np.float32)
    images, kernels = Space.plain(shape), kernel_space(kernel.shape, shape)

    def products(image, kernel):
        bank = [NamedFilters("gradient"), NamedFilters("hessian"), kernel[:3, :2]]
        pairs = [(stencil(bank, images, border), image) for border in ("wrap", "zero", "edge")]
        pairs.append((Convolution(kernels.transform(kernel), images), image))
        pairs.append((Convolution(images.transform(image), kernels), kernel))
        probes = [jnp.roll(each.apply(field), 1) + each.apply(field) for each, field in pairs]
        return [
            (each.apply(field) * probe, field * each.adjoint(probe))
            for (each, field), probe in zip(pairs, probes, strict=True)
        ]

    for forward, backward in quick(products)(image, kernel):
        assert forward.dtype == backward.dtype == np.float32
        assert_allclose(np.asarray(forward, float).sum(), np.asarray(backward, float).sum(), rtol=1e-5)


def test_named_filters_differentiate_a_polynomial_in_the_units_of_the_spacing():
    space = Space((6, 7), (6, 7), (6, 7), (2.0, 0.5))
    down, right = np.meshgrid(2.0 * np.arange(6), 0.5 * np.arange(7), indexing="ij")

    def inner(name, field):
        return quick(lambda field: stencil([NamedFilters(name)], space).apply(field)[:, 2, 3])(field)

    bowl = down**2 + 3 * down * right + 5 * right**2
    assert_allclose(inner("gradient", 3 * down - 2 * right), [3, -2], atol=1e-4)
    assert_allclose(np.abs(inner("hessian", bowl)), [2, 3, 10], atol=1e-3)
    assert_allclose(inner("laplacian", bowl), [-(2 + 10) / 4], atol=1e-3)
