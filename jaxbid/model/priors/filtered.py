"""`Prior`, a penalty on the responses of filters, and the priors of the literature that are made of it."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxbid.model.arguments import checked, require_shape
from jaxbid.model.gaussians import Belief, Quadratic
from jaxbid.model.hyperpriors import (
    Gamma,
    Inferable,
    Statistics,
    Strength,
    fixed_or_inferred,
    hyperpriors,
    started,
    substituted,
    within,
)
from jaxbid.model.numbers import Number, Real, leaf, require
from jaxbid.model.penalties import (
    Absolute,
    AbstractPenalty,
    Huber,
    Log,
    Mixture,
    PenaltyFunction,
    Power,
    Square,
    as_penalty,
)
from jaxbid.model.priors.base import (
    AbstractPrior,
    Bound,
    Density,
    Domain,
    FilterFunction,
    FilterOperators,
    as_filters,
)
from jaxbid.model.priors.partitions import AbstractPartition, LabelMap, Spanning, as_partition, name_of
from jaxbid.operators.linear import Border, Filters, total
from jaxbid.operators.space import Field, Scalar, Space, pad_centred, padded_map

# Shares of the field's scale. Fields are updated in turn, and under a low floor they lock each other in.
_FLOOR, _HIDDEN_FLOOR = 1e-4, 3e-3
# Where inferred degrees of freedom start, and their limit, at which a Student-t is as good as Gaussian.
_DOF = (3.0, 200)
# The scale of a Student-t during the blind search, if it has none, over the step that counts as flat.
_SEARCH_SCALE = 5.0
# The numbers of a prior that may vary over the image.
_MAPS = ("strength", "exponent", "floor", "variance_share", "margin_weight", "scale", "dof")
# A prior on several fields is given a belief for each.
Believed = Belief | tuple[Belief, ...]


@checked("filters", "penalty", group=AbstractPartition, regions=AbstractPartition)
class Prior(AbstractPrior):
    """The energy `strength * sum(penalty(s))`, where `s` is the norm of one group of filter responses.

    Args:
        filters: Kernels in convolution orientation, or the names `"identity"`, `"gradient"`,
            `"laplacian"` and `"hessian"`, which suit any number of axes; or one linear JAX function, which
            returns a stack of responses, or a list of arrays such as the bands of a wavelet transform.
        penalty: An elementwise JAX function of `s`, concave in `s²`. Make it an Equinox module to sweep
            or learn its parameters, or to infer those that are a `Gamma`.
        strength: A number, a map over the image, or a `Gamma` to infer it. By default it is inferred if the
            penalty is a power of `s` or there is an `exponent`, and is otherwise 1.
        group: The responses that share one `s`: `"response"` (each alone), `"pixel"` (across the
            filters and channels), `"sample"` (across the filters only), `"colour"` (across the channels
            only), the side of a block, or an array of labels, per pixel or per filter and pixel.
        regions: The responses that share one inferred strength: `"all"`, `"filter"`, `"channel"`, or as
            for `group`.
        exponent: The power of the strength that each group adds to the normalising constant. It follows
            from the degree of a homogeneous penalty. For any other, the constant is found by quadrature.
        per_observation: Count the exponent for each observed pixel, and not for each sample of the field.
            A small PSF then has the normalising constant of one as large as the image.
        floor: `s` is taken as `sqrt(s² + floor²)`. By default 0.0001 of the field's scale, or with hidden
            fields 0.003 of it.
        smoothing: The standard deviation of a Gaussian that smooths the responses before `s` is formed.
        variance_share: The part of the responses' posterior variance that enters `s²`. Below 1, edges stand
            out more, and the free energy is no longer exactly descended.
        margin_weight: A factor on the energy past the frame, where the scene was not observed. With
            `regions`, it gives that margin a prior strength of its own.
        border: What filters see past the canvas: `"wrap"`, `"zero"` or `"edge"`. By default an image
            wraps and a PSF is 0.
        name: What error messages call this prior.
        fields: What it acts on, in the order in which the function takes them: `"image"`, and hidden fields
            of the image's shape, which any other name brings into being. By default the image alone.
        scale, dof: Those of `StudentT`, which stand in for a strength.
    """

    filters: Filters | FilterFunction | FilterOperators
    penalty: AbstractPenalty
    strength: Gamma | Number
    group: AbstractPartition
    regions: AbstractPartition
    exponent: Number | None
    floor: Inferable | None
    smoothing: Number | None
    variance_share: Number | None
    margin_weight: Number | None
    per_observation: bool = eqx.field(static=True)
    border: Border | None = eqx.field(static=True)
    name: str = eqx.field(static=True)
    fields: tuple[str, ...] = eqx.field(static=True)
    scale: Inferable | None = None
    dof: Inferable | None = None
    lacks_strength: bool = eqx.field(static=True, default=False, init=False)

    def __init__(
        self,
        filters: str | Sequence[str | ArrayLike] | Float[ArrayLike, "filters *kernel"] | Callable[..., Any],
        penalty: PenaltyFunction,
        strength: Gamma | ArrayLike | None = None,
        *,
        group: str | int | ArrayLike = "response",
        regions: str | int | ArrayLike = "all",
        exponent: ArrayLike | None = None,
        per_observation: bool = False,
        floor: Gamma | ArrayLike | None = None,
        smoothing: ArrayLike | None = None,
        variance_share: ArrayLike | None = None,
        margin_weight: ArrayLike | None = None,
        border: Border | None = None,
        name: str = "Prior",
        fields: str | Iterable[str] = (),
        scale: Gamma | ArrayLike | None = None,
        dof: Gamma | ArrayLike | None = None,
    ) -> None:
        self.filters = as_filters(filters, name)
        self.fields = (fields,) if isinstance(fields, str) else tuple(fields)
        self.penalty = as_penalty(penalty)
        self.exponent, self.floor, self.smoothing = leaf(exponent), fixed_or_inferred(floor), leaf(smoothing)
        self.group, self.regions = as_partition(group), as_partition(regions)
        self.variance_share, self.margin_weight = leaf(variance_share), leaf(margin_weight)
        self.per_observation, self.border, self.name = per_observation, border, name
        can_infer = exponent is not None or self.penalty.degree is not None
        self.scale, self.dof = fixed_or_inferred(scale), within(dof, *_DOF)
        self.lacks_strength = strength is None and not can_infer
        self.strength = fixed_or_inferred((Gamma() if can_infer else 1.0) if strength is None else strength)

    def __check_init__(self) -> None:
        if not self.filters:
            raise ValueError("A prior needs at least one filter.")
        if self.border not in (None, "wrap", "zero", "edge"):
            raise ValueError(f"Unknown border {self.border!r}; choose from wrap, zero and edge.")
        if len(set(self.fields)) < len(self.fields):
            raise ValueError(f"The fields of {self.name} must have different names, but are {self.fields}.")
        if len(self.fields) > 1 and isinstance(self.filters, tuple):
            raise ValueError(
                f"{self.name} has several fields, so its filters must be a function of them all."
            )
        if self.border is not None and not isinstance(self.filters, tuple):
            raise ValueError(f"{self.name} takes no border, since its function decides what lies past it.")
        if (self.scale is None) != (self.dof is None) or (
            self.dof is not None and not (isinstance(self.strength, Gamma) and self.strength.expected is None)
        ):
            raise ValueError(f"{self.name} takes either a strength, or both a scale and a dof.")
        if not self.is_conjugate and (self.exponent is not None or name_of(self.regions) != "all"):
            raise ValueError(
                f"The normalising constant of {self.name} is found by quadrature, since its penalty is no "
                "fixed power of s. It then takes neither an exponent nor regions."
            )
        require(f"The scale of {self.name}", self.scale, 0)
        require(f"The dof of {self.name}", self.dof, 0)
        require("A prior's strength", self.strength, 0, allow_low=True)
        require("A prior's exponent", self.exponent, 0)
        require("A prior's floor", self.floor, 0)
        require("A prior's margin weight", self.margin_weight, 0)
        require("A prior's variance share", self.variance_share, 0, 1, allow_low=True)

    @property
    def named_fields(self) -> tuple[str, ...]:
        return self.fields

    @property
    def hyperprior(self) -> Gamma | Number:
        if self.scale is None or self.dof is None or not isinstance(self.strength, Gamma):
            return self.strength
        scale, dof = started((self.scale, self.dof))
        return Gamma.of(dof / 2, dof * scale**2 / 2)

    @property
    def is_conjugate(self) -> bool:
        is_power = self.exponent is not None or self.penalty.degree is not None
        return not hyperpriors((self.penalty, self.floor)) and (
            is_power or not isinstance(self.strength, Gamma)
        )

    @property
    def has_default_strength(self) -> bool:
        # It may have been replaced since.
        return self.lacks_strength and eqx.tree_equal(self.strength, leaf(1.0)) is True

    def weights(self, bound: Bound, strength: Strength) -> Bound:
        """The weight of each response in the bound; for a Student-t, its latent precision of mean 1."""
        return bound if self.scale is None else bound * strength * self.scale**2

    def for_blind_search(self, floor: float) -> "Prior":
        """It acts on the image alone, and wraps round."""
        prior = self
        if isinstance(self.scale, Gamma) and self.scale.expected is None:
            prior = substituted(self, {"scale": leaf(_SEARCH_SCALE * floor)})
        if name_of(self.regions) == "filter":
            prior = substituted(prior, {"strength": started(prior.hyperprior)})
        prior = AbstractPrior.for_blind_search(prior, floor)
        assert isinstance(prior, Prior)
        filters = prior.filters
        if isinstance(filters, FilterFunction) and prior.fields:
            filters = ImageFilters(filters, prior.fields)
        return dataclasses.replace(
            prior,
            filters=filters,
            fields=(),
            border=None,
            floor=floor if prior.floor is None else prior.floor,
            **({} if isinstance(prior.strength, Gamma) else {"scale": None, "dof": None}),
        )

    def on_canvas(self, space: Space) -> "Prior":
        def maps(prior: Prior) -> list[Any]:
            return [getattr(prior, name) for name in _MAPS if getattr(self, name) is not None]

        return eqx.tree_at(maps, self, padded_map(maps(self), space))

    def log_normaliser(self, domain: Domain, share: float) -> Scalar:
        """Each group counts as independent, with its part of the field's degrees of freedom."""
        bank, hyperprior = self._operators(domain), self.hyperprior
        filters, size = bank.operators[0].response_shape[0], math.prod(bank.operators[0].response_shape)
        free, members = share * min(domain.space.size, size) / size, self.group.size(filters, bank.grid)
        if not isinstance(hyperprior, Gamma):
            members = 1 / jnp.mean(1 / jnp.asarray(members, domain.scale.dtype))
            strength, floor = jnp.mean(hyperprior), jnp.mean(self._floor(domain))
            return size / members * self.penalty.log_integral(strength, free * members, floor, domain.scale)
        if self.exponent is None or self.penalty.degree is None or hyperprior.shape is None:
            return jnp.zeros_like(domain.scale)
        # The declared exponent normalises each region alone, which is too much if the filters overlap.
        sharing = jnp.maximum(self.regions.size(filters, bank.grid), members).astype(domain.scale.dtype)
        excess = jnp.maximum(sharing * (self.exponent / members - free / self.penalty.degree), 0)
        shape, rate = hyperprior.shape, hyperprior.rate
        return size * jnp.mean((gammaln(shape + excess) - gammaln(shape) - excess * jnp.log(rate)) / sharing)

    def as_density(self) -> Density:
        strength, penalty = self.strength, self.penalty
        infers_map = isinstance(strength, Gamma) and name_of(self.regions) != "all"
        is_single = not infers_map if isinstance(strength, Gamma) else strength.size == 1
        is_power = penalty.degree is not None and not isinstance(penalty, Huber)
        return Density(
            exists=self.smoothing is None and self.variance_share is None and not self.per_observation,
            is_gaussian=penalty.is_quadratic and not infers_map,
            scales_with_strength=is_power and is_single and self.exponent is None,
            infers_map=infers_map,
        )

    def counting_at_least(self, share: float) -> "Prior":
        if self.exponent is None or (degree := self.penalty.degree) is None:
            return self
        return eqx.tree_at(lambda each: each.exponent, self, np.maximum(self.exponent, share / degree))

    def precompute(self, domain: Domain) -> FilterOperators | None:
        """The operators of a filter function, which must be traced and probed."""
        return self._operators(domain) if isinstance(self.filters, FilterFunction) else None

    def with_precomputed(self, precomputed: FilterOperators) -> "Prior":
        return eqx.tree_at(lambda each: each.filters, self, precomputed)

    def _operators(self, domain: Domain) -> FilterOperators:
        """Its filters on a canvas."""
        filters = domain.operators(self.filters, self.border, len(self.fields) or 1, self.name)
        shape = filters.operators[0].response_shape
        for name in _MAPS:
            value = started(getattr(self, name))
            require_shape(f"The {name} of {self.name}", value, shape, domain.space.frame)
        if self.margin_weight is not None and filters.grid != domain.space:
            raise ValueError(
                f"{self.name} takes no margin_weight, since its responses do not lie over the image."
            )
        if filters.bands and not (
            name_of(self.group) == "response" and name_of(self.regions) in ("all", "filter", "response")
        ):
            raise ValueError(
                f'The filters of {self.name} give arrays of unlike shapes, so its group must be "response", '
                'and its regions "all", "filter" or "response".'
            )
        return filters

    def tighten(self, belief: Believed, domain: Domain) -> Bound:
        filters = self._operators(domain)
        return self._with_margin(self.penalty.weight(self._squares(belief, filters, domain)), filters.grid)

    def message(self, bound: Bound, strength: Strength, domain: Domain) -> Quadratic:
        return self.message_to(0, (), bound, strength, domain)

    def message_to(
        self, index: int, beliefs: tuple[Belief, ...], bound: Bound, strength: Strength, domain: Domain
    ) -> Quadratic:
        filters, weight = self._operators(domain), strength * bound
        own, kind = filters.operators[index], "other" if self.penalty.degree is None else "power"
        if weight.ndim:
            weight = jnp.expand_dims(weight, range(len(own.response_shape) - weight.ndim))
        squares = Quadratic.of_filters(own, weight, self.name, None if self.penalty.is_quadratic else kind)
        others = [filters.operators[at].apply(each.mean) for at, each in enumerate(beliefs) if at != index]
        return (
            squares + Quadratic(domain.space, slope=own.adjoint(weight * total(others)))
            if others
            else squares
        )

    def statistics(self, belief: Believed, domain: Domain, share: Scalar | float) -> Statistics:
        bank = self._operators(domain)
        grid, filters = bank.grid, bank.operators[0].response_shape[0]
        members = self.group.size(filters, grid)
        energy = (
            self._with_margin(self.penalty(jnp.sqrt(self._squares(belief, bank, domain))), grid) / members
        )
        if self.exponent is not None:
            count = self.exponent / members
        elif self.penalty.degree is not None:
            # Fewer responses than samples constrain only as many directions.
            count = (
                share
                * (min(domain.space.size, filters * grid.size) / grid.size)
                / (self.penalty.degree * filters)
            )
        else:
            count = 0.0
        if self.per_observation:
            count = count * domain.observations / domain.space.size
        regions = self._regions(bank)
        # One number is its own mean. XLA would average an image of copies of it while it compiles.
        if (count := jnp.asarray(count, energy.dtype)).ndim:
            count = regions.mean(jnp.broadcast_to(count, energy.shape), grid)
        sharing = jnp.maximum(regions.size(filters, grid), members)
        return Statistics(count, regions.mean(energy, grid), filters * grid.size, sharing)

    def _floor(self, domain: Domain) -> Any:
        least = _FLOOR if set(self.fields) <= {"image"} else _HIDDEN_FLOOR
        return least * domain.scale if self.floor is None else self.floor

    def sampling_obstacle(self, is_alone: bool) -> str | None:
        is_inferred = isinstance(self.strength, Gamma)
        obstacles = {
            "has a penalty that is neither s nor s²": not (
                self.penalty.is_scale_mixture and self.is_conjugate
            ),
            "has smoothing, a variance_share or per_observation": not self.as_density().exists,
            "has a margin_weight": self.margin_weight is not None,
            "has blocks or labels for its groups": not isinstance(self.group, Spanning),
            "has an inferred strength beside another prior, so that its normalising constant is unknown": (
                is_inferred and self.exponent is None and not is_alone
            ),
        }
        return next((f"{self.name}, {text}" for text, holds in obstacles.items() if holds), None)

    def rank(self, domain: Domain) -> Scalar:
        power = self._operators(domain).operators[0].total_power(jnp.ones_like(domain.scale))
        is_seen = power > (8 * jnp.finfo(domain.scale.dtype).eps) ** 2 * jnp.max(power)
        return domain.space.average(is_seen.astype(domain.scale.dtype))

    def pooled(self, values: Strength, domain: Domain) -> Strength:
        bank = self._operators(domain)
        return self._regions(bank).mean(values, bank.grid) if values.ndim else values

    def _regions(self, bank: FilterOperators) -> AbstractPartition:
        """Bands of unlike shapes lie end to end, so each filter is a stretch of labels."""
        if not (bank.bands and name_of(self.regions) == "filter"):
            return self.regions
        return LabelMap(np.repeat(np.arange(len(bank.bands), dtype=float), bank.bands), len(bank.bands))

    def draw_bound(self, key: PRNGKeyArray, belief: Believed, strength: Strength, domain: Domain) -> Bound:
        """The weights of a Gaussian scale mixture, drawn from their posterior given the field."""
        filters = self._operators(domain)
        return self.penalty.draw_weight(key, self._squares(belief, filters, domain), strength)

    def _with_margin(self, values: Bound, space: Space) -> Bound:
        if self.margin_weight is None or space.frame == space.shape:
            return values
        inside = pad_centred(jnp.ones(space.frame, bool), space.shape)[None]
        return jnp.where(inside, values, self.margin_weight * values)

    def _squares(
        self, believed: Believed, filters: FilterOperators, domain: Domain
    ) -> Float[Array, "*#responses"]:
        """E[s²] + floor² of the group that each response is in."""
        responses, variances = [], []
        for belief, operator in zip(
            believed if isinstance(believed, tuple) else (believed,), filters.operators, strict=True
        ):
            mean = belief.mean if self.smoothing is None else domain.space.smooth(belief.mean, self.smoothing)
            variances.append(belief.response_variance(operator))
            responses.append(operator.apply(mean))
        variance = total(variances) if self.variance_share is None else self.variance_share * total(variances)
        squares = total(responses) ** 2 + variance
        floor = self._floor(domain)
        return self.group.mean(squares, filters.grid) * self.group.size(len(squares), filters.grid) + floor**2


