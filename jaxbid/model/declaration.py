"""The model: everything that is believed about an observation."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import equinox as eqx
from jaxtyping import ArrayLike

from jaxbid.model.arguments import checked
from jaxbid.model.constraints import Constraint, as_constraints
from jaxbid.model.factors import AbstractFactor, LatentFactor
from jaxbid.model.forward.base import AbstractForward, Exposure, as_blur, as_forward
from jaxbid.model.hyperpriors import Gamma, fixed_or_inferred
from jaxbid.model.learned.factor import AbstractLearnedPrior
from jaxbid.model.noise import AbstractNoise, GaussianNoise
from jaxbid.model.numbers import Number, leaf, require
from jaxbid.model.priors.base import (
    AbstractPrior,
    Domain,
    PriorFactor,
    as_tuple,
    checked_priors,
    fields_of,
    named_priors,
)
from jaxbid.model.psf.unknown import PSF
from jaxbid.model.summaries import AbstractSummarized, brief, changed
from jaxbid.operators.space import Shape, Space, canvas_shape, with_channels, without_channels

Boundary = Literal["unknown", "periodic"]


@checked()
class Latent(eqx.Module):
    """An image prior that puts `prior` on a hidden image, of which the image is a noisy copy.

    This splits a restoration into a deconvolution by FFT and a denoising (Amizic et al., eqs. 3 and 4).

    Args:
        prior: The prior on the hidden image.
        precision: That of the difference between the two images: a number, a `Gamma`, or `None` to tie it
            to the strength of `prior`. The tie depends on the data's units; a free `Gamma` tends to collapse.
    """

    prior: AbstractPrior
    precision: Gamma | Number | None = eqx.field(default=None, converter=fixed_or_inferred)

    def __check_init__(self) -> None:
        if fields_of(self.prior):
            raise ValueError("The prior of a Latent acts on the latent image, so it takes no fields.")
        require("A Latent's precision", self.precision, 0)

    def factors(
        self, name: str, domain: Domain, earlier: Mapping[str, AbstractFactor], support: Any
    ) -> dict[str, AbstractFactor]:
        declared = {} if self.precision is None else {"precision": self.precision}
        return {
            "latent": PriorFactor.of(self.prior, domain, ("latent",), f"{name}.prior"),
            name: LatentFactor(declared, domain.space, domain.scale, path=name),
        }


ImagePrior = AbstractPrior | Latent | AbstractLearnedPrior


@checked("image", "psf", "constraints")
class Model(AbstractSummarized):
    """`observed = psf * image + noise`, or `forward(image) + noise`. A pytree, whose numbers are leaves.

    Args:
        image: One prior on the image, or several.
        psf: A `PSF` to estimate it, or an array, which is used as it is; or a forward model, such as
            `Frames`, `Varying` or `Linear`.
        noise: The noise model; by default Gaussian, of unknown precision. Each frame gets a copy.
        boundary: `"unknown"` if the scene goes on past the frame, `"periodic"` if it wraps round.
        constraints: Constraints on the image, such as `"nonnegative"`, a `Box` or a projection function. They
            are as for `PSF`, and see the image with its margin.
        spacing: The size of a voxel along each axis of space, by which the named filters divide.
        channel_axis: An axis of the image that is not space, such as that of its colours. PSFs and filters
            leave it out, and priors may group across it.
    """

    image: ImagePrior | tuple[ImagePrior, ...]
    psf: PSF | Number | AbstractForward
    noise: AbstractNoise
    boundary: Boundary = eqx.field(static=True)
    constraints: tuple[Constraint, ...] = eqx.field(static=True)
    spacing: tuple[float, ...] | None = eqx.field(static=True)
    channel_axis: int | None = eqx.field(static=True)

    def __init__(
        self,
        image: ImagePrior | Iterable[ImagePrior],
        psf: PSF | ArrayLike | AbstractForward,
        noise: AbstractNoise | None = None,
        boundary: Boundary = "unknown",
        *,
        constraints: Constraint | Iterable[Constraint] | None = None,
        spacing: Iterable[float] | None = None,
        channel_axis: int | None = None,
    ) -> None:
        self.image = checked_priors(image, "Model", "image", AbstractPrior, Latent, AbstractLearnedPrior)
        self.psf = as_blur(psf)
        self.noise = GaussianNoise() if noise is None else noise
        self.boundary = boundary
        self.constraints = as_constraints(constraints, "Model")
        self.spacing = None if spacing is None else tuple(map(float, spacing))
        self.channel_axis = channel_axis

    def __check_init__(self) -> None:
        if self.boundary not in ("unknown", "periodic"):
            raise ValueError(f"Unknown boundary {self.boundary!r}; choose unknown or periodic.")
        if not as_tuple(self.image):
            raise ValueError("A model needs at least one prior on the image.")
        if sum(isinstance(prior, Latent) for prior in as_tuple(self.image)) > 1:
            raise ValueError("A model can have only one Latent image.")
        self._check_hidden_fields()
        require("The spacing", leaf(self.spacing), 0)
        if self.channel_axis is not None and self.forward.is_stack:
            raise ValueError(f"{type(self.psf).__name__} has no channel_axis; use the mean of the channels.")
        if self.channel_axis is not None and self.unknown_psfs:
            raise ValueError(
                "A PSF cannot be estimated under a channel_axis; find it on the mean of the channels, and "
                "pass it as an array."
            )

    @property
    def is_convolution(self) -> bool:
        """Whether the model is one convolution, so that `psf` is a `PSF` or an array."""
        return not isinstance(self.psf, AbstractForward)

    @property
    def forward(self) -> AbstractForward:
        return as_forward(self.psf)

    @property
    def exposures(self) -> tuple[Exposure, ...]:
        """One for each likelihood."""
        return self.forward.exposures(self.noise)

    @property
    def unknown_psfs(self) -> dict[str, PSF]:
        """Under the names of their fields."""
        return {each.field: psf for each in self.exposures if (psf := each.forward.unknown) is not None}

    @property
    def hidden_fields(self) -> tuple[str, ...]:
        """The other unknowns of the image's shape: that of a `Latent`, and those that priors name."""
        return tuple(dict.fromkeys(name for names in self._links() for name in names if name != "image"))

    def psf_shape(self, frame: Shape) -> Shape:
        """The support of the blur along the axes of space, checked against an image of the shape `frame`."""
        return self.forward.support(without_channels(frame, self._channel_axis(frame)))

    def space(self, observed: Shape) -> Space:
        """Where the image lives, given the shape of the observation."""
        frame = self.forward.image_shape(observed)
        channels = self._channel_axis(frame)
        sides = without_channels(frame, channels)
        spacing = self.spacing or (1.0,) * len(sides)
        if len(spacing) != len(sides):
            raise ValueError(f"The spacing has {len(spacing)} axes, but the image has {len(sides)}.")
        support = with_channels(self.psf_shape(frame), channels, 1)
        canvas = frame if self.boundary == "periodic" else canvas_shape(frame, support)
        spacing = with_channels(spacing, channels, 1.0)
        return Space(canvas, canvas, frame, spacing, channel_axis=channels, is_stack=self.forward.is_stack)

    def _rows(self) -> dict[str, str]:
        parts = changed(self)
        named = named_priors("image", parts.pop("image", None))
        return {name: brief(part) for name, part in (named | parts).items()}

    def _links(self) -> list[tuple[str, ...]]:
        return [
            ("image", "latent") if isinstance(each, Latent) else fields_of(each)
            for each in as_tuple(self.image)
        ]

    def _check_hidden_fields(self) -> None:
        tied, links = {"image"}, self._links()
        for names in links * len(links):
            tied.update(names if tied.intersection(names) else ())
        if loose := [name for name in self.hidden_fields if name not in tied]:
            raise ValueError(
                f"No prior ties the field {loose[0]!r} to the image; name both in the fields of one."
            )

    def _channel_axis(self, frame: Shape) -> int | None:
        """Counted from the front."""
        if self.channel_axis is None:
            return 0 if self.forward.is_stack else None
        if len(frame) < 2 or not -len(frame) <= self.channel_axis < len(frame):
            raise ValueError(f"An image of shape {frame} cannot have the channel_axis {self.channel_axis}.")
        return int(self.channel_axis) % len(frame)
