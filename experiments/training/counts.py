"""Train the prior for measurements by differentiating its fit: `python -m experiments.training.counts`.

It takes about half an hour on one core, and writes its weights into the package.
"""

import dataclasses
import itertools
import time
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import fft

from experiments.instruments.specimens import SCENES, TROUBLES, specimen
from jaxbid import presets
from jaxbid.inference.problem import lay_out
from jaxbid.inference.sweep import Engine
from jaxbid.measure.kernels import resized
from jaxbid.measure.plane import NO_CLIPPING, Plane
from jaxbid.model.priors.emission import Corrections
from jaxbid.presets.counts import FILE, Weights, clues, photon_counts

UPDATES, RATE, WIDTH = 1300, 0.015, 16
# The numbers of axes of the specimens in one update.
BATCH = (1, 1, 2, 2, 2, 3)
# Pixels without a measurement are left out before the fit, and teach it nothing.
LEARNED = ("none", "shared noise", "saturation", "offset", "negative")


def first_weights(rng):
    """Without corrections, but for a weaker pull towards the ground."""
    shapes = (13, WIDTH + 3), (WIDTH, 9), (WIDTH, WIDTH), (3, WIDTH)
    weights = Weights(
        *(
            np.float32(rng.normal(0, 0.3, shape) * gain)
            for shape, gain in zip(shapes, (0.4, 1, 0.5, 0), strict=True)
        )
    )
    weights.clues[:, WIDTH:] = 0
    weights.clues[0, -1] = -3
    return weights


def examples(axes, weights, first):
    for seed in itertools.count(first):
        if SCENES[seed % len(SCENES)][1] != axes or TROUBLES[seed % len(TROUBLES)] not in LEARNED:
            continue
        rng, case = np.random.default_rng(seed), specimen(seed, is_small=True)
        # Even a PSF that is given is off, by as much as the noise hides.
        if is_off := rng.random() < 0.3:
            hidden = min(0.35, 0.05 + 5 * case.noise.max() / (np.ptp(case.observed) + 1e-9))
            case = specimen(seed, 1 + hidden * rng.uniform(-0.3, 1), is_small=True)
        if not (unit := float(np.ptp(case.observed))):
            continue
        values, ceiling = case.observed / unit, min(case.ceiling / unit - 1e-5, NO_CLIPPING)
        plane = Plane(values, None, values >= ceiling, None, ceiling)
        black = (light := plane.light(case.psf)).black
        measured = plane.lowered(black).measure(
            case.psf, light.lowered(black), is_estimated=False, is_counts=True
        )
        stage = photon_counts(measured, weights)
        # The network is to avoid moats by itself, so it learns with less help against them.
        stage = eqx.tree_at(lambda each: each.model.image[1].strength, stage, 0.1)
        model = dataclasses.replace(
            stage.model, psf=np.float32(resized(case.psf, values.shape)), boundary="periodic"
        )
        planes = (
            values - black,
            case.truth / unit - black,
            (case.noise / unit) ** 2 + measured.light.noise**2,
        )
        rival = 1.0 if is_off else richardson_lucy(*planes[:2], model.psf, ceiling - black)
        yield rival, (model, stage.method, clues(measured), *map(np.float32, planes))


def richardson_lucy(observed, truth, psf, ceiling):
    """Its least squared error, over the input's."""
    blur, data = fft.rfftn(fft.ifftshift(psf)), np.maximum(observed, 0) + 1e-9
    image, errors = data, []
    for _ in range(100):
        errors.append(np.mean((np.minimum(image, ceiling) - np.minimum(truth, ceiling)) ** 2))
        ratio = data / np.maximum(fft.irfftn(fft.rfftn(image) * blur, data.shape), 1e-9)
        image = image * np.maximum(fft.irfftn(fft.rfftn(ratio) * blur.conj(), data.shape), 0)
    return min(errors) / errors[0]


