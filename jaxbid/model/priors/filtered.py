"""A penalty on the responses of filters."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxbid.model.beliefs import Belief
from jaxbid.model.custom import as_penalty
from jaxbid.model.hyperpriors import Gamma, Statistics, Strength, fixed_or_inferred
from jaxbid.model.numbers import Number, leaf, require, validating
from jaxbid.model.penalties import AbstractPenalty, PenaltyFunction
from jaxbid.model.priors.base import AbstractPrior, Bound, Domain, as_filters
from jaxbid.model.priors.partitions import AbstractPartition, as_partition
from jaxbid.model.quadratic import Quadratic
from jaxbid.operators.filters import Filters, stencil
from jaxbid.operators.linear import Border, Stencil
from jaxbid.operators.space import Scalar, Space, pad_centred


@validating
class Prior(AbstractPrior):
    """The energy `strength * sum(penalty(s))`, where `s` is the norm of one group of filter responses.

    Args:
        filters: Kernels in convolution orientation, or the names `"identity"`, `"gradient"`,
            `"laplacian"` and `"hessian"`, which suit any number of axes.
        penalty: An elementwise JAX function of `s`, concave in `s²`. Make it an Equinox module to sweep
            or learn its parameters.
        strength: A number, or a `Gamma` to infer it. Inferred if possible, and otherwise 1, by default.
        group: The responses that share one `s`: `"response"` (each alone), `"pixel"` (across the
            filters and channels), `"sample"` (across the filters only), `"colour"` (across the channels
            only), the side of a block, or an array of labels, per pixel or per filter and pixel.
        regions: The responses that share one inferred strength: `"all"`, `"filter"`, `"channel"`, or as
            for `group`.
        exponent: The power of the strength that each group adds to the normalising constant. It follows
            from the degree of a homogeneous penalty; any other needs it in order to use a `Gamma`.
        per_observation: Count the exponent for each observed pixel, and not for each sample of the field.
            A small PSF then has the normalising constant of one as large as the image.
        floor: `s` is taken as `sqrt(s² + floor²)`. By default a ten-thousandth of the field's scale.
        smoothing: The standard deviation of a Gaussian that smooths the responses before `s` is formed.
        variance_share: The part of the responses' posterior variance that enters `s²`. Below 1, edges stand
            out more, and the free energy is no longer exactly descended.
        margin_weight: A factor on the energy past the frame, where the scene was not observed. With
            `regions`, it gives that margin a prior strength of its own.
        border: What filters see past the canvas: `"wrap"`, `"zero"` or `"edge"`. By default an image
            wraps and a PSF is 0.
        name: What error messages call this prior.
    """

    filters: Filters
    penalty: AbstractPenalty
    strength: Gamma | Number
    group: AbstractPartition
    regions: AbstractPartition
    exponent: Number | None
    floor: Number | None
    smoothing: Number | None
    variance_share: Number | None
    margin_weight: Number | None
    per_observation: bool = eqx.field(static=True)
    border: Border | None = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(
        self,
        filters: str | Sequence[str | ArrayLike] | Float[ArrayLike, "filters *kernel"],
        penalty: PenaltyFunction,
        strength: Gamma | ArrayLike | None = None,
        *,
        group: str | int | ArrayLike = "response",
        regions: str | int | ArrayLike = "all",
        exponent: ArrayLike | None = None,
        per_observation: bool = False,
        floor: ArrayLike | None = None,
        smoothing: ArrayLike | None = None,
        variance_share: ArrayLike | None = None,
        margin_weight: ArrayLike | None = None,
        border: Border | None = None,
        name: str = "Prior",
    ) -> None:
        self.filters = as_filters(filters)
        self.penalty = as_penalty(penalty)
        self.exponent, self.floor, self.smoothing = leaf(exponent), leaf(floor), leaf(smoothing)
        self.group, self.regions = as_partition(group), as_partition(regions)
        self.variance_share, self.margin_weight = leaf(variance_share), leaf(margin_weight)
        self.per_observation, self.border, self.name = per_observation, border, name
        can_infer = exponent is not None or self.penalty.degree is not None
        if isinstance(strength, Gamma) and not can_infer:
            raise ValueError(
                f"A Gamma cannot infer the strength of {name}, whose penalty is not known to be a power of "
                "s: give a fixed strength, or an exponent."
            )
        self.strength = fixed_or_inferred((Gamma() if can_infer else 1.0) if strength is None else strength)

    def __check_init__(self) -> None:
        if not self.filters:
            raise ValueError("A prior needs at least one filter.")
        if self.border not in (None, "wrap", "zero", "edge"):
            raise ValueError(f"Unknown border {self.border!r}; choose from wrap, zero and edge.")
        require("A prior's strength", self.strength, 0, allow_low=True)
        require("A prior's exponent", self.exponent, 0)
        require("A prior's floor", self.floor, 0)
        require("A prior's margin weight", self.margin_weight, 0)
        require("A prior's variance share", self.variance_share, 0, 1, allow_low=True)

    def tighten(self, belief: Belief, domain: Domain) -> Bound:
        return self._with_margin(self.penalty.weight(self._squares(belief, domain)), domain.space)

    def message(self, bound: Bound, strength: Strength, domain: Domain) -> Quadratic:
        return Quadratic.of_filters(self._stencil(domain), strength * bound, self.name)

    def statistics(self, belief: Belief, domain: Domain, share: Scalar | float) -> Statistics:
        space, filters = domain.space, self._stencil(domain).response_shape[0]
        members = self.group.size(filters, space)
        energy = self._with_margin(self.penalty(jnp.sqrt(self._squares(belief, domain))), space) / members
        if self.exponent is not None:
            count = self.exponent / members
        elif self.penalty.degree is not None:
            count = share / (self.penalty.degree * filters)
        else:
            count = 0.0
        if self.per_observation:
            count = count * domain.observations / space.size
        # One number is its own mean. XLA would average an image of copies of it while it compiles.
        if (count := jnp.asarray(count, energy.dtype)).ndim:
            count = self.regions.mean(jnp.broadcast_to(count, energy.shape), space)
        return Statistics(count, self.regions.mean(energy, space), filters * space.size)

    def _stencil(self, domain: Domain) -> Stencil:
        return stencil(self.filters, domain.space, self.border)

    def _with_margin(self, values: Bound, space: Space) -> Bound:
        if self.margin_weight is None or space.frame == space.shape:
            return values
        inside = pad_centred(jnp.ones(space.frame, bool), space.shape)[None]
        return jnp.where(inside, values, self.margin_weight * values)

    def _squares(self, belief: Belief, domain: Domain) -> Float[Array, "*#responses"]:
        """E[s²] + floor² of the group that each response is in."""
        space, filters = domain.space, self._stencil(domain)
        mean = belief.mean if self.smoothing is None else space.smooth(belief.mean, self.smoothing)
        variance = belief.response_variance(filters)
        variance = variance if self.variance_share is None else self.variance_share * variance
        squares = filters.apply(mean) ** 2 + variance
        floor = 1e-4 * domain.scale if self.floor is None else self.floor
        return self.group.mean(squares, space) * self.group.size(len(squares), space) + floor**2
