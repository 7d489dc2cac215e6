"""The parts of a burst that need no compiled program."""

import numpy as np
import pytest
from scipy import ndimage, signal

from jaxbid.measure.photons import Light
from jaxbid.measure.registration import ALIKE, located, refined
from jaxbid.restore.burst.coadd import CoAdd, are_complementary
from jaxbid.restore.burst.matching import agreement
from jaxbid.restore.burst.patches import Patching
from tests.restore.scenes import hook, leaves

SCENE = ndimage.gaussian_filter(leaves(160), 1)
SMEAR = np.pad(np.full((1, 9), 1 / 9), [(4, 4), (0, 0)])


@pytest.mark.parametrize("turn", [0.0, 1.3, -24.0, 181.0])
def test_a_pose_is_found(turn):
    moved = ndimage.shift(ndimage.rotate(SCENE, turn, reshape=False), (4.3, -7.6))
    reference, frame = SCENE[25:-25, 20:-20], 1.7 * moved[25:-25, 20:-20] + 0.1
    pose, likeness = located(reference, frame)
    pose = refined(reference, frame, pose, 1.5)
    assert likeness > ALIKE
    assert pose.shift == pytest.approx((4.3, -7.6), abs=0.05)
    assert pose.turn % 360 == pytest.approx(turn % 360, abs=0.05) or abs(pose.turn - turn) < 0.05
    assert (pose.gain, pose.offset) == pytest.approx((1.7, 0.1), abs=0.03)


def test_another_scene_is_not_alike():
    assert located(SCENE, leaves(160, seed=1))[1] < ALIKE
    assert located(SCENE, np.zeros_like(SCENE))[1] < ALIKE


def test_the_merged_frame_has_the_likelihood_of_all():
    rng, shape = np.random.default_rng(0), (15, 15)
    psfs, precisions = rng.random((3, 3, 3)), (1.0, 0.3, 2.0)
    psfs /= psfs.sum((1, 2), keepdims=True)
    frames, total = rng.random((3, *shape)), CoAdd(1, shape)
    for frame, psf, precision in zip(frames, psfs, precisions, strict=True):
        total.add(frame[None], np.ones(shape), psf, precision, np.zeros_like(total.pull))
    merged = total.frame(common := total.psf(shape), 10.0)[0]

    def misfit(scene, frame, psf):
        return np.sum((ndimage.convolve(scene, psf, mode="wrap") - frame) ** 2)

    def excess(scene):
        apart = sum(w * misfit(scene, *pair) for w, *pair in zip(precisions, frames, psfs, strict=True))
        return apart - sum(precisions) * misfit(scene, merged, common)

    assert excess(rng.random(shape)) == pytest.approx(excess(5 * rng.random(shape)), rel=1e-3)


def test_only_what_has_moved_loses_trust():
    rng, changed = np.random.default_rng(0), SCENE.copy()
    changed[70:85, 70:85] += 0.4
    psfs = hook(9), SMEAR
    pair = tuple(
        ndimage.convolve(scene, psf) + rng.normal(0, 0.005, scene.shape)
        for scene, psf in zip((SCENE, changed), psfs, strict=True)
    )
    trust = agreement(pair, psfs, Light(0.1, 0.005, 0.0, 0.0, 0.4, 1.0), 1.0, 1.0).trust
    assert trust[70:85, 70:85].max() < 0.01
    assert trust[:50].mean() > 0.99


def test_only_unlike_blurs_pin_each_other_down():
    assert are_complementary([SMEAR, SMEAR.T])
    assert not are_complementary([SMEAR, np.roll(SMEAR, 2, 0)])
    assert not are_complementary([SMEAR, signal.convolve(SMEAR, SMEAR.T, "same")])


@pytest.mark.parametrize("frame", [(40, 50), (700, 1300), (2201, 801)])
def test_the_patches_share_out_every_pixel(frame):
    layout, total = Patching.of(frame, (21, 21)), np.zeros(frame)
    for window in layout.windows():
        place, own, share = layout.share(window)
        total[place] += share
        assert np.all(share[np.isnan(layout.inside()[own])] < 1e-5)
    np.testing.assert_allclose(total, 1, atol=1e-5)
