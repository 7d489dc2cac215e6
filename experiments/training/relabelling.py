"""Bringing the contests' gains from the restoration that labelled them to the default's learned one.

A sample of the pictures is restored again. The gains of the others are mapped as the sample's were.
"""

import numpy as np

from experiments.training import contests, keeping, labels
from experiments.training.estimates import assumed_curve
from jaxbid.search.estimator import window_shape

# Every so many contests of pictures, this many candidates are restored again.
EVERY, CANDIDATES = 14, 2


def is_picture(record):
    return record.seed < contests.COUNTS_FROM and record.candidates[0].psf.ndim == 2


def restored_again(record):
    """Rows of a candidate's old gains and its new ones."""
    return keeping.kept("relabelled", f"{record.seed}-{len(record.gains)}", _rows, record)


def _rows(record):
    case, rng = contests.case_of(record.seed), np.random.default_rng([record.seed, 23])
    plane = case.plane(assumed_curve(record.seed, case)).without_lamps()
    place = plane.places(window_shape(record.candidates[0].psf.shape), 1)[0]
    shot, truth, rows = case.shot[place], case.truth[place], []
    for index in rng.permutation(np.flatnonzero(np.isfinite(record.gains[:, 0])))[:CANDIDATES]:
        image = labels.restored(shot, *record.candidates[index][:2], "auto")
        rows.append((record.gains[index], labels.gains(shot, truth, image)))
    return rows


def _parts(gains):
    """A gain may grow by another factor than a loss shrinks by, and no change stays none."""
    return np.stack([np.tanh(np.maximum(gains, 0)), np.maximum(gains, 0), np.minimum(gains, 0)], -1)


def relabelled(records):
    pictures = [each for each in records if is_picture(each) and each.scale == 1]
    old, new = np.stack([row for each in pictures[::EVERY] for row in restored_again(each)], 1)
    factors = np.array([np.linalg.lstsq(_parts(x), y)[0] for x, y in zip(old.T, new.T, strict=True)])

    def mapped(gains):
        return np.sum(_parts(gains) * factors, -1).astype(np.float32)

    change, spread = np.mean(new - old, 0), np.std(mapped(old) - new, 0)
    print(f"{len(old)} gains changed by {change} dB, and are mapped to within {spread}")
    return [
        each._replace(gains=mapped(each.gains), best=float(_parts(each.best) @ factors[-1]))
        if is_picture(each)
        else each
        for each in records
    ]
