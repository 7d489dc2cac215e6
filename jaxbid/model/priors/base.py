"""What the engine asks of a prior, and the filters that a prior may apply to its field."""

import abc
import contextlib
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxbid.model.arguments import is_numeric, mistake
from jaxbid.model.factors import AbstractFactor, Beliefs, Share
from jaxbid.model.gaussians import Belief, Quadratic
from jaxbid.model.hyperpriors import Gamma, Statistics, Strength, hyperpriors, started, substituted
from jaxbid.model.numbers import Number, is_linear, joined, leaf, split, traced
from jaxbid.operators.derived import Derived
from jaxbid.operators.linear import AbstractOperator, Border, Filters, NamedFilters, Responses, stencil
from jaxbid.operators.space import Field, Scalar, Shape, Space, padded_map

# A function that refuses a field's sides is offered the next multiples of these, as wavelets need.
_MULTIPLES = (1, 2, 4, 8, 16, 32, 64)


class FilterOperators(eqx.Module):
    """A prior's filters on one canvas. The responses are the sum of what each field gives.

    Attributes:
        operators: One for each field.
        grid: Where the responses of one filter lie.
        bands: If filters have unlike numbers of responses, these numbers. They then lie end to end.
    """

    operators: tuple[AbstractOperator, ...]
    grid: Space = eqx.field(static=True)
    bands: tuple[int, ...] = eqx.field(static=True, default=())


class FilterFunction(eqx.Module):
    """A function, or a module whose parameters are leaves.

    Attributes:
        parameters: The function with nothing but its numbers.
        skeleton: The rest of it.
    """

    parameters: Any
    skeleton: Any = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any]) -> None:
        if hyperpriors(function):
            raise ValueError(
                "The numbers of a function cannot be inferred by a Gamma; learn them by jax.grad."
            )
        parameters, self.skeleton = split(function)
        self.parameters = jax.tree.map(lambda each: each if eqx.is_array(each) else leaf(each), parameters)

    def __call__(self, *arrays: Any) -> Any:
        return joined(self.parameters, self.skeleton)(*arrays)

    def on(self, space: Space, count: int, dtype: jnp.dtype, name: str) -> FilterOperators:
        """As operators on `count` fields in `space`. `name` is that of the prior."""
        sides, bands = self._accepted(space, count, dtype, name), []

        def stacked(*fields: Field) -> Responses:
            widths = [(0, m - n) for n, m in zip(space.shape, sides, strict=True)]
            result = self(*(jnp.pad(field, widths, "symmetric") for field in fields))
            responses, bands[:] = _stacked(jax.tree.leaves(result), len(sides), name)
            return responses.astype(dtype)

        numbers, program = traced(stacked, [space.shape] * count, dtype, name)
        wraps = _probed(numbers, program, space, count, name)
        parts = (_OfOneField(numbers, program, index, count) for index in range(count))
        operators = tuple(Derived(part, space, dtype, tuple(bands), wraps) for part in parts)
        return FilterOperators(operators, _grid(operators[0].response_shape[1:], space), tuple(bands))

    def _accepted(self, space: Space, count: int, dtype: jnp.dtype, name: str) -> Shape:
        """The smallest sides, from those of the field up, that the function takes."""

        def attempt(sides: Shape) -> Shape:
            jax.eval_shape(lambda *fields: self(*fields), *[jax.ShapeDtypeStruct(sides, dtype)] * count)
            return sides

        for multiple in _MULTIPLES:
            steps = (multiple if axis in space.axes else 1 for axis in range(len(space.shape)))
            with contextlib.suppress(Exception):
                return attempt(tuple(n + -n % step for n, step in zip(space.shape, steps, strict=True)))
        try:
            return attempt(space.shape)
        except jax.errors.TracerArrayConversionError:
            # Tracing it will say so.
            return space.shape
        except Exception as error:
            margin = (
                "" if space.shape == space.frame else ", which includes the margin of an unknown boundary"
            )
            raise ValueError(
                f"The filters of {name} must take one array for each of its fields, here {count} of shape "
                f"{space.shape}{margin}, but they raised {type(error).__name__}: {error}"
            ) from error


