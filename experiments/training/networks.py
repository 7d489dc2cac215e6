"""Training the default's two networks, by differentiating the sweeps of their fits.

In each round a batch of generated pictures goes up the pyramid, with one update at each level. The restoring
network then learns from the PSFs that were found, failures and all.
"""

import dataclasses
import functools
import itertools
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments.training import cameras, tiles
from experiments.training.cameras import Dice, filtered, transfer_of
from jaxbid.inference.fitting import enlarged, shrunk, shrunk_support
from jaxbid.inference.problem import lay_out
from jaxbid.inference.sweep import Engine
from jaxbid.model.declaration import PSF
from jaxbid.model.learned.edges import EdgeNetwork, gradient
from jaxbid.model.learned.factor import steepness
from jaxbid.model.learned.scene import SceneNetwork
from jaxbid.model.learned.survey import Survey
from jaxbid.model.numbers import named_leaves
from jaxbid.model.psf.forms import GaussianPSF
from jaxbid.operators.space import Space, fast_size, squared_modulus, zoom
from jaxbid.presets.networks import Networks, estimating, restoring

# By the side of a canvas, that of the PSF's array.
SUPPORTS = {64: 21, 128: 41, 256: 81, 512: 159}
# By the side of a canvas, how many pictures one update of each network takes.
EDGE_BATCHES, SCENE_BATCHES = {64: 32, 128: 32, 256: 32, 512: 8}, {256: 16, 512: 4}
BATCH, TILES = 32, 3000
# The share of each sweep in the loss.
EDGE_SWEEPS, SCENE_SWEEPS = np.float32([0.1, 0.15, 0.25, 0.5]), np.float32([0.02, 0.13, 0.1, 0.4, 0.35])
# The rate rises over the first rounds, holds, and falls to nothing from `DECAY` on.
WARM_UP, DECAY, ROUNDS = 60, 1200, 3030
DECIBELS = 10 / np.log(10)


def sweeps(stage, observed, seen, psf, support, count, score, detached):
    """`score` of the proposals after each sweep of the stage's fit."""
    model = dataclasses.replace(stage.model, boundary="periodic")
    psfs = {} if psf is None else {"psf": psf}
    engine = Engine(lay_out(model, stage.method, observed, seen, model.space(observed.shape), psfs, support))

    def sweep(state, _):
        state = engine.run(state, stage.method.sweep)
        scores = score(engine.proposed(state))
        return state.updated(beliefs=jax.lax.stop_gradient(state.beliefs) if detached else {}), scores

    # Inside a loop, XLA's CPU backend has only a very slow way to differentiate a convolution.
    return jax.lax.scan(sweep, engine.start(), length=count, unroll=jax.default_backend() == "cpu")[1]


