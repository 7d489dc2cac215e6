"""Restorations beside their truth, place by place, for the inspector to learn from.

The PSFs are the leaders of the recorded contests, so their errors are those of real estimates.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

import jaxbid as jb
from experiments.training import cases, contests, keeping, labels, scenes
from jaxbid.learning import blurs
from jaxbid.learning.cameras import Camera
from jaxbid.measure.kernels import offset_onto, resized, trimmed
from jaxbid.measure.statistics import binned, finest_noise
from jaxbid.restore.planning import plan
from jaxbid.restore.scene import Scenes
from jaxbid.search.contest import Standing
from jaxbid.search.doubt import Doubt
from jaxbid.search.estimator import prepared
from jaxbid.search.inspecting.inspector import smooth_std
from jaxbid.search.judging.judge import forecasts
from jaxbid.search.judging.sample import Sample
from jaxbid.search.verdict import Verdict

SIDE, SQUARE, PIXELS = 256, 4, 3000


class Estimate(NamedTuple):
    case: cases.Case
    leader: Standing
    doubt: Doubt


class Blend(NamedTuple):
    """For each square, the clues, and the error at the share `t` as the coefficients of 1, `t` and `t²`."""

    clues: np.ndarray
    errors: np.ndarray
    is_subject: np.ndarray


class Misses(NamedTuple):
    """For some pixels, the clues, and the logarithm of the error over the posterior's standard deviation."""

    clues: np.ndarray
    logs: np.ndarray


def estimate(seed):
    """None unless the search of this case restores a photograph."""
    records = contests.kept_records(seed, forecasts)
    record = records[0]
    if record.kind in ("sharp", "focus") or record.candidates[0].psf.shape != (31, 31) or record.is_wider:
        return None
    ranked = [
        Standing(*each, each[1].merit)
        for each in zip(record.candidates, forecasts(record.tables[-1]), strict=True)
    ]
    leader = max(ranked, key=lambda each: each.merit)
    if leader.merit < 0.5 or min((case := contests.case_of(seed)).shot.shape) < SIDE:
        return None
    sample = Sample(prepared(case.plane(leader.candidate.curve).without_lamps()), (31, 31))
    return Estimate(case, leader, Doubt.of(leader, ranked, sample))


def blend(seed):
    if (found := estimate(seed)) is None:
        return None
    rng, (psf, curve, _, _) = np.random.default_rng([seed, 29]), found.leader.candidate
    shot, truth = _picture(rng, found.case, is_colour=seed % 4 == 0)
    cover = np.zeros(shot.shape[1:])
    if rng.random() < 0.5:
        shot, truth, cover = _with_subject(rng, shot, truth, found.case)
    restorer, block, fitted = _fitted(shot, psf, curve, is_estimated=True)
    if restorer.inspector is None:
        return None
    image = np.clip(restorer.units.stored(restorer.means(block, fitted)), 0, 1)
    truth = np.where(cover > 0.5, truth, _moved_onto(truth, image, cover < 0.01))
    change, error = found.leader.forecast.share * (image - shot), shot - truth
    errors = [binned(each.mean(0), SQUARE) for each in (error**2, 2 * error * change, change**2)]
    clues = restorer.inspected(block, fitted)[1].clues()
    return Blend(clues, np.stack(errors, -1), binned(cover, SQUARE) > 0.5)


