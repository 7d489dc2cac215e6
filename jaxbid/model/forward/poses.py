"""A camera that turns about its axis as it shakes."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxbid.model.arguments import checked
from jaxbid.model.factors import Beliefs
from jaxbid.model.forward.base import AbstractBilinear, AbstractCoupling, AbstractForward, fitting_support
from jaxbid.model.gaussians import Quadratic
from jaxbid.model.numbers import Number, leaf
from jaxbid.model.psf.unknown import PSF
from jaxbid.operators.linear import Convolution, Responses, Weights
from jaxbid.operators.space import Field, Shape, Space, Spectrum, fast_size


@checked()
class Poses(AbstractForward):
    """Patches of one photograph, each blurred by the PSF that the camera's motion gives at its place.

    The motion is a density over poses (Whyte et al.): the share of the exposure that was spent at each turn
    about the optical axis and each shift. The observation and the image are stacks of patches, of shape
    `(patches, rows, columns)`, and each patch is small enough to have one PSF (Hirsch et al.).

    Args:
        density: Of shape `(turns, height, width)`: an array, or a `PSF` with that size to estimate it.
        places: The row and the column of each patch's centre, counted from the optical axis.
        step: The angle between two turns, in radians. At a positive one, the right side moves down.
    """

    density: PSF | Number
    places: Number
    step: Number

    blurs: ClassVar[bool] = True
    is_stack: ClassVar[bool] = True

    def __init__(self, density: PSF | ArrayLike, places: ArrayLike, step: ArrayLike) -> None:
        self.density = density if isinstance(density, PSF) else leaf(density)
        self.places, self.step = leaf(places), leaf(step)
        if self.places.ndim != 2 or self.places.shape[1] != 2 or self.step.ndim:
            raise ValueError(
                f"Poses takes places of shape (patches, 2), not {self.places.shape}, and one step."
            )
        if len(self._shape()) != 3:
            raise ValueError("Poses takes a density, or a PSF, whose size is (turns, height, width).")

    def __call__(self, image: Float[Array | np.ndarray, "patches rows columns"]) -> Float[Array, "..."]:
        """With a periodic boundary."""
        image = jnp.asarray(image) * 1.0
        return self.operator(_stack(image.shape), image.dtype).apply(image)[0]

    @property
    def _declared_psf(self) -> PSF | Number:
        return self.density

    def psfs(self, support: Shape) -> Float[Array, "patches height width"]:
        """The PSF at each place, on this support. Shifts by parts of a pixel leave faint negative ripples."""
        blur = self.operator(_stack((len(self.places), *support)), jnp.result_type(self.places))
        return blur.space.kernels(blur.space.shape).invert(blur.transfer)

    def image_shape(self, observed: Shape) -> Shape:
        if len(observed) != 3 or observed[0] != len(self.places):
            raise ValueError(
                f"Poses has {len(self.places)} places, so the observation must stack as many patches, but "
                f"its shape is {observed}."
            )
        return observed

    def support(self, frame: Shape) -> Shape:
        return fitting_support(self._shape()[1:], frame)

    def check(self, observed: Shape, space: Space, mask: Any) -> None:
        """Finding the shapes has checked all there is."""

    def psf_space(self, image: Space, shape: Shape) -> Space:
        """With room for every difference between two turns."""
        canvas = (fast_size(2 * shape[0] - 1), *image.canvas[1:])
        return Space(shape, canvas, shape, (1.0,) * 3, is_kernel=True)

    def operator(self, space: Space, dtype: jnp.dtype) -> Convolution:
        if isinstance(self.density, PSF):
            raise ValueError("An unknown density cannot blur an image until it is fitted.")
        transfer = self._posed(space, dtype, "psf").transfer(jnp.asarray(self.density, dtype))
        return Convolution(transfer=transfer, space=space)

    def coupling(
        self, space: Space, dtype: jnp.dtype, shift: Convolution | None, field: str, psf: Shape | None
    ) -> AbstractCoupling:
        if psf is None:
            return super().coupling(space, dtype, shift, field, psf)
        return self._posed(space, dtype, field)

    def _posed(self, space: Space, dtype: jnp.dtype, field: str) -> "_Posed":
        rows, columns = jnp.asarray(self.step * self.places, dtype).T
        return _Posed(field, space, self.psf_space(space, self._shape()), jnp.stack([columns, -rows]))

    def _shape(self) -> Shape:
        return self.density.shape(()) if isinstance(self.density, PSF) else self.density.shape


class _Posed(AbstractBilinear):
    """A view sends its quadratic to the patches' own PSFs, which are linear in the density.

    Attributes:
        strides: How far one step of the turn moves each patch.
    """

    strides: Float[Array, "2 patches"]

    def transfer(self, density: Field) -> Spectrum:
        layers = _stack((len(density), *self.shape[1:])).kernels(density.shape).transform(density)
        return jnp.sum(self._phases(np.arange(len(density)) - len(density) // 2) * layers[:, None], axis=0)

    def operator(self, field: str, beliefs: Beliefs) -> Convolution:
        if field == "image":
            return Convolution(transfer=self.transfer(beliefs[self.psf].mean), space=self.image_space)
        return Convolution(transfer=self.image_space.transform(beliefs["image"].mean), space=self._local())

    def other(self, field: str, beliefs: Beliefs) -> None:
        if any(beliefs[each].covariance is not None for each in self.fields):
            raise ValueError('Poses can estimate a density only under the "point" family.')

    def prediction(self, beliefs: Beliefs) -> tuple[Responses, Weights]:
        predicted = self.operator("image", beliefs).apply(beliefs["image"].mean)
        return predicted, jnp.zeros((), predicted.dtype)

    def current(self, field: str, beliefs: Beliefs) -> Field:
        mean = beliefs[field].mean
        return mean if field == "image" else self._psfs(mean)

    def passed_on(self, field: str, beliefs: Beliefs, quadratic: Quadratic) -> Quadratic:
        """The curvature between two turns depends only on their difference, so it stays circulant."""
        if field == "image":
            return quadratic
        density, space = beliefs[field].mean, self.psf_space
        slope = quadratic.gradient(self._psfs(density))
        (slope,) = jax.linear_transpose(self._psfs, density)(slope)
        local = quadratic.power if quadratic.power is not None else 0
        local += sum(term.operator.total_power(jnp.max(term.weight)) for term in quadratic.terms)
        lags = jnp.sum(self._phases(np.arange(len(density))) * local, axis=1)
        power = jnp.fft.irfft(lags, space.canvas[0], axis=0) * space.canvas[0]
        return Quadratic(space, power, power * space.transform(density), slope)

    def _psfs(self, density: Field) -> Float[Array, "patches rows columns"]:
        return self._local().invert(self.transfer(density))

    def _local(self) -> Space:
        return self.image_space.kernels(self.shape)

    def _phases(self, turns: np.ndarray) -> Complex[Array, "turns patches rows columns"]:
        """A real field has no phase at the Nyquist frequency, so that is left out."""
        steps = np.asarray(turns, self.strides.dtype)[:, None, None, None]
        rows, columns = (
            jnp.exp(-1j * steps * strides[:, None, None] * each.astype(steps.dtype)) * (abs(each) < 3.14159)
            for strides, each in zip(self.strides, self.image_space.frequencies()[1:], strict=True)
        )
        return rows * columns


def _stack(shape: Shape) -> Space:
    return Space.plain(shape, channel_axis=0, is_stack=True)
