"""Learn a prior's filters and penalty through `fit`, and judge it against TV on scenes that it has not seen.

python -m experiments.research.learn_prior
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure
from scipy import fft

import jaxbid as jb
from experiments.datasets import results_folder
from experiments.research.scenes import centre, degrade, natural, psnr

NOISE, STEPS, BATCH, CROP = 0.02, 400, 4, 48
METHOD = jb.Method(jb.Update("point", jb.CG(4)), iterations=6, tolerance=0, record=False)
COSINES = fft.dct(np.eye(3), axis=0, norm="ortho")
# Every 3×3 filter that passes no constant is a mixture of these eight.
BASIS = np.einsum("ai,bj->abij", COSINES, COSINES).reshape(9, 3, 3)[1:]


class Logarithms(eqx.Module):
    """A sum of Cauchy penalties, which is concave in s² whatever its parameters are."""

    log_heights: jax.Array
    log_scales: jax.Array

    def __call__(self, s):
        parts = zip(jnp.exp(self.log_heights), jnp.exp(self.log_scales), strict=True)
        return sum(height * jnp.log1p((s / scale) ** 2) for height, scale in parts)


def prior(parameters):
    mixing, penalty = parameters
    return jb.Prior(jnp.tensordot(mixing, BASIS, 1), penalty, strength=1.0)


def model(image_prior, psf):
    return jb.Model(image_prior, psf, jb.GaussianNoise(NOISE**-2))


def batch(scenes, psf, rng):
    pairs = []
    for index in rng.integers(len(scenes), size=BATCH):
        top, left = (rng.integers(n - CROP) for n in scenes[index].shape)
        crop = np.rot90(scenes[index][top : top + CROP, left : left + CROP], rng.integers(4))
        pairs.append(degrade(crop, psf, NOISE, rng))
    return map(np.stack, zip(*pairs, strict=True))


def train(scenes, psf):
    parameters = jnp.eye(8), Logarithms(jnp.log(jnp.array([0.1, 0.1])), jnp.log(jnp.array([0.015, 0.1])))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.04, STEPS))

    def loss(parameters, sharp, observed):
        restored = jax.vmap(lambda each: jb.fit(model(prior(parameters), psf), each, METHOD).image.mean)(
            observed
        )
        # A small crop has more border than a photograph.
        return jnp.log(jnp.mean((restored - sharp)[:, 3:-3, 3:-3] ** 2))

    @jax.jit
    def update(parameters, state, sharp, observed):
        changes, state = optimizer.update(jax.grad(loss)(parameters, sharp, observed), state)
        return optax.apply_updates(parameters, changes), state

    rng, state = np.random.default_rng(0), optimizer.init(parameters)
    for _ in range(STEPS):
        parameters, state = update(parameters, state, *batch(scenes, psf, rng))
    return parameters


def best_tv(sharp, observed, psf):
    """The restorations by TV with the method and the strength that suit these very scenes best."""
    rivals = {
        "as few sweeps": (METHOD, [4.4, 5.6, 7.1]),
        "converged": (jb.Method(jb.Update("point"), tolerance=3e-4, record=False), [4.4, 5.6, 7.1]),
        "variational": (jb.Method(tolerance=3e-4, record=False), [8.5, 10.8, 13.7]),
    }
    candidates = []
    for name, (method, strengths) in rivals.items():
        axes = {"image.strength": strengths, "observed": observed}
        restored = jb.grid(model(jb.TV(1.0), psf), observed[0], axes, method).image.mean
        scores = psnr(sharp, restored).mean(1)
        print(f"TV, {name}, at the strengths {strengths}:", *(f"{score:.2f}" for score in scores), "dB")
        if scores.argmax() in (0, len(scores) - 1):
            print("  Its best strength may lie outside this range.")
        candidates += list(restored)
    return max(candidates, key=lambda each: psnr(sharp, each).mean())


def plot(learned, images):
    figure = Figure(figsize=(13, 5), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=(3, 1))
    *panels, curve = top.subplots(1, len(images) + 1)
    for panel, (title, image) in zip(panels, images.items(), strict=True):
        panel.imshow(image, cmap="gray", vmin=0, vmax=1)
        panel.set(title=title, xticks=[], yticks=[])
    s = np.linspace(0, 0.5, 200)
    curve.plot(s, learned.penalty(s))
    curve.set(title="learned penalty", xlabel="s")
    for panel, kernel in zip(bottom.subplots(1, 8), learned.filters, strict=True):
        panel.imshow(kernel, cmap="RdBu", vmin=-1, vmax=1)
        panel.set(xticks=[], yticks=[])
    figure.savefig(results_folder("research") / "learn_prior.png")


def main():
    scenes, psf, rng = natural(), np.asarray(jb.LinePSF(7.0, 30.0).render((9, 9))), np.random.default_rng(1)
    learned = prior(train(scenes[::2], psf))
    sharp, observed = map(
        np.stack, zip(*(degrade(centre(s, 200), psf, NOISE, rng) for s in scenes[1::2]), strict=True)
    )
    restored = np.stack([jb.fit(model(learned, psf), each, METHOD).image.mean for each in observed])
    print(
        f"observed {psnr(sharp, observed).mean():.2f} dB, learned {psnr(sharp, restored).mean():.2f} dB",
        flush=True,
    )
    rival = best_tv(sharp, observed, psf)
    gains = psnr(sharp, restored) - psnr(sharp, rival)
    print(
        f"gain over the best TV: {gains.mean():.2f} dB, from {gains.min():.2f} to {gains.max():.2f} by scene"
    )
    plot(learned, {"sharp": sharp[0], "observed": observed[0], "best TV": rival[0], "learned": restored[0]})


if __name__ == "__main__":
    main()
