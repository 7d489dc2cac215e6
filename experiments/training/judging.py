"""Fitting the judge to recorded contests."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxbid.search.judging import judge

MEMBERS, WIDTH, BATCH, STEPS = 8, 64, 24, 1400
# Features are jittered by this share of their spread, so that no forecast rests on a single one.
JITTER, DECAY = 0.6, 0.3
# A loss of more than this, in dB, is harm. A still greater loss teaches nothing more.
HARM, WORST = 0.2, -6.0


class Sets(NamedTuple):
    features: np.ndarray
    is_present: np.ndarray
    gains: np.ndarray
    best: np.ndarray
    is_sharp: np.ndarray
    is_wider: np.ndarray


def as_sets(records):
    """Every state of every contest, padded to one size, and how often to draw it."""
    most, rows, shares = max(len(each.gains) for each in records), [], []
    for record in records:
        for table in record.tables:
            pad = [(0, most - len(table)), (0, 0)]
            gains = np.pad(record.gains[: len(table)], pad, constant_values=np.nan)
            is_sharp = record.kind in ("sharp", "focus")
            rows.append(
                (
                    np.pad(table, pad),
                    np.arange(most) < len(table),
                    gains,
                    record.best,
                    is_sharp,
                    record.is_wider,
                )
            )
            shares.append(len(table) / sum(map(len, record.tables)) / record.scale)
    return Sets(*map(np.array, zip(*rows, strict=True))), np.divide(shares, sum(shares))


def loss(weights, sets):
    outputs = judge.network(weights, sets.features, sets.is_present, jnp)
    is_known = jnp.isfinite(sets.gains[..., 0])
    gains = jnp.maximum(jnp.nan_to_num(sets.gains), WORST)
    shortfall = jnp.clip(sets.best[:, None] - gains[..., -1], -1, 12)

    def mean(values, where):
        return jnp.sum(values * where, -1) / jnp.maximum(where.sum(-1), 1)

    def chance(column, truth):
        return mean(optax.sigmoid_binary_cross_entropy(outputs[..., column], truth[:, None]), sets.is_present)

    errors = outputs[..., judge.GAINS] - gains
    # What all candidates of a contest share has no say in which of them wins.
    apart = errors - mean(errors.transpose(2, 0, 1), is_known).T[:, None]
    each = (
        (optax.huber_loss(errors, delta=2.0) / 2 + optax.huber_loss(apart, delta=1.0)).mean(-1)
        + 3 * optax.sigmoid_binary_cross_entropy(outputs[..., judge.HARMS], gains < -HARM).mean(-1)
        + optax.huber_loss(outputs[..., judge.SHORTFALL] - shortfall, delta=2.0) / 4
    )
    return jnp.mean(
        mean(each, is_known) + chance(judge.SHARP, sets.is_sharp) + chance(judge.WIDER, sets.is_wider)
    )


def first_weights(rng, features, members):
    shapes = {"first": (2 * features, WIDTH), "second": (WIDTH + 16, WIDTH), "output": (WIDTH, judge.OUTPUTS)}
    weights = {
        name: rng.normal(0, 0.5 * shape[0] ** -0.5, (members, *shape)) for name, shape in shapes.items()
    }
    weights |= {f"{name}_bias": np.zeros((members, 1, shape[1])) for name, shape in shapes.items()}
    return {name: each.astype(np.float32) for name, each in weights.items()}


def train(records, members=MEMBERS, steps=STEPS):
    rng, (sets, shares) = np.random.default_rng(0), as_sets(records)
    present = sets.features[sets.is_present]
    scaling = {"mean": present.mean(0), "std": present.std(0) + 1e-3}
    sets = jax.device_put(sets._replace(features=judge.standardised(scaling, sets.features)))
    rate = optax.warmup_cosine_decay_schedule(0, 4e-3, steps // 20, steps)
    optimiser = optax.adamw(rate, weight_decay=DECAY)

    @jax.jit
    def fitted(weights, draws, key):
        def step(carried, drawn):
            (weights, state), (indices, key) = carried, drawn
            batch = jax.tree.map(lambda each: each[indices], sets)
            noise = JITTER * jax.random.normal(key, (BATCH, 1, present.shape[1]))
            slope = jax.grad(loss)(weights, batch._replace(features=batch.features + noise))
            change, state = optimiser.update(slope, state, weights)
            return (optax.apply_updates(weights, change), state), None

        return jax.lax.scan(step, (weights, optimiser.init(weights)), (draws, jax.random.split(key, steps)))[
            0
        ][0]

    starts, found = first_weights(rng, present.shape[1], members), []
    for member in range(members):
        draws = rng.choice(len(shares), (steps, BATCH), p=shares)
        found.append(
            fitted({name: each[member] for name, each in starts.items()}, draws, jax.random.key(member))
        )
    return scaling | {name: np.stack([each[name] for each in found]) for name in starts}
