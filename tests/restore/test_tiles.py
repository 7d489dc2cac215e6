"""Tiles cover an image once, and leave no trace in it."""

import dataclasses

import numpy as np
import pytest
from scipy import signal

import jaxbid as jb
from jaxbid.restore import tiles
from jaxbid.restore.tiles import Tiling, overlap_by_reach, overlap_by_ringing


@pytest.mark.parametrize("frame", [(300_001,), (641, 5000), (8192, 8192), (20, 300, 517)])
@pytest.mark.parametrize("side", [1, 8, 19])
@pytest.mark.parametrize("wraps", [False, True])
def test_cores_partition_the_frame_and_outsize_their_overlap(frame, side, wraps):
    psf = np.ones((side,) * len(frame))
    tiling = Tiling.of(frame, psf.shape, overlap_by_reach(psf), wraps=wraps)
    assert tiling.count == len(list(map(tiling.core, tiling.indices()))) > 1
    for sizes, overlap, length, window in zip(
        tiling.cores, tiling.overlap, frame, tiling.window, strict=True
    ):
        seen = np.add(sizes, 2 * overlap)
        seen[[0, -1]] -= overlap * (not wraps)
        assert sum(sizes) == length and seen.max() == window <= seen.min() + 1
        assert overlap <= min(sizes)
        assert overlap > side // 2 or (len(sizes) == 1 and not wraps)


def test_a_psf_that_rings_gets_more_overlap_along_its_trail():
    measured = dataclasses.replace(
        jb.Measurements.of(np.eye(32)), noise=0.01, detail=0.2, steepness=0, grain=1
    )
    smear, smooth = np.zeros((21, 21)), np.asarray(jb.GaussianPSF(3.5).render((21, 21)))
    smear[10] = 1 / 21
    across, along = overlap_by_ringing(smear, measured)
    assert across <= max(overlap_by_ringing(smooth, measured)) < 40 and along > 2 * max(
        overlap_by_ringing(smooth, measured)
    )


def test_tiles_match_the_whole_along_their_seams(monkeypatch):
    rng = np.random.default_rng(0)
    scene = np.kron(rng.uniform(size=(28, 28)), np.ones((7, 7)))
    psf = np.tril(np.ones((5, 5)))
    truth = scene[2:-2, 2:-2]
    blurred = signal.fftconvolve(scene, psf / psf.sum(), "valid") + rng.normal(0, 0.01, truth.shape)
    whole = jb.deconvolve(blurred, psf).image
    monkeypatch.setitem(tiles._CANVAS, 2, 192)
    monkeypatch.setitem(tiles._MARGINS, 2, 2)
    fractions = []
    tiled = jb.deconvolve(blurred, psf, progress=lambda fraction, what: fractions.append(fraction)).image

    assert len(set(fractions)) == 5, "four tiles, and the start"
    errors = [(each - truth) ** 2 for each in (whole, tiled)]
    assert errors[0].mean() < np.mean((blurred - truth) ** 2) / 4
    # The network sees each tile on another grid of eight pixels, which moves the error of a few rows.
    for rows, most in ((slice(None), 0.15), (slice(88, 104), 0.5)):
        for axis in (0, 1):
            alone, in_tiles = (np.moveaxis(error, axis, 0)[rows].mean() for error in errors)
            assert 10 * np.log10(in_tiles / alone) < most
