"""The declaration of a PSF that is to be estimated."""

from collections.abc import Iterable

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from jaxbid.model.arguments import checked
from jaxbid.model.constraints import as_constraints
from jaxbid.model.numbers import Number, leaf
from jaxbid.model.priors.base import AbstractPrior, as_tuple, checked_priors, fields_of
from jaxbid.model.psf.forms import AbstractForm, GaussianPSF
from jaxbid.operators.space import Shape, pad_centred


@checked("prior")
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
        self.prior = checked_priors(prior, "PSF", "prior", AbstractPrior)
        if any(map(fields_of, as_tuple(self.prior))):
            raise ValueError("A prior on a PSF acts on that PSF, so it takes no fields.")
        self.start = start if isinstance(start, AbstractForm) else leaf(start)
        self.form = form
        self.constraints = as_constraints(constraints)

    def shape(self, frame: Shape) -> Shape:
        """The support, for an image of the shape `frame`."""
        if self.size is None:
            return frame if self.start is None or isinstance(self.start, AbstractForm) else self.start.shape
        return (self.size,) * len(frame) if isinstance(self.size, int) else self.size

    def first_guess(self, frame: Shape, dtype: np.dtype) -> Number:
        """Where a fit starts, on the whole support."""
        shape = self.shape(frame)
        start = self.form or (GaussianPSF(0.75) if self.start is None else self.start)
        if isinstance(start, AbstractForm):
            return start.render(shape).astype(dtype)
        if start.ndim != len(shape) or any(k > n for k, n in zip(start.shape, shape, strict=True)):
            raise ValueError(f"The PSF's start, of shape {start.shape}, does not fit its support, {shape}.")
        return pad_centred(start, shape)