def misses(seed):
    if (found := estimate(seed)) is None or found.case.kind == "turn":
        return None
    rng, (psf, curve, _, _), doubt = np.random.default_rng([seed, 31]), found.leader.candidate, found.doubt
    shot, truth = _picture(rng, found.case, is_colour=rng.random() < 0.45)
    if len(shot) > 1 or rng.random() < 0.5:
        curve = found.case.curve
    if rng.random() < 0.4:
        psf, curve, doubt = trimmed(found.case.psf, 1e-4), found.case.curve, None
    if max(psf.shape) > 33:
        return None
    restorer, block, fitted = _fitted(
        shot, psf, curve, is_estimated=doubt is not None, doubt=doubt, uncertainty=True
    )
    if restorer.inspector is None:
        return None
    means = restorer.means(block, fitted)
    image = np.clip(restorer.units.stored(means), 0, 1)
    truth = truth if doubt is None else _moved_onto(truth, image, np.ones(image.shape[1:], bool))
    truth = truth + _fine_texture(rng, truth)
    clues = restorer.inspector.spread_clues(restorer.inspected(block, fitted)[1], fitted.variances)
    logs = np.log(
        np.abs(image - truth) / restorer.units.stored_std(means, smooth_std(fitted.variances)) + 1e-3
    )
    channel, (row, column) = rng.integers(len(shot), size=PIXELS), rng.integers(3, SIDE - 3, (2, PIXELS))
    return Misses(clues[row // SQUARE, column // SQUARE], logs[channel, row, column])


def kept(make, seeds):
    examples = (keeping.kept(make.__name__, seed, make, seed) for seed in seeds)
    return [each for each in examples if each is not None]


def _picture(rng, case, is_colour):
    """A part of the case, or a photograph in colour that is taken with the same PSF."""
    if not is_colour:
        top, left = rng.integers(np.subtract(case.shot.shape, SIDE - 1))
        return (each[None, top : top + SIDE, left : left + SIDE] for each in (case.shot, case.truth))
    stored = (
        np.moveaxis(np.asarray(scenes.picture_of(rng.choice(scenes.PHOTOGRAPHS)), np.float32), -1, 0) / 255
    )
    top, left = rng.integers(np.subtract(stored.shape[1:], SIDE + 63))
    stored = stored[:, top : top + SIDE + 64, left : left + SIDE + 64]
    photons = np.exp(rng.uniform(*np.log([1200, 20000])))
    quality = int(rng.integers(80, 97)) if rng.random() < 0.2 and not case.curve.is_linear else None
    camera = Camera(case.psf, case.curve, 1 / photons, 4 / photons**2, 0.0, 0.0, quality)
    shot = case.curve.from_light(camera(rng, case.curve.to_light(stored)))
    return (np.asarray(each[:, 32:-32, 32:-32], np.float32) for each in (shot, stored))


def _fine_texture(rng, truth):
    """Real scenes have grain that no blur lets through. These were shrunk or drawn, and have little."""
    grain = rng.standard_normal(truth.shape[1:]) + 0.5 * rng.standard_normal(truth.shape)
    return np.exp(rng.uniform(*np.log([0.5, 3]))) / 255 * grain


def _with_subject(rng, shot, truth, case):
    """One that the camera followed, so that it is sharp, or that moved in a way of its own."""
    psf = blurs.trail(rng.choice([0.5, rng.uniform(3, 25)]) * blurs.path(rng), blurs.lens(rng))
    mask = scenes.patches(rng, shot.shape[1:], rng.uniform(0.05, 0.3)) > 0.5
    sharp = scenes.scene(rng, SIDE, scenes.MIXES[0]) * mask
    light, cover = (np.clip(ndimage.convolve(each * 1.0, psf), 0, 1) for each in (sharp, mask))
    mixed = case.curve.from_light(light + (1 - cover) * case.curve.to_light(shot))
    mixed += np.sqrt(cover * (2 - cover)) * finest_noise(shot[0]) * rng.standard_normal(shot.shape)
    return np.clip(mixed, 0, 1).astype(np.float32), np.where(mask, case.curve.from_light(sharp), truth), cover


def _fitted(shot, psf, curve, *, is_estimated, doubt=None, uncertainty=False):
    given, preset = None if is_estimated else psf, jb.presets.get("auto")
    request = labels.photograph(shot, curve, preset, given, uncertainty=uncertainty)
    scenes, found = Scenes(request), Verdict(psf, curve, jb.Status.COMPLETED, doubt=doubt)
    restorer = plan(request, scenes.under(curve), psf / psf.sum(), found).restorer
    return restorer, scenes.block, restorer.fitted(scenes.block)


def _moved_onto(truth, image, is_used):
    """A blind result may lie anywhere."""
    fading = ndimage.gaussian_filter(is_used * resized(np.ones((SIDE - 32,) * 2), is_used.shape), 4)
    edges = (fading * ndimage.gaussian_laplace(each.mean(0), 1.0) for each in (truth, image))
    return ndimage.shift(truth, (0, *offset_onto(*edges)), mode="nearest")
