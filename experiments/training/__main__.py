"""Train the polisher and then the judge, and write both into the package: `python -m experiments.training`.

It takes about three hours on one core. Estimates, examples and contests are kept under `results/training`, so
a run that was stopped goes on from there; delete that folder after a change to the search or the generator.
"""

import functools
import sys
from pathlib import Path

import numpy as np

import jaxbid as jb
from experiments.training import contests, judging, polishing
from jaxbid.search.judging.judge import forecasts
from jaxbid.search.judging.weights import shipped

PACKAGE = Path(jb.__file__).parent / "search" / "judging"
# The polisher has seen none of these. The judge of each round leads the searches of the next.
ROUNDS = (range(5000, 5250), [*range(5250, 5614), *range(contests.COUNTS_FROM, contests.COUNTS_FROM + 90)])


def polisher():
    np.savez(PACKAGE / "polisher.npz", **polishing.train())
    shipped.cache_clear()


def judge():
    records, leading, weights = [], contests.first_opinion, {}
    for seeds in ROUNDS:
        records += [record for seed in seeds for record in contests.kept_records(seed, leading)]
        weights = judging.train(records)
        leading = functools.partial(forecasts, weights=weights)
    np.savez(PACKAGE / "judge.npz", **weights)


if __name__ == "__main__":
    jb.enable_cache()
    for part in sys.argv[1:] or ["polisher", "judge"]:
        {"polisher": polisher, "judge": judge}[part]()