class _OfOneField(eqx.Module):
    """A traced function of several fields, with all others at 0."""

    numbers: list[Any]
    program: Callable[..., Array] = eqx.field(static=True)
    index: int = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def __call__(self, field: Field) -> Responses:
        fields = (field if each == self.index else jnp.zeros_like(field) for each in range(self.count))
        return self.program(self.numbers, *fields)


def _stacked(arrays: list[Any], axes: int, name: str) -> tuple[Responses, list[int]]:
    """One stack; or, if the arrays lie on unlike grids, one row and the size of each band in it."""
    if not arrays or not all(jnp.issubdtype(jnp.result_type(each), jnp.floating) for each in arrays):
        raise TypeError(
            f"The filters of {name} must give arrays of real numbers; return the real and the imaginary "
            "part of a complex one."
        )
    stacks = [jnp.reshape(each, (-1, *(jnp.shape(each)[-axes:] or (1,)))) for each in arrays]
    if len({each.shape[1:] for each in stacks}) == 1:
        return jnp.concatenate(stacks), []
    bands = [math.prod(each.shape[1:]) for each in stacks for _ in range(len(each))]
    return jnp.concatenate([each.ravel() for each in stacks])[None], [size for size in bands if size]


def _probed(numbers: list[Any], program: Callable[..., Array], space: Space, count: int, name: str) -> bool:
    """Refuse a function that is not linear, and say whether it is a circular convolution."""
    rng, is_traced = np.random.default_rng(0), [isinstance(each, jax.core.Tracer) for each in numbers]
    if any(t and not eqx.is_inexact_array(n) for n, t in zip(numbers, is_traced, strict=True)):
        return False
    # What holds for random numbers holds for the traced ones.
    numbers = [rng.uniform(0.5, 1, n.shape) if t else n for n, t in zip(numbers, is_traced, strict=True)]
    first, second = rng.standard_normal((2, count, *space.shape))

    def responses(fields: np.ndarray) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            return np.asarray(program(numbers, *fields))

    one = responses(first)
    if any(is_traced) and not np.isfinite(one).all():
        return False
    if not is_linear(one, responses(second), responses(first - 2 * second)):
        raise ValueError(
            f"The filters of {name} must be linear and finite, but f(a - 2b) differs from f(a) - 2f(b). "
            "Whatever is not linear belongs in the penalty."
        )
    if one.shape[1:] != space.shape or not space.fills_canvas:
        return False
    return all(
        np.abs(responses(np.roll(first, 1, axis)) - np.roll(one, 1, axis)).max() <= 1e-4 * np.abs(one).max()
        for axis in range(1, one.ndim)
    )


def _grid(shape: Shape, space: Space) -> Space:
    if shape == space.shape:
        return space
    axis = space.channel_axis
    keeps_channels = axis is not None and len(shape) == len(space.shape) and shape[axis] == space.shape[axis]
    return Space.plain(shape, channel_axis=axis if keeps_channels else None)


Bound = Float[Array, "*#responses"]


class Domain(eqx.Module):
    """What a prior may know of its field.

    Attributes:
        scale: A typical size of the field's values.
        observations: The number of observed pixels.
        observed: The observation on the canvas, if the field lies over it.
        start: The first guess of the field, if it is a PSF.
    """

    space: Space = eqx.field(static=True)
    scale: Scalar
    observations: Scalar
    observed: Float[Array, "*canvas"] | None = None
    start: Field | None = None

    def squares(self, filters: Any, belief: Belief, target: Float[ArrayLike, "..."] = 0.0) -> Responses:
        """The mean of `(filters(field) - target)²` under `belief`. `filters` are as for `Prior`."""
        bank = self._operator(filters)
        return (bank.apply(belief.mean) - target) ** 2 + belief.response_variance(bank)

    def quadratic(
        self, filters: Any, weight: Float[ArrayLike, "..."], target: Float[ArrayLike, "..."] | None = None
    ) -> Quadratic:
        """`½ Σ weight · (filters(field) - target)²`. Quadratics can be added."""
        bank, weight = self._operator(filters), jnp.asarray(weight, self.scale.dtype)
        weight = jnp.expand_dims(weight, range(len(bank.response_shape) - weight.ndim))
        squares = Quadratic.of_filters(bank, weight, "a prior with uneven weights")
        if target is None:
            return squares
        return squares + Quadratic(self.space, slope=-bank.adjoint(weight * target))

    def operators(
        self,
        filters: Filters | FilterFunction | FilterOperators,
        border: Border | None = None,
        fields: int = 1,
        name: str = "a prior",
    ) -> FilterOperators:
        """The filters of the prior `name`, laid on this canvas."""
        if isinstance(filters, FilterFunction):
            return filters.on(self.space, fields, self.scale.dtype, name)
        if isinstance(filters, FilterOperators):
            return filters
        return FilterOperators((stencil(filters, self.space, border),), self.space)

    def _operator(self, filters: Any) -> AbstractOperator:
        return self.operators(as_filters(filters)).operators[0]


