"""Learn the priors that the package ships: `python -m experiments.training.priors`."""

import functools

import numpy as np

from experiments import datasets
from experiments.training import contests, scenes
from jaxbid.learning.examples import Case
from jaxbid.learning.training import rescheduled, train, untrained
from jaxbid.measure.kernels import trimmed

DRAWN = {scenes.leaves: 3, scenes.facade: 7, scenes.printed: 2}
# The place of the clue that says whether a picture is in colour.
COLOUR = 9
UNIFORM = ("slight", "shake", "long", "line", "defocus")


@functools.cache
def images():
    """Each photograph twice, and drawn scenes in which each shade has a colour of its own."""
    rng = np.random.default_rng(0)
    found = [
        np.moveaxis(np.asarray(scenes.picture_of(name), np.float32) / 255, -1, 0)
        for name in scenes.PHOTOGRAPHS
    ] * 2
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
    return train(rng, untrained(rng, 20, 12, 6, 2), [cases(1, range(700))] * 2, 2200, 0.02)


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
    return cases(1, range(700, 1000)), cases(3, range(500))


@kept
def colour():
    return train(np.random.default_rng(2), rescheduled(for_colour(grey()), 5, 2, 1), pools()[1:], 1300, 0.014)


def pruned(weights, count):
    """Without the filters that the experts heed least."""
    pools = np.exp(weights["pooling"])
    used = np.sort(np.argsort(np.sum(pools / pools.sum(1, keepdims=True), 0))[-count:])
    return weights | {"filters": weights["filters"][used], "pooling": weights["pooling"][:, used]}


@kept
def mixed():
    return train(np.random.default_rng(3), rescheduled(pruned(colour(), 16), 5, 2, 2), pools(), 1900, 0.011)


def estimates():
    """True PSFs, each with a good estimate from the judge's contests, but seldom the best."""
    for seed in range(5000, 5614):
        for record in contests.kept_records(seed, contests.first_opinion)[-1:]:
            ranked = [each for each in np.argsort(-record.gains[:, -1]) if record.gains[each, -1] > 1]
            if record.kind in UNIFORM and record.scale == 1 and ranked and seed % 25:
                found = record.candidates[ranked[len(ranked) // 3]].psf
                yield contests.case_of(seed).psf, trimmed(found, 1e-5) / found.sum()


@functools.cache
def searched():
    return [
        Case(np.random.default_rng([seed, 5]), images(), 3, each) for seed, each in enumerate(estimates())
    ]


@kept
def default():
    """Real estimates err otherwise than made-up ones."""
    return train(np.random.default_rng(5), mixed(), [searched(), sum(pools(), [])], 700, 0.006)


@kept
def fast():
    return train(np.random.default_rng(4), rescheduled(mixed(), 2, 1, 1), pools(), 500, 0.015)
