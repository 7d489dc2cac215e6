"""Each forward model against a dense matrix built from its definition, and what each refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import jaxbid as jb
from jaxbid.operators.space import Space
from tests.operators.reference import convolution_matrix, matrix_of, quick, transfer, varying_matrix

RNG = np.random.default_rng(0)
H = RNG.random((3, 3))


def binned(image):
    return image.reshape(len(image) // 2, 2, -1, 2).mean((1, 3))


def on(canvas, frame=None, channel_axis=None):
    return Space(canvas, canvas, frame or canvas, (1.0,) * len(canvas), channel_axis=channel_axis)


def matrices(forward, space):
    """Those of the operator and of its adjoint."""

    def both(forward):
        operator = forward.operator(space, np.dtype(float))
        return matrix_of(operator.apply, space.shape), matrix_of(operator.adjoint, operator.response_shape)

    return quick(both)(forward)


@pytest.mark.parametrize(
    ("grid", "frame", "canvas"),
    [
        ((2, 3, 3, 2), (7, 9), (7, 9)),
        ((1, 5, 2, 3), (4, 17), (6, 20)),
        ((6, 4), (36,), (40,)),
        ((4, 1, 1, 3, 1, 2), (16, 2, 3), (16, 2, 3)),
    ],
)
def test_varying_and_its_adjoint_are_the_dense_matrix(grid, frame, canvas):
    grid = RNG.random(grid)
    with jax.enable_x64():
        matrix, adjoint = matrices(jb.Varying(grid), on(canvas, frame))
    assert_allclose(matrix, varying_matrix(grid, frame, canvas), atol=1e-12)
    assert_allclose(adjoint, np.transpose(matrix), atol=1e-12)


def test_a_point_at_the_centre_of_a_cell_takes_the_psf_of_that_cell():
    grid, point = RNG.random((2, 3, 3, 3)), np.zeros((10, 15), np.uint8)
    point[7, 2] = 1
    assert_allclose(quick(lambda x: jb.Varying(grid)(x))(point)[6:9, 1:4], grid[1, 0], atol=1e-6)


def test_linear_and_its_adjoint_are_the_dense_matrix_on_the_frame():
    mixing, picked = RNG.normal(size=(5, 4)), np.array([3, 0, 0, 11])
    with jax.enable_x64():
        forward = jb.Linear(lambda image: mixing @ image.ravel()[picked], (3, 4))
        matrix, adjoint = matrices(forward, on((6, 6), (3, 4)))
    expected = mixing @ np.eye(36)[np.arange(36).reshape(6, 6)[2:5, 1:5].ravel()[picked]]
    assert_allclose(matrix, expected, atol=1e-12)
    assert_allclose(adjoint, expected.T, atol=1e-12)


def test_probes_estimate_the_spectrum_and_the_diagonal_of_a_derived_operator():
    shape, weight = (24, 24), RNG.uniform(0.5, 2, (1, 12, 12))

    def estimates(forward):
        operator = forward.operator(on(shape), np.dtype(np.float32))
        return operator.power()[0], operator.squared().adjoint(jnp.asarray(weight))

    power, diagonal = quick(estimates)(jb.Linear(binned, shape))
    exact = np.abs(transfer(np.full((2, 2), 0.25), shape)[:, :13]) ** 2 / 4
    assert np.linalg.norm(power - exact) < 0.15 * np.linalg.norm(exact)
    assert_allclose(diagonal, np.kron(weight[0], np.ones((2, 2))) / 16, rtol=1e-5)


def test_frames_shift_the_scene_and_then_blur_it():
    image, shifts = RNG.random((9, 11)), [(2, -1), (0.3, 1.5)]
    made = quick(lambda x: jb.Frames([H, H.T], shifts=shifts)(x))(image)
    assert_allclose(
        made[0].ravel(), convolution_matrix(H, (9, 11)) @ np.roll(image, (2, -1), (0, 1)).ravel(), atol=1e-5
    )
    moved = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(image), shifts[1])).real
    assert_allclose(made[1], ndimage.convolve(moved, H.T, mode="wrap"), atol=1e-5)


def test_a_linear_keeps_the_numbers_that_it_was_declared_with():
    gains = {"now": 2.0}

    def scaled(image):
        return gains["now"] * image

    first = jb.Linear(scaled, 3)
    gains["now"] = 5.0
    assert_allclose([first(np.ones(3)), jb.Linear(scaled, 3)(np.ones(3))], [[2] * 3, [5] * 3])


def test_nested_lists_of_numbers_are_one_psf():
    model = jb.Model(jb.TV(), H.tolist())
    assert model.is_convolution and not jb.Model(jb.TV(), jb.Frames([H.tolist()])).is_convolution
    assert_allclose(model.psf, H)


class Clipped(jb.AbstractForward):
    def __call__(self, image):
        return jnp.maximum(image, 0)


def fitted(forward, shape=(8, 8), method=None, mask=None, **options):
    model = jb.Model(jb.TV(), forward, **options)
    return jax.eval_shape(lambda observed: jb.fit(model, observed, method, mask=mask), np.ones(shape))


VARYING, BLIND = jb.Varying([[H, H]]), jb.Frames([H, jb.PSF(3)])
REFUSALS = {
    r"pass Frames\(": lambda: jb.Model(jb.TV(), [H, H]),
    "list of PSFs": lambda: jb.Model(jb.TV(), (jb.PSF(3), jb.PSF(3))),
    r"pass Linear\(": lambda: jb.Model(jb.TV(), binned),
    "one PSF or forward model for each": lambda: jb.Frames([]),
    "2 noise models": lambda: jb.Frames([H, H], noise=jb.GaussianNoise()),
    r"shifts of shape \(2, axes\)": lambda: jb.Frames([H, H], shifts=[1, 2]),
    "within any max_shift": lambda: jb.Frames([H], shifts=[(5, 0)], max_shift=2),
    "needs a max_shift": lambda: jax.eval_shape(lambda s: jb.Frames([H], shifts=s), np.ones((1, 2))),
    "as many frames": lambda: fitted(jb.Frames([H, H]), (3, 8, 8)),
    "all of frame 1": lambda: fitted(BLIND, (2, 8, 8), mask=np.stack([np.ones((8, 8)), np.zeros((8, 8))])),
    "Pyramid cannot shrink Frames": lambda: fitted(BLIND, (2, 8, 8), jb.Method(pyramid=jb.Pyramid())),
    "known PSFs": lambda: jb.Varying([[jb.PSF(3)]]),
    "grid with 4 axes": lambda: fitted(jb.Varying(H)),
    "FFT solver cannot handle Varying": lambda: fitted(VARYING, method=jb.Method(jb.Update(solver=jb.FFT()))),
    '"filled" needs a convolution, which Varying': lambda: fitted(
        VARYING, method=jb.Method(jb.Update(view="filled"))
    ),
    "Linear must be linear": lambda: jb.Linear(lambda image: image + 1, (8, 8)),
    "Clipped must be linear": lambda: fitted(Clipped()),
    "real numbers, not complex": lambda: jb.Linear(jnp.fft.fft2, (8, 8)),
    "written in JAX": lambda: jb.Linear(np.fft.fft2, (8, 8)),
    r"of shape \(4, 4\), but the observation": lambda: fitted(jb.Linear(binned, (8, 8))),
    "cannot have the channel_axis 2": lambda: fitted(H, channel_axis=2),
    "PSF cannot be estimated under a channel_axis": lambda: jb.Model(jb.TV(), jb.PSF(3), channel_axis=0),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_a_refusal_names_its_cause(words):
    with pytest.raises((TypeError, ValueError), match=words):
        REFUSALS[words]()


@pytest.mark.parametrize(
    ("name", "axes"),
    [
        ("colour", (3,)),
        ("sample", (0,)),
        ("pixel", (0, 3)),
        ("channel", (0, 1, 2)),
        ("filter", (1, 2, 3)),
        (4, (0, 1, 2, 3)),
    ],
)
def test_what_a_part_spans_when_there_are_channels(name, axes):
    values, space = RNG.random((2, 4, 4, 5)), on((4, 4, 5), channel_axis=2)
    means, size = quick(lambda part, x: (part.mean(x, space), part.size(2, space)))(
        jb.TV(group=name).group, values
    )
    assert_allclose(means - values, values.mean(axes, keepdims=True) - values, atol=1e-6)
    assert np.all(size == np.prod(np.take(values.shape, axes)))
