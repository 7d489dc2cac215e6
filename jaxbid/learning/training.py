"""Descending the error of the very sweeps that will run."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.random import Generator

from jaxbid.inference.fitting import fit
from jaxbid.learning.examples import Case, Example
from jaxbid.operators.space import Scalar
from jaxbid.presets.learned.stage import cosines, learned_stage
from jaxbid.presets.learned.weights import CLUES, COUNTS, PER_FIT, PER_SWEEP, Weights
from jaxbid.runtime.programs import Program

# An error in colour counts this much, beside one in brightness.
_COLOUR = 0.25
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
# Each array's learning rate, as a share of the common one.
_PACES = {"filters": 0.4, "colour_filters": 0.4, "pooling": 3.0, "colour_pooling": 3.0, "tails": 2.0}
_PACES |= {"hidden": 0.5, "each_sweep": 0.5, "whole": 0.7, "every_sweep": 0.7}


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

    inputs = 1 + CLUES + hidden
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
        "hidden": rng.normal(0, CLUES**-0.5, (CLUES, hidden)),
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


def error(weights: Weights, example: Example, counts: tuple[int, ...]) -> Scalar:
    """The mean square in the values that are stored, where shadows count for more than they do in light."""
    stage = learned_stage({**weights, **dict(zip(COUNTS, counts, strict=True))}, example.setting, jnp)
    model = dataclasses.replace(stage.model, psf=example.psf, boundary="periodic")
    shape = example.observed.shape[model.channel_axis is None :]
    restored = fit(model, example.observed.reshape(shape), stage.method, mask=example.weight.reshape(shape))
    light = restored.image.mean + example.black
    encoded = jnp.where(
        light > 0.0031308, 1.055 * jnp.maximum(light, 1e-3) ** (1 / 2.4) - 0.055, 12.92 * light
    )
    errors = (jnp.where(example.is_encoded, jnp.clip(encoded, 0, 1), light) - example.truth) * (
        example.weight == 1
    )
    luma = errors[0] if len(errors) == 1 else jnp.tensordot(_LUMA, errors, 1)
    return jnp.mean(luma**2) + _COLOUR * jnp.mean((errors - luma) ** 2)


def _slope(weights: Weights, example: Example, counts: tuple[int, ...]) -> tuple[Scalar, Weights]:
    return jax.value_and_grad(error)(weights, example, counts)


_SLOPE = Program(_slope, "counts")


def train(
    rng: Generator,
    weights: Weights,
    pools: Sequence[Sequence[Case]],
    updates: int,
    rate: float,
    report: Callable[[int, Weights], None] = lambda update, weights: None,
) -> Weights:
    """Each update takes one example from each pool. What is descended is the mean error in decibels."""
    counts = tuple(int(weights[name]) for name in COUNTS)
    moving = {name: each for name, each in weights.items() if name not in COUNTS}
    schedule = optax.warmup_cosine_decay_schedule(0, rate, updates // 30, updates + 1, rate / 50)
    optimiser = optax.adam(schedule, b2=0.99)

    @jax.jit
    def stepped(moving: Any, state: Any, slopes: list[Any], scales: Any) -> tuple[Any, Any]:
        # A rare example, such as one with a lamp, has a slope that would drown all the others.
        scales = [
            scale / jnp.maximum(scale * optax.tree.norm(each) / 1.5, 1)
            for scale, each in zip(scales, slopes, strict=True)
        ]
        total = jax.tree.map(lambda *each: sum(map(jnp.nan_to_num, map(jnp.multiply, scales, each))), *slopes)
        changes, state = optimiser.update(total, state)
        return {name: each + _PACES.get(name, 1.0) * changes[name] for name, each in moving.items()}, state  # pyright: ignore

    state, usual = optimiser.init(moving), dict[Case, float]()
    for update in range(updates):
        slopes, scales = [], []
        for case in (pool[int(rng.integers(len(pool)))] for pool in pools):
            example = jax.tree.map(lambda each: each.astype(np.float32), case.example(rng))
            value, slope = _SLOPE(moving, example, counts=counts)
            # A picture's decibels follow from its whole error, to which a flat patch adds little.
            usual[case] = 0.7 * usual.get(case, float(value)) + 0.3 * float(value)
            slopes.append(slope)
            scales.append(1 / (usual[case] + 1e-7))
        moving, state = stepped(moving, state, slopes, np.array(scales, np.float32))
        report(update + 1, {**weights, **moving})
    return {**weights, **jax.device_get(moving)}