def offset(psf, true):
    """The shift of the true PSF that brings it onto an estimate, to a fraction of a pixel."""
    side = fast_size(len(psf) + len(psf) // 2)
    slopes = steepness(Space.plain((side, side)), jnp.float32)
    product = transfer_of(jax.lax.stop_gradient(psf), side) * transfer_of(true, side).conj()
    match = jnp.fft.irfft2(product / (slopes + 0.3), (side, side))
    peak = jnp.stack(jnp.unravel_index(jnp.argmax(match), match.shape))
    before, after = (match[tuple((peak[:, None] + sign * np.eye(2, dtype=int)) % side)] for sign in (-1, 1))
    vertex = 0.5 * (before - after) / jnp.minimum(before + after - 2 * match.max(), -1e-12)
    return (peak + side // 2) % side - side // 2 + jnp.clip(vertex, -0.5, 0.5)


def shifting(shift, side):
    down, across = Space.plain((side, side)).frequencies()
    return jnp.exp(-1j * (shift[0] * np.float32(down) + shift[1] * np.float32(across)))


def psf_errors(psf, true):
    """The log of the error ratio of a Wiener filter on a typical scene, and two plainer distances."""
    side = fast_size(len(psf) + len(psf) // 2)
    space = Space.plain((side, side))
    slopes, noise = steepness(space, jnp.float32), 0.003
    found, true = transfer_of(psf, side), transfer_of(true, side) * shifting(offset(psf, true), side)
    scene = 1 / ((slopes + 0.003) * (1 + slopes))
    wiener = found.conj() * scene / (squared_modulus(found) * scene + noise)
    error = space.average(scene * squared_modulus(1 - wiener * true) + noise * squared_modulus(wiener))
    least = space.average(scene * noise / (squared_modulus(true) * scene + noise))
    apart, whole = (space.average(squared_modulus(each) / (slopes + 0.1)) for each in (found - true, true))
    misplaced = jnp.abs(jnp.fft.irfft2((found - true) * cameras.gaussian(side, 0.8), (side, side))).sum()
    return jnp.log(error / least), jnp.log(apart / whole + 0.002), misplaced


def cross_entropy(odds, label):
    return jax.nn.softplus(jnp.where(label, -odds, odds))


def edge_loss(network, level):
    observed, seen, truth, true, start, support, is_finest, facts = level
    curvature, clip_level, is_sharp = facts
    stage = estimating(network, PSF(start.shape, constraints=None), curvature, clip_level)
    stage = eqx.tree_at(lambda each: each.model.image.is_finest, stage, is_finest)
    side, steps = len(observed), gradient(observed) * seen
    contrast = (
        cameras.smoothed(jnp.abs(steps).sum(0), 8.0).clip(0) + 0.3 * jnp.abs(steps).sum() / seen.sum() + 1e-5
    )

    def score(proposed):
        psf = proposed["psf"].mean
        ratio, apart, misplaced = psf_errors(psf, true)
        goal = gradient(filtered(truth, shifting(-offset(psf, true), side) * cameras.gaussian(side, 0.5)))
        misses = jnp.log1p(jnp.sum((proposed["gradient"].mean - goal) ** 2, 0) / contrast**2)
        shortfall = jnp.sqrt(DECIBELS * jax.lax.stop_gradient(ratio).clip(0))
        opinions = (
            (proposed["shortfall"].mean - shortfall) ** 2,
            is_finest * cross_entropy(proposed["sharp"].mean, is_sharp),
        )
        total = 0.6 * ratio + 0.25 * apart + 0.5 * misplaced + 0.6 * jnp.sum(seen * misses) / (seen.sum() + 1)
        total += 0.2 * opinions[0] + 0.4 * opinions[1]
        return total, psf, proposed["shortfall"].mean, jnp.stack([DECIBELS * ratio, *opinions])

    totals, psfs, shortfalls, figures = sweeps(stage, observed, seen, start, support, 4, score, detached=True)
    return EDGE_SWEEPS @ totals, (psfs[-1], shortfalls[-1], figures[-1])


def scene_loss(network, case):
    shot, psf, shortfall, stretch = case
    side, seen = len(shot.seen), shot.seen
    survey = Survey.of(shot.observed, seen, shot.curvature, 0.0, shot.noise)
    survey = survey._replace(unit=survey.unit * stretch[0], roughness=survey.roughness * stretch[1:])
    stage = restoring(network, survey, psf, shortfall, shot.clip_level, is_colour=True)
    white = survey.shown(jnp.minimum(shot.clip_level / 0.985, 1e6))
    lamps = survey.shown(shot.truth)
    goal = filtered(jnp.minimum(lamps, white), shifting(-offset(psf, shot.psf), side))
    # Holes are filled too, but the margin hardly matters.
    counted = jnp.where(seen.any(0) & seen.any(1)[:, None], jnp.maximum(seen, 0.3), 0)
    counted /= counted.sum()

    def score(proposed):
        image = proposed["image"]
        shown = survey.shown(image.mean)
        errors = jnp.where(goal >= white - 0.02, jnp.minimum(shown, white), shown) - goal
        bright, each = errors.mean(0) ** 2, jnp.mean(errors**2, 0)
        squared = jnp.sum(counted * (0.7 * bright + 0.3 * each))
        variances = jnp.mean(image.variance() / jax.lax.stop_gradient(survey.slope(image.mean)) ** 2, 0)
        pairs = (bright, proposed["error"].mean), (each, variances)
        surprise = sum(jax.lax.stop_gradient(e + 1e-6) / (v + 1e-6) + jnp.log(v + 1e-6) for e, v in pairs)
        beyond = jnp.sum(counted * (lamps > white) * jnp.abs(shown - lamps))
        total = jnp.log(squared + 3e-5) + 0.03 * jnp.sum(counted * surprise) + 0.3 * beyond
        return total, -DECIBELS * jnp.log(squared)

    weight = jnp.broadcast_to(seen, shot.observed.shape)
    totals, decibels = sweeps(stage, shot.observed, weight, None, None, 5, score, detached=False)
    before = -DECIBELS * jnp.log(jnp.sum(counted * (survey.shown(shot.observed) - goal).mean(0) ** 2) + 1e-5)
    return SCENE_SWEEPS @ totals, (decibels - before,)


def level_of(key, shot, psf, growth, scale, fresh, side):
    """A shot at one level of the pyramid, with the PSF that it starts from."""
    dice, frame, kernel = Dice(key), (side, side), (SUPPORTS[side],) * 2
    observed, seen = shrunk(shot.observed.mean(0), shot.seen, frame, scale)
    truth, true = zoom(shot.truth.mean(0), frame, scale), zoom(shot.psf, kernel, scale)
    # A window starts from the PSF of the whole picture, which is not quite its own.
    nearby = zoom(zoom(shot.neighbour, kernel, scale / 2), kernel, 2.0)
    start = jnp.where(fresh, GaussianPSF(0.75).render(kernel), enlarged(psf, kernel, growth))
    start = jnp.where(~fresh & dice.chance(0.1), nearby / nearby.sum(), start)
    support = shrunk_support(shot.psf.shape, kernel, scale)
    facts = shot.curvature, shot.clip_level, shot.is_sharp
    start = support * start + 1e-12
    return (
        observed,
        seen.clip(0, 1),
        truth,
        true / true.sum(),
        start / start.sum(),
        support,
        1.0 * (scale == 1),
        facts,
    )


def case_of(key, shot, found, opinion):
    """A shot to restore, with its true PSF or with the one that was found."""
    dice = Dice(key)
    is_known = shot.is_even & dice.chance(0.5)
    # Even a PSF that is given is a little off.
    rough = zoom(
        shot.psf * jnp.exp(0.1 * dice.normal(shot.psf.shape)), shot.psf.shape, dice.spread(0.93, 1.07)
    )
    given = jnp.where(dice.chance(0.2), rough / rough.sum(), shot.psf)
    # The network is also the judge of PSFs that were found in other ways, and may be quite wrong.
    resized = zoom(shot.psf, shot.psf.shape, dice.spread(0.5, 1.8)) + 1e-12
    wrong = jnp.where(
        dice.chance(0.5), resized / resized.sum(), jnp.where(dice.chance(0.5), found.T, jnp.flip(found))
    )
    is_wrong = dice.chance(0.06)
    found = jnp.where(is_wrong, wrong, found)
    shortfall = jnp.where(
        is_wrong | dice.chance(0.15), dice.spread(0.5, 3), opinion**2 * dice.spread(0.7, 1.4) + 0.05
    )
    # Tiles are restored under what was measured on the whole picture.
    stretch = jnp.concatenate([dice.spread(0.9, 1.5, (1,)), jnp.ones(5) * dice.spread(0.7, 1.4)])
    stretch = jnp.where(dice.chance(0.3), stretch.at[3:5].multiply(dice.spread(0.6, 1.8)), 1)
    return shot, jnp.where(is_known, given, found), ~is_known * shortfall, stretch


def orthogonalised(matrices, _):
    """By the Newton-Schulz steps of Jordan et al. Those of one shape go together, which a GPU needs."""
    leaves, structure = jax.tree.flatten(matrices)
    for shape in {each.shape: None for each in leaves}:
        group = [index for index, each in enumerate(leaves) if each.shape == shape]
        stack = jnp.stack([leaves[index] for index in group])
        stack /= jnp.linalg.norm(stack, axis=(1, 2), keepdims=True) + 1e-12
        for _ in range(5):
            gram = stack.mT @ stack
            stack = 3.4445 * stack + stack @ (2.0315 * gram @ gram - 4.775 * gram)
        for index, each in zip(group, stack, strict=True):
            leaves[index] = each
    return jax.tree.unflatten(structure, leaves)


def optimiser(network):
    """Muon for the weights of the convolutions, and Adam for the rest."""
    kinds = jax.tree.map(
        lambda each: "muon" if each.ndim == 2 and len(each) >= 128 and each.shape[1] >= 32 else "adam",
        network,
    )
    muon = optax.chain(
        optax.trace(0.9, nesterov=True),
        optax.stateless(orthogonalised),
        optax.add_decayed_weights(0.015),
        optax.scale(-8e-3),
    )
    adam = optax.chain(optax.scale_by_adam(b2=0.98), optax.add_decayed_weights(0.02), optax.scale(-1e-3))
    return optax.chain(
        optax.clip_by_global_norm(2.0), optax.partition({"muon": muon, "adam": adam}, lambda _: kinds)
    )


class Learner:
    """One network, with its optimiser and a running mean of its weights."""

    def __init__(self, network, loss):
        steps, self.network = optimiser(network), jax.device_put(network)
        self.state, self.mean = jax.jit(steps.init)(self.network), self.network

        def mean_loss(network, batch):
            totals, more = jax.vmap(loss, (None, 0))(network, batch)
            return totals.mean(), more

        def update(network, mean, state, slopes, rate):
            is_finite = jnp.isfinite(sum(jnp.sum(each**2) for each in jax.tree.leaves(slopes)))
            slopes = jax.tree.map(lambda each: jnp.where(is_finite, each, 0), slopes)
            changes, state = steps.update(slopes, state, network)
            network = jax.tree.map(lambda each, change: each + rate * change, network, changes)
            return network, optax.incremental_update(network, mean, 0.01), state, is_finite

        self.slopes, self.update = jax.jit(jax.grad(mean_loss, has_aux=True)), jax.jit(update)

    def learn(self, batch, rate):
        slopes, more = self.slopes(self.network, batch)
        return *more, self.take(slopes, rate)

    def take(self, slopes, rate):
        self.network, self.mean, self.state, is_finite = self.update(
            self.network, self.mean, self.state, slopes, rate
        )
        return is_finite


@functools.partial(jax.jit, static_argnames=("side", "count"))
def shots(seed, bank, side, count):
    keys = jax.random.split(jax.random.key(seed, impl="rbg"), count)
    return jax.vmap(lambda key: cameras.shot(key, bank, side, SUPPORTS[side]))(keys)


def _part(tree, start, count):
    return jax.tree.map(lambda each: jax.lax.dynamic_slice_in_dim(each, start, count), tree)


@functools.partial(jax.jit, static_argnames=("side", "count"))
def levels(seed, batch, psfs, growth, scale, fresh, side, count):
    each = functools.partial(level_of, growth=growth, scale=scale, fresh=fresh, side=side)
    return jax.vmap(each)(
        jax.random.split(jax.random.key(seed, impl="rbg"), count), *_part((batch, psfs), 0, count)
    )


@functools.partial(jax.jit, static_argnames="count")
def cases(seed, batch, psfs, opinions, start, count):
    keys = jax.random.split(jax.random.key(seed, impl="rbg"), count)
    return jax.vmap(case_of)(keys, *_part((batch, psfs, opinions), start, count))


@functools.partial(jax.jit, static_argnames="side")
def padded(psfs, side):
    """To the shape of the full size, in which every level hands its PSFs on."""
    more = (SUPPORTS[side] - psfs.shape[-1]) // 2
    return jnp.pad(jnp.nan_to_num(psfs) + 1e-12, [(0, BATCH - len(psfs)), (more, more), (more, more)])


def one_round(index, bank, edges, scene, figures):
    rng, side = np.random.default_rng([11, index]), 512 if index % 3 == 2 else 256
    rate = np.float32(min((index + 1) / WARM_UP, 1, (ROUNDS - index) / (ROUNDS - DECAY)))

    def seed():
        return np.int32(rng.integers(2**31))

    batch = shots(seed(), bank, side, BATCH)
    # Some pyramids start a level later, and some levels are run twice or on a larger array.
    scales = [2.0**-level for level in range(int(np.log2(side / 32)) - (rng.random() < 0.15), -1, -1)]
    scales = [
        each
        for scale in scales
        for each in [scale] * (1 + (rng.random() < (0.1 if scale * side > 128 else 0.25)))
    ]
    psfs, opinions = batch.psf, None
    for before, scale in itertools.pairwise([0, *scales]):
        array = max(int(side * scale), 128 if rng.random() < 0.15 else 64)
        numbers = np.float32(scale / (before or scale)), np.float32(scale), np.bool_(not before)
        level = levels(seed(), batch, psfs, *numbers, array, EDGE_BATCHES[array])
        psfs, opinions, scores, is_finite = edges.learn(level, rate)
        figures[f"edges {side} at {scale:g}"].append((scores, is_finite))
        psfs = padded(psfs, side)
    for start in range(0, EDGE_BATCHES[side], count := SCENE_BATCHES[side]):
        figures[f"scene {side}"].append(scene.learn(cases(seed(), batch, psfs, opinions, start, count), rate))


def compile_all(edges, scene, pool):
    """Side by side, from the shapes alone."""
    seed, one, jobs = np.int32(0), np.float32(1), []
    like = jax.ShapeDtypeStruct((TILES, 3, tiles.SIDE, tiles.SIDE), np.uint8)

    def begin(function, *arguments):
        jobs.append((function, arguments))
        return function.eval_shape(*arguments) if function in (shots, levels, cases) else None

    for side in (256, 512):
        batch = begin(shots, seed, like, side, BATCH)
        opinions = jax.ShapeDtypeStruct((EDGE_BATCHES[side],), np.float32)
        begin(
            scene.slopes,
            scene.network,
            begin(cases, seed, batch, batch.psf, opinions, 0, SCENE_BATCHES[side]),
        )
        for array in (each for each in SUPPORTS if each <= side):
            level = begin(levels, seed, batch, batch.psf, one, one, np.False_, array, EDGE_BATCHES[array])
            if side == 512:
                begin(edges.slopes, edges.network, level)
    for each in (edges, scene):
        begin(each.update, each.network, each.mean, each.state, each.network, one)
    jobs.sort(key=lambda job: job[0] in (levels, cases))
    for job in [pool.submit(function.lower(*arguments).compile) for function, arguments in jobs]:
        job.result()


def train(checkpoint, seconds):
    """The networks, after the last round or after so long. It goes on from any checkpoint."""
    began, rng, first = time.monotonic(), np.random.default_rng(5), 0
    networks = Networks(*(kind(rng, half_precision=True) for kind in (EdgeNetwork, SceneNetwork)))
    if checkpoint.exists():
        kept = np.load(checkpoint)
        networks, first = Networks.of(kept, half_precision=True), int(kept["round"])
    with ThreadPoolExecutor(16) as pool:
        bank = pool.submit(tiles.bank, TILES)
        edges, scene = Learner(networks.edges, edge_loss), Learner(networks.scene, scene_loss)
        compile_all(edges, scene, pool)
        bank, figures = jax.device_put(bank.result()), defaultdict(list)
    print(f"Ready after {time.monotonic() - began:.0f} s", flush=True)
    for index in range(first, ROUNDS):
        one_round(index, bank, edges, scene, figures)
        # No more than two rounds are queued, so that the clock tells the truth.
        jax.block_until_ready(figures["scene 256"][-4:-3])
        is_last = index == ROUNDS - 1 or time.monotonic() - began > seconds
        if is_last or (index + 1) % 400 == 0 or index - first in (5, 50):
            print(f"Round {index + 1}, {time.monotonic() - began:.0f} s")
            for name, rows in sorted(jax.device_get(dict(figures)).items()):
                scores, finite = np.concatenate([row[0] for row in rows]), np.mean([row[1] for row in rows])
                print(
                    f"  {name:20}",
                    np.nanmean(scores, 0).round(2),
                    f"median {np.nanmedian(scores[:, 0]):.2f}",
                    f"finite {finite:.3f}",
                    flush=True,
                )
            figures.clear()
            np.savez(checkpoint, round=index + 1, **named_leaves(Networks(edges.network, scene.network)))
        if is_last:
            break
    return Networks(edges.mean, scene.mean)