class Density(NamedTuple):
    """What `evidence` may assume of a prior. The defaults hold for any energy of the field alone.

    Attributes:
        exists: Whether the energy is that of a probability density.
        is_gaussian: Whether it is quadratic, under strengths that are fixed or the same everywhere.
        scales_with_strength: Whether its normalising constant is a known power of its one strength.
        infers_map: Whether a strength is inferred for each region, which makes it a mixture.
    """

    exists: bool = True
    is_gaussian: bool = False
    scales_with_strength: bool = False
    infers_map: bool = False


class AbstractPrior(eqx.Module):
    """An energy `strength * f(field)` with an upper bound that is quadratic in the field.

    A subclass has the field `strength`, a number or a `Gamma`, and defines three methods. In them,
    `belief.mean` is the field on its canvas, `domain.squares(filters, belief)` gives expected squared
    responses, and `domain.quadratic(filters, weight)` builds a message. Any other field may hold a `Gamma`
    too. The methods see each `Gamma` replaced by its current value.
    """

    strength: eqx.AbstractVar[Gamma | Number]

    @property
    def named_fields(self) -> tuple[str, ...]:
        """The fields on which it acts, if that is not just the one on which it is declared."""
        return ()

    @abc.abstractmethod
    def tighten(self, belief: Belief, domain: Domain) -> Any:
        """The parameters of the bound that touches the energy at `belief`, as a pytree."""

    @abc.abstractmethod
    def message(self, bound: Any, strength: Strength, domain: Domain) -> Quadratic:
        """The bound, times `strength`, as a function of the field."""

    @abc.abstractmethod
    def statistics(self, belief: Belief, domain: Domain, share: Scalar | float) -> tuple[Any, ...]:
        """`(exponent, energy, size)`, for a cost of `size * (strength * energy - exponent * log(strength))`.

        `share` is the part of the field's degrees of freedom that this prior, among others, constrains.
        """

    # A subclass needs none of the following.

    def retighten(self, belief: Any, domain: Domain, previous: Any) -> Any:
        """The bound that follows `previous` in the course of a fit."""
        return self.tighten(belief, domain)

    def log_normaliser(self, domain: Domain, share: float) -> Scalar | float:
        """The logarithm of the normalising constant, as far as it depends on a `Gamma` besides the strength.

        Such a number is inferred by lowering the sum of this and the cost that `statistics` gives.
        """
        return 0.0

    def weights(self, bound: Any, strength: Strength) -> Any:
        """What `Posterior.weights` holds of it. By default that is the bound."""
        return bound

    @property
    def hyperprior(self) -> Gamma | Number:
        """The `Gamma` or the number that stands for its strength."""
        return self.strength

    @property
    def is_conjugate(self) -> bool:
        """Whether its normalising constant is the power of the strength that `statistics` gives."""
        return True

    @property
    def has_default_strength(self) -> bool:
        """Whether its strength was neither given nor can be inferred, so that `deconvolve` may choose it."""
        return False

    def sampling_obstacle(self, is_alone: bool) -> str | None:
        """Its name and why `gibbs` cannot sample it, or `None` if it defines the next three methods."""
        return f"{type(self).__name__}, is no known Gaussian scale mixture"

    def draw_bound(self, key: PRNGKeyArray, belief: Belief, strength: Strength, domain: Domain) -> Any:
        """The bound, drawn from its posterior given the field."""
        raise NotImplementedError

    def rank(self, domain: Domain) -> Scalar:
        """The share of the field's degrees of freedom that it constrains."""
        raise NotImplementedError

    def pooled(self, values: Strength, domain: Domain) -> Strength:
        """The mean of `values` over each region of one strength."""
        raise NotImplementedError

    def for_blind_search(self, floor: float) -> "AbstractPrior":
        """The prior as a `Recipe` runs it. A step below `floor` counts as flat.

        A single inferred number would follow the blurred image, and fight the schedule, so it is held.
        Strengths that vary over the image are the prior's shape, and stay inferred.
        """
        held = {name: started(each) for name, each in hyperpriors(self).items()}
        return substituted(
            self, {k: v for k, v in held.items() if k != "strength" or not self.as_density().infers_map}
        )

    def on_canvas(self, space: Space) -> "AbstractPrior":
        """The prior with each of its maps over the image continued over the margin."""
        return eqx.tree_at(lambda each: each.strength, self, padded_map(self.strength, space))

    def factors(
        self, name: str, domain: Domain, earlier: Mapping[str, AbstractFactor], support: Any
    ) -> dict[str, AbstractFactor]:
        """What it adds to a model's `earlier` factors, or replaces among them."""
        fields = tuple(map(field_name, self.named_fields)) or ("image",)
        return {name: PriorFactor.of(self, domain, fields, name)}

    def as_density(self) -> Density:
        """What the evidence needs to know of it."""
        return Density()

    def precompute(self, domain: Domain) -> Any:
        """What is too slow to compute in every step, or `None`. It is handed to `with_precomputed`."""
        return None

    def with_precomputed(self, precomputed: Any) -> "AbstractPrior":
        return self

    def counting_at_least(self, share: float) -> "AbstractPrior":
        """With any declared exponent raised to count this share of the field's degrees of freedom."""
        return self

    def message_to(
        self, index: int, beliefs: tuple[Belief, ...], bound: Any, strength: Strength, domain: Domain
    ) -> Quadratic:
        """The bound as a function of one of several `named_fields`, with the others at their means."""
        raise TypeError(f"{type(self).__name__} acts on several fields, so it must define message_to.")


