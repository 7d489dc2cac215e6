"""Train the polisher and then the judge, and write both into the package: `python -m experiments.training`.

It takes about two hours on one core. Estimates, examples and contests are kept under `results/training`, so a
run that was stopped goes on from there; delete that folder after a change to the search or to the generator.
"""

import sys
from pathlib import Path

import numpy as np

import jaxbid as jb
from experiments.training import contests, judging, polishing
from jaxbid.search.judging.weights import shipped

PACKAGE = Path(jb.__file__).parent / "search" / "judging"
# The polisher has seen none of these.
SEEDS = [*range(5000, 5369), *range(7000, 7139)]


def polisher():
    np.savez(PACKAGE / "polisher.npz", **polishing.train())
    shipped.cache_clear()


def judge():
    records = [record for seed in SEEDS for record in contests.kept_records(seed)]
    np.savez(PACKAGE / "judge.npz", **judging.train(records))


if __name__ == "__main__":
    jb.enable_cache()
    for part in sys.argv[1:] or ["polisher", "judge"]:
        {"polisher": polisher, "judge": judge}[part]()
