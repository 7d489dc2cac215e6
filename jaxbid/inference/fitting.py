"""`fit`: from a model and an observation to a posterior, level by level."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Shaped

from jaxbid.inference.driver import finish, summarize
from jaxbid.inference.methods.method import Method, default_method
from jaxbid.inference.posterior import Posterior
from jaxbid.inference.problem import Problem, observe
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.numbers import Number, validating
from jaxbid.model.psf.forms import AbstractForm, GaussianPSF
from jaxbid.operators.resample import centroid, offsets_from_origin, zoom
from jaxbid.operators.space import Field, Scalar, Shape, pad_centred
from jaxbid.runtime.programs import Program


class Inputs(NamedTuple):
    """The arguments of a fit, checked and in one floating-point type."""

    model: Model
    method: Method
    observed: Number
    weight: Number | None


@validating
def fit(
    model: Model,
    observed: Float[ArrayLike, "*frame"],
    method: Method | None = None,
    *,
    mask: Shaped[ArrayLike, "*frame"] | None = None,
) -> Posterior:
    """Fit a model by mean-field coordinate ascent. Pure, so `jit`, `vmap` and `grad` apply as they are.

    Args:
        model: What is believed. Its numbers are in the units of `observed`; nothing is rescaled.
        observed: The blurred array, with any number of axes and no channels.
        method: How to fit; by default in a way that suits the model.
        mask: True where a pixel was observed, or each pixel's precision relative to the noise model's.
    """
    *_, posterior = fit_levels(prepare(model, observed, method, mask))
    return posterior


def prepare(model: Model, observed: Any, method: Method | None, mask: Any) -> Inputs:
    observed = observed if isinstance(observed, jax.Array) else np.asarray(observed)
    if observed.ndim == 0 or observed.size == 0 or observed.dtype.kind == "c":
        raise ValueError(
            f"The observation must be a real array, not {observed.dtype} of shape {observed.shape}."
        )
    if mask is not None and np.shape(mask) != observed.shape:
        raise ValueError(f"The mask has shape {np.shape(mask)}, but the image has {observed.shape}.")
    model.psf_shape(observed.shape)
    if method is not None and method.pyramid and isinstance(model.psf, PSF) and model.psf.form is not None:
        raise ValueError("A Pyramid cannot shrink a PSF that is confined to a form; fit it at the full size.")
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if observed.dtype == np.float64 else np.float32)
    return jax.tree.map(
        lambda value: value.astype(dtype) if isinstance(value, jax.Array) else np.asarray(value, dtype),
        Inputs(
            model,
            default_method(model) if method is None else method,
            observed,
            mask if mask is None else _array(mask),
        ),
    )


def fit_levels(inputs: Inputs, finest: float = 1.0) -> Iterator[Posterior]:
    """The posterior at each level of the method's pyramid, up to the scale `finest`."""
    model, method, observed, _ = inputs
    if method.pyramid is None or not isinstance(model.psf, PSF):
        yield _WHOLE(inputs, None)
        return
    kernel, number = model.psf_shape(observed.shape), observed.dtype.type
    levels = method.pyramid.levels(observed.shape, kernel)
    # A declared start is in the pixels of the full size, and the default in those of the first level.
    psf_scale = levels[0].scale if model.psf.start is None else 1.0
    psf = _first_psf(model, observed)
    fine, coarse = _at_level(inputs, {}), _at_level(inputs, method.pyramid.anneal)
    for scale, capacity in levels:
        if scale > finest * 1.001:
            return
        growth, psf_scale = number(scale / psf_scale), scale
        if scale == 1 and model.boundary == "periodic":
            yield _WHOLE(inputs, _enlarged(psf, kernel, growth))
            return
        level, limit = (
            (fine, method.iterations) if scale > finest * 0.999 else (coarse, method.pyramid.iterations)
        )
        posterior, psf = _LEVEL(level, psf, growth, number(scale), np.int32(limit), capacity=capacity)
        yield posterior


