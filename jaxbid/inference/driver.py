"""Running sweeps until a fit ends, from first guesses or from an earlier posterior."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbid.inference.families import Joint
from jaxbid.inference.implicit import fixed_point, require_full_sweep
from jaxbid.inference.posterior import Estimate, History, Posterior, Status
from jaxbid.inference.problem import Problem
from jaxbid.inference.solvers.projected import Parametric
from jaxbid.inference.sweep import Engine, State
from jaxbid.model.declaration import Model
from jaxbid.model.forward.likelihood import Exact, Likelihood
from jaxbid.model.gaussians import Belief, FactoredCovariance, invertible, safe_sqrt
from jaxbid.model.hyperpriors import hyperpriors
from jaxbid.model.numbers import Number, named_leaves
from jaxbid.model.priors.base import field_name
from jaxbid.operators.space import Field, Scalar, Shape, Space, centre_window, fill_unobserved, pad_centred
from jaxbid.runtime.loops import bounded_loop

# A parameter has settled once it changes by less than so many times the tolerance of the image.
_PATIENCE = 10


class Run(NamedTuple):
    """A fit in progress. Until it converges or diverges, its status is `COMPLETED`."""

    state: State
    iteration: Int[Array, ""]
    status: Int[Array, ""]
    history: History | None


def begin(problem: Problem) -> Run:
    engine, history = Engine(problem.annealed(0)), None
    state = engine.start() if problem.start is None else _resumed(engine, problem.start)
    if problem.method.record:
        blank = jnp.zeros(problem.method.iterations, problem.guess.values.dtype)
        history = History(blank, dict.fromkeys(state.precisions, blank), blank)
    return Run(state, jnp.int32(0), jnp.int32(Status.COMPLETED), history)


def advance(run: Run, problem: Problem) -> Run:
    """One sweep. One that diverges is undone."""
    method, engine = problem.method, Engine(problem.annealed(run.iteration))
    tempered, state = _tempered(engine, run.state, run.iteration)
    state = tempered.run(state, method.sweep)
    # The margin is barely determined, and goes on creeping long after the frame has settled.
    means = (framed(each.beliefs["image"].mean, problem.space("image")) for each in (run.state, state))
    change = _relative_change(*means)
    watched = [
        change,
        *state.precisions.values(),
        *state.parameters.values(),
        *(belief.mean for belief in state.beliefs.values()),
    ]
    finite = jnp.isfinite(sum(jnp.sum(each * 0) for each in watched))
    scheduled = [len(factors) - 1 for factors in method.anneal.values()]
    scheduled.append(0 if method.tempering is None else len(method.tempering))
    # The first sweep of a blind or a resumed fit may leave the image as it was, and move only the rest.
    scheduled.append(len(state.beliefs) > 1 or problem.start is not None)
    settled = (change < method.tolerance) & (run.iteration >= max(scheduled))
    for name, value in state.parameters.items():
        settled &= _relative_change(run.state.parameters[name], value) < _PATIENCE * method.tolerance
    status = jnp.where(finite, jnp.where(settled, Status.CONVERGED, Status.COMPLETED), Status.DIVERGED)
    history = _recorded(run.history, engine, state, change, run.iteration, finite)
    # Only what is reported needs to be rolled back, since no sweep follows.
    reported = ((each.beliefs, each.precisions, each.parameters) for each in (state, run.state))
    beliefs, precisions, parameters = jax.tree.map(lambda new, old: jnp.where(finite, new, old), *reported)
    state = state.updated(beliefs=beliefs, precisions=precisions, parameters=parameters)
    return Run(state, run.iteration + 1, status.astype(jnp.int32), history)


def finish(problem: Problem, limit: Int[Array, ""] | int) -> Run:
    """Sweep until the fit ends, at most `limit` times."""
    if problem.method.derivative == "unrolled":
        return _iterate(problem, limit)
    require_full_sweep(problem)
    run = _iterate(jax.lax.stop_gradient(problem), limit)
    last, final = run.iteration - 1, problem.annealed(run.iteration - 1)
    state = fixed_point(run.state, final, run.status == Status.CONVERGED)
    # The last entry is written again so that it has a derivative.
    change = None if run.history is None else run.history.change
    history = _recorded(run.history, Engine(final), state, change, last, run.status != Status.DIVERGED)
    return Run(state, run.iteration, run.status, history)


def summarize(run: Run, problem: Problem) -> Posterior:
    engine = Engine(problem.annealed(jnp.maximum(run.iteration - 1, 0)))
    precisions = {
        name: framed(engine.precision(run.state, name), problem.space(factor.fields[0]))
        for name, factor in engine.factors.items()
    }
    estimates = {
        field: _estimate(belief, problem.space(field)) for field, belief in run.state.beliefs.items()
    }
    for field in problem.psfs:
        if run.state.beliefs[field].covariance is None:
            estimates[field] = Estimate(estimates[field].mean, _psf_std(engine.problem, run.state, field))
    model, image = problem.model, estimates["image"]
    psfs = [estimates.get(each.field) or _known(each.forward.known, image.mean) for each in model.exposures]
    psf = jax.tree.map(lambda *each: model.forward.joined(each), *psfs)
    forms = {field: psf.form and run.state.memories[field].form for field, psf in model.unknown_psfs.items()}
    form = forms.get("psf")
    if form is None and any(forms.values()):
        form = tuple(forms.get(each.field) for each in model.exposures)
    hidden = {name: estimates[field_name(name)] for name in model.hidden_fields}
    for name, belief in engine.proposed(run.state).items():
        if name not in estimates:
            mean = framed(belief.mean, problem.image_space.without_channels())
            hidden[name] = Estimate(mean, jnp.zeros_like(mean))
    status = jnp.where(
        _has_collapsed(engine, run) & (run.status != Status.DIVERGED), jnp.int32(Status.COLLAPSED), run.status
    )
    inferred = {
        "parameters": _parameters(engine, run.state, precisions),
        "weights": _weights(engine, run.state),
    }
    return Posterior(image, psf, precisions, status, run.iteration, run.history, form, hidden, **inferred)


def resumable(run: Run, problem: Problem) -> Posterior:
    """The posterior, with the state from which a later fit can start."""
    return dataclasses.replace(summarize(run, problem), state=_saved_state(Engine(problem), run.state))


def _parameters(engine: Engine, state: State, precisions: Mapping[str, Array]) -> dict[str, Array]:
    found = (
        engine.problem.held
        | state.parameters
        | {engine.factors[name].precision_name: precisions[name] for name in state.precisions}
    )
    for field, psf in engine.problem.model.unknown_psfs.items():
        if declared := hyperpriors(psf.form):
            fitted, path = named_leaves(state.memories[field].form), engine.problem.psf_paths[field]
            found |= {f"{path}.form.{name}": fitted[name] for name in declared}
    return found


def _weights(engine: Engine, state: State) -> dict[str, Any]:
    found = {}
    for name in engine.factors if engine.problem.method.record else ():
        factor = engine.factor(state, name)
        if (weights := factor.weights(state.bounds[name], engine.precision(state, name))) is not None:
            space = engine.problem.space(factor.fields[0])
            found[name] = jax.tree.map(lambda each, space=space: framed(jnp.asarray(each), space), weights)
    return found


def _has_collapsed(engine: Engine, run: Run) -> Bool[Array, ""]:
    """A fit that infers nothing cannot collapse, and only a joint maximum can lose all its noise."""
    state, found = jax.lax.stop_gradient(run.state), jnp.array(False)
    for name in engine.factors if state.precisions or state.parameters else ():
        if isinstance(factor := engine.factor(state, name), Likelihood):
            found |= factor.has_collapsed(state.beliefs, engine.precision(state, name))
            if isinstance(engine.problem.method.image.family, Joint):
                found |= factor.has_vanished(state.beliefs, engine.precision(state, name))
    return found


def _psf_std(problem: Problem, state: State, field: str) -> Field:
    """The standard deviation of a point estimate, by Laplace's method. Under a network it is NaN."""
    engine = Engine(eqx.tree_at(lambda each: each.method.psf.view, problem, Exact()))
    if field in engine.proposed(state):
        return jnp.full_like(state.beliefs[field].mean, jnp.nan)
    quadratic, solver = engine.quadratic(state, field), problem.solver(field)
    if isinstance(solver, Parametric):
        return safe_sqrt(solver.variance(quadratic, state.memories[field]))
    # A small support cannot tell neighbouring frequencies apart, and the PSF's sum says nothing of its shape.
    space, spectrum = quadratic.space, quadratic.spectrum()
    lags = space.invert_canvas(spectrum.at[(0,) * spectrum.ndim].set(0))
    smooth = space.transform_canvas(space.lag_window(max(space.shape) / 2, lags.dtype) * lags).real
    least = jnp.finfo(lags.dtype).eps * jnp.max(smooth)
    return jnp.full(space.shape, jnp.sqrt(space.average(1 / invertible(jnp.maximum(smooth, least)))))


