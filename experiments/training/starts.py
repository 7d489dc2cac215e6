"""The weights from which the training of the shipped priors starts."""

import numpy as np
from numpy.random import Generator

from jaxbid.presets.experts import FEATURES, PER_FIT, PER_SWEEP, Weights, cosines


def untrained(rng: Generator, filters: int, experts: int, sweeps: int, steps: int) -> Weights:
    """Small differences and cosines, under penalties that start nearly convex."""
    small, large, hidden = cosines(3), cosines(5), 12
    differences = np.zeros((4, 3, 3))
    differences[:, 1, 1], differences[range(4), (1, 2, 2, 2), (2, 1, 2, 0)] = 1, -1
    slowest = large[np.argsort(np.sum(large**2, (1, 2)), kind="stable")[2:]]
    compact = np.concatenate([differences, small[[1, 5, 3, 4, 6, 7]]])

    def mixtures(kernels: np.ndarray, basis: np.ndarray) -> np.ndarray:
        shares = np.einsum("fij,bij->fb", kernels, basis) / np.sum(basis**2, (1, 2))
        return shares / np.linalg.norm(shares, axis=1, keepdims=True) + rng.normal(0, 0.01, shares.shape)

    inputs = 1 + FEATURES + hidden
    every, each = np.zeros((inputs, PER_SWEEP)), np.zeros((sweeps, inputs, PER_SWEEP))
    every[0], each[:, 0, 1] = (0.3 - np.log(experts / 2), -0.7, -0.7, -0.5, 0, 1.5), np.linspace(1, 0, sweeps)
    each[:, 0, 0], whole = -each[:, 0, 1], np.zeros((inputs, PER_FIT + 2 * experts))
    whole[0, :PER_FIT] = 0, 0.5, 0.4, 0
    is_own = np.arange(filters) % experts == np.arange(experts)[:, None]
    weights = {
        "filters": mixtures(
            np.concatenate([np.pad(compact, [(0, 0), (1, 1), (1, 1)]), slowest])[:filters], large
        ),
        "colour_filters": mixtures(compact[:6], small),
        "pooling": rng.normal(0, 0.5, is_own.shape) + 3.5 * is_own,
        "colour_pooling": rng.normal(1.5, 0.7, (experts, 6)),
        "tails": np.full(experts, -2.5),
        "experts": np.zeros((2, sweeps, experts)),
        "hidden": rng.normal(0, FEATURES**-0.5, (FEATURES, hidden)),
        "hidden_bias": rng.normal(0, 0.5, hidden),
        "every_sweep": every,
        "each_sweep": each,
        "whole": whole,
    }
    return {name: each.astype(np.float32) for name, each in weights.items()} | {
        "steps": np.array(steps),
        "passes": np.array(1),
    }


def rescheduled(weights: Weights, sweeps: int, steps: int, passes: int) -> Weights:
    """With the course of its sweeps stretched over another number of them, as a start for more training."""
    known = np.linspace(0, 1, len(weights["each_sweep"]))
    shares = np.stack([np.interp(np.linspace(0, 1, sweeps), known, each) for each in np.eye(len(known))], 1)
    tables = {
        "each_sweep": np.tensordot(shares, weights["each_sweep"], 1),
        "experts": shares @ weights["experts"],
    }
    return {
        **weights,
        **{name: each.astype(np.float32) for name, each in tables.items()},
        "steps": np.array(steps),
        "passes": np.array(passes),
    }
