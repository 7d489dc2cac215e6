"""What holds for any input. The shapes share one canvas per number of axes, so little is compiled."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings, strategies as st
from scipy import ndimage

import jaxbid as jb

SIDES = {1: (40, 66), 2: (40, 66), 3: (17, 24)}
# Shrinking a failure would take minutes.
seeded = settings(phases=[Phase.generate], max_examples=15, deadline=None, derandomize=True, database=None)


@st.composite
def cases(draw):
    """A block on a dark ground, its blurred and noisy copy, and a lopsided PSF of odd or even sides."""
    ndim, rng = draw(st.integers(1, 3)), np.random.default_rng(draw(st.integers(0, 999)))
    shape = tuple(draw(st.integers(*SIDES[ndim])) for _ in range(ndim))
    psf = rng.uniform(0.2, 1, [draw(st.integers(1, 5 if ndim == 3 else 10)) for _ in shape])
    truth = np.zeros(shape)
    truth[tuple(slice(n // 3, n - n // 3) for n in shape)] = 0.8
    blurred = np.zeros(shape)
    for index, share in np.ndenumerate(psf / psf.sum()):
        blurred += share * np.roll(truth, np.subtract(index, np.array(psf.shape) // 2), range(ndim))
    return truth + 0.1, blurred + 0.1 + rng.normal(0, 0.003, shape), psf


@seeded
@given(cases(), st.sampled_from([1e-6, 255.0, 65535.0]), st.sampled_from([0, -0.5, 100]))
def test_the_result_follows_the_units(case, scale, offset):
    _, blurred, psf = case
    # On a dark ground it matters where 0 is, since light is not negative.
    blurred = 1 - blurred if offset else blurred
    plain, scaled = jb.deconvolve(blurred, psf), jb.deconvolve(scale * (blurred + offset), 7 * psf)
    # The learned prior is told how far off the level of no light is, so an offset has an effect at edges.
    misses = np.abs(scaled.image / scale - offset - plain.image)
    assert np.median(misses) < 0.02 if offset else np.mean(misses) < 5e-3
    assert scaled.noise_std / scale == pytest.approx(plain.noise_std, rel=1e-2)


@seeded
@given(cases(), st.sampled_from(["uint8", "uint16", "int16", "int64", "float16", "float32", ">f8"]))
def test_the_type_does_not_matter(case, dtype):
    _, blurred, psf = case
    levels = np.rint(255 * blurred)
    image = jb.deconvolve(levels.astype(dtype), psf).image
    assert image.shape == levels.shape and image.dtype.kind == "f"
    assert np.mean(np.abs(image - jb.deconvolve(levels, psf).image)) < 0.5


@seeded
@given(cases())
def test_flux_is_kept_and_nothing_moves(case):
    truth, blurred, psf = case
    image = jb.deconvolve(blurred, psf).image
    assert image.sum() == pytest.approx(blurred.sum(), rel=0.01)
    np.testing.assert_allclose(
        ndimage.center_of_mass(image > 0.5), ndimage.center_of_mass(truth > 0.5), atol=0.25
    )


@seeded
@given(cases(), st.sampled_from([np.nan, np.inf, 1e9]))
def test_masked_values_have_no_effect(case, junk):
    truth, blurred, psf = case
    mask = np.random.default_rng(0).uniform(size=blurred.shape) > 0.1
    image = jb.deconvolve(np.where(mask, blurred, junk), psf, mask=mask).image
    np.testing.assert_array_equal(image, jb.deconvolve(blurred, psf, mask=mask).image)
    assert np.median(np.abs(image - truth)[~mask]) < 0.1


@seeded
@given(cases())
def test_exact_zeros_give_no_nan(case):
    _, blurred, psf = case
    zeroed = np.where(blurred < 0.12, 0, blurred - 0.1)
    image = jb.deconvolve(zeroed, psf).image
    assert np.isfinite(image).all() and image.sum() == pytest.approx(zeroed.sum(), rel=0.05)


@seeded
@given(cases(), st.sampled_from([0.0, 1e-6, -3.0, 65535.0]))
def test_a_constant_image_stays_constant(case, level):
    _, blurred, psf = case
    result = jb.deconvolve(np.full(blurred.shape, level), psf)
    assert result.status.ok and np.isfinite(result.noise_std)
    np.testing.assert_allclose(result.image, level, rtol=1e-5, atol=1e-12)
