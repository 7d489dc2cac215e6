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
from jaxbid.presets.experts import COUNTS, Weights, learned_stage
from jaxbid.runtime.programs import Program

# An error in colour counts this much, beside one in brightness.
_COLOUR = 0.25
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
# Each array's learning rate, as a share of the common one.
_RATES = {"filters": 0.4, "colour_filters": 0.4, "pooling": 3.0, "colour_pooling": 3.0, "tails": 2.0}
_RATES |= {"hidden": 0.5, "each_sweep": 0.5, "whole": 0.7, "every_sweep": 0.7}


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


def _gradient(weights: Weights, example: Example, counts: tuple[int, ...]) -> tuple[Scalar, Weights]:
    return jax.value_and_grad(error)(weights, example, counts)


_GRADIENT = Program(_gradient, "counts")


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
    def stepped(moving: Any, state: Any, gradients: list[Any], scales: Any) -> tuple[Any, Any]:
        # A rare example, such as one with a lamp, has a gradient that would drown all the others.
        scales = [
            scale / jnp.maximum(scale * optax.tree.norm(each) / 1.5, 1)
            for scale, each in zip(scales, gradients, strict=True)
        ]
        total = jax.tree.map(
            lambda *each: sum(map(jnp.nan_to_num, map(jnp.multiply, scales, each))), *gradients
        )
        changes, state = optimiser.update(total, state)
        return {name: each + _RATES.get(name, 1.0) * changes[name] for name, each in moving.items()}, state  # pyright: ignore

    state, usual = optimiser.init(moving), dict[Case, float]()
    for update in range(updates):
        gradients, scales = [], []
        for case in (pool[int(rng.integers(len(pool)))] for pool in pools):
            example = jax.tree.map(lambda each: each.astype(np.float32), case.example(rng))
            value, gradient = _GRADIENT(moving, example, counts=counts)
            # A picture's decibels follow from its whole error, to which a flat patch adds little.
            usual[case] = 0.7 * usual.get(case, float(value)) + 0.3 * float(value)
            gradients.append(gradient)
            scales.append(1 / (usual[case] + 1e-7))
        moving, state = stepped(moving, state, gradients, np.array(scales, np.float32))
        report(update + 1, {**weights, **moving})
    return {**weights, **jax.device_get(moving)}
