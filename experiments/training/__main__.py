"""Train the polisher, the judge and the inspector, and write them into the package.

`python -m experiments.training` takes about three hours on one core. What it generates is kept under
`results/training`, so a run that was stopped goes on from there; delete that folder after a change to the
search or the generator. After a change to the learned prior, delete its `relabelled`, `blend` and `misses`
alone, and pass `judge inspector`.
"""

import functools
import sys
from pathlib import Path

import numpy as np

import jaxbid as jb
from experiments.training import contests, inspecting, judging, places, polishing, relabelling
from jaxbid.search.judging.judge import forecasts
from jaxbid.search.judging.weights import shipped

PACKAGE = Path(jb.__file__).parent / "search" / "judging"
# The polisher has seen none of these. The judge of each round leads the searches of the next.
ROUNDS = (range(5000, 5250), [*range(5250, 5614), *range(contests.COUNTS_FROM, contests.COUNTS_FROM + 90)])
PICTURES = range(5000, 5614)


def polisher():
    np.savez(PACKAGE / "polisher.npz", **polishing.train())
    shipped.cache_clear()


def judge():
    records = [each for seed in ROUNDS[0] for each in contests.kept_records(seed, contests.first_opinion)]
    first = functools.cache(functools.partial(judging.train, tuple(records)))
    for seed in ROUNDS[1]:
        records += contests.kept_records(seed, lambda features: forecasts(features, first()))
    np.savez(PACKAGE / "judge.npz", **judging.train(relabelling.relabelled(records)))
    shipped.cache_clear()


def inspector():
    blends, misses = places.kept(places.blend, PICTURES), places.kept(places.misses, PICTURES)
    np.savez(PACKAGE / "sparer.npz", **inspecting.train(blends, inspecting.blend_loss))
    shares = inspecting.psf_shares(filter(None, map(places.estimate, PICTURES[::2])))
    spreader = inspecting.calibrated(inspecting.train(misses, inspecting.miss_loss), misses)
    np.savez(PACKAGE / "spreader.npz", **spreader, **shares)


if __name__ == "__main__":
    jb.enable_cache()
    for part in sys.argv[1:] or ["polisher", "judge", "inspector"]:
        {"polisher": polisher, "judge": judge, "inspector": inspector}[part]()
