"""The command on spoilt photographs: `python -m experiments.photographs CASES RESTORED`.

CASES is a folder that `field.py make` has filled; that program lies beside the folder of data. What is
already in RESTORED is only scored.
"""

import json
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np

from experiments import datasets

UNIFORM = ("slight", "shake", "long", "line", "defocus", "jpeg", "night")
PHONE = ("phone", "text", "huge")


def restore(cases, restored):
    restored.mkdir(parents=True)
    command = ["-m", "jaxbid", "deblur", cases / "in", "-o", restored / "{name}.png", "--json"]
    with (restored / "report.json").open("w") as report:
        subprocess.run([sys.executable, *command], stdout=report, check=True)


def scored(cases, restored):
    lines = map(json.loads, (restored / "report.json").read_text().splitlines())
    reports = {Path(line["input"]).stem: line for line in lines}
    statuses = {name: line["status"] for name, line in reports.items()}
    rows = datasets.program("field").score(cases, restored, statuses)
    return [row | {"predicted": reports[row["name"]].get("predicted_gain")} for row in rows]


def show(rows):
    for label, kinds in [
        *((kind, (kind,)) for kind in (*UNIFORM, *PHONE, "lamps", "roll", "depth", "sharp")),
        ("seven", UNIFORM),
        ("phones", PHONE),
    ]:
        if part := [row for row in rows if row["name"].startswith(kinds)]:
            gain, informed = (np.mean([row[key] for row in part]) for key in ("gain", "informed"))
            statuses = dict(Counter(row["status"] for row in part))
            print(f"{label:8} {gain:5.2f} of {informed:5.2f} dB, {gain / informed:5.0%}, {statuses}")
    harmed = [(row["name"], row["status"], round(float(row["gain"]), 2)) for row in rows if row["harmed"]]
    print(f"harmed, of {len(rows)}: {harmed}; worst {np.nanmin([row['gain'] for row in rows]):.2f} dB")
    pairs = np.array([(row["predicted"], row["gain"]) for row in rows if row["predicted"]]).reshape(-1, 2)
    pairs = pairs[np.isfinite(pairs[:, 1])]
    for low, high in ((0, 2), (2, 4), (4, 6), (6, 8), (8, 99)):
        if len(part := pairs[(low <= pairs[:, 0]) & (pairs[:, 0] < high)]):
            (predicted, gain), spread = part.mean(0), np.std(np.diff(part))
            print(
                f"{len(part)} cases were predicted {predicted:.1f} dB, and gained {gain:.1f} ± {spread:.1f}"
            )


if __name__ == "__main__":
    cases, restored = map(Path, sys.argv[1:])
    if not restored.exists():
        restore(cases, restored)
    show(scored(cases, restored))
