"""Images drawn from a posterior: from the fitted Gaussian, or exactly, by Gibbs sampling."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Shaped

from jaxbid.inference.chains import chain_engine, obstacle, transition
from jaxbid.inference.driver import finish, framed
from jaxbid.inference.families import draw_deviations
from jaxbid.inference.fitting import Inputs, fit_levels, prepare, whole_problem
from jaxbid.inference.method import Method, Update
from jaxbid.inference.solvers.linear import CG, AbstractSolver
from jaxbid.inference.sweep import Engine, State
from jaxbid.model.arguments import checked
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.numbers import leaf
from jaxbid.model.summaries import AbstractSummarized, brief, is_known, sides
from jaxbid.operators.space import Field, Scalar, varying
from jaxbid.runtime.programs import Program

# The fewest draws in a chain of which the diagnostics can be taken.
_FEWEST = 8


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


class Draws(AbstractSummarized):
    """The result of `gibbs`. Every array has the leading axes `(chains, count)`.

    Attributes:
        image: The draws of the image, over the frame.
        precisions: Those of each factor's precision or strength, under the names that `Posterior` gives them.
            A fixed one is repeated. Maps are left out.
        solver_error: The share of its residual that the solver left in each draw. Above about 0.1, the draws
            are too close together; give the solver more iterations.
    """

    image: Float[Array, "..."]
    precisions: dict[str, Float[Array, "..."]]
    solver_error: Float[Array, "..."]

    @property
    def r_hat(self) -> dict[str, Float[np.ndarray, "..."]]:
        """The split R-hat of each of `variables`. Chains that agree give less than 1.01."""
        return {name: np.sqrt(np.divide(*_variances(_halves(each)))) for name, each in self.variables.items()}

    @property
    def effective_size(self) -> dict[str, Float[np.ndarray, "..."]]:
        """For each of `variables`, how many independent draws would give its mean as precisely."""
        return {name: _effective_size(_halves(each)) for name, each in self.variables.items()}

    @property
    def variables(self) -> dict[str, Float[np.ndarray, "..."]]:
        """The draws of `"pixels"` and of each inferred precision, as NumPy arrays."""
        precisions = {name: np.asarray(each) for name, each in self.precisions.items()}
        return {"pixels": np.asarray(self.image)} | {
            name: each for name, each in precisions.items() if np.ptp(each)
        }

    def to_xarray(self) -> Any:
        """`variables` as an `xarray.Dataset`, which the functions of ArviZ take as it is."""
        import xarray

        def labelled(name: str, values: np.ndarray) -> tuple[list[str], np.ndarray]:
            return ["chain", "draw", *(f"{name}_axis_{axis}" for axis in range(values.ndim - 2))], values

        coordinates = dict(zip(("chain", "draw"), map(np.arange, self.image.shape), strict=False))
        return xarray.Dataset(
            {name: labelled(name, each) for name, each in self.variables.items()}, coordinates
        )

    def _rows(self) -> dict[str, str]:
        if not is_known(self.image) or self.image.shape[1] < _FEWEST:
            return {"image": brief(self.image)}
        chains, count, *frame = self.image.shape
        r_hat, sizes = self.r_hat, self.effective_size
        return (
            {"draws": f"{chains} chains of {count}, each {sides(tuple(frame))}"}
            | {
                name: f"R-hat at most {r_hat[name].max():.3f}, effective size from {sizes[name].min():.0f}"
                for name in r_hat
            }
            | {"solver error": f"at most {np.max(np.asarray(self.solver_error)):.1g}"}
        )


@checked("observed", "key")
def gibbs(
    model: Model,
    observed: Float[ArrayLike, "*frame"],
    *,
    key: PRNGKeyArray,
    count: int = 1000,
    chains: int = 4,
    warmup: int = 200,
    mask: Shaped[ArrayLike, "*frame"] | None = None,
    solver: AbstractSolver | None = None,
) -> Draws:
    """Draw from the exact posterior of the image and the precisions. `jit` and `vmap` apply.

    The PSF must be known, and the noise Gaussian. Each prior must be a Gaussian scale mixture: `TV`, `SAR`,
    `StudentT`, or a `Prior` whose penalty is `s` or `s²`. Strengths and precisions may be a `Gamma`.

    Args:
        model, observed, mask: As for `fit`.
        key: A JAX random key.
        count: The draws that are kept of each chain.
        chains: The number of independent chains.
        warmup: The draws that each chain drops first.
        solver: Solves for each image; by default `CG(1000, tolerance=0.01, preconditioner="combined")`.
            A circulant model needs none.

    Raises:
        ValueError: If the model has any other part; the message names it.
    """
    if min(count, chains) < 1 or warmup < 0:
        raise ValueError(f"gibbs needs count, chains ≥ 1 and warmup ≥ 0, not {count}, {chains} and {warmup}.")
    method = Method(
        Update("joint", solver or CG(1000, tolerance=1e-2, preconditioner="combined")),
        estimation="bound",
        record=False,
    )
    inputs = prepare(model, observed, method, mask)
    return jax.vmap(lambda key: _CHAIN(inputs, key, count=count, warmup=warmup))(
        jax.random.split(key, chains)
    )


def _chain(inputs: Inputs, key: PRNGKeyArray, count: int, warmup: int) -> Draws:
    problem, solver = whole_problem(inputs), inputs.method.image.solver
    if problem.parameters:
        raise ValueError(
            f"gibbs cannot sample {min(problem.parameters)}; give the number that fit finds for it."
        )
    if reason := obstacle(problem):
        raise ValueError(f"gibbs cannot sample this model: {reason}.")
    assert solver is not None
    engine = chain_engine(problem)

    def kept(state: State, error: Scalar) -> Draws:
        precisions = {name: engine.precision(state, name) for name in engine.factors}
        single = {name: each for name, each in precisions.items() if all(n == 1 for n in each.shape[1:])}
        return Draws(
            framed(state.beliefs["image"].mean, problem.image_space), jax.tree.map(jnp.squeeze, single), error
        )

    def iterate(index: Any, carried: tuple[State, Draws]) -> tuple[State, Draws]:
        state, error = transition(engine, carried[0], jax.random.fold_in(key, index), solver)
        # The draws of the warm-up are written over.
        place = jnp.maximum(index - warmup, 0)
        return state, jax.tree.map(lambda old, new: old.at[place].set(new), carried[1], kept(state, error))

    first = engine.start()
    blank = jax.tree.map(
        lambda each: jnp.zeros((count, *each.shape), each.dtype), kept(first, problem.guess.scale)
    )
    return jax.lax.fori_loop(0, warmup + count, iterate, varying((first, blank)))[1]


_CHAIN = Program(_chain, "count", "warmup")


def _halves(draws: np.ndarray) -> np.ndarray:
    """Each half of a chain as a chain of its own, so that a drift shows as disagreement."""
    if (half := draws.shape[1] // 2) < _FEWEST // 2:
        raise ValueError(f"The diagnostics need at least {_FEWEST} draws in each chain.")
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _variances(draws: np.ndarray) -> tuple[Any, Any]:
    """The variance over all chains, and the mean of that within each."""
    count, within = draws.shape[1], draws.var(1, ddof=1, dtype=float).mean(0)
    return (count - 1) / count * within + draws.mean(1, dtype=float).var(0, ddof=1), within


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """From the autocorrelations, summed in pairs while those are positive and falling (Geyer)."""
    (chains, count), (whole, within) = draws.shape[:2], _variances(draws)
    power = sum(np.abs(np.fft.rfft(each - each.mean(0), 2 * count, axis=0)) ** 2 for each in draws)
    covariances = np.fft.irfft(power, axis=0)[: count - count % 2] / (chains * count)
    correlations = 1 - (within - covariances) / whole
    correlations[0] = 1
    pairs = np.minimum.accumulate(np.maximum(correlations[::2] + correlations[1::2], 0))
    return chains * count / np.maximum(2 * pairs.sum(0) - 1, 1 / np.log10(chains * count))
