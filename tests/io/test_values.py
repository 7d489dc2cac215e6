"""Rounding, clipping and changes of type, and round trips over shapes and types."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from hypothesis.extra import numpy as arrays
from PIL import Image

from jaxbid.io import FileError, Picture, check_storable, read_image


@settings(derandomize=True, deadline=None, max_examples=120, database=None)
@given(
    shape=arrays.array_shapes(min_dims=1, max_dims=4, max_side=6),
    dtype=st.sampled_from(["uint8", "int8", "uint16", "int16", "int32", "uint32", "float32", "float64"]),
    scale=st.sampled_from([1e-6, 1.0, 300.0, 1e12]),
    suffix=st.sampled_from([".npy", ".tif", ".fits"]),
)
def test_any_array_comes_back_rounded_and_clipped(tmp_path_factory, save, shape, dtype, scale, suffix):
    folder = tmp_path_factory.mktemp("arrays")
    np.save(folder / "in.npy", np.zeros(shape, dtype))
    values = scale * np.random.default_rng(0).normal(size=shape)
    save(folder / f"out{suffix}", read_image(folder / "in.npy"), values)
    if "int" in dtype:
        values = np.rint(values).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    written = read_image(folder / f"out{suffix}").pixels
    np.testing.assert_array_equal(written, values.astype(dtype), strict=True)


@pytest.mark.parametrize("dtype", ["int64", "uint64"])
def test_the_widest_integers_do_not_wrap(tmp_path, save, dtype):
    save(tmp_path / "out.npy", Picture(np.ones(2, dtype), "X"), np.array([-1e30, 1e30]))
    low, high = np.load(tmp_path / "out.npy").tolist()
    assert (low, high) == (np.iinfo(dtype).min, pytest.approx(np.iinfo(dtype).max))


def test_only_much_clipping_is_reported(tmp_path, save):
    picture = Picture(np.full((20, 20), 100, "uint8"), "YX")
    values = np.full((20, 20), 100.0)
    values[0, 0] = 270
    assert save(tmp_path / "out.png", picture, values) == []
    values[0, 0] = 5000  # One star holds a tenth of the light.
    assert "clipped" in save(tmp_path / "out.png", picture, values)[0]
    values[0] = -3
    assert save(tmp_path / "out.png", picture, values)[0].startswith("5% of the values were clipped")


@pytest.mark.parametrize(
    ("pixels", "suffix", "expected"),
    [
        (np.array([[0, 25700, 65535]], "uint16"), ".bmp", [0, 100, 255]),
        (np.array([[0, 0.2, 1]], "float32"), ".png", [0, 13107, 65535]),
        (np.array([[-50, 0, 200]], "float32"), ".png", [0, 13107, 65535]),
        (np.array([[0, 7, 3000]], "int32"), ".png", [0, 7, 3000]),
    ],
)
def test_a_narrower_format_converts_and_says_how(tmp_path, save, pixels, suffix, expected):
    (note,) = save(tmp_path / f"out{suffix}", Picture(pixels, "YX"))
    assert f"cannot hold {pixels.dtype} samples" in note
    with Image.open(tmp_path / f"out{suffix}") as image:
        assert np.asarray(image).tolist() == [expected]


def test_what_cannot_be_stored_is_known_beforehand(tmp_path):
    with pytest.raises(FileError, match="one grey or colour picture"):
        check_storable(tmp_path / "out.png", Picture(np.zeros((3, 8, 8), "uint8"), "ZYX"))
    with pytest.raises(FileError, match="floating-point"):
        check_storable(tmp_path / "out.jpg", as_float=True)
    with pytest.raises(FileError, match="extension"):
        check_storable(tmp_path / "out.gif")
