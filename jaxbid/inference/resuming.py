"""Going on from an earlier posterior, whose model, method and observation may all have been others."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbid.inference.leaves import named_leaves
from jaxbid.inference.posterior import Posterior
from jaxbid.inference.problem import field_name
from jaxbid.inference.sweep import Engine, State
from jaxbid.model.beliefs import Belief, FactoredCovariance
from jaxbid.model.declaration import Model
from jaxbid.operators.canvas import fill_unobserved
from jaxbid.operators.space import Field, Shape, Space, centre_window, pad_centred

# Rounds of covariances and bounds that make up for a covariance that was not kept. Each halves its error.
_ROUNDS = 5


def kept(engine: Engine, state: State) -> dict[str, Array]:
    """What a posterior holds for a later fit, besides what it reports. Draws would take too much memory."""
    arrays = {f"precision {name}": value for name, value in state.precisions.items() if value.size > 1}
    for field, belief in state.beliefs.items():
        arrays[f"mean {field}"] = belief.mean
        arrays |= _labelled(_solver_label(engine, state, field), state.memories[field])
        if not isinstance(belief.covariance, FactoredCovariance):
            arrays |= _labelled(_covariance_label(state, field), belief.covariance)
    return arrays


def resumed(engine: Engine, start: Posterior) -> State:
    """The first state of a fit. Whatever `start` lacks, or has in another shape, begins as usual."""
    problem, state, arrays = engine.problem, engine.start(), start.state or {}
    means = {"image": start.image.mean} | {field_name(name): each.mean for name, each in start.hidden.items()}
    psfs, lacking = earlier_psfs(problem.model, start), []
    for field, belief in state.beliefs.items():
        mean, space = belief.mean, problem.space(field)
        if field in psfs:
            mean = problem.projection(field)(_resized(jnp.asarray(psfs[field], mean.dtype), mean.shape))
        elif field in means:
            mean = _on_canvas(jnp.asarray(means[field], mean.dtype), arrays.get(f"mean {field}"), space)
        covariance = _restored(_covariance_label(state, field), belief.covariance, arrays)
        if covariance is None and belief.covariance is not None:
            lacking.append(field)
        state = state.updated(beliefs={field: Belief(mean, covariance or belief.covariance)})
    for name, value in state.precisions.items():
        earlier = arrays.get(f"precision {name}", start.precisions.get(name))
        if earlier is not None and (np.size(earlier) == 1 or np.shape(earlier) == value.shape):
            earlier = jnp.resize(jnp.asarray(earlier, value.dtype), value.shape)
            state = state.updated(precisions={name: jnp.where(earlier > 0, earlier, value)})
    state = _with_covariances(engine, engine.run(state, ("bounds",)), lacking)
    for field, belief in state.beliefs.items():
        quadratic = engine.quadratic(state, field)
        fresh = engine.solver(field, quadratic).init(quadratic, belief.mean, problem.projection(field))
        memory = _restored(_solver_label(engine, state, field), fresh, arrays)
        state = state.updated(memories={field: fresh if memory is None else memory})
    return state


def check_start(start: Posterior, frame: Shape) -> None:
    if np.shape(start.image.mean) != frame:
        raise ValueError(
            f"The start has an image of shape {np.shape(start.image.mean)}, but this fit needs {frame}."
        )


def earlier_psfs(model: Model, start: Posterior) -> dict[str, Any]:
    """Those of `start` that can stand for unknown PSFs of `model`, under the names of their fields."""
    psfs, exposures, frame = start.psf.mean, model.exposures, np.shape(start.image.mean)
    if np.size(psfs) == 0 or (exposures[0].suffix and len(psfs) != len(exposures)):
        return {}
    pairs = zip(exposures, model.forward.split(psfs), strict=True)
    return {
        each.field: psf
        for each, psf in pairs
        if each.forward.unknown is not None and np.ndim(psf) == len(each.forward.unknown.shape(frame))
    }


def _with_covariances(engine: Engine, state: State, fields: list[str]) -> State:
    def refine(_: Array | int, state: State) -> State:
        for field in fields:
            family, belief = engine.problem.method.update(field).family, state.beliefs[field]
            covariance = family.covariance(engine.quadratic(state, field), belief.covariance)
            state = state.updated(beliefs={field: Belief(belief.mean, covariance)})
        return engine.run(state, ("bounds",))

    return jax.lax.fori_loop(0, _ROUNDS, refine, state) if fields else state


def _on_canvas(mean: Float[Array, "*frame"], earlier: Any, space: Space) -> Field:
    """With its earlier margin if that fits, and otherwise continued smoothly."""
    if space.frame == space.shape:
        return mean
    if np.shape(earlier) == space.shape:
        return jnp.asarray(earlier, mean.dtype).at[centre_window(space.frame, space.shape)].set(mean)
    values, seen = (pad_centred(each, space.shape) for each in (mean, jnp.ones_like(mean)))
    return fill_unobserved(values, seen, space.channel_axis)


def _resized(psf: Float[Array, "*earlier"], shape: Shape) -> Field:
    return pad_centred(psf[centre_window(tuple(map(min, shape, psf.shape)), psf.shape)], shape)


def _solver_label(engine: Engine, state: State, field: str) -> str:
    return f"{type(engine.solver(field, engine.quadratic(state, field))).__name__} {field}"


def _covariance_label(state: State, field: str) -> str:
    return f"{type(state.beliefs[field].covariance).__name__} {field}"


def _labelled(label: str, tree: Any) -> dict[str, Array]:
    return {f"{label} {name}": jnp.asarray(value) for name, value in named_leaves(tree).items()}


def _restored(label: str, like: Any, arrays: Mapping[str, Any]) -> Any:
    """`like` with the leaves that were kept under `label`, or `None` unless they are just the same set."""
    wanted = _labelled(label, like)
    found = {name: np.shape(value) for name, value in arrays.items() if name.startswith(f"{label} ")}
    if found != {name: value.shape for name, value in wanted.items()}:
        return None
    leaves = [jnp.asarray(arrays[name], value.dtype) for name, value in wanted.items()]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
