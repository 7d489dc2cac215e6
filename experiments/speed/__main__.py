"""Time and memory, on an idle machine: `python -m experiments.speed [PART ...]`."""

import argparse
from pathlib import Path

from experiments.speed.calls import blind, known, presets, scaling, sweep
from experiments.speed.commands import burst, compiling, long, sizes, start, twelve
from experiments.speed.features import FEATURES, SIZES, features
from experiments.speed.volume import bars

PARTS = {
    part.__name__: part
    for part in (
        features,
        blind,
        known,
        sweep,
        compiling,
        bars,
        start,
        twelve,
        long,
        burst,
        sizes,
        scaling,
        presets,
    )
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
parser.add_argument("--features", nargs="+", choices=FEATURES, help="by default all")
parser.add_argument("--interfaces", nargs="+", help="arrays, xarray, dask, command or gibbs; by default all")
parser.add_argument("--sizes", nargs="+", choices=SIZES, default=SIZES)
parser.add_argument("--release", type=Path, help="a checkout of an earlier version, to compare with")
parser.add_argument("--cases", type=Path, help="a folder that field.py has filled with long shakes")
parser.add_argument("--seed", type=int, default=33, help="that of the 12-megapixel picture")
parser.add_argument("--anger", help="the kernel estimation program of Anger et al.")
parser.add_argument("--scico", help="a Python interpreter that has SCICO")
parser.add_argument("--deconwolf", help="deconwolf's program, dw")
options = parser.parse_args()
for part in options.parts or PARTS:
    PARTS[part](options)
