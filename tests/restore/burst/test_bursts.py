"""`deconvolve` on bursts, all of one small shape."""

import dask.array
import numpy as np
import pytest
from scipy import ndimage

import jaxbid as jb
from tests.restore.scenes import hook, leaves, likeness, psnr

SCENE = ndimage.gaussian_filter(leaves(104), 0.6)
SMEAR = np.pad(np.full((1, 7), 1 / 7), [(5, 5), (2, 2)])
PSFS = np.stack([SMEAR, SMEAR.T, hook(11)])
SHIFTS = np.array([(0, 0), (3, -2), (-4, 1)])


def shot(scene, psf, shift=(0, 0)):
    return np.roll(ndimage.convolve(scene, psf), shift, (0, 1))[16:-16, 16:-16]


def frames_of(scenes):
    clean = np.stack(list(map(shot, scenes, PSFS, SHIFTS)))
    return np.float32(clean + np.random.default_rng(0).normal(0, 0.004, clean.shape))


def reference_of(result):
    return [frame.is_reference for frame in result.frames].index(True)


def test_a_blind_burst_finds_each_frame_and_names_the_strays():
    frames = frames_of([SCENE, 1.5 * SCENE, SCENE])
    strays = [leaves(72, seed=5), frames[0, :60], np.random.default_rng(1).random((72, 72))]
    steps = []
    result = jb.deconvolve(
        [*frames, *strays], frame_axis=0, psf_size=11, progress=lambda done, what: steps.append(done)
    )
    index, exposures = reference_of(result), np.array([1, 1.5, 1])
    # No blind method can tell the scene's own softness from blur, so that goes too.
    truth = exposures[index] * shot(leaves(104), np.ones((1, 1)), SHIFTS[index])
    assert result.status is jb.Status.COMPLETED
    assert psnr(result.image, truth) > psnr(frames[index], truth) + 6.5
    for found, psf, shift, exposure in zip(result.frames, PSFS, SHIFTS, exposures, strict=False):
        assert likeness(found.psf, psf) > 0.8
        assert found.shift == pytest.approx(shift - SHIFTS[index], abs=1)
        assert found.exposure == pytest.approx(exposure / exposures[index], rel=0.03)
        assert found.noise_std == pytest.approx(0.004, rel=0.3)
    assert [frame.weight for frame in result.frames[3:]] == [0, 0, 0]
    assert result.notes[0].startswith("Frame 3, Frame 5 were left out")
    assert result.notes[1].startswith("Frame 4 was left out: it is 60x72")
    assert steps == sorted(steps) and steps[-1] == 1


def test_something_that_moves_leaves_no_ghost():
    scenes, places = (
        [SCENE.copy() for _ in range(3)],
        [np.s_[28:44, 26:42], np.s_[30:46, 60:76], np.s_[62:78, 40:56]],
    )
    for scene, place in zip(scenes, places, strict=True):
        scene[place] += 0.3
    result = jb.deconvolve(frames_of(scenes), PSFS, frame_axis=0)
    index = reference_of(result)
    added = np.pad(result.image - shot(SCENE, np.ones((1, 1)), SHIFTS[index]), 16)
    added = np.roll(added, -SHIFTS[index], (0, 1))
    for number, place in enumerate(places):
        # It is shown whole, where the reference has it, or not at all.
        allowed = (0, 0.3) if number == index else (0,)
        assert min(abs(added[place][3:-3, 3:-3].mean() - each) for each in allowed) < 0.03


def test_many_lazy_frames_with_holes_lower_the_noise():
    rng, truth = np.random.default_rng(0), shot(SCENE, np.ones((1, 1)))
    frames = np.float32(shot(SCENE, SMEAR)[..., None] + rng.normal(0, 0.03, (72, 72, 9)))
    mask = rng.random(frames.shape) > 0.01
    frames[~mask] = np.nan
    lazy = dask.array.from_array(frames, (72, 72, 1))
    result = jb.deconvolve(lazy, SMEAR, frame_axis=-1, mask=mask, noise_std=0.03)
    alone = jb.deconvolve(frames[..., 0], SMEAR, mask=mask[..., 0], noise_std=0.03)
    assert result.noise_std == pytest.approx(0.01, rel=0.1)
    assert [frame.weight for frame in result.frames] == pytest.approx([1 / 9] * 9, rel=0.15)
    assert psnr(result.image, truth) > psnr(alone.image, truth) + 2


def test_one_frame_is_restored_as_it_would_be_alone():
    frames = frames_of([SCENE] * 3)
    result = jb.deconvolve(frames[:1], SMEAR, frame_axis=0)
    np.testing.assert_array_equal(result.image, jb.deconvolve(frames[0], SMEAR).image)


def test_frames_of_nothing_alike_are_not_called_a_success():
    result = jb.deconvolve([leaves(72, seed) for seed in range(3)], np.ones((1, 1)), frame_axis=0)
    assert result.status is jb.Status.UNRELIABLE
    assert sorted(frame.weight for frame in result.frames) == [0, 0, 1]


@pytest.mark.parametrize(
    ("frames", "options", "cause"),
    [
        ([], {}, "no frames"),
        (np.ones((3, 40, 40)), {"frame_axis": 3}, "no frame axis 3"),
        (np.ones((3, 40, 40, 3)), {}, "pass channel_axis"),
        (np.ones((3, 40, 40, 3)), {"channel_axis": 0}, "channel axis cannot be 0"),
        (np.ones((3, 40)), {}, "flat pictures"),
        (np.ones((3, 20, 20)), {}, "too small to register"),
        (np.ones((3, 40, 40)), {"psf": np.ones((2, 3, 3))}, "3 frames, but psf has 2"),
        (np.ones((3, 40, 40)), {"noise_std": [1, 2]}, "3 frames, but noise_std has 2"),
        (np.ones((3, 40, 40)), {"boundary": "periodic"}, "cannot be periodic"),
        ([np.ones((40, 40)), np.full((40, 40), np.nan)], {}, "Frame 1: The image has NaN"),
    ],
)
def test_a_refusal_names_its_cause(frames, options, cause):
    with pytest.raises(ValueError, match=cause):
        jb.deconvolve(frames, **{"frame_axis": 0} | options)
