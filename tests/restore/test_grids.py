"""PSFs that change over the frame, in the whole image and in its tiles."""

import functools

import dask.array
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate

import jaxbid as jb
from jaxbid.measure.psf_grid import PSFGrid
from jaxbid.presets.camera import picture
from jaxbid.restore import tiles
from jaxbid.restore.tiles import Tiling
from tests.operators.reference import quick
from tests.restore.scenes import leaves

RNG = np.random.default_rng(0)


def spread(scene, psfs, centres):
    """Each pixel by the PSF of its own place, one tap at a time."""
    places = [np.clip(np.arange(n), each[0], each[-1]) for n, each in zip(scene.shape, centres, strict=True)]
    own = interpolate.interpn(centres, psfs, tuple(np.meshgrid(*places, indexing="ij")))
    (rows, columns), (height, width) = scene.shape, psfs.shape[2:]
    total = np.zeros((rows + height, columns + width))
    for i, j in np.ndindex(height, width):
        total[i : i + rows, j : j + columns] += scene * own[:, :, i, j]
    return total[height // 2 :, width // 2 :][:rows, :columns]


def test_a_grid_blurs_each_pixel_by_the_psf_of_its_place():
    scene, centres = RNG.random((40, 50)), (np.array([-3, 20, 26.5, 30]), np.linspace(8, 70, 7))
    grid = PSFGrid(RNG.random((4, 7, 5, 4)), centres)
    expected = spread(scene, *grid)
    assert_allclose(grid.blurred(scene), expected, atol=1e-10)
    assert_allclose(quick(lambda x: jb.Varying(*grid)(x))(scene)[3:-3, 3:-3], expected[3:-3, 3:-3], atol=1e-4)


@pytest.mark.parametrize("origin", [(0, 0), (0, 31), (0, 62)])
def test_every_tile_has_the_psfs_of_its_place_on_the_same_nodes(origin):
    rows, columns = np.array([2, 9.5, 15]), np.linspace(-10, 100, 12)
    grid = PSFGrid(np.add.outer(1000 * rows, columns)[..., None, None], (rows, columns))
    blur = jb.Varying(*Tiling(((20,), (30, 30, 30)), (0, 0)).placed(grid, origin, (20, 28), (36, 40)))
    assert blur.centres == (tuple(rows + 8), (9.5, 19.5, 29.5))
    assert_allclose(blur.grid[..., 0, 0], np.add.outer(1000 * rows, np.add(blur.centres[1], origin[1] - 6)))


def test_a_grid_beats_its_central_psf_and_leaves_no_seams(monkeypatch):
    scene, centres = leaves(190), ([10, 90, 170], [30, 150])
    lines = [[jb.LinePSF(7, angle + turn).render((9, 9)) for turn in (0, 35)] for angle in (0, 40, 80)]
    blurred = spread(scene, np.array(lines), [np.add(each, 5) for each in centres])[5:-5, 5:-5]
    blurred, truth, grid = (
        blurred + RNG.normal(0, 0.004, blurred.shape),
        scene[5:-5, 5:-5],
        jb.Varying(lines, centres),
    )
    monkeypatch.setitem(tiles._CANVAS, 2, 192)
    monkeypatch.setitem(tiles._MARGINS, 2, 2)
    # Sparse gradients restore these flat shapes so well that any error of the tiles' blur shows.
    restore = functools.partial(jb.deconvolve, model=jb.Preset([jb.Adaptive(picture)], span=1.0))
    tiled, lazy = restore(blurred, grid), restore(dask.array.from_array(blurred, 64), grid)

    assert tiled.status is jb.Status.COMPLETED and tiled.psf_grid.centres == grid.centres
    assert_allclose(tiled.psf, np.mean(lines[1], axis=0), atol=0.005)
    assert_allclose(lazy.image.compute(), tiled.image, atol=1e-4)
    errors = (tiled.image - truth) ** 2
    assert errors.mean() < np.mean((blurred - truth) ** 2) / 8
    assert errors.mean() < np.mean((restore(blurred, tiled.psf).image - truth) ** 2) / 4
    assert max(errors[88:92].mean(), errors[:, 88:92].mean()) < 1.5 * errors.mean()


@pytest.mark.parametrize(
    ("reason", "call"),
    [
        ("rising centres", lambda: jb.Varying(np.ones((2, 1, 3, 3)), [[5, 2], [1]])),
        ("rising centres", lambda: jb.Varying(np.ones((2, 1, 3, 3)), [2, 5])),
        ("all zero", lambda: jb.deconvolve(np.eye(20), np.ones((2, 1, 3, 3)) * [[[[1]]], [[[0]]]])),
        ("boundary", lambda: jb.deconvolve(np.eye(20), np.ones((2, 1, 3, 3)), boundary="periodic")),
        ("larger than", lambda: jb.deconvolve(np.eye(20), np.ones((2, 1, 30, 3)))),
        ("6 axes", lambda: jb.deconvolve(np.ones((9, 9, 9)), jb.Varying(np.ones((2, 1, 3, 3))))),
    ],
)
def test_a_grid_that_cannot_be_used_is_refused(reason, call):
    with pytest.raises((ValueError, TypeError), match=reason):
        call()
