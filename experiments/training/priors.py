"""Learn the weights of `LearnedPrior`: `python -m experiments.training.priors`.

It takes about half an hour on one core. Each lesson goes on from the one before, and is kept
under `results/training/priors`.
"""

import functools
from pathlib import Path

import numpy as np

import jaxbid as jb
from experiments import datasets
from experiments.training import scenes
from experiments.training.starts import rescheduled, untrained
from jaxbid.learning.examples import Case
from jaxbid.learning.training import train
from jaxbid.presets.experts import write_weights

DRAWN = {scenes.leaves: 3, scenes.facade: 7, scenes.printed: 2}
# The place of the clue that says whether a picture is in colour.
COLOUR = 9


@functools.cache
def images():
    """The photographs, and drawn scenes in which each shade has a colour of its own."""
    rng = np.random.default_rng(0)
    found = [
        np.moveaxis(np.asarray(scenes.picture_of(name), np.float32) / 255, -1, 0)
        for name in scenes.PHOTOGRAPHS
    ]
    # These are smoother than most photographs, so the half with more texture counts three times.
    found += 2 * sorted(found, key=lambda each: np.median(np.abs(np.diff(each))))[len(found) // 2 :]
    for draw, count in DRAWN.items():
        for _ in range(count):
            shades = scenes.SRGB.from_light(draw(rng, 400))
            tints = np.exp(rng.normal(0, rng.uniform(0.03, 0.25), (3, 6)))
            colours = [shades * np.interp(shades, np.linspace(0, 1, 6), each) for each in tints]
            found.append(np.clip(colours, 0, 1).astype(np.float32))
    return found


@functools.cache
def cases(channels, seeds):
    return [Case(np.random.default_rng([seed, channels]), images(), channels) for seed in seeds]


def kept(lesson):
    """A run that was stopped goes on from the last lesson that it finished."""

    @functools.wraps(lesson)
    def weights():
        path = datasets.results_folder("training/priors") / f"{lesson.__name__}.npz"
        if not path.exists():
            np.savez(path, **lesson())
        return dict(np.load(path))

    return weights


@kept
def grey():
    """Grey examples are cheaper, and teach the filters as much."""
    rng = np.random.default_rng(1)
    return train(rng, untrained(rng, 20, 12, 6, 2), [cases(1, range(700))] * 2, 1600, 0.02)


def for_colour(weights):
    """In grey the clue to colour never changed, and so served as a bias. Colours start far smoother."""
    weights["hidden_bias"] -= weights["hidden"][COLOUR]
    weights["hidden"][COLOUR] = 0
    for name in ("every_sweep", "each_sweep", "whole"):
        weights[name][..., 0, :] -= weights[name][..., 1 + COLOUR, :] / 4
        weights[name][..., 1 + COLOUR, :] = 0
    total = np.exp(weights["pooling"]).sum(1, keepdims=True)
    weights["colour_pooling"] += np.log(total) - 2.5
    return weights


def pools():
    return cases(1, range(700)), cases(3, range(600))


@kept
def colour():
    return train(np.random.default_rng(2), rescheduled(for_colour(grey()), 5, 2, 1), pools()[1:], 900, 0.014)


def pruned(weights, count):
    """Without the filters that the experts heed least."""
    pools = np.exp(weights["pooling"])
    used = np.sort(np.argsort(np.sum(pools / pools.sum(1, keepdims=True), 0))[-count:])
    return weights | {"filters": weights["filters"][used], "pooling": weights["pooling"][:, used]}


@kept
def default():
    return train(np.random.default_rng(3), rescheduled(pruned(colour(), 16), 5, 2, 2), pools(), 3200, 0.011)


if __name__ == "__main__":
    jb.enable_cache()
    weights = default()
    with (Path(jb.__file__).parent / "presets" / "experts.npz").open("wb") as stream:
        write_weights(stream, weights)