def loss(weights, model, method, described, observed, truth, variance):
    """The error against the input's; and against the noise, moats and the errors of flux on two scales."""
    corrections = Corrections(described @ weights.clues, *weights[1:])
    model = eqx.tree_at(lambda each: each.image[0].corrections, model, corrections)
    space = model.space(observed.shape)
    engine = Engine(lay_out(model, method, observed, None, space, {}))
    sweep = jax.checkpoint(lambda state: engine.run(state, method.sweep))
    state = jax.lax.fori_loop(0, method.iterations, lambda _, state: sweep(state), engine.start())
    misses, before = (
        jnp.minimum(each, model.noise.ceiling) - jnp.minimum(truth, model.noise.ceiling)
        for each in (state.beliefs["image"].mean, observed)
    )
    ratio = jnp.mean(misses**2) / jnp.mean(before**2)
    near, far = (
        jnp.mean(space.smooth(misses, width) ** 2 / (jnp.abs(space.smooth(variance, width + 0.7)) + 1e-12))
        for width in (1.3, 5.0)
    )
    floor = -jax.lax.reduce_window(
        -truth, -jnp.inf, jax.lax.max, (3,) * truth.ndim, (1,) * truth.ndim, "SAME"
    )
    depths = jnp.maximum(floor - state.beliefs["image"].mean, 0)
    moats = jnp.mean(depths**2 / model.noise.transfer.variance(floor))
    faults = 0.2 * jnp.log(near) + 0.2 * jnp.log(far) + 0.15 * jnp.log(moats + 0.03)
    return jnp.log(ratio + 0.01) + 0.5 * jnp.log(ratio + 0.5) + faults, ratio


def train(weights, batch=BATCH, first_seed=1000):
    steps = optax.adam(optax.warmup_cosine_decay_schedule(0, RATE, 15, UPDATES), b2=0.97)
    state, began, ratios = steps.init(weights), time.monotonic(), []
    slopes_of, streams = (
        eqx.filter_jit(jax.grad(loss, has_aux=True)),
        {n: examples(n, weights, first_seed) for n in set(batch)},
    )

    @jax.jit
    def update(weights, state, slopes, shortfalls):
        # The derivative of some fits is chaos, so none may outweigh the others.
        sizes = [jnp.sqrt(sum(jnp.sum(leaf**2) for leaf in each)) for each in slopes]
        # Those count most that are hardly better than the plain method, or than the input.
        shares = (0.5 + 2 * jax.nn.sigmoid(4 * jnp.log(shortfalls) + 1)) / jnp.maximum(jnp.stack(sizes), 0.5)
        slopes = [
            jax.tree.map(lambda leaf, share=share: jnp.nan_to_num(share * leaf), each)
            for each, share in zip(slopes, shares, strict=True)
        ]
        changes, state = steps.update(jax.tree.map(lambda *leaves: sum(leaves), *slopes), state)
        return optax.apply_updates(weights, changes), state

    for index in range(1, UPDATES + 1):
        rivals, cases = zip(*(next(streams[n]) for n in batch), strict=True)
        cases = jax.tree.map(lambda each: jnp.asarray(each, jnp.float32), cases)
        slopes, found = zip(*(slopes_of(weights, *case) for case in cases), strict=True)
        weights, state = update(weights, state, slopes, np.divide(found, rivals))
        ratios.append(found)
        if index % 25 == 0:
            means = np.exp(np.nanmean(np.log(ratios[-25:]), 0) / 2).round(2)
            print(
                f"Update {index}, {time.monotonic() - began:.0f} s, errors over the input's: {means}",
                flush=True,
            )
    return weights


def for_signals(weights):
    """Signals are cheap to train on, and unlike the rest."""
    return train(weights, (1,) * 6, first_seed=200_000)


def save(*both):
    np.savez(
        Path(presets.__file__).parent / FILE, **jax.tree.map(lambda *each: np.stack(each), *both)._asdict()
    )


if __name__ == "__main__":
    general = train(first_weights(np.random.default_rng(0)))
    save(for_signals(general), general)
