"""The second stage of training: the restoring network alone, in batches that one processor core can take.

Few pictures of the first stage are clean, and so the network learns to distrust all data. Here two in five
come from a camera that only adds noise, and more show fine patterns.
"""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

from experiments.training import cameras, tiles
from experiments.training.networks import SUPPORTS, Learner, case_of, edge_loss, level_of, scene_loss
from jaxbid.model.numbers import named_leaves
from jaxbid.presets.networks import Networks

UPDATES, WARM_UP, RATE, TILES = 2400, 50, 0.1, 500
# By the side of a canvas, the pictures in one update. Every fifth update is of the larger.
BATCHES = {128: 4, 256: 1}


@functools.partial(jax.jit, static_argnames="side")
def shot(key, bank, is_processed, side):
    return cameras.shot(key, bank, side, SUPPORTS[side], is_processed)


@functools.partial(jax.jit, static_argnames="side")
def level(key, shot, psf, scale, is_first, side):
    return level_of(key, shot, psf, 2.0, scale, is_first, side)


@jax.jit
def estimate(network, level):
    return edge_loss(network, level)[1][:2]


def case(key, bank, edges, side, is_processed):
    """One picture, with the PSF that the other network finds up its pyramid, or with its own."""
    first, second, *keys = jax.random.split(key, 6)
    picture, depth = shot(first, bank, np.bool_(is_processed), side), int(np.log2(side / 32))
    psf = opinion = picture.psf
    for index in range(depth + 1):
        scale = np.float32(2.0 ** (index - depth))
        inputs = level(keys[index], picture, psf, scale, np.bool_(not index), max(int(side * scale), 64))
        psf, opinion = estimate(edges, inputs)
        psf = jnp.pad(jnp.nan_to_num(psf) + 1e-12, (SUPPORTS[side] - len(psf)) // 2)
    return jax.jit(case_of)(second, picture, psf, jnp.nan_to_num(opinion))


def finish(networks, checkpoint):
    """The networks after the last update. It goes on from any checkpoint."""
    began, first, gains = time.monotonic(), 0, []
    if checkpoint.exists():
        kept = np.load(checkpoint)
        networks, first = Networks.of(kept), int(kept["update"])
    scene = Learner(networks.scene, functools.partial(scene_loss, floor=5e-6))
    bank, edges = jax.device_put((tiles.bank(TILES, tiles.DENSE), networks.edges))
    for index in range(first, UPDATES):
        rng, side = np.random.default_rng([13, index]), 256 if index % 5 == 4 else 128
        keys = jax.random.split(jax.random.key(rng.integers(2**31)), BATCHES[side])
        are_processed = rng.random(len(keys)) > 0.4
        cases = [case(key, bank, edges, side, each) for key, each in zip(keys, are_processed, strict=True)]
        rate = np.float32(RATE * min((index + 1) / WARM_UP, 1, 1.5 * (1 - index / UPDATES)))
        scores, _ = scene.learn(jax.tree.map(lambda *each: np.stack(each), *cases), rate)
        gains.extend(zip(are_processed, np.asarray(scores)[:, -2], strict=True))
        if (index + 1) % 50 == 0:
            means = [np.nanmean([gain for each, gain in gains if each == kind]) for kind in (False, True)]
            print(
                f"Update {index + 1}, {time.monotonic() - began:.0f} s, dB:", np.round(means, 2), flush=True
            )
            np.savez(checkpoint, update=index + 1, **named_leaves(networks._replace(scene=scene.mean)))
            gains.clear()
    return networks._replace(scene=scene.mean)