class ImageFilters(eqx.Module):
    """Filters of several fields, with all but the image at 0."""

    filters: FilterFunction
    fields: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, image: Field) -> Any:
        return self.filters(*(image if name == "image" else jnp.zeros_like(image) for name in self.fields))


@checked()
def TV(strength: Gamma | ArrayLike | None = None, **options: Any) -> Prior:
    """Total variation: the length of the gradient at each pixel."""
    return _prior("TV", "gradient", Absolute(), strength, {"group": "pixel"} | options)


@checked()
def SAR(strength: Gamma | ArrayLike | None = None, **options: Any) -> Prior:
    """Simultaneous autoregression: a Gaussian on each pixel less the mean of its neighbours.

    With `regions`, a block size or a label map, it is the nonstationary model of Bishop et al.
    """
    return _prior("SAR", "laplacian", Square(), strength, options)


@checked()
def StudentT(scale: Gamma | ArrayLike, dof: Gamma | ArrayLike = 1.0, **options: Any) -> Prior:
    """A Student-t on each pixel, or each response of `filters`: a Gaussian of the precision `z / scale²`.

    Each latent weight `z` has the hyperprior `Gamma.of(dof / 2, dof / 2)`.

    Args:
        scale: The width of the distribution, or a `Gamma` to infer it.
        dof: Its degrees of freedom, or a `Gamma`. Fewer make the tails heavier.
    """
    usual = {"regions": "response", "exponent": 0.5, "scale": scale, "dof": dof}
    return _prior("StudentT", "identity", Square(), None, usual | options)


