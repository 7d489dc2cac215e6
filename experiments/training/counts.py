"""Train the prior for measurements through its fit: `python -m experiments.training.counts FOLDER`.

It takes an hour and a half on one core. It writes its weights into the package as it goes, and goes on from
the checkpoint in the folder.
"""

import dataclasses
import sys
import time
from collections import defaultdict
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments.training import exposures
from experiments.training.networks import Learner
from jaxbid import presets
from jaxbid.inference.problem import lay_out
from jaxbid.inference.sweep import Engine
from jaxbid.model.learned.sources import SourceNetwork
from jaxbid.model.numbers import named_leaves
from jaxbid.presets.counts import FILE, counting

# By number of axes, the examples in one update.
BATCHES = {1: 8, 2: 6, 3: 2}
# The numbers of axes of the updates, in turn. Images are the cheapest way to what all have in common.
EARLY, LATE = (2, 2, 2, 2, 1, 2, 2, 3), (2, 3, 2, 1, 3)
# From the first of these updates on the rate falls, and after the second come the hardest lessons: bright
# stars on faint light, moats, and light far past the ceiling.
DECAY, HARDER, UPDATES = 5000, 14200, 17200
RATES = {0: 0, 50: 1, DECAY: 1, HARDER: 38 / 130, UPDATES: 0}
RATE, STEEPEST = 0.5, 4.0
# The share of each sweep in the loss.
SHARES = np.float32([0.03, 0.04, 0.05, 0.06, 0.12, 0.7])
SCORES = "the log of the error, the loss, the share that was finite and the log of the slope"


def highest(field, reach):
    for axis in range(field.ndim):
        field = jnp.stack([jnp.roll(field, step, axis) for step in range(-reach, reach + 1)]).max(0)
    return field


def loss(network, example, is_hard):
    """The errors of the light, of its logarithm and of the flux on two scales, and moats and overshoots."""
    light, ceiling, is_estimated, observed, weight, psf, truth, variance = example
    stage = counting(network, light, ceiling, is_estimated)
    model, method = dataclasses.replace(stage.model, psf=psf, boundary="periodic"), stage.method
    space, seen = model.space(observed.shape), weight > 0.5
    engine = Engine(lay_out(model, method, observed, weight, space, {}))
    floor, top = -highest(-truth, 1), highest(truth, 2)
    truth = jnp.minimum(truth, jnp.where(is_hard, 30, 2) * ceiling)
    room = highest(variance, 2) + (0.12 * (top - floor)) ** 2
    allowed = {
        width: jnp.abs(space.smooth(variance, width + 0.7)) + light.noise**2 / 9 for width in (1.3, 5.0)
    }

    def errors(image):
        # Light past the ceiling can hardly be known.
        misses = seen * (image - truth) * jnp.where(jnp.minimum(image, truth) > ceiling, 0.1, 1)
        shown = (model.image.shown(each, 4 * light.noise) for each in (image, truth))
        depths = seen * jnp.maximum(floor - image, 0) ** 2 / model.image.transfer.variance(floor)
        near, far = (space.smooth(misses, width) ** 2 / each for width, each in allowed.items())
        heights = seen * jnp.maximum((image - top) * jax.lax.rsqrt(room) - 1.5, 0) ** 2
        parts = misses**2, seen * jnp.subtract(*shown) ** 2, near, far, depths, heights
        return jnp.stack([jnp.mean(each) for each in parts])

    def sweep(state, _):
        state = engine.run(state, method.sweep)
        return state, errors(state.beliefs["image"].mean)

    before = errors(observed) + 1e-14
    # Within a loop, XLA's convolutions for the derivative are twenty times as slow on a CPU.
    found = jax.lax.scan(sweep, engine.start(), length=method.iterations, unroll=True)[1]
    (ratio, shown, near, far), (depths, heights) = (found / before).T[:4], found.T[4:]
    # The later terms weigh most where the result is no better than the input.
    costs = jnp.log(ratio + 0.004) + jnp.log(ratio + 1) + 1.5 * jax.nn.softplus(3 * jnp.log(ratio + 0.1)) / 3
    costs += 0.4 * jnp.log(shown + 0.01) + 0.2 * jnp.log(near + 0.01) + 0.1 * jnp.log(far + 0.03)
    # A negative source would pass for a moat, and be wiped out.
    costs += jnp.where(is_hard, 0.25 * (1 - light.is_signed), 0.1) * jnp.log(depths + 0.1)
    costs += 0.06 * jnp.log(heights + 0.003)
    return SHARES @ costs, (jnp.log(ratio[-1] + 0.004) / 2, costs[-1])


def batch(index, axes, scenes):
    """A scene takes longer to draw than to expose, so each is used a few times."""
    rng = np.random.default_rng([7, index])
    scenes.extend(exposures.scene(rng, axes) for _ in range(max(BATCHES[axes] // 2, 40 - len(scenes))))
    del scenes[:-200]
    return jax.tree.map(
        np.float32, [exposures.exposure(rng, scenes, index > HARDER) for _ in range(BATCHES[axes])]
    )


@jax.jit
def slopes_of(network, example, is_hard):
    """The derivative of some fits is chaos, so none may outweigh the others."""
    slopes, scores = jax.grad(loss, has_aux=True)(network, example, is_hard)
    size = optax.tree.norm(slopes)
    slopes = jax.tree.map(lambda each: jnp.where(jnp.isfinite(size), each / (1 + size / STEEPEST), 0), slopes)
    return slopes, jnp.stack([*scores, jnp.isfinite(size), jnp.log(size)])


@jax.jit
def mean_of(*trees):
    return jax.tree.map(lambda *each: sum(each) / len(each), *trees)


def train(folder):
    learner, path = Learner(SourceNetwork(np.random.default_rng(0)), loss), folder / "counts.eqx"
    kept = 0, learner.network, learner.mean, learner.state
    done, learner.network, learner.mean, learner.state = (
        eqx.tree_deserialise_leaves(path, kept) if path.exists() else kept
    )
    scenes, scores, began = defaultdict(list), defaultdict(list), time.monotonic()
    for index in range(done + 1, UPDATES + 1):
        turns = EARLY if index < DECAY else LATE
        axes, rate = turns[index % len(turns)], float(np.interp(index, list(RATES), list(RATES.values())))
        examples = batch(index, axes, scenes[axes])
        slopes, found = zip(
            *(slopes_of(learner.network, each, index > HARDER) for each in examples), strict=True
        )
        learner.take(mean_of(*slopes), RATE * rate)
        scores[axes] += found
        if index % 100 == 0:
            means = {
                axes: np.nanmean(scores.pop(axes), 0, float).round(2).tolist() for axes in sorted(scores)
            }
            print(f"Update {index}, {time.monotonic() - began:.0f} s; by axes, {SCORES}: {means}", flush=True)
            eqx.tree_serialise_leaves(path, (index, learner.network, learner.mean, learner.state))
            weights = {name: np.float16(each) for name, each in named_leaves(learner.mean).items()}
            np.savez_compressed(Path(presets.__file__).parent / FILE, **weights)


if __name__ == "__main__":
    train(Path(sys.argv[1]))
