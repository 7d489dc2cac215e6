"""The learned prior that finds a PSF: one network picks sharp edges, and another reads the PSF off them."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbid.model.gaussians import Belief
from jaxbid.model.learned.factor import AbstractLearnedPrior, Estimates, Proposal, steepness
from jaxbid.model.learned.survey import roughness
from jaxbid.model.numbers import Number, leaf
from jaxbid.operators.networks import Features, Layer, Perceptron, UNet, Vector
from jaxbid.operators.space import Scalar, Space, divided, fast_size, offsets_from_origin, squared_modulus

Plane = Float[Array, "rows columns"]
Gradient = Float[Array, "2 rows columns"]
Kernel = Float[Array, "height width"]

# The standard deviation, in pixels, over which the contrast is evened out.
_LOCAL = 8.0
_CLUES, _CONTEXT, _SUMMARY = 10, 32, 32
# What the network says of its estimate: the root of the dB that it loses against the true PSF, and the
# log-odds that there is no blur to remove.
OPINIONS = ("shortfall", "sharp")


class EdgeNetwork(eqx.Module):
    """The weights of `LearnedEdges`."""

    context: Perceptron
    settings: Layer
    image: UNet
    kernel: UNet
    summary: Perceptron
    opinions: Perceptron

    def __init__(self, rng: np.random.Generator | None = None, *, half_precision: bool = False) -> None:
        self.context = Perceptron(_CLUES + _SUMMARY, _CONTEXT, rng, 1.0)
        self.settings = Layer(_CONTEXT, 6, rng, gain=0.02)
        options = {"pools": True, "half_precision": half_precision}
        self.image = UNet(12, 8, _CONTEXT, ((32, 0, 1), (64, 1, 1), (96, 1, 1)), rng, patch=2, **options)
        self.kernel = UNet(12, 4, _CONTEXT, ((32, 0, 1), (48, 1, 1), (64, 1, 1)), rng, patch=1, **options)
        self.summary = Perceptron(96 + 64 + _CONTEXT + 2, _SUMMARY, rng, 0.5)
        self.opinions = Perceptron(96 + 64 + _CONTEXT + 2, len(OPINIONS), rng, 0.1)


class _Reading(NamedTuple):
    """What is read off the observation once.

    Attributes:
        seen: Where both pixels of each difference were observed, and `gradient` those differences.
        contrast: Their typical size around each place. Dividing by it lets shadows count beside lamps.
        noise: The grain, relative to the differences.
    """

    gradient: Gradient
    seen: Plane
    contrast: Plane
    planes: Float[Array, "4 rows columns"]
    clues: Vector
    noise: Scalar


class _EdgeMemory(NamedTuple):
    picture: _Reading
    context: Vector
    step: Scalar
    image: Features
    kernel: Features


class LearnedEdges(AbstractLearnedPrior):
    """A joint prior on the gradients of a grey picture and on its PSF. It does not depend on their units.

    In each step a network turns the present estimate into sharp gradients, and picks the edges to trust.
    Their correlation with the residual is a Newton step for the PSF, which a second network takes and cleans.

    Attributes:
        curvature: That of the tone curve which was taken off the values; 0 if none was.
        is_finest: 1 on the camera's own pixels, and 0 on a shrunken copy.
        side: That of the part of the PSF's array that may be lit, if it is not all of it.
    """

    network: EdgeNetwork
    curvature: Number = eqx.field(default=0.0, converter=leaf)
    is_finest: Number = eqx.field(default=1.0, converter=leaf)
    side: Number = eqx.field(default=1e9, converter=leaf)

    def first(self, estimates: Estimates) -> Proposal:
        observed, psf, network = estimates.observed, estimates.psf, self.network
        if observed.ndim != 2 or psf is None:
            raise ValueError("The learned edges find the unknown PSF of a grey picture of two axes.")
        picture, dtype = _read(estimates), observed.dtype
        step, summary = jnp.zeros((), dtype), jnp.zeros(_SUMMARY, dtype)
        blanks = (
            network.image.blank_memory(observed.shape, dtype),
            network.kernel.blank_memory(psf.shape, dtype),
        )
        memory = _EdgeMemory(picture, self._context(picture, psf, step, summary), step, *blanks)
        opinions, sharp = jnp.zeros(len(OPINIONS), dtype), jnp.zeros_like(picture.gradient)
        return self._proposal(estimates, sharp, jnp.ones_like(observed), psf, opinions, memory)

    def next(self, estimates: Estimates, previous: Proposal) -> Proposal:
        network, (picture, context, step, *features) = self.network, previous.memory
        psf, space, dtype = estimates.psf, estimates.blur.space, estimates.observed.dtype
        assert psf is not None
        settings, transfer = 2 * network.settings(context), space.kernels(psf.shape).transform(psf)
        # The last estimate confirms the PSF that it was made with. One from the data alone rings instead.
        predicted = space.invert(transfer * space.transform(estimates.image))
        residual = estimates.seen * (estimates.observed - predicted)
        damping = 0.5 * (picture.noise**2 + 0.004) * jnp.exp(settings[2]) * (steepness(space, dtype) + 0.02)
        inverse = divided(jnp.conj(transfer), squared_modulus(transfer) + damping)
        fresh = space.invert(inverse * space.transform(predicted + residual))

        # Sharp edges are steeper than blurred ones.
        unit, now = picture.contrast * jnp.sum(psf**2) ** -0.2, gradient(estimates.image)
        parts = [now / unit, gradient(fresh) / unit, picture.gradient / picture.contrast]
        planes = jnp.concatenate([*parts, 3 * picture.seen * gradient(residual) / picture.contrast]) / 2
        planes = jnp.concatenate([planes * jax.lax.rsqrt(1 + planes**2 / 16), picture.planes])
        output, features[0], of_image = network.image(planes, context, features[0], picture.seen)
        sharp = now / unit * (1 + output[0]) + 2 * output[1:3]
        edges = (sharp * sharp**2 / (sharp**2 + 4) * (1 + output[3]) + 2 * output[4:6]) * picture.seen
        weight = jax.nn.sigmoid(2 + 2 * output[6]) * picture.seen / unit

        spectra = jnp.fft.rfft2(jnp.stack([sharp * unit, edges * unit]))
        misfits = weight * (picture.gradient - jnp.fft.irfft2(transfer * spectra, space.canvas))
        steps, lags = _newton_steps(edges, misfits, psf.shape, jnp.exp(settings[3]))
        down, across = (2 * jnp.abs(each) < self.side for each in offsets_from_origin(psf.shape, dtype))
        inside = (down & across & (True if estimates.support is None else estimates.support)).astype(dtype)
        maps = inside * jnp.concatenate([psf[None], steps]) / jnp.sum(psf**2)
        planes = [jnp.clip(maps, -4, 4), jnp.arcsinh(6 * maps) / 2, jnp.arcsinh(60 * maps) / 3]
        planes.append(
            jnp.stack([inside * jnp.arcsinh(10 * lags) / 2, inside, inside * _radii(psf.shape, dtype)])
        )
        change, features[1], of_psf = network.kernel(jnp.concatenate(planes), context, features[1], psf)
        moved = (
            maps[0] + (jnp.exp(settings[4]) + change[2]) * maps[1] + (0.3 + settings[5] + change[3]) * maps[2]
        )
        found = jax.nn.softplus(40 * (moved + 0.2 * change[0]) - 3) * jax.nn.sigmoid(1 + 3 * change[1])
        found = inside * found + 1e-6 * psf
        found /= jnp.sum(found)

        assert of_image is not None and of_psf is not None
        distance, energy = (jnp.log(jnp.sum(each**2) + 1e-7) for each in (found - psf, found))
        summary = jnp.concatenate([of_image, of_psf, context, jnp.stack([distance - energy, energy]) / 2 + 1])
        context = self._context(picture, found, step + 1, jnp.tanh(network.summary(summary)))
        memory = _EdgeMemory(picture, context, step + 1, *features)
        trust = jax.nn.sigmoid(3 + 2 * output[7])
        return self._proposal(estimates, sharp * unit, trust, found, network.opinions(summary), memory)

    def _proposal(
        self,
        estimates: Estimates,
        sharp: Gradient,
        trust: Plane,
        psf: Kernel,
        opinions: Vector,
        memory: _EdgeMemory,
    ) -> Proposal:
        """It pulls the image's gradients towards the `sharp` ones."""
        space, settings = estimates.blur.space, 2 * self.network.settings(memory.context)
        slopes = steepness(space, psf.dtype)
        stiffness = (memory.picture.noise**2 + 0.01) * jnp.exp(
            jnp.clip(settings[0] + 0.2 * settings[1] * jnp.log(slopes + 0.02), -8, 6)
        )
        divergence = sharp[0] - jnp.roll(sharp[0], -1, 0) + sharp[1] - jnp.roll(sharp[1], -1, 1)
        beliefs = {"psf": psf, "gradient": sharp, **dict(zip(OPINIONS, opinions, strict=True))}
        beliefs = {name: Belief(mean) for name, mean in beliefs.items()}
        return Proposal(trust, stiffness * slopes, stiffness * space.transform(divergence), beliefs, memory)

    def _context(self, picture: _Reading, psf: Kernel, step: Scalar, summary: Vector) -> Vector:
        own = [jnp.log(jnp.sum(psf**2)) / 1.5 + 2, step == 0, step == 1, self.is_finest, 2 * self.curvature]
        clues = jnp.stack([jnp.asarray(each, psf.dtype) for each in own])
        return self.network.context(jnp.concatenate([jnp.clip(picture.clues, -4, 4), clues, summary]))