def builders(inputs: Inputs) -> list[Callable[[], Any]]:
    """A function that builds each program of a fit. Called early, on threads, they hide compilation."""
    model, method, observed, _ = inputs
    if method.pyramid is None or not isinstance(model.psf, PSF):
        return [partial(_WHOLE.prepare, inputs, None)]
    kernel, one = model.psf_shape(observed.shape), observed.dtype.type(1)
    arguments = _at_level(inputs, {}), np.zeros(kernel, observed.dtype), one, one, np.int32(0)
    capacities = dict.fromkeys(level.capacity for level in method.pyramid.levels(observed.shape, kernel))
    return [partial(_LEVEL.prepare, *arguments, capacity=capacity) for capacity in capacities]


def whole_problem(inputs: Inputs, psf: Field | None = None) -> Problem:
    """The problem at the full size."""
    model, method, observed, weight = inputs
    psf = jnp.asarray(_first_psf(model, observed) if psf is None else psf)
    observation = observe(observed, weight, None if model.boundary == "periodic" else psf.shape)
    problem = Problem(model, method, observation, psf, None, observed.shape)
    return problem if "psf" not in problem.unknowns else _feasible(problem)


def _whole(inputs: Inputs, psf: Field | None) -> Posterior:
    problem = whole_problem(inputs, psf)
    return summarize(finish(problem, inputs.method.iterations), problem)


def _level(
    inputs: Inputs, psf: Field, growth: Scalar, scale: Scalar, limit: Array, capacity: float
) -> tuple[Posterior, Field]:
    """Fit at any `scale` up to `capacity`, on arrays whose shapes depend on the capacity alone."""
    model, method, observed, weight = inputs
    frame = tuple(math.ceil(n * capacity) for n in observed.shape)
    kernel = psf.shape if capacity == 1 else tuple(min(k, math.ceil(k * capacity) | 1) for k in psf.shape)
    weight = jnp.ones_like(observed) if weight is None else weight
    seen = (weight > 0).astype(observed.dtype)
    layers = jnp.stack([jnp.where(weight > 0, observed, 0), weight, seen])
    values, weight, cover = jax.vmap(lambda layer: zoom(layer, frame, scale))(layers)
    counted = jnp.maximum(cover, 0.8)
    observation = observe(values / counted, jnp.where(cover > 0.8, weight / counted, 0), kernel)
    support = jnp.ones(kernel, bool)
    for offset, side in zip(offsets_from_origin(kernel, observed.dtype), psf.shape, strict=True):
        support &= jnp.abs(offset) <= side * scale / 2 + 0.49
    problem = _feasible(Problem(model, method, observation, _enlarged(psf, kernel, growth), support, frame))
    posterior = summarize(finish(problem, limit), problem)
    return posterior, pad_centred(posterior.psf.mean, psf.shape)


_WHOLE, _LEVEL = Program(_whole), Program(_level, "capacity")


def _at_level(inputs: Inputs, anneal: dict[str, Any]) -> Inputs:
    """Without the pyramid, so that its shape has no say in which program runs."""
    method = dataclasses.replace(inputs.method, pyramid=None, anneal=inputs.method.anneal | anneal)
    return inputs._replace(method=method)


def _enlarged(psf: Number, shape: Shape, growth: Float[ArrayLike, ""]) -> Field:
    """Zoomed and recentred, with its sum kept."""
    psf = jnp.asarray(psf)
    zoomed = zoom(psf, shape, growth, centroid(psf))
    return zoomed * (jnp.sum(psf) / jnp.sum(zoomed))


def _feasible(problem: Problem) -> Problem:
    return dataclasses.replace(problem, psf=problem.projection("psf")(problem.psf))


def _first_psf(model: Model, observed: Number) -> Number:
    shape = model.psf_shape(observed.shape)
    if not isinstance(model.psf, PSF):
        return jnp.asarray(model.psf)
    start = model.psf.form or (GaussianPSF(0.75) if model.psf.start is None else model.psf.start)
    if isinstance(start, AbstractForm):
        return start.render(shape).astype(observed.dtype)
    if start.ndim != len(shape) or any(k > n for k, n in zip(start.shape, shape, strict=True)):
        raise ValueError(f"The PSF's start, of shape {start.shape}, does not fit its support, {shape}.")
    return pad_centred(start, shape)


def _array(value: Any) -> Any:
    return value if isinstance(value, jax.Array) else np.asarray(value)
