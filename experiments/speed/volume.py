"""How soon each program reaches the least error of Richardson-Lucy on the `bars` phantom."""

import dataclasses
import importlib.util
from functools import partial

import numpy as np
import tifffile

import jaxbid as jb
from experiments import datasets
from experiments.instruments.measurements import relative_error
from experiments.speed import peers
from experiments.speed.timing import warm

ITERATIONS = (10, 20, 30, 45, 70, 100, 150, 220, 330)
SWEEPS = range(1, 7)
# An error within this factor of the least counts as reaching it.
NEAR = 1.02


def stopped_early(observed, psf, boundary, sweeps):
    """The default, with fewer sweeps than its six."""
    preset = jb.presets.get("auto")

    def stage(measured):
        whole = preset.stages[-1].stage(measured)
        return dataclasses.replace(whole, method=dataclasses.replace(whole.method, iterations=sweeps))

    model = dataclasses.replace(preset, stages=(dataclasses.replace(preset.stages[-1], stage=stage),))
    return warm(lambda: jb.deconvolve(observed, psf, model=model, boundary=boundary).image)


def course(run, counts, truth):
    """Counts, seconds and errors, until the error rises again."""
    rows = []
    for count in counts:
        seconds, image = run(count)
        rows.append((count, seconds, relative_error(image, truth)))
        if rows[-1][2] > min(error for _, _, error in rows):
            break
    return rows


def bars(options):
    folder = datasets.data_folder() / "microscopy" / "bars"
    observed, psf, truth = (tifffile.imread(folder / f"{name}.tif") for name in ("data", "kernel", "actual"))
    psf, truth = psf / psf.sum(), np.float64(truth)
    others = {"scikit-image": partial(peers.richardson_lucy, observed, psf)}
    if importlib.util.find_spec("RedLionfishDeconv"):
        others["RedLionfish"] = partial(peers.redlionfish, observed, psf)
    for label, periodic in (("deconwolf", False), ("deconwolf, periodic", True)) if options.deconwolf else ():
        others[label] = partial(peers.deconwolf, options.deconwolf, observed, psf, periodic=periodic)
    courses = {label: course(run, ITERATIONS, truth) for label, run in others.items()}
    goal = NEAR * min(error for rows in courses.values() for _, _, error in rows)
    for label, boundary in (("jaxbid", "unknown"), ("jaxbid, periodic", "periodic")):
        courses[label] = course(partial(stopped_early, observed, psf, boundary), SWEEPS, truth)
    for label, rows in courses.items():
        words = ("{} steps, {:.2f} s, error {:.3f}".format(*row) for row in rows if row[2] <= goal)
        least = "{} steps, {:.2f} s, error {:.3f}".format(*min(rows, key=lambda row: row[2]))
        print(f"bars, {label}: reaches {goal:.3f} in {next(words, 'no number of steps')}; least in {least}")
