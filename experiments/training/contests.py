"""Searches of generated cases, run to the full, with what their candidates really gain."""

from typing import NamedTuple

import numpy as np

from experiments.training import cases, counts, keeping, labels, scenes, volumes
from experiments.training.estimates import RememberingEstimator, assumed_curve
from jaxbid.measure.kernels import reach, shrunk, trimmed
from jaxbid.measure.statistics import binned
from jaxbid.presets.recipe import Recipe
from jaxbid.search.contest import Candidate, Origin, table
from jaxbid.search.judging.judge import SHARES, Forecast
from jaxbid.search.search import Effort, Search, first_support

# Harm is rare, and mostly done to pictures with little or no blur, so those are many.
KINDS = cases.KINDS | {
    "sharp": 0.15,
    "focus": 0.17,
    "turn": 0.09,
    "slight": 0.22,
    "shake": 0.24,
    "long": 0.1,
    "wide defocus": 0.035,
}
COUNTS_FROM = 9000
# Supports that a user may ask for, which are often too small.
_FIXED = (11, 19)
# The candidates of one contest that are restored, besides the leader.
_RESTORED = 5


class Record(NamedTuple):
    """One contest. `tables` holds its features as it grew, and `gains` is NaN where nothing was restored."""

    seed: int
    kind: str
    scale: int
    tables: list[np.ndarray]
    gains: np.ndarray
    best: float
    is_wider: bool
    candidates: list[Candidate]


def case_of(seed):
    """Now and then a signal or a stack, a small picture, or a simulation with hardly any noise."""
    if seed >= COUNTS_FROM:
        return counts.case(seed)
    if seed % 25 == 0:
        return volumes.case(seed)
    side, noise = {3: 64, 9: 128, 14: 128}.get(seed % 23), 0.03 if seed % 29 == 0 else 1.0
    return cases.case(seed, KINDS, side, noise, scenes.MIXES[seed % 3 == 0], is_rough=True)


def first_opinion(features):
    """There is no judge yet, so the polisher's opinion ranks the candidates."""
    return [
        Forecast(1.0, 10 * float(gain), 0.0, 10 * float(shortfall), 0.0, 0.0)
        for gain, shortfall, *_ in features
    ]


def searched(seed, case, judge):
    """Nearly every proposal is made. A larger blur is sought where there is one, and now and then."""
    is_picture = seed < COUNTS_FROM and case.shot.ndim == 2
    odds, frame = {assumed_curve(seed, case) if is_picture else case.curve: 0.8}, case.shot.shape
    if seed % 2 == 0 and is_picture:
        odds = {cases.LINEAR: 0.2, cases.SRGB: 0.2} | odds
    planes = {curve: case.plane(curve).without_lamps() for curve in odds}
    effort = Effort(
        quick=-np.inf,
        slow=2.0 if case.kind in cases.WIDE else -np.inf,
        slowest=np.inf,
        wider=-np.inf if case.kind in cases.WIDE or seed % 34 == 1 else np.inf,
        modest=np.inf,
        sharp=np.inf,
    )
    search = Search(planes, odds, RememberingEstimator(Recipe(), frame), judge, effort=effort)
    if seed % 13 == 5 and len(frame) == 2 and min(frame) > 128:
        search.run((_FIXED[seed // 13 % 2],) * 2, may_widen=False)
    else:
        may_widen = case.kind in cases.WIDE or ((seed % 34 == 1 or seed % 7 < 2) and len(frame) == 2)
        search.run(first_support(frame), may_widen=may_widen)
    return [contest for contest in search.contests if contest.entries]


def records(seed, judge):
    case, rng = case_of(seed), np.random.default_rng([seed, 17])
    return [_record(seed, case, contest, rng) for contest in searched(seed, case, judge)]


def _record(seed, case, contest, rng):
    entries, scale = contest.entries, contest.scale
    shot, truth = (_seen(each, case.curve, contest) for each in (case.shot, case.truth))
    true = trimmed(shrunk(case.psf, scale) if scale > 1 else case.psf, 1e-4)
    is_sharp = case.psf.size == 1

    def gains(psf, curve):
        return labels.gains(shot, truth, labels.restored(shot, psf, curve))

    leader = contest.standings()[0].candidate
    count = _RESTORED // (2 if is_sharp or case.kind in cases.WIDE or scale > 1 else 1)
    chosen = {
        *rng.permutation(len(entries))[:count],
        [each.candidate is leader for each in entries].index(True),
    }
    if case.kind == "wide defocus":
        chosen |= {index for index, each in enumerate(entries) if each.candidate.origin is Origin.FORM}
    gained = np.full((len(entries), len(SHARES)), np.nan, np.float32)
    for index in chosen:
        gained[index] = gains(*entries[index].candidate[:2])
    origins = [each.candidate.origin for each in entries]
    sizes = [size for size in range(1, len(entries)) if origins[size] != origins[size - 1]] + [len(entries)]
    return Record(
        seed=seed,
        kind=case.kind,
        scale=scale,
        tables=[table(entries[:size]) for size in sizes],
        gains=gained,
        best=0.0 if is_sharp else max(0.0, gains(true, case.curve).max()),
        is_wider=bool(np.any(2 * reach(true, 0.97) > np.array(contest.support) + 2)),
        candidates=[each.candidate for each in entries],
    )


def _seen(stored, curve, contest):
    return curve.from_light(binned(curve.to_light(stored), contest.scale))[contest.place].astype(np.float32)


def kept_records(seed, judge):
    return keeping.kept("contests", seed, records, seed, judge)