def _known(psf: Number | None, like: Field) -> Estimate:
    mean = jnp.asarray([] if psf is None else psf, like.dtype)
    return Estimate(mean, jnp.zeros_like(mean))


def _iterate(problem: Problem, limit: Int[Array, ""] | int) -> Run:
    context, most = (problem, jnp.asarray(limit)), problem.method.iterations
    return bounded_loop(_advance, _unfinished, begin(problem), context, most, outermost=True)


def _tempered(engine: Engine, state: State, iteration: Int[Array, ""]) -> tuple[Engine, State]:
    """With each noise precision, fixed or inferred, no higher than this sweep allows."""
    shares, factors = engine.problem.method.tempering, dict(engine.factors)
    if shares is None:
        return engine, state
    share = jnp.asarray(shares).at[iteration].get(mode="fill", fill_value=0)
    for name, factor in engine.factors.items():
        if isinstance(factor, Likelihood):
            capped = factor.tempered(engine.precision(state, name), share)
            if name in state.precisions:
                state = state.updated(precisions={name: capped})
            else:
                factors[name] = eqx.tree_at(lambda each: each.noise.precision, factor, capped)
    return Engine(engine.problem, factors), state


def _recorded(
    history: History | None, engine: Engine, state: State, change: Any, index: Array, valid: Array
) -> History | None:
    """With the entries from `index` on set to those of `state`, if that is `valid`."""
    if history is None:
        return None
    entry = History(engine.free_energy(state), jax.tree.map(jnp.mean, state.precisions), change)
    ahead = valid & (jnp.arange(len(history.change)) >= index)
    return jax.tree.map(lambda new, old: jnp.where(ahead, new, old), entry, history)


