"""Running sweeps until a fit ends."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxbid.inference.autodiff.implicit import fixed_point, require_full_sweep
from jaxbid.inference.posterior import Estimate, History, Posterior, Status
from jaxbid.inference.problem import Problem, field_name
from jaxbid.inference.resuming import kept, resumed
from jaxbid.inference.sweep import Engine, State
from jaxbid.model.beliefs import Belief, safe_sqrt
from jaxbid.model.forward.likelihood import Likelihood
from jaxbid.model.numbers import Number
from jaxbid.operators.space import Field, Scalar, Space, centre_window
from jaxbid.runtime.loops import bounded_loop


class Run(NamedTuple):
    """A fit in progress. Until it converges or diverges, its status is `COMPLETED`."""

    state: State
    iteration: Int[Array, ""]
    status: Int[Array, ""]
    history: History | None


def begin(problem: Problem) -> Run:
    engine, history = Engine(problem.annealed(0)), None
    state = engine.start() if problem.start is None else resumed(engine, problem.start)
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
    watched = [change, *state.precisions.values(), *(belief.mean for belief in state.beliefs.values())]
    finite = jnp.isfinite(sum(jnp.sum(each * 0) for each in watched))
    scheduled = [len(factors) - 1 for factors in method.anneal.values()]
    scheduled.append(0 if method.tempering is None else len(method.tempering))
    # The first sweep of a blind or a resumed fit may leave the image as it was, and move only the rest.
    scheduled.append(len(state.beliefs) > 1 or problem.start is not None)
    settled = (change < method.tolerance) & (run.iteration >= max(scheduled))
    status = jnp.where(finite, jnp.where(settled, Status.CONVERGED, Status.COMPLETED), Status.DIVERGED)
    history = _recorded(run.history, engine, state, change, run.iteration, finite)
    # Only what is reported needs to be rolled back, since no sweep follows.
    reported = (state.beliefs, state.precisions), (run.state.beliefs, run.state.precisions)
    beliefs, precisions = jax.tree.map(lambda new, old: jnp.where(finite, new, old), *reported)
    state = state.updated(beliefs=beliefs, precisions=precisions)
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
    return Posterior(image, psf, precisions, run.status, run.iteration, run.history, form, hidden)


def resumable(run: Run, problem: Problem) -> Posterior:
    """With all that a later fit can start from."""
    return dataclasses.replace(summarize(run, problem), state=kept(Engine(problem), run.state))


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
