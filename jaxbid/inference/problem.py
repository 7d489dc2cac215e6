"""A model, a method and an observation, laid out on one canvas as fields and factors."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbid.inference.leaves import named_leaves, replace_leaves
from jaxbid.inference.methods.method import Method
from jaxbid.inference.solvers.base import AbstractSolver
from jaxbid.inference.solvers.parametric import Parametric
from jaxbid.model.beliefs import Belief
from jaxbid.model.constraints import Projection, Support
from jaxbid.model.declaration import PSF, Latent, Model, as_tuple
from jaxbid.model.factors import AbstractFactor, PriorFactor, Tie
from jaxbid.model.forward.likelihood import Likelihood, Observation
from jaxbid.model.priors.base import Domain
from jaxbid.operators.canvas import canvas_shape, fill_unobserved
from jaxbid.operators.space import Field, Shape, Space, pad_centred


class Problem(eqx.Module):
    """All that stays the same from one sweep to the next.

    Attributes:
        psf: The known PSF, or the first guess of an unknown one.
        support: Where an unknown PSF may be other than 0, if not everywhere in its array.
    """

    model: Model
    method: Method
    observation: Observation
    psf: Field
    support: Support | None
    frame: Shape = eqx.field(static=True)

    @property
    def unknowns(self) -> tuple[str, ...]:
        has_latent = any(isinstance(prior, Latent) for prior in as_tuple(self.model.image))
        return ("image",) + ("latent",) * has_latent + ("psf",) * isinstance(self.model.psf, PSF)

    def space(self, field: str) -> Space:
        canvas = self.observation.values.shape
        spacing = self.model.spacing or (1.0,) * len(canvas)
        if len(spacing) != len(canvas):
            raise ValueError(f"The spacing has {len(spacing)} axes, but the image has {len(canvas)}.")
        if field == "psf":
            return Space(self.psf.shape, canvas, self.psf.shape, spacing, is_kernel=True)
        return Space(canvas, canvas, self.frame, spacing)

    def first_beliefs(self) -> dict[str, Belief]:
        """Points from which a fit starts. That of a known PSF never changes."""
        images = {field: Belief(self.observation.values) for field in self.unknowns if field != "psf"}
        return images | {"psf": Belief(self.psf)}

    def projection(self, field: str) -> Projection:
        if field == "psf" and isinstance(self.model.psf, PSF):
            return Projection(self.model.psf.constraints, self.support)
        return Projection(self.model.constraints if field == "image" else ())

    def solver(self, field: str) -> AbstractSolver | None:
        """The one that was declared: by the method, or by a PSF that is confined to a form."""
        named, psf = self.method.update(field).solver, self.model.psf
        if field != "psf" or not isinstance(psf, PSF) or psf.form is None:
            return named
        if named is not None:
            raise ValueError(
                f"The {type(named).__name__} solver cannot keep a PSF to a form; name no solver."
            )
        return Parametric(psf.form)

    def factors(self) -> dict[str, AbstractFactor]:
        """The factor graph. Names start with the part of the model that declares the factor."""
        views = {field: self.method.update(field).view for field in ("image", "psf")}
        spaces = {field: self.space(field) for field in views}
        factors: dict[str, AbstractFactor] = {
            "noise": Likelihood(self.model.noise, self.observation, views, spaces, self._psf_side())
        }
        for name, prior in _named("image", self.model.image):
            if isinstance(prior, Latent):
                factors["latent"] = PriorFactor(prior.prior, self._domain("latent"), "latent")
                factors[name] = Tie(
                    "latent" if prior.precision is None else prior.precision, self._domain("image")
                )
            else:
                factors[name] = PriorFactor(prior, self._domain("image"), "image")
        for name, prior in _named("psf", self.model.psf.prior if isinstance(self.model.psf, PSF) else None):
            factors[name] = PriorFactor(prior, self._domain("psf"), "psf")
        return factors

    def annealed(self, iteration: Int[Array, ""] | int) -> "Problem":
        """The problem as it stands in one sweep."""
        if not self.method.anneal:
            return self
        tree = {"method": self.method} | {
            name: getattr(self.model, name) for name in ("image", "psf", "noise")
        }
        leaves = named_leaves(tree)
        values = {
            name: leaves.get(name, 1) * jnp.asarray(factors)[jnp.minimum(iteration, len(factors) - 1)]
            for name, factors in self.method.anneal.items()
        }
        tree = replace_leaves(tree, values)
        parts = (tree["image"], tree["psf"], tree["noise"])
        model = jax.tree.unflatten(jax.tree.structure(self.model), jax.tree.leaves(parts))
        return dataclasses.replace(self, model=model, method=tree["method"])

    def _psf_side(self) -> Float[Array, ""]:
        """The side of a cube with the volume of the PSF's support."""
        volume = self.psf.size if self.support is None else jnp.sum(self.support)
        return jnp.asarray(volume, self.psf.dtype) ** (1 / self.psf.ndim)

    def _domain(self, field: str) -> Domain:
        space, data = self.space(field), self.observation
        if space.is_kernel:
            return Domain(space, jnp.max(jnp.abs(self.psf)), data.count)
        return Domain(space, data.scale, data.count, data.values)


def observe(
    values: Float[Array, "*frame"], weight: Float[Array, "*frame"] | None, kernel: Shape | None
) -> Observation:
    """Lay the data on a canvas with room for `kernel`; without one, the frame itself is the canvas."""
    seen = jnp.ones_like(values) if weight is None else (weight > 0).astype(values.dtype)
    values, count = jnp.where(seen > 0, values, 0), jnp.sum(seen)
    mean = jnp.sum(values) / count
    # A constant image still needs a scale.
    variance = jnp.sum(seen * (values - mean) ** 2) / count + (1e-3 * mean) ** 2
    scale = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    if kernel is None and weight is None:
        return Observation(values, jnp.ones((), values.dtype), count, scale)
    canvas = values.shape if kernel is None else canvas_shape(values.shape, kernel)
    filled = fill_unobserved(pad_centred(values, canvas), pad_centred(seen, canvas))
    return Observation(filled, pad_centred(seen if weight is None else weight, canvas), count, scale)


def _named(owner: str, priors: Any) -> list[tuple[str, Any]]:
    if isinstance(priors, tuple):
        return [(f"{owner}.{index}", prior) for index, prior in enumerate(priors)]
    return [(owner, prior) for prior in as_tuple(priors)]
