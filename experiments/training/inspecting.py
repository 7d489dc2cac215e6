"""Fitting the inspector's two networks, and the shares of a PSF's variance."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize

from experiments.intervals import COVERED, QUANTILE, psf_errors
from jaxbid.search.inspecting.inspector import as_share, network
from jaxbid.search.judging.judge import standardised

WIDTH, STEPS, BATCH = 16, 1500, 12
# Clues are jittered by this share of their spread, alike all over a picture.
JITTER = 0.15
# What a subject counts for, against the rest of its picture, and the squared error that nobody sees.
SUBJECT, UNSEEN = 0.3, 1e-4


def blend_loss(outputs, batch):
    share = as_share(outputs, jnp)
    errors = batch.errors[..., 0] + share * (batch.errors[..., 1] + share * batch.errors[..., 2])
    rest, subject = (
        jnp.sum(errors * where, (1, 2)) / (where.sum((1, 2)) + 1)
        for where in (~batch.is_subject, batch.is_subject)
    )
    # The clipped share has no slope at its ends, so the outputs are held near them.
    return jnp.mean(jnp.log(rest + 1e-6) + SUBJECT * jnp.log(subject + UNSEEN)) + 1e-3 * jnp.mean(outputs**2)


def miss_loss(outputs, batch):
    """The quantile loss within each picture, and its level, in which a failed search counts little."""
    excess = batch.logs - outputs - np.log(QUANTILE)
    level = jnp.quantile(jax.lax.stop_gradient(excess[:, ::4]), COVERED, axis=1, keepdims=True)
    near = jax.lax.stop_gradient(jax.nn.softmax(-(((excess - level) / 0.2) ** 2), axis=1))
    level = jnp.sum(near * excess, 1, keepdims=True)
    within = (excess - level) * (COVERED - (excess < level))
    return jnp.mean(within) + 0.1 * jnp.mean(jnp.log1p((level / 0.25) ** 2))


def train(examples, loss, steps=STEPS):
    rng, sets = np.random.default_rng(0), jax.tree.map(lambda *each: np.stack(each), *examples)
    flat = sets.clues.reshape(-1, count := sets.clues.shape[-1])[::7]
    scaling = {"mean": flat.mean(0), "std": flat.std(0) + 1e-3}
    sets = jax.device_put(sets._replace(clues=standardised(scaling, sets.clues)))
    shapes = {"first": (count, WIDTH), "first_bias": (WIDTH,), "output": (WIDTH,), "direct": (count,)}
    weights = {name: rng.normal(0, 0.05, shape).astype(np.float32) for name, shape in shapes.items()}
    weights["output_bias"] = np.float32(1)
    rate = optax.warmup_cosine_decay_schedule(0, 1e-2, steps // 20, steps)
    optimiser = optax.adamw(rate, weight_decay=0.3, mask={name: name != "output_bias" for name in weights})

    def step(carried, key):
        (weights, state), (picking, shaking) = carried, jax.random.split(key)
        batch = jax.tree.map(lambda each: each[jax.random.choice(picking, len(examples), (BATCH,))], sets)
        jitter = JITTER * jax.random.normal(shaking, (BATCH, *[1] * (batch.clues.ndim - 2), count))
        slope = jax.grad(lambda weights: loss(network(weights, batch.clues + jitter, jnp), batch))(weights)
        change, state = optimiser.update(slope, state, weights)
        return (optax.apply_updates(weights, change), state), None

    keys = jax.random.split(jax.random.key(0), steps)
    return scaling | jax.device_get(jax.lax.scan(step, (weights, optimiser.init(weights)), keys)[0][0])


def calibrated(weights, misses):
    """The loss heeds the typical picture, and so leaves the intervals too narrow over all pixels."""
    excess = [each.logs - network(weights, standardised(weights, each.clues), np) for each in misses]
    shift = np.quantile(excess, COVERED) - np.log(QUANTILE)
    return weights | {"output_bias": np.float32(weights["output_bias"] + shift)}


def psf_shares(estimates):
    """By the quantile loss, over the samples that the estimate or the truth lights."""
    parts, errors = [], []
    for case, _, doubt in estimates:
        error, is_lit = psf_errors(doubt.psf, case.psf)
        picked = np.resize(np.flatnonzero(is_lit), 200)
        parts.append(doubt.parts().reshape(3, -1)[:, picked])
        errors.append(np.log(error.ravel()[picked] / QUANTILE + 1e-9))

    def excess(logs):
        return np.hstack(errors) - np.log(np.exp(logs) @ np.hstack(parts) + 1e-18) / 2

    best = optimize.minimize(
        lambda x: np.mean(excess(x) * (COVERED - (excess(x) < 0))), np.zeros(3), method="Powell"
    )
    return {"psf_shares": np.exp(best.x)}