@checked()
def HuberLog(
    epsilon: Gamma | ArrayLike = 0.002, strength: Gamma | ArrayLike | None = None, **options: Any
) -> Prior:
    """`log(s)` on each first difference, quadratic below `epsilon` (Zhou et al.)."""
    return _prior("HuberLog", "gradient", Huber(Log(), epsilon), strength, options)


@checked()
def HuberLp(
    p: Gamma | ArrayLike = 0.8,
    epsilon: Gamma | ArrayLike = 0.002,
    strength: Gamma | ArrayLike | None = None,
    **options: Any,
) -> Prior:
    """`sᵖ / p` on each first difference, quadratic below `epsilon` (Zhou et al.).

    Its strength is inferred as if `epsilon` were 0, unless a number is given.
    """
    return _prior("HuberLp", "gradient", Huber(Power(p), epsilon), strength, options)


@checked()
def HuberMixture(
    shares: Gamma | ArrayLike | Sequence[Real],
    stds: Gamma | ArrayLike | Sequence[Real],
    epsilon: Gamma | ArrayLike = 0.002,
    strength: Gamma | ArrayLike | None = None,
    **options: Any,
) -> Prior:
    """A mixture of centred Gaussians on each first difference, quadratic below `epsilon` (Zhou et al.)."""
    return _prior("HuberMixture", "gradient", Huber(Mixture(shares, stds), epsilon), strength, options)


def _prior(name: str, filters: str, penalty: Any, strength: Any, options: dict[str, Any]) -> Prior:
    return Prior(**{"filters": filters, "penalty": penalty, "strength": strength, "name": name} | options)
