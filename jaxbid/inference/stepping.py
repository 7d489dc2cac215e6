"""Driving the sweep by hand."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Shaped

from jaxbid.inference.driver import Run, advance, begin, resumable
from jaxbid.inference.fitting import Inputs, prepare, trimmed, whole_problem
from jaxbid.inference.methods.method import Method
from jaxbid.inference.posterior import Posterior, Status
from jaxbid.inference.problem import Problem
from jaxbid.model.arguments import checked
from jaxbid.model.declaration import PSF, Model
from jaxbid.runtime.programs import Program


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
    problem, run = _INIT(inputs, trimmed(start))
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