def _advance(run: Run, context: tuple[Problem, Int[Array, ""]]) -> Run:
    return advance(run, context[0])


def _unfinished(run: Run, context: tuple[Problem, Int[Array, ""]]) -> Bool[Array, ""]:
    return (run.status == Status.COMPLETED) & (run.iteration < context[1])


def _relative_change(old: Field, new: Field) -> Scalar:
    old, new = jax.lax.stop_gradient((old, new))
    return jnp.sqrt(jnp.sum((new - old) ** 2) / (jnp.sum(old**2) + jnp.finfo(old.dtype).tiny))


def framed(array: Array, space: Space) -> Array:
    """The part of a field, or of a map per filter, that lies over the frame."""
    sides = array.shape[-len(space.shape) :]
    if len(sides) < len(space.shape) or any(n not in (1, m) for n, m in zip(sides, space.shape, strict=True)):
        return array
    window = zip(sides, centre_window(space.frame, space.shape), strict=True)
    return array[..., *(part if n > 1 else slice(None) for n, part in window)]


def _estimate(belief: Belief, space: Space) -> Estimate:
    return Estimate(framed(belief.mean, space), safe_sqrt(framed(belief.variance(), space)))


# Rounds of covariances and bounds that make up for a covariance that was not kept. Each halves its error.
_ROUNDS = 5


def _saved_state(engine: Engine, state: State) -> dict[str, Array]:
    """What a posterior holds for a later fit, besides what it reports. Draws would take too much memory."""
    arrays = {f"precision {name}": value for name, value in state.precisions.items() if value.size > 1}
    for field, belief in state.beliefs.items():
        arrays[f"mean {field}"] = belief.mean
        arrays |= _labelled(_solver_label(engine, state, field), state.memories[field])
        if not isinstance(belief.covariance, FactoredCovariance):
            arrays |= _labelled(_covariance_label(state, field), belief.covariance)
    return arrays


def _resumed(engine: Engine, start: Posterior) -> State:
    """The first state of a fit. Whatever `start` lacks, or has in another shape, begins as usual."""
    problem, state, arrays = engine.problem, engine.start(), start.state or {}
    means = {"image": start.image.mean} | {field_name(name): each.mean for name, each in start.hidden.items()}
    psfs, lacking = earlier_psfs(problem.model, start), []
    for field, belief in state.beliefs.items():
        mean, space = belief.mean, problem.space(field)
        if field in psfs:
            mean = problem.projection(field)(resized_psf(jnp.asarray(psfs[field], mean.dtype), mean.shape))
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
    for name, value in state.parameters.items():
        if np.shape(start.parameters.get(name, [])) == value.shape:
            state = state.updated(parameters={name: jnp.asarray(start.parameters[name], value.dtype)})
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
    """A mean on the canvas: with its earlier margin if that fits, and otherwise continued smoothly."""
    if space.frame == space.shape:
        return mean
    if np.shape(earlier) == space.shape:
        return jnp.asarray(earlier, mean.dtype).at[centre_window(space.frame, space.shape)].set(mean)
    values, seen = (pad_centred(each, space.shape) for each in (mean, jnp.ones_like(mean)))
    return fill_unobserved(values, seen, space.channel_axis)


def resized_psf(psf: Float[Array, "*earlier"], shape: Shape) -> Field:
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
