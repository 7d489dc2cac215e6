"""The model: everything that is believed about an observation."""

from collections.abc import Iterable
from typing import Any, Literal

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from jaxbid.model.constraints import as_constraints
from jaxbid.model.hyperpriors import Gamma, fixed_or_inferred
from jaxbid.model.noise.base import AbstractNoise
from jaxbid.model.noise.gaussian import GaussianNoise
from jaxbid.model.numbers import Number, leaf, require, validating
from jaxbid.model.priors.base import AbstractPrior
from jaxbid.model.psf.forms import AbstractForm
from jaxbid.operators.space import Shape

Boundary = Literal["unknown", "periodic"]


def as_tuple(priors: Any) -> tuple[Any, ...]:
    """No prior, one or several, as a tuple."""
    return () if priors is None else tuple(priors) if isinstance(priors, tuple | list) else (priors,)


def _checked_priors(priors: Any, where: str, *kinds: type) -> Any:
    for prior in as_tuple(priors):
        if not isinstance(prior, kinds):
            raise TypeError(f"{where} takes priors, such as TV(), but was given {prior!r}.")
    return tuple(priors) if isinstance(priors, list) else priors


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


@validating
class PSF(eqx.Module):
    """An unknown PSF, in convolution orientation, with its origin at `shape // 2`.

    Args:
        size: The side of its support, or one per axis. `None` takes that of `start`, or else of the image.
        prior: No prior, one or several.
        start: The first guess: an array, which may be smaller than the support, or a form such as
            `GaussianPSF(2.0)`. By default a small blob.
        form: Confine the PSF to a formula, and fit its parameters from those given.
        constraints: Applied in order. `"simplex"` is the nearest PSF that is not negative and sums to 1;
            the others are `"nonnegative"`, `"unit-sum"`, `"symmetric"` and `"zero-crossing"`, which cuts the
            PSF where it first falls to 0. `None` leaves it free.
    """

    size: int | Shape | None = eqx.field(static=True)
    prior: AbstractPrior | tuple[AbstractPrior, ...] | None
    start: Number | AbstractForm | None
    form: AbstractForm | None
    constraints: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        size: int | Iterable[int] | None = None,
        prior: AbstractPrior | Iterable[AbstractPrior] | None = None,
        *,
        start: ArrayLike | AbstractForm | None = None,
        form: AbstractForm | None = None,
        constraints: str | Iterable[str] | None = "simplex",
    ) -> None:
        sides = None if size is None else np.asarray(size)
        if sides is not None and (np.any(sides < 1) or np.any(sides % 1 != 0)):
            raise ValueError(f"A PSF's size must be a whole number from 1 up, but is {size}.")
        self.size = None if sides is None else tuple(map(int, sides)) if sides.ndim else int(sides)
        self.prior = _checked_priors(prior, "A PSF", AbstractPrior)
        self.start = start if isinstance(start, AbstractForm) else leaf(start)
        self.form = form
        self.constraints = as_constraints(constraints)

    def shape(self, frame: Shape) -> Shape:
        """The support, for an image of the shape `frame`."""
        if self.size is None:
            return frame if self.start is None or isinstance(self.start, AbstractForm) else self.start.shape
        return (self.size,) * len(frame) if isinstance(self.size, int) else self.size


@validating
class Model(eqx.Module):
    """`observed = psf * image + noise`. A pytree, whose numbers are leaves.

    Args:
        image: One prior on the image, or several.
        psf: A `PSF` to estimate it, or an array, which is used as it is.
        noise: The noise model; by default Gaussian, of unknown precision.
        boundary: `"unknown"` if the scene goes on past the frame, `"periodic"` if it wraps round.
        constraints: Constraints on the image, such as `"nonnegative"`.
        spacing: The size of a voxel along each axis, by which the named filters divide.
    """

    image: AbstractPrior | Latent | tuple[AbstractPrior | Latent, ...]
    psf: PSF | Number
    noise: AbstractNoise
    boundary: Boundary = eqx.field(static=True)
    constraints: tuple[str, ...] = eqx.field(static=True)
    spacing: tuple[float, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        image: AbstractPrior | Latent | Iterable[AbstractPrior | Latent],
        psf: PSF | ArrayLike,
        noise: AbstractNoise | None = None,
        boundary: Boundary = "unknown",
        *,
        constraints: str | Iterable[str] | None = None,
        spacing: Iterable[float] | None = None,
    ) -> None:
        self.image = _checked_priors(image, "A model's image", AbstractPrior, Latent)
        if isinstance(psf, AbstractForm):
            raise TypeError("A form is not yet a PSF: pass form.render(shape), or PSF(size, start=form).")
        self.psf = psf if isinstance(psf, PSF) else leaf(psf)
        self.noise = GaussianNoise() if noise is None else noise
        self.boundary = boundary
        self.constraints = as_constraints(constraints)
        self.spacing = None if spacing is None else tuple(map(float, spacing))

    def __check_init__(self) -> None:
        if self.boundary not in ("unknown", "periodic"):
            raise ValueError(f"Unknown boundary {self.boundary!r}; choose unknown or periodic.")
        if not as_tuple(self.image):
            raise ValueError("A model needs at least one prior on the image.")
        if sum(isinstance(prior, Latent) for prior in as_tuple(self.image)) > 1:
            raise ValueError("A model can have only one Latent image.")
        if not isinstance(self.noise, AbstractNoise):
            raise TypeError(f"A model's noise is a noise model, such as GaussianNoise(), not {self.noise!r}.")
        require("The spacing", leaf(self.spacing), 0)

    def psf_shape(self, frame: Shape) -> Shape:
        """The PSF's shape, checked against that of the image."""
        shape = self.psf.shape(frame) if isinstance(self.psf, PSF) else self.psf.shape
        if len(shape) != len(frame):
            raise ValueError(f"The PSF has {len(shape)} axes, but the image has {len(frame)}.")
        if any(k > n for k, n in zip(shape, frame, strict=True)):
            raise ValueError(f"The PSF, of shape {shape}, is larger than the image, of shape {frame}.")
        return shape
