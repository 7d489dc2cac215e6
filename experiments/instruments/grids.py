"""Stars whose PSF doubles in width towards the corners: `python -m experiments.instruments.grids`."""

import tempfile
from pathlib import Path

import numpy as np

import jaxbid as jb
from experiments.instruments.counts import REACH, moffat

SIDE, STARS, SKY = 256, 120, 200.0
# No number was chosen on these.
SEEDS = range(200, 206)


def psf_at(row, column, side, radius):
    """A Moffat profile whose `radius` grows with the square of the distance from the centre."""
    middle = (side - 1) / 2
    return moffat(radius * (1 + ((row - middle) ** 2 + (column - middle) ** 2) / (2 * middle**2)))


def star_field(seed, side=SIDE, stars=STARS):
    """The truth, its counts, and the PSFs at the centres of 3 x 3 equal cells. Each star has its own PSF."""
    rng = np.random.default_rng(seed)
    radius, truth = rng.uniform(2.2, 3), np.full((side, side), SKY)
    light = np.pad(truth, REACH, constant_values=SKY)
    for row, column in rng.integers(0, side, (stars, 2)):
        flux = 10 ** rng.uniform(3.5, 5.5)
        truth[row, column] += flux
        stamp = slice(row, row + 2 * REACH + 1), slice(column, column + 2 * REACH + 1)
        light[stamp] += flux * psf_at(row, column, side, radius)
    centres = (np.arange(3) + 0.5) * side / 3 - 0.5
    grid = np.array([[psf_at(row, column, side, radius) for column in centres] for row in centres])
    return truth, rng.poisson(light[REACH:-REACH, REACH:-REACH]).astype(np.float32), grid


def gains(seed, folder):
    """In dB over the input, by the PSF that was given, and each report."""
    truth, counts, grid = star_field(seed)
    np.save(folder / "field.npy", counts)
    for name, psf in ("centre", grid[1, 1]), ("grid", grid), ("stars", "stars"):
        report = jb.restore_file(folder / "field.npy", folder / f"{name}.npy", psf=psf, force=True)
        errors = [np.mean((image - truth) ** 2) for image in (counts, np.load(folder / f"{name}.npy"))]
        yield name, 10 * np.log10(errors[0] / errors[1]), report


def main():
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for seed in SEEDS:
            for name, gain, report in gains(seed, Path(folder)):
                found.setdefault(name, []).append(gain)
                print(
                    f"seed {seed}, {name}: {gain:.2f} dB, {report.status}, grid {report.psf_grid}", flush=True
                )
    for name, each in found.items():
        more = np.subtract(each, found["centre"])
        print(
            f"{name}: {np.mean(each):.2f} dB;",
            f"over the centre's PSF {more.mean():.2f}, {more.min():.2f} to {more.max():.2f}",
        )


if __name__ == "__main__":
    jb.enable_cache()
    main()
