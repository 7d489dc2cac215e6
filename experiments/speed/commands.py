"""The command, from file to file, in a process of its own."""

import itertools
import json
import tempfile
from pathlib import Path

import numpy as np

from experiments import datasets
from experiments.running import process
from experiments.speed.inputs import cases, photograph, save, shaken

BARE_START = "import jax.numpy as jnp; (jnp.ones(3) + 1).block_until_ready()"
COMPILING = """
import time, jax, numpy as np, jaxbid as jb
from skimage import data
observed = np.float32(data.camera()[100:228, 200:328] / 255)
stage = jb.Recipe(jb.HuberLog(), jb.PSF(15)).stage(jb.Measurements.of(observed))
def sharpness(observed):
    return (jb.fit(stage.model, observed, stage.method).psf.mean ** 2).sum()
for function in (sharpness, jax.jit(sharpness), jax.jit(jax.grad(sharpness))):
    start = time.perf_counter()
    jax.block_until_ready(function(observed))
    print(time.perf_counter() - start)
"""
CHECKOUT = Path(__file__).parents[2]


def deblur(source, folder, checkout=CHECKOUT, *flags):
    """`folder` takes the results, and the compiled programs."""
    target = folder / ("{name}.jpg" if source.suffix == ".jpg" else "{name}.png")
    arguments = "-m", "jaxbid", "deblur", source, "-o", target, "--force", "--json", *flags
    return process(*arguments, cache=folder / "cache", folder=checkout)


def versions(options):
    return {"this": CHECKOUT} | ({"released": options.release} if options.release else {})


def start(options):
    """In turns, so that the commands and the bare start meet the same load."""
    rounds = {version: [] for version in versions(options)}
    with tempfile.TemporaryDirectory() as name:
        source = save(cases()[1][1].blurred, Path(name, "in.png"))
        for turn, (version, checkout) in itertools.product(range(3), versions(options).items()):
            bare = min(process("-c", BARE_START).seconds for _ in range(3))
            first, *again = (
                deblur(source, Path(name, f"{version}{turn}"), checkout).seconds for _ in range(4)
            )
            rounds[version].append((first, min(again), bare))
    for version, times in rounds.items():
        ratios = np.sort([(first / bare, again / bare) for first, again, bare in times], 0).T.round(1)
        print(
            "command, {}: {:.1f} s and then {:.1f} s; a bare JAX start takes {:.2f} s;".format(
                version, *np.median(times, 0)
            ),
            "ratios {} and {}".format(*ratios),
        )


def sizes(options):
    varied = [(474 + 4 * index, 550 - (28 * index) % 80) for index in range(20)]
    taken = {}
    with tempfile.TemporaryDirectory() as name:
        for label, shapes in (("one", [(512, 512)] * 20), ("twenty", varied)):
            for index, shape in enumerate(shapes):
                save(shaken(shape)[0], Path(name, label, f"{index}.png"))
            taken[label] = deblur(Path(name, label), Path(name, f"out-{label}")).seconds
    print(f"20 sizes: {taken['twenty']:.0f} s, {taken['twenty'] / taken['one']:.2f} times 20 of one size")


def twelve(options):
    field, (sharp, shot, _) = datasets.program("field"), photograph(options.seed)
    # The middle is enough to score, and much sooner aligned.
    middle = np.s_[700:2300, 1200:2800]

    def score(path):
        return field.decibels(field.grey(field.read(path)[middle]), field.grey(sharp[middle]), 1)

    with tempfile.TemporaryDirectory() as name:
        source = save(shot, Path(name, "in.jpg"))
        for version, checkout in versions(options).items():
            cold, warm = (deblur(source, Path(name, version), checkout) for _ in range(2))
            print(
                f"12 megapixels, {version}: {cold.seconds:.1f} s and {cold.peak:.2f} GB from an empty cache,",
                f"then {warm.seconds:.1f} s and {warm.peak:.2f} GB;",
                f"gain {score(Path(name, version, 'in.jpg')) - score(source):.2f} dB",
                flush=True,
            )


def long(options):
    """The cases are restored twice, and timed when their programs are compiled."""
    if options.cases is None:
        raise SystemExit("Give --cases, a folder that `field.py make --kinds long` has filled.")
    with tempfile.TemporaryDirectory() as name:
        (inputs := Path(name, "in")).mkdir()
        for path in (options.cases / "in").glob("long_*"):
            (inputs / path.name).symlink_to(path.resolve())
        for version, checkout in versions(options).items():
            runs = [deblur(inputs, Path(name, version), checkout) for _ in range(2)]
            cold, warm = ([json.loads(line)["seconds"] for line in run.output.splitlines()] for run in runs)
            print(
                f"{len(warm)} long shakes, {version}: {np.mean(warm):.2f} s each, from {min(warm):.1f} to",
                f"{max(warm):.1f}; {np.mean(cold):.2f} s from an empty cache",
                flush=True,
            )


def burst(options):
    frames = datasets.data_folder() / "bursts" / "bookshelf"
    with tempfile.TemporaryDirectory() as name:
        for label in ("from an empty cache", "warm"):
            whole = deblur(frames, Path(name), CHECKOUT, "--burst")
            alone = deblur(min(frames.iterdir()), Path(name))
            print(
                f"burst, {label}: {whole.seconds:.0f} s and {whole.peak:.2f} GB,",
                f"{whole.seconds / alone.seconds:.1f} times one frame",
                flush=True,
            )


def compiling(options):
    """The first call of a declared blind stage at 128²."""
    for version, checkout in versions(options).items():
        times = map(float, process("-c", COMPILING, folder=checkout).output.split())
        print(
            "compiling, {}: {:.1f} s, {:.1f} s under jit, and {:.1f} s for its gradient".format(
                version, *times
            )
        )
