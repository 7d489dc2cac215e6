"""Warm times on the default device: `python -m experiments.speed.accelerator [PART ...]`.

It needs no data, and is meant for a GPU, where it takes a few minutes.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage, signal

import jaxbid as jb
from experiments.speed.timing import seconds, warm
from tests.restore.scenes import hook, leaves, likeness, observe


def photograph():
    psf, scene = hook(63), np.dstack([leaves(512), leaves(512) ** 1.2, leaves(512, 1)])
    shot = np.tile(ndimage.convolve(scene, psf[..., None], mode="wrap"), (6, 8, 1))[:3000, :4000]
    shot = np.uint8(
        255 * (shot + np.random.default_rng(0).normal(0, 0.003, shot.shape)).clip(0, 1) ** (1 / 2.2)
    )
    results = []
    taken, _ = warm(lambda: results.append(jb.deconvolve(shot, channel_axis=-1, gamma=2.2)), 1)
    print(f"blind, 12 megapixels in colour: {taken:.2f} s;", f"likeness {likeness(results[-1].psf, psf):.2f}")


def sweep():
    psf, strengths = np.ones((9, 9)) / 81, jnp.geomspace(2, 200, 1024)
    observed = jnp.asarray(observe(leaves(136), psf)[0], jnp.float32)

    def restore(strength):
        return jb.fit(jb.Model(jb.TV(strength), psf, boundary="periodic"), observed).image.mean

    one, sample = jax.jit(restore), np.asarray(strengths)[::32]
    together, _ = warm(partial(jax.jit(jax.vmap(restore)), strengths), 1)
    looped = 32 * warm(lambda: [one(each) for each in sample], 1)[0]
    print(f"vmap of 1,024 TV fits: {together:.2f} s, {together / looped:.3f} of a loop (timed on every 32nd)")


def batch():
    pictures = np.float32([observe(leaves(269, seed), hook())[0] for seed in range(4)] * 32)
    function = jax.jit(jax.vmap(lambda each: jb.fit_blind(each, 31)))
    taken, posterior = warm(partial(function, jnp.asarray(pictures)))
    with jax.default_device(jax.devices("cpu")[0]):
        own = jb.fit_blind(pictures[0], 31)
    difference = np.abs(np.asarray(posterior.image.mean[0]) - np.asarray(own.image.mean)).max()
    print(
        f"fit_blind: {len(pictures) / taken:.0f} pictures of 255² a second;",
        f"{difference:.0e} from the CPU's at most",
    )


def stack():
    """Against Richardson-Lucy in JAX, with its data already on the device."""
    rng, shape = np.random.default_rng(0), (64, 512, 512)
    truth = 20 + ndimage.gaussian_filter(np.float32(2e4 * (rng.random(shape) < 3e-4)), 1.0)
    psf = np.float32(jb.GaussianPSF((3.0, 1.5, 1.5)).render((21, 13, 13)))
    counts = np.float32(
        rng.poisson(signal.oaconvolve(np.pad(truth, [(10, 10), (6, 6), (6, 6)], "wrap"), psf, "valid"))
    )
    transfer = jnp.fft.rfftn(jnp.roll(jnp.zeros(shape).at[:21, :13, :13].set(psf), (-10, -6, -6), (0, 1, 2)))

    @jax.jit
    def richardson_lucy(observed, transfer, count):
        def step(_, image):
            ratio = observed / jnp.fft.irfftn(transfer * jnp.fft.rfftn(image))
            return image * jnp.fft.irfftn(transfer.conj() * jnp.fft.rfftn(ratio))

        return jax.lax.fori_loop(0, count, step, jnp.full_like(observed, observed.mean()))

    plain = partial(richardson_lucy, jnp.asarray(counts), transfer)
    error, count = min((np.std(np.asarray(plain(count)) - truth), count) for count in (3, 5, 10, 20, 40, 80))
    taken, image = warm(lambda: jb.deconvolve(counts, psf).image, 1)
    print(
        f"Richardson-Lucy: its least error is {error:.2f}, after {count} steps",
        f"and {seconds(partial(plain, count))[0]:.3f} s",
    )
    print(f"deconvolve, array to array: an error of {np.std(image - truth):.2f} after {taken:.2f} s")


if __name__ == "__main__":
    print(jax.devices()[0].device_kind)
    parts = {part.__name__: part for part in (batch, sweep, photograph, stack)}
    for name in sys.argv[1:] or parts:
        parts[name]()
