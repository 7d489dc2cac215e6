"""One convolution: what an array or a `PSF` means where a forward model goes."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Num

from jaxbid.model.arguments import is_numeric, mistake
from jaxbid.model.forward.base import AbstractForward
from jaxbid.model.forward.couplings import AbstractCoupling, Bilinear
from jaxbid.model.numbers import Number, leaf
from jaxbid.model.psf.forms import AbstractForm
from jaxbid.model.psf.unknown import PSF
from jaxbid.operators.linear import AbstractOperator, Convolution
from jaxbid.operators.space import Shape, Space, with_channels


class AbstractBlur(AbstractForward):
    """Spreads each pixel by a PSF, so its prediction covers the canvas, margin and all."""

    blurs: ClassVar[bool] = True

    def __call__(self, image: Num[Array | np.ndarray, "..."]) -> Float[Array, "..."]:
        """With a periodic boundary."""
        image, shape = jnp.asarray(image) * 1.0, image.shape
        self.support(shape)
        return self.operator(Space.plain(shape), image.dtype).apply(image)[0]

    def check(self, observed: Shape, space: Space, mask: Any) -> None:
        """Finding the support has checked all there is."""


class Convolved(AbstractBlur):
    """Convolution with one PSF, known or not."""

    psf: PSF | Number

    @property
    def _declared_psf(self) -> PSF | Number:
        return self.psf

    def support(self, frame: Shape) -> Shape:
        return fitting_support(self.psf.shape(frame) if isinstance(self.psf, PSF) else self.psf.shape, frame)

    def operator(self, space: Space, dtype: jnp.dtype) -> AbstractOperator:
        if isinstance(self.psf, PSF):
            raise ValueError("An unknown PSF cannot blur an image until it is fitted.")
        psf = jnp.asarray(self.psf, dtype).reshape(with_channels(self.psf.shape, space.channel_axis, 1))
        return Convolution(transfer=space.kernels(psf.shape).transform(psf), space=space)

    def coupling(
        self, space: Space, dtype: jnp.dtype, shift: Convolution | None, field: str, psf: Shape | None
    ) -> AbstractCoupling:
        if psf is None:
            return super().coupling(space, dtype, shift, field, psf)
        return Bilinear(field, space, space.kernels(psf), shift)


def fitting_support(shape: Shape, frame: Shape) -> Shape:
    """A PSF's shape, checked against that of the image."""
    if len(shape) != len(frame):
        raise ValueError(f"The PSF has {len(shape)} axes, but the image has {len(frame)}.")
    if any(k > n for k, n in zip(shape, frame, strict=True)):
        raise ValueError(f"The PSF, of shape {shape}, is larger than the image, of shape {frame}.")
    return shape


def as_blur(psf: Any, owner: str = "Model", argument: str = "psf") -> PSF | Number | AbstractForward:
    """Convert what is given where a PSF goes."""
    if isinstance(psf, PSF | AbstractForward):
        return psf
    if isinstance(psf, AbstractForm):
        raise TypeError("A form is not yet a PSF: pass form.render(shape), or PSF(size, start=form).")
    if callable(psf) and not isinstance(psf, type):
        raise TypeError("A function is not yet a forward model: pass Linear(function, shape=...).")
    if isinstance(psf, list | tuple) and any(map(_is_psf, psf)):
        raise TypeError(
            "A list of PSFs is not a PSF. For several frames of one scene, pass Frames([...]); for the "
            "planes of one PSF, stack them into an array."
        )
    if not is_numeric(psf):
        raise mistake(owner, argument, "an array of numbers, a PSF, or a forward model such as Frames", psf)
    return leaf(psf)


def as_forward(blur: PSF | Number | AbstractForward) -> AbstractForward:
    """The forward model that a result of `as_blur` stands for."""
    return blur if isinstance(blur, AbstractForward) else Convolved(blur)


def _is_psf(item: Any) -> bool:
    return isinstance(item, PSF | AbstractForward | AbstractForm) or getattr(item, "ndim", 0) > 0
