"""`fit`: from a model and an observation to a posterior, level by level. `init` and `step` run it by hand."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Shaped

from jaxbid.inference.chains import most_likely, obstacle
from jaxbid.inference.driver import (
    Run,
    advance,
    begin,
    check_start,
    earlier_psfs,
    finish,
    resized_psf,
    resumable,
    summarize,
)
from jaxbid.inference.method import Method, default_method
from jaxbid.inference.posterior import Posterior, Status
from jaxbid.inference.problem import Problem, lay_out, with_hyperparameters
from jaxbid.model.arguments import checked, is_numeric, require_shape
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.forward.base import AbstractForward
from jaxbid.model.hyperpriors import hyperpriors
from jaxbid.model.numbers import Number
from jaxbid.model.priors.base import FilterFunction
from jaxbid.model.psf.unknown import NearStart
from jaxbid.operators.space import (
    Field,
    Scalar,
    Shape,
    canvas_shape,
    centroid,
    offsets_from_origin,
    pad_centred,
    zoom,
)
from jaxbid.runtime.programs import Program


class Inputs(NamedTuple):
    """The arguments of a fit, checked and in one floating-point type."""

    model: Model
    method: Method
    observed: Number
    weight: Number | None


@checked("observed")
def fit(
    model: Model,
    observed: Float[ArrayLike, "*frame"],
    method: Method | None = None,
    *,
    mask: Shaped[ArrayLike, "*frame"] | None = None,
    start: Posterior | None = None,
) -> Posterior:
    """Fit a model by mean-field coordinate ascent. Pure, so `jit`, `vmap` and `grad` apply as they are.

    Args:
        model: What is believed. Its numbers are in the units of `observed`; nothing is rescaled.
        observed: The blurred array, with any number of axes. Under `Frames`, the first is that of the frames.
        method: How to fit; by default in a way that suits the model.
        mask: True where a pixel was observed, or each pixel's precision relative to the noise model's.
        start: An earlier posterior with an image of the same shape. Its image, PSF and inferred precisions
            replace the first guesses, and any pyramid. Its model, method and observation may differ.
    """
    inputs = prepare(model, observed, method, mask, start)
    if start is None and inputs.method.pyramid is not None and isinstance(model.psf, PSF):
        *_, posterior = fit_levels(inputs)
        return posterior
    return _FIT(inputs, _trimmed(start))


def _trimmed(start: Posterior | None) -> Posterior | None:
    """`start` without the parts that no fit reads, but which would compile a new program."""
    return start and eqx.tree_at(
        lambda each: (each.history, each.form),
        dataclasses.replace(start, weights={}),
        (None, None),
        is_leaf=lambda part: part is None,
    )


def prepare(
    model: Model, observed: Any, method: Method | None, mask: Any, start: Posterior | None = None
) -> Inputs:
    observed = _array(observed)
    if observed.ndim == 0 or observed.size == 0 or not is_numeric(observed):
        raise ValueError(
            f"The observation must be a real array, not {observed.dtype} of shape {observed.shape}."
        )
    if mask is not None and np.shape(mask) != observed.shape:
        raise ValueError(f"The mask has shape {np.shape(mask)}, but the image has {observed.shape}.")
    model.forward.check(observed.shape, model.space(observed.shape), mask)
    if start is not None:
        check_start(start, model.space(observed.shape).frame)
        method = method and dataclasses.replace(method, pyramid=None)
    if method is not None:
        require_shape("A method's tolerance", method.tolerance, ())
    if method is not None and method.pyramid and model.unknown_psfs and not model.is_convolution:
        raise ValueError(f"A Pyramid cannot shrink {type(model.psf).__name__}; fit it at the full size.")
    if method is not None and method.pyramid and isinstance(model.psf, PSF) and model.psf.form is not None:
        raise ValueError("A Pyramid cannot shrink a PSF that is confined to a form; fit it at the full size.")
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if observed.dtype == np.float64 else np.float32)

    for name in hyperpriors(model.psf, "psf"):
        if not {"prior", "form", "noise"} & set(name.split(".")):
            raise ValueError(
                f"A Gamma cannot infer {name}, which is no number of a prior, a noise or a form."
            )
    if method is None:
        earlier = {} if start is None else earlier_psfs(model, start)
        model = _starting_from(model, earlier, model.space(observed.shape).frame)
        method = default_method(model, earlier.keys() == model.unknown_psfs.keys())
    if method.is_plain and not model.forward.is_stack:
        model = _with_psfs(model, [_near_its_start(psf) for psf in model.unknown_psfs.values()])
    inputs = Inputs(model, method, observed, mask if mask is None else _array(mask))
    return _cast(inputs, dtype, False)


def _starting_from(model: Model, earlier: dict[str, Any], frame: Shape) -> Model:
    """The model with the PSFs of an earlier fit as the starts of those that have no array of their own."""

    def started(field: str, psf: PSF) -> PSF:
        if field not in earlier or eqx.is_array(psf.start) or psf.form is not None or model.forward.is_stack:
            return psf
        return dataclasses.replace(psf, start=resized_psf(jnp.asarray(earlier[field]), psf.shape(frame)))

    return _with_psfs(model, [started(*each) for each in model.unknown_psfs.items()])


def _near_its_start(psf: PSF) -> PSF:
    is_guessed = (
        eqx.is_array(psf.start) and psf.prior is None and psf.form is None and "simplex" in psf.constraints
    )
    return dataclasses.replace(psf, prior=NearStart()) if is_guessed else psf


def _with_psfs(model: Model, psfs: list[PSF]) -> Model:
    """The model with these declarations in place of those of its unknown PSFs."""
    parts, structure = jax.tree.flatten(model, is_leaf=lambda part: isinstance(part, PSF))
    new = iter(psfs)
    return structure.unflatten([next(new) if isinstance(part, PSF) else part for part in parts])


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
    psf = model.psf.first_guess(observed.shape, observed.dtype)
    fine, coarse = _at_level(inputs, {}), _at_level(inputs, method.pyramid.anneal)
    for scale, capacity in levels:
        if scale > finest * 1.001:
            return
        growth, psf_scale = number(scale / psf_scale), scale
        if scale == 1 and model.boundary == "periodic":
            yield _WHOLE(inputs, enlarged(psf, kernel, growth))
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


def whole_problem(inputs: Inputs, psf: Field | None = None, start: Posterior | None = None) -> Problem:
    """The problem at the full size. `psf` replaces the first guess of a single unknown PSF."""
    model, method, observed, weight = inputs
    space = model.space(observed.shape)
    psfs = {
        field: jnp.asarray(unknown.first_guess(space.frame, observed.dtype) if psf is None else psf)
        for field, unknown in model.unknown_psfs.items()
    }
    problem = lay_out(model, method, observed, weight, space, psfs)
    if method.estimation == "sampled" and (reason := obstacle(problem)):
        raise ValueError(f'The estimation "sampled" cannot handle this model: {reason}.')
    if method.estimation == "sampled" or (
        method.estimation == "auto" and problem.parameters and not obstacle(problem)
    ):
        problem = with_hyperparameters(dataclasses.replace(problem, held=most_likely(problem)))
    return dataclasses.replace(problem, start=start)


def _fit(inputs: Inputs, start: Posterior | None) -> Posterior:
    problem = whole_problem(inputs, start=start)
    return resumable(finish(problem, inputs.method.iterations), problem)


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
    values, weight = shrunk(observed, weight, frame, scale)
    support = shrunk_support(psf.shape, kernel, scale)
    canvas = canvas_shape(frame, kernel)
    space = dataclasses.replace(model.space(observed.shape), shape=canvas, canvas=canvas, frame=frame)
    problem = lay_out(model, method, values, weight, space, {"psf": enlarged(psf, kernel, growth)}, support)
    posterior = summarize(finish(problem, limit), problem)
    return posterior, pad_centred(posterior.psf.mean, psf.shape)


_FIT, _WHOLE, _LEVEL = Program(_fit), Program(_whole), Program(_level, "capacity")


def shrunk(observed: Number, weight: Number | None, frame: Shape, scale: Scalar) -> tuple[Field, Field]:
    """An observation and its weights at one level of a pyramid, in the middle of `frame`."""
    weight = jnp.ones_like(observed) if weight is None else weight
    seen = (weight > 0).astype(observed.dtype)
    layers = jnp.stack([jnp.where(weight > 0, observed, 0), weight, seen])
    values, weights, cover = jax.vmap(lambda layer: zoom(layer, frame, scale))(layers)
    counted = jnp.maximum(cover, 0.8)
    return values / counted, jnp.where(cover > 0.8, weights / counted, 0)


def shrunk_support(full: Shape, kernel: Shape, scale: Scalar) -> Bool[Array, "*kernel"]:
    """The part of an array of the shape `kernel` that a support covers at one level of a pyramid."""
    support = jnp.ones(kernel, bool)
    for offset, side in zip(offsets_from_origin(kernel, scale.dtype), full, strict=True):
        support &= jnp.abs(offset) <= side * scale / 2 + 0.49
    return support


def _at_level(inputs: Inputs, anneal: dict[str, Any]) -> Inputs:
    """The inputs of one level. The pyramid is left out, so that all pyramids share their programs."""
    method = dataclasses.replace(inputs.method, pyramid=None, anneal=inputs.method.anneal | anneal)
    return inputs._replace(method=method)


def enlarged(psf: Number, shape: Shape, growth: Float[ArrayLike, ""]) -> Field:
    """Zoomed and recentred, with its sum kept."""
    psf = jnp.asarray(psf)
    zoomed = zoom(psf, shape, growth, centroid(psf))
    return zoomed * (jnp.sum(psf) / jnp.sum(zoomed))


@jax.tree_util.register_static
class _Text(str):
    """A string that JAX does not take for a leaf."""


@jax.tree_util.register_static
class _Count(int):
    """A whole number or a flag that JAX does not take for a leaf."""


def _cast(tree: Any, dtype: np.dtype, is_code: bool) -> Any:
    """Every number as an array of `dtype`, and every leaf that is no number made static.

    Within a forward model, a function or a module of the user's, only real numbers are cast, since it may
    hold indices, masks, spectra and sizes.
    """

    def holds_code(part: Any) -> bool:
        is_foreign = isinstance(part, eqx.Module) and not any(
            base.__module__.startswith("jaxbid.") for base in type(part).__mro__
        )
        return not is_code and (is_foreign or isinstance(part, AbstractForward | FilterFunction))

    def cast(value: Any) -> Any:
        if holds_code(value):
            return _cast(value, dtype, True)
        if callable(value):
            return jax.tree_util.Partial(value)
        if isinstance(value, str):
            return _Text(value)
        if isinstance(value, bool) or (is_code and isinstance(value, int)):
            return _Count(value)
        if is_code and not jnp.issubdtype(_array(value).dtype, jnp.floating):
            return _array(value)
        return value.astype(dtype) if isinstance(value, jax.Array) else np.asarray(value, dtype)

    return jax.tree.map(cast, tree, is_leaf=holds_code)


def _array(value: Any) -> Any:
    return value if isinstance(value, jax.Array) else np.asarray(value)


class Fitting(eqx.Module):
    """A fit between two sweeps. A pytree, so it can be the carry of `jax.lax.scan`."""

    _problem: Problem
    _run: Run

    @property
    def done(self) -> Bool[Array, ""]:
        """Whether `fit` would stop here."""
        run = self._run
        return jnp.logical_or(
            run.status != Status.COMPLETED, run.iteration >= self._problem.method.iterations
        )

    @property
    def posterior(self) -> Posterior:
        """What `fit` would return if it stopped here."""
        return _SUMMARIZE(self._run, self._problem)


@checked("observed")
def init(
    model: Model,
    observed: Float[ArrayLike, "*frame"],
    method: Method | None = None,
    *,
    mask: Shaped[ArrayLike, "*frame"] | None = None,
    start: Posterior | None = None,
) -> Fitting:
    """A fit before its first sweep. The arguments are those of `fit`, but there can be no pyramid."""
    inputs = prepare(model, observed, method, mask, start)
    if inputs.method.pyramid is not None and isinstance(model.psf, PSF):
        raise ValueError("A pyramid is several fits, and cannot be stepped; pass its PSF as PSF(start=...).")
    problem, run = _INIT(inputs, _trimmed(start))
    # A reused program returns the functions of the model that it was built for.
    model, method = jax.tree.unflatten(
        jax.tree.structure((inputs.model, inputs.method)), jax.tree.leaves((problem.model, problem.method))
    )
    return Fitting(dataclasses.replace(problem, model=model, method=method), run)


@checked()
def step(fitting: Fitting) -> Fitting:
    """The fit after one more sweep, whether or not it was done."""
    return Fitting(fitting._problem, _ADVANCE(fitting._run, fitting._problem))


def _init(inputs: Inputs, start: Posterior | None) -> tuple[Problem, Run]:
    problem = whole_problem(inputs, start=start)
    return problem, begin(problem)


_INIT, _ADVANCE, _SUMMARIZE = Program(_init), Program(advance), Program(resumable)
