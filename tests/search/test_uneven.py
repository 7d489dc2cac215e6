"""Pictures whose blur is not the same everywhere."""

import numpy as np
from scipy import ndimage

import jaxbid as jb
from jaxbid.restore import scene as scenes
from tests.restore.scenes import hook, leaves, likeness, observe, psnr

SCENE, INNER = leaves(400), (slice(16, -16),) * 2
TIMES = np.linspace(0, 1, 24)
SHIFTS, TURNS = np.stack([4 * np.sin(4 * TIMES), 7 * TIMES**2], 1), 0.045 * (TIMES - 0.5)


def turned(scene):
    """The mean of the views from each pose, with the mean pose in place."""
    centre, total = np.subtract(scene.shape, 1) / 2, 0
    for shift, angle in zip(SHIFTS - SHIFTS.mean(0), TURNS, strict=True):
        back = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        total += ndimage.affine_transform(scene, back, centre - back @ (centre + shift), mode="nearest")
    return total[INNER] / len(TURNS) + np.random.default_rng(0).normal(0, 0.004, scene[INNER].shape)


def trail(row, column):
    """The PSF of a place, counted from the centre."""
    points = SHIFTS - SHIFTS.mean(0) + np.outer(TURNS, [column, -row])
    return ndimage.gaussian_filter(np.histogram2d(*points.T, [np.arange(-15.5, 16)] * 2)[0], 0.6)


def test_a_turn_of_the_camera_is_found_even_where_the_search_saw_only_a_part(monkeypatch):
    monkeypatch.setattr(scenes, "WHOLE", 300**2)
    blurred = turned(SCENE)
    result = jb.deconvolve(blurred)
    assert result.status is jb.Status.COMPLETED and "changes" in result.notes[0]
    assert psnr(result.image, SCENE[INNER]) > psnr(blurred, SCENE[INNER]) + 4
    grid, (rows, columns) = result.psf_grid.grid, np.subtract(result.psf_grid.centres, 183.5)
    for row, column in ((0, 0), (0, -1), (-1, 0), (-1, -1)):
        own, opposite = (
            likeness(grid[row, column], trail(side * rows[row], side * columns[column])) for side in (1, -1)
        )
        assert own > max(0.8, opposite + 0.1)


def test_a_subject_that_the_camera_followed_is_left_alone_and_the_rest_is_restored():
    (blurred, truth), subject = observe(leaves(260), hook()), leaves(246, seed=4)
    distance = np.hypot(*np.ogrid[-60:186, -186:60])
    picture = np.where(
        distance < 36, subject + np.random.default_rng(0).normal(0, 0.005, subject.shape), blurred
    )
    result = jb.deconvolve(picture)
    assert result.psf_grid is None
    forced = jb.deconvolve(picture, result.psf).image
    assert np.std((result.image - picture)[distance < 30]) < 0.2 * np.std((forced - picture)[distance < 30])
    assert psnr(result.image[130:], truth[130:]) > psnr(blurred[130:], truth[130:]) + 3
