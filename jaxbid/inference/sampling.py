"""Images drawn from a posterior."""

import jax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Shaped

from jaxbid.inference.driver import finish, framed
from jaxbid.inference.families import draw_deviations
from jaxbid.inference.fitting import Inputs, fit_levels, prepare, whole_problem
from jaxbid.inference.method import Method
from jaxbid.inference.solvers.linear import CG
from jaxbid.inference.sweep import Engine
from jaxbid.model.arguments import checked
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.numbers import leaf
from jaxbid.operators.space import Field
from jaxbid.runtime.programs import Program


@checked("observed", "key")
def sample(
    model: Model,
    observed: Float[ArrayLike, "*frame"],
    method: Method | None = None,
    *,
    key: PRNGKeyArray,
    count: int = 1,
    mask: Shaped[ArrayLike, "*frame"] | None = None,
) -> Float[Array, "count *image"]:
    """Fit as `fit` does, then draw `count` independent images.

    Whatever the family, they come from the Gaussian with the full covariance that the final bounds,
    precisions and PSF give. Constraints on the image hold for its mean, but not for the draws.
    """
    if count < 1:
        raise ValueError(f"The count of samples must be at least 1, not {count}.")
    inputs, psf = prepare(model, observed, method, mask), None
    if inputs.method.pyramid is not None and isinstance(model.psf, PSF):
        *_, posterior = fit_levels(inputs)
        psf = posterior.psf.mean
    return _SAMPLE(inputs, psf, key, count=count)


def _sample(inputs: Inputs, psf: Field | None, key: PRNGKeyArray, count: int) -> Float[Array, "count *image"]:
    problem = whole_problem(inputs, psf)
    run = finish(problem, inputs.method.iterations)
    quadratic = Engine(problem.annealed(run.iteration - 1)).quadratic(run.state, "image")
    deviations, _ = draw_deviations(quadratic, jax.random.split(key, count), CG(300, tolerance=leaf(1e-3)))
    return framed(run.state.beliefs["image"].mean + deviations, quadratic.space)


_SAMPLE = Program(_sample, "count")
