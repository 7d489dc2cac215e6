"""Bursts against their best frames: `python -m experiments.bursts CASES RESTORED`.

CASES is a folder that `field.py make --kinds burst` has filled; that program lies beside the folder of data.
The best frame is the one nearest to the truth. What is already in RESTORED is only scored.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np

import jaxbid as jb
from experiments import datasets

# So many cases are run once more, when nothing is left to compile, and timed.
TIMED = 4


def best_frame(field, burst):
    truth = np.load(burst.parents[1] / "truth" / f"{burst.name}.npz")["truth"].astype(float)
    return max(
        sorted(burst.iterdir()), key=lambda path: field.decibels(field.grey(field.read(path)), truth, 3)
    )


def restore(field, cases, restored):
    runs = [
        {"merged": burst, "alone": best_frame(field, burst)} for burst in sorted((cases / "bursts").iterdir())
    ]

    def run(sources, way):
        start, target = time.process_time(), restored / way / f"{sources['merged'].name}.png"
        target.parent.mkdir(parents=True, exist_ok=True)
        report = jb.restore_file(sources[way], target, burst=way == "merged", force=True)
        return report.status, report.seconds, time.process_time() - start

    statuses = {each["merged"].name: {way: run(each, way)[0] for way in each} for each in runs}
    times = [[run(each, way)[1:] for way in each] for each in runs[:TIMED]]
    (restored / "report.json").write_text(json.dumps({"statuses": statuses, "times": times}))


def show(field, cases, restored):
    report, rows = json.loads((restored / "report.json").read_text()), []
    for merged, alone in zip(
        *(field.score(cases, restored / way, {}) for way in ("merged", "alone")), strict=True
    ):
        rows.append((merged["gain"], alone["gain"], merged["informed"]))
        print(
            f"{merged['name']:28}", *(f"{gain:6.2f}" for gain in rows[-1]), report["statuses"][merged["name"]]
        )
    print(f"{'':28} merged  alone accumulated, in dB over the best frame")
    for summary in (np.mean, np.min, np.max):
        print(f"{summary.__name__:28}", *(f"{gain:6.2f}" for gain in summary(rows, axis=0)))
    for name, (merged, alone) in zip(("wall", "processor"), np.mean(report["times"], 0).T, strict=True):
        print(f"{name} time: {merged:.1f} s merged, {alone:.1f} s alone, {merged / alone:.1f} times")


if __name__ == "__main__":
    cases, restored = map(Path, sys.argv[1:])
    field = datasets.program("field")
    if not restored.exists():
        jb.enable_cache()
        restore(field, cases, restored)
    show(field, cases, restored)