class PriorFactor(AbstractFactor):
    """A prior on one field, or on a linear combination of several."""

    prior: AbstractPrior
    domain: Domain
    names: tuple[str, ...] = eqx.field(static=True)
    is_conjugate: bool = eqx.field(static=True)

    part: ClassVar[str] = "prior"
    precision_field: ClassVar[str] = "strength"

    @staticmethod
    def of(prior: AbstractPrior, domain: Domain, fields: tuple[str, ...], path: str) -> "PriorFactor":
        return PriorFactor(prior.on_canvas(domain.space), domain, fields, prior.is_conjugate, path=path)

    @property
    def fields(self) -> tuple[str, ...]:
        return self.names

    @property
    def precision(self) -> Gamma | Number:
        return self.prior.hyperprior

    @property
    def parameters(self) -> dict[str, Gamma]:
        return super().parameters if self.is_conjugate else hyperpriors(self.prior, self.path)

    def tighten(self, beliefs: Beliefs, precision: Strength) -> Any:
        return self.at(precision).tighten(self.own(beliefs), self.domain)

    def retighten(self, beliefs: Beliefs, precision: Strength, bound: Any) -> Any:
        return self.at(precision).retighten(self.own(beliefs), self.domain, bound)

    def message(self, field: str, beliefs: Beliefs, bound: Any, precision: Strength) -> Quadratic:
        prior = self.at(precision)
        if len(self.names) == 1:
            return prior.message(bound, precision, self.domain)
        return prior.message_to(self.names.index(field), self.own(beliefs), bound, precision, self.domain)

    def statistics(self, beliefs: Beliefs, precision: Strength | None, share: Share) -> Statistics:
        def counted(share: Share) -> Statistics:
            exponent, energy, *rest = self.at(precision).statistics(self.own(beliefs), self.domain, share)
            return Statistics(jnp.asarray(exponent, energy.dtype), energy, *rest)

        if not self.is_conjugate:
            return counted(0.0)
        is_even = isinstance(share, float) and share == self.even_share
        if is_even or not isinstance(self.precision, Gamma) or self.precision.expected is None:
            return counted(share)
        return counted(share)._replace(reference=counted(self.even_share).exponent)

    def weights(self, bound: Any, precision: Strength) -> Any:
        return self.at(precision).weights(bound, precision)

    def log_normaliser(self) -> Scalar | float:
        return self.prior.log_normaliser(self.domain, self.even_share)

    def sampling_obstacle(self) -> str | None:
        return self.prior.sampling_obstacle(self.even_share == 1)

    def draw_bound(self, key: PRNGKeyArray, beliefs: Beliefs, precision: Strength) -> Any:
        return self.at(precision).draw_bound(key, self.own(beliefs), precision, self.domain)

    def draw_precision(self, key: PRNGKeyArray, beliefs: Beliefs, precision: Strength) -> Strength:
        assert isinstance(self.precision, Gamma)
        statistics = self.statistics(beliefs, precision, self.prior.rank(self.domain))
        # A region may span several entries of the map. Each draws its part of the region's Gamma variate.
        entries = statistics.sharing * (precision.size / statistics.size)
        shape = (self.precision.posterior_shape(statistics) / entries).astype(precision.dtype)
        variates = jax.random.gamma(key, shape, precision.shape, precision.dtype) / shape
        return self.precision.update(statistics) * self.prior.pooled(variates, self.domain)

    def at(self, precision: Strength | None) -> AbstractPrior:
        """The prior with the current value in place of an inferred strength."""
        if not isinstance(self.prior.strength, Gamma):
            return self.prior
        value = started(self.prior.strength) if precision is None else precision
        return substituted(self.prior, {"strength": value})

    def own(self, beliefs: Beliefs) -> Any:
        """The belief of its field, or a tuple of those of its fields."""
        own = [beliefs[name] for name in self.names]
        return tuple(own) if len(own) > 1 else own[0]


