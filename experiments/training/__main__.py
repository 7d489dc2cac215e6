"""Train the polisher and then the judge, and write both into the package: `python -m experiments.training`.

It takes about three hours on one core. Estimates, examples and contests are kept under `results/training`, so
a run that was stopped goes on from there; delete that folder after a change to the search or the generator.
After a change to the learned prior, delete its `relabelled` alone, and pass `judge`.
"""

import functools
import sys
from pathlib import Path

import numpy as np

import jaxbid as jb
from experiments.training import contests, judging, polishing, relabelling
from jaxbid.search.judging.judge import forecasts
from jaxbid.search.judging.weights import shipped

PACKAGE = Path(jb.__file__).parent / "search" / "judging"
# The polisher has seen none of these. The judge of each round leads the searches of the next.
ROUNDS = (range(5000, 5250), [*range(5250, 5614), *range(contests.COUNTS_FROM, contests.COUNTS_FROM + 90)])


def polisher():
    np.savez(PACKAGE / "polisher.npz", **polishing.train())
    shipped.cache_clear()


def judge():
    records = [each for seed in ROUNDS[0] for each in contests.kept_records(seed, contests.first_opinion)]
    first = functools.cache(functools.partial(judging.train, tuple(records)))
    for seed in ROUNDS[1]:
        records += contests.kept_records(seed, lambda features: forecasts(features, first()))
    np.savez(PACKAGE / "judge.npz", **judging.train(relabelling.relabelled(records)))


if __name__ == "__main__":
    jb.enable_cache()
    for part in sys.argv[1:] or ["polisher", "judge"]:
        {"polisher": polisher, "judge": judge}[part]()
