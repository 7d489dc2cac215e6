import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, signal

from jaxbid.operators.space import (
    Space,
    canvas_shape,
    centre_window,
    centroid,
    fast_size,
    fill_unobserved,
    pad_centred,
    zoom,
)
from tests.operators.reference import quick, transfer


def test_a_fast_size_is_the_next_even_product_of_small_primes():
    smooth = sorted(2**a * 3**b * 5**c for a in range(1, 11) for b in range(7) for c in range(5))
    assert [fast_size(n) for n in range(1, 600)] == [next(m for m in smooth if m >= n) for n in range(1, 600)]


@pytest.mark.parametrize("shape", [(6, 7), (7, 6)])
def test_the_average_over_half_a_spectrum_obeys_parseval(shape):
    field = np.random.default_rng(0).normal(size=shape)
    average = quick(Space(shape, shape, shape, (1.0, 1.0)).average)(np.abs(np.fft.rfftn(field)) ** 2)
    assert_allclose(average, np.sum(field**2), rtol=1e-5)


@pytest.mark.parametrize("channels", [1, 2, 3, 4, 5])
def test_the_transform_of_channels_is_the_dft_along_every_axis(channels):
    field = np.random.default_rng(0).normal(size=(channels, 6, 7)).astype(np.float32)
    space, spectrum = Space.plain(field.shape, channel_axis=0), np.fft.rfftn(field)
    assert_allclose(quick(space.transform)(field), spectrum, atol=1e-4)
    assert_allclose(quick(space.invert)(spectrum), field, atol=1e-5)


def test_smoothing_is_a_gaussian_filter():
    field, space = np.random.default_rng(1).random((24, 25)), Space((24, 25), (24, 25), (24, 25), (1.0, 1.0))
    assert_allclose(
        quick(space.smooth)(field, 2.0), ndimage.gaussian_filter(field, 2.0, mode="wrap"), atol=1e-4
    )


@pytest.mark.parametrize(("frame", "size"), [((9, 12), (4, 5)), ((10, 11), (3, 6))])
def test_the_canvas_keeps_the_borders_of_the_frame_apart(frame, size):
    rng = np.random.default_rng(2)
    image, kernel, canvas = rng.random(frame), rng.random(size), canvas_shape(frame, size)
    placed = np.asarray(quick(lambda image: pad_centred(image, canvas))(image))
    circular = np.fft.ifftn(np.fft.fftn(placed) * transfer(kernel, canvas)).real
    linear = signal.convolve(image, kernel)[size[0] // 2 :, size[1] // 2 :][: frame[0], : frame[1]]
    assert_allclose(circular[centre_window(frame, canvas)], linear, atol=1e-5)


def test_filling_keeps_the_data_and_stays_within_their_range():
    rng = np.random.default_rng(3)
    values, seen = 5 + rng.random((32, 30), np.float32), np.ones((32, 30), np.float32)
    seen[10:20], values[10:20] = 0, 0
    filled = np.asarray(quick(fill_unobserved)(values, seen))
    assert np.array_equal(filled[seen > 0], values[seen > 0])
    assert filled.min() >= 5 and filled.max() <= 6


@pytest.mark.parametrize("factor", [0.5, 1.0, 1.5])
def test_zoom_is_exact_on_a_ramp(factor):
    def ramp(shape, scale):
        down, right = np.meshgrid(*((np.arange(n) - n // 2) / scale for n in shape), indexing="ij")
        return 2 * down - right

    with jax.enable_x64():
        zoomed = quick(zoom, static_argnums=1)(ramp((21, 20), 1), (6, 7), factor)
    assert_allclose(zoomed, ramp((6, 7), factor), atol=1e-12)


def test_the_centroid_is_measured_from_the_origin():
    kernel = np.random.default_rng(4).random((5, 6))
    assert_allclose(quick(centroid)(kernel), np.subtract(ndimage.center_of_mass(kernel), (2, 3)), atol=1e-6)