def field_name(declared: str) -> str:
    """The engine's name for a field that a prior names. Hidden fields share the latent image's `Update`."""
    return declared if declared in ("image", "latent") else f"latent.{declared}"


def as_filters(filters: Any, name: str = "Prior") -> Filters | FilterFunction:
    """Convert a `filters` argument."""
    if callable(filters):
        return filters if isinstance(filters, FilterFunction) else FilterFunction(filters)
    listed = list(filters) if isinstance(filters, Iterable) and not isinstance(filters, str) else [filters]
    if not all(
        isinstance(each, str | NamedFilters) or (is_numeric(each) and leaf(each).ndim) for each in listed
    ):
        raise mistake(name, "filters", "a name, a list of names and kernels, or one linear function", filters)
    named = (NamedFilters(each) if isinstance(each, str) else each for each in listed)
    return tuple(each if isinstance(each, NamedFilters) else leaf(each) for each in named)


def as_tuple(priors: Any) -> tuple[Any, ...]:
    """No prior, one or several, as a tuple."""
    return () if priors is None else tuple(priors) if isinstance(priors, tuple | list) else (priors,)


def named_priors(owner: str, priors: Any) -> dict[str, Any]:
    """Each under the name of its factor: `owner` for a lone prior, and `owner.0` and so on in a tuple."""
    if isinstance(priors, tuple):
        return {f"{owner}.{index}": prior for index, prior in enumerate(priors)}
    return {} if priors is None else {owner: priors}


def checked_priors(priors: Any, owner: str, argument: str, *kinds: type) -> Any:
    priors = tuple(priors) if isinstance(priors, Iterable) and not isinstance(priors, str) else priors
    for prior in as_tuple(priors):
        if not isinstance(prior, kinds):
            raise mistake(owner, argument, "a prior, such as TV(), or a list of them", prior)
    return priors


def fields_of(prior: Any) -> tuple[str, ...]:
    """The fields that a prior names, if it names any."""
    return prior.named_fields if isinstance(prior, AbstractPrior) else ()
