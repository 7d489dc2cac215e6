"""Training the polisher on the recipe's estimates, on bare starts, and then on its own results too."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import ndimage

from experiments import datasets
from experiments.training import cases, keeping, targets
from experiments.training.estimates import SUPPORT, assumed_curve, first_estimate, first_window
from jaxbid.learning import blurs
from jaxbid.measure.kernels import resized, shrunk
from jaxbid.search.judging import polisher
from jaxbid.search.judging.sample import Sample
from jaxbid.search.judging.trial import Trial

# The recipe is run on the first seeds. The others start from a blob or from a spoilt truth, which costs less.
ESTIMATED, SEEDS = 1700, range(3200)
WIDTH, BATCH, STEPS = 24, 16, 15_000
# After these shares of the steps, the network's results for the same windows join its examples.
RENEWALS = (0.2, 0.5)
MUON_RATE, ADAM_RATE = 0.015, 2e-3


def examples(seed):
    """The window, its target, and the network's inputs for each start."""
    case, rng = cases.case(seed), np.random.default_rng([seed, 11])
    is_sharp = case.kind in ("sharp", "focus")
    if case.kind == "turn" or (is_sharp and seed % 3):
        return None
    (window, factor), starts = first_window(seed, case), []
    if seed < ESTIMATED and (estimate := first_estimate(seed, case)) is not None:
        starts.append(estimate)
    elif not is_sharp and case.kind != "slight":
        starts.append(_spoilt(rng, resized(shrunk(case.psf, factor) if factor > 1 else case.psf, SUPPORT)))
    if len(case.psf) <= 15:
        starts.append(blurs.bell(rng, rng.uniform(0.5, 1.1)))
    sample = Sample(window, SUPPORT)
    target = targets.target(case, assumed_curve(seed, case), factor, sample)
    return window, target, [polisher.inputs(Trial(sample, start)) for start in starts]


def _spoilt(rng, psf):
    """Smeared, hazy and patchy, as an estimate is."""
    core, haze = (ndimage.gaussian_filter(psf, rng.uniform(*widths, 2)) for widths in ((0, 1.1), (1, 4)))
    patchy = ndimage.gaussian_filter(rng.standard_normal(psf.shape), rng.uniform(0.5, 3))
    psf = (core + rng.uniform(0, 0.8) * haze) * np.exp(rng.uniform(0, 0.5) * patchy / patchy.std())
    psf = np.maximum(psf - rng.uniform(0, 0.08) * psf.max(), 0)
    return psf / psf.sum()


def kept_examples(seed):
    return keeping.kept("examples", seed, examples, seed)


def first_weights(rng, maps, conditions):
    overview, layers = conditions + WIDTH + 1, len(polisher.DILATIONS)
    shapes = {
        "stem": ((3, 3, maps + 1, WIDTH), 0.1),
        "context": ((layers, overview, WIDTH), 0.02),
        "layers": ((layers, 3, 3, WIDTH, WIDTH), 0.025),
        "output": ((WIDTH, 2), 0.003),
        "opinion_hidden": ((overview, 64), 0.15),
        "opinion": ((64, 2), 0.02),
    }
    return {name: rng.normal(0, std, shape).astype(np.float32) for name, (shape, std) in shapes.items()}


def _turned(arrays, turn, *, back=False):
    """One of the eight symmetries of a square."""
    order = (0, 2, 1, *range(3, arrays.ndim))
    if back:
        return jnp.where(turn[2], (flipped := _flipped(arrays, turn)).transpose(order), flipped)
    return _flipped(jnp.where(turn[2], arrays.transpose(order), arrays), turn)


def _flipped(arrays, turn):
    for axis in (1, 2):
        arrays = jnp.where(turn[axis - 1], jnp.flip(arrays, axis), arrays)
    return arrays


def loss(weights, maps, conditions, target, turn):
    psfs, opinion = polisher.network(weights, _turned(maps, turn), conditions, jnp)
    before, after = (
        jax.vmap(targets.shortfall)(each / each.sum((1, 2), keepdims=True), target)
        for each in (maps[..., 0], _turned(psfs, turn, back=True))
    )
    gain = 10 * jnp.log10(target.before / target.best) - before
    error = opinion - jnp.stack([jnp.clip(gain, -10, 20), jnp.minimum(before, 15)], -1) / 10
    return after.mean() + 1.5 * optax.huber_loss(error, delta=0.1).mean() / 0.1, (before.mean(), after.mean())


def _optimiser(steps):
    """Muon for the convolutions, which it moves further than Adam does, and Adam for the rest."""
    rate = optax.warmup_cosine_decay_schedule(0, 1, steps // 50, steps, 0.01)
    taps = optax.contrib.MuonDimensionNumbers(reduction_axis=(1, 2, 3), output_axis=4)
    muon = optax.contrib.muon(
        lambda step: MUON_RATE * rate(step),
        weight_decay=0.02,
        muon_weight_dimension_numbers=lambda weights: jax.tree.map(lambda _: taps, weights),
    )
    adam = optax.adamw(lambda step: ADAM_RATE * rate(step), b2=0.98, weight_decay=0.03)
    labels = lambda weights: {name: "muon" if name == "layers" else "adam" for name in weights}  # noqa: E731
    return optax.chain(optax.clip_by_global_norm(10.0), optax.partition({"muon": muon, "adam": adam}, labels))


def train(seeds=SEEDS, steps=STEPS):
    rng = np.random.default_rng(0)
    windows = [each for each in map(kept_examples, seeds) if each is not None]
    latest = [(index, *inputs) for index, (_, _, starts) in enumerate(windows) for inputs in starts]
    pool, weights = list(latest), first_weights(rng, latest[0][1].shape[-1], len(latest[0][2]))
    optimiser = _optimiser(steps)
    state, recent = optimiser.init(weights), []

    @jax.jit
    def step(weights, state, *batch):
        slope, shortfalls = jax.grad(loss, has_aux=True)(weights, *batch)
        change, state = optimiser.update(slope, state, weights)
        return optax.apply_updates(weights, change), state, shortfalls

    for done in range(steps):
        if done in [round(share * steps) for share in RENEWALS]:
            latest = _renewed(jax.device_get(weights), latest, windows)
            pool += latest
        indices, *inputs = zip(*(pool[at] for at in rng.integers(len(pool), size=BATCH)), strict=True)
        target = targets.Target(*map(np.stack, zip(*(windows[at][1] for at in indices), strict=True)))
        weights, state, shortfalls = step(weights, state, *map(np.stack, inputs), target, rng.random(3) < 0.5)
        recent.append(jax.device_get(shortfalls))
        if (done + 1) % 250 == 0:
            print(
                "step {}: {:.2f} dB short before, {:.2f} after".format(done + 1, *np.mean(recent[-250:], 0))
            )
            np.savez(datasets.results_folder("training") / "polisher.npz", **weights)
    return jax.device_get(weights)


def _renewed(weights, examples, windows):
    renewed, samples = [], {}
    for index, maps, conditions in examples:
        samples = samples if index in samples else {index: Sample(windows[index][0], SUPPORT)}
        psf = polisher.network(weights, maps[None], conditions[None], np)[0][0]
        renewed.append((index, *polisher.inputs(Trial(samples[index], psf.astype(float)))))
    return renewed