def gradient(plane: Plane) -> Gradient:
    return jnp.stack([plane - jnp.roll(plane, 1, axis) for axis in (0, 1)])


def _read(estimates: Estimates) -> _Reading:
    observed, space = estimates.observed, estimates.blur.space
    seen = estimates.seen * jnp.roll(estimates.seen, 1, 0) * jnp.roll(estimates.seen, 1, 1)
    count = jnp.sum(seen) + 1e-3

    def mean(plane: Plane) -> Scalar:
        return jnp.sum(seen * plane) / count

    level = mean(observed)
    spread = jnp.sqrt(mean((observed - level) ** 2) + (1e-5 * level) ** 2 + 1e-30)
    relative = (observed - level) / spread
    sizes = seen * jnp.sqrt(jnp.sum(gradient(relative) ** 2, 0) + 1e-10)
    local = jnp.abs(space.smooth(sizes, _LOCAL)) / (jnp.abs(space.smooth(seen, _LOCAL)) + 1e-2)
    typical = jnp.exp(mean(jnp.log(local + 0.1 * mean(sizes) + 1e-5)))
    contrast = jnp.sqrt(local**2 + 0.5 * typical**2)
    headroom = jnp.clip(estimates.ceiling - level, 0.1 * spread, 1e4 * spread) / spread
    highlight = jnp.exp(6 * jnp.minimum(relative / headroom - 1, 0))
    planes = jnp.stack(
        [jnp.arcsinh(relative) / 2, 2 * highlight, jnp.log(contrast / typical) / 2, jnp.ones_like(seen)]
    )
    fine, coarse, short, long = jnp.log(roughness(relative[None], estimates.seen) + 1e-5)
    amount = jnp.clip(jnp.log(count / 1e4) / 2, -3, 1.5)
    clues = jnp.stack(
        [2 * (fine - short) + 1.5, 2 * (coarse - fine), 2 * (long - short) - 3, long + 1, amount]
    )
    noise = jnp.exp(coarse) / jnp.sqrt(mean(sizes**2) + 1e-9)
    return _Reading(seen * gradient(observed), seen, spread * contrast, seen * planes, clues, noise)


