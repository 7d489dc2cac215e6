"""A Dask array gives a lazy result with the values of the eager one."""

import dask.array
import numpy as np
import pytest
from scipy import ndimage

import jaxbid as jb
from jaxbid.restore import tiles
from jaxbid.restore.restorer import Restorer

PSF = np.tril(np.ones((5, 5)))


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setitem(tiles._CANVAS, 2, 160)
    monkeypatch.setitem(tiles._MARGINS, 2, 2)


@pytest.fixture
def blurred():
    rng = np.random.default_rng(0)
    scene = np.kron(rng.uniform(size=(27, 24)), np.ones((7, 7)))
    return (ndimage.convolve(scene, PSF / PSF.sum()) + rng.normal(0, 0.01, scene.shape)).astype("float32")


def test_only_the_tiles_that_are_asked_for_are_restored(blurred, monkeypatch):
    calls, restore = [], Restorer.__call__
    monkeypatch.setattr(Restorer, "__call__", lambda *given: calls.append(1) or restore(*given))
    result = jb.deconvolve(dask.array.from_array(blurred, (50, 33)), PSF)
    # One tile is restored at once, to check the PSF on.
    assert isinstance(result.image, dask.array.Array) and len(calls) == 1
    assert result.noise_std == pytest.approx(0.01, rel=0.3)
    corner = result.image[:10, :10].compute()
    assert len(calls) == 2
    np.testing.assert_allclose(corner, jb.deconvolve(blurred, PSF).image[:10, :10], atol=1e-4)


def test_channels_and_a_mask(blurred):
    mask = np.random.default_rng(1).uniform(size=blurred.shape) > 0.05
    colour = np.where(mask[..., None], np.stack([blurred, 1 - blurred], -1), np.nan)
    lazy = jb.deconvolve(dask.array.from_array(colour, (64, 64, 1)), PSF, mask=mask, channel_axis=-1).image
    eager = jb.deconvolve(colour, PSF, mask=mask, channel_axis=-1).image
    assert (lazy.shape, lazy.dtype) == (eager.shape, eager.dtype)
    np.testing.assert_allclose(lazy.compute(), eager, atol=1e-4)


def test_periodic_tiles_wrap_around(blurred, monkeypatch):
    monkeypatch.setattr("jaxbid.restore.scene.WHOLE", 20_000)
    lazy = jb.deconvolve(dask.array.from_array(blurred, 100), PSF, boundary="periodic").image
    np.testing.assert_allclose(
        lazy.compute(), jb.deconvolve(blurred, PSF, boundary="periodic").image, atol=1e-4
    )


def test_a_noise_map_stays_lazy(blurred):
    image, noise = dask.array.from_array(blurred, 100), dask.array.full(blurred.shape, 0.02, chunks=70)
    lazy = jb.deconvolve(image, PSF, noise_std=noise).image
    np.testing.assert_allclose(lazy.compute(), jb.deconvolve(blurred, PSF, noise_std=0.02).image, atol=1e-3)
    with pytest.raises(ValueError, match="above 0"):
        jb.deconvolve(image, PSF, noise_std=0 * noise)
