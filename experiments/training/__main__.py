"""Train the default's networks, and write them into the package: `python -m experiments.training`.

It takes about twenty minutes on an H100. A run that was stopped goes on from its checkpoint, which is kept
under `results/training`.
"""

import argparse
from pathlib import Path

import numpy as np

from experiments import datasets

if __name__ == "__main__":
    # The processes that draw the tiles import this file too, and need no JAX.
    from experiments.training.networks import train
    from jaxbid import presets
    from jaxbid.model.numbers import named_leaves
    from jaxbid.presets.networks import FILE

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=np.inf, help="stop early, after so long")
    networks = train(datasets.results_folder("training") / "checkpoint.npz", parser.parse_args().seconds)
    arrays = {name: np.asarray(each, np.float16) for name, each in named_leaves(networks).items()}
    np.savez(Path(presets.__file__).parent / FILE, **arrays)