def _newton_steps(
    edges: Gradient, misfits: Float[Array, "kinds 2 rows columns"], support: tuple[int, ...], ridge: Scalar
) -> tuple[Float[Array, "kinds height width"], Kernel]:
    """The changes of the PSF that explain each misfit by the edges, and the edges' own correlation."""
    kernels, spectrum = Space.plain(edges.shape[1:]).kernels(support), jnp.fft.rfft2(edges)
    lags = kernels.invert(jnp.sum(squared_modulus(spectrum), 0))
    slopes = jax.vmap(kernels.invert)(jnp.sum(jnp.conj(spectrum) * jnp.fft.rfft2(misfits), 1))
    energy = lags[support[0] // 2, support[1] // 2] + 1e-4 * edges[0].size
    # Under a triangular window the spectrum of the correlation cannot be negative.
    window = np.outer(*(1 - np.abs(np.arange(n) - n // 2) / (n // 2 + 1) for n in support)).astype(
        edges.dtype
    )
    small = dataclasses.replace(kernels, canvas=tuple(fast_size(n + n // 2) for n in support))
    curvature = jnp.abs(small.transform(lags * window).real) + (0.03 * ridge + 1e-3) * energy
    return jax.vmap(lambda slope: small.invert(divided(small.transform(slope), curvature)))(
        slopes
    ), lags / energy


def _radii(support: tuple[int, ...], dtype: jnp.dtype) -> Kernel:
    offsets = np.meshgrid(*(np.arange(n) - n // 2 for n in support), indexing="ij")
    return jnp.asarray(np.log1p(np.hypot(*offsets)) / 2, dtype)
