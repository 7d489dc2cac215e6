"""Examples that are slow to make are kept, so that a run that was stopped goes on where it was."""

import pickle

from experiments import datasets


def kept(folder, name, make, *arguments):
    """`make(*arguments)`, which is called only if `folder` has no result of that name."""
    path = datasets.results_folder(f"training/{folder}") / f"{name}.pickle"
    if not path.exists():
        path.write_bytes(pickle.dumps(make(*arguments)))
    return pickle.loads(path.read_bytes())
