"""What the engine asks of a forward model."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbid.model.forward.couplings import AbstractCoupling, Known
from jaxbid.model.noise.base import AbstractNoise
from jaxbid.model.numbers import Number
from jaxbid.model.psf.unknown import PSF
from jaxbid.model.tracing import is_linear
from jaxbid.operators.derived import Derived
from jaxbid.operators.linear import AbstractOperator, Convolution, Responses, after_shift
from jaxbid.operators.space import Field, Shape, Space, centre_window

# The margin that keeps a prior from tying opposite borders together, where no PSF calls for one.
_SUPPORT = 5


class AbstractForward(eqx.Module):
    """How the image becomes the observation, before noise: a linear map, which goes where a PSF goes.

    A subclass defines `__call__`, and `image_shape` if the image is shaped otherwise than the observation.
    Its adjoint is derived. Its arrays are leaves; mark any other field with `equinox.field(static=True)`.
    """

    # Whether the observation is a blurred copy of the image, and so a fair first guess of it.
    blurs: ClassVar[bool] = False
    # Whether the image is a stack of separate ones, along its first axis.
    is_stack: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, image: Float[Array, "..."]) -> Float[Array, "..."]:
        """What would be observed of `image` without noise."""

    def image_shape(self, observed: Shape) -> Shape:
        """The shape of the image behind an observation of the shape `observed`."""
        return observed

    @property
    def known(self) -> Number | None:
        """The PSF that a posterior reports, if there is a known one."""
        return None if isinstance(psf := self._declared_psf, PSF) else psf

    @property
    def unknown(self) -> PSF | None:
        """The PSF that is to be estimated, if any."""
        return psf if isinstance(psf := self._declared_psf, PSF) else None

    @property
    def _declared_psf(self) -> PSF | Number | None:
        """What it blurs with, known or not."""
        return None

    def support(self, frame: Shape) -> Shape:
        """The sides of the kernel for which the canvas makes room, given those of the image in space."""
        return (_SUPPORT,) * len(frame)

    def check(self, observed: Shape, space: Space, mask: Any) -> None:
        """Refuse what cannot have come from an image in `space`."""
        made = require_linear(self, space.frame, type(self).__name__)
        if made != observed:
            raise ValueError(
                f"{type(self).__name__} turns an image of shape {space.frame} into one of shape {made}, "
                f"but the observation has shape {observed}."
            )

    def psf_space(self, image: Space, shape: Shape) -> Space:
        """Where its unknown lives, given where the image does."""
        return image.kernels(shape)

    def operator(self, space: Space, dtype: jnp.dtype) -> AbstractOperator:
        """The map from the image on its canvas."""
        return Derived(jax.tree_util.Partial(_of_frame, self, space), space, dtype)

    def coupling(
        self, space: Space, dtype: jnp.dtype, shift: Convolution | None, field: str, psf: Shape | None
    ) -> AbstractCoupling:
        """On a canvas. `field` and `psf` are the name and the shape of its unknown, if it has one."""
        return Known(after_shift(self.operator(space, dtype), shift))

    def exposures(self, noise: AbstractNoise) -> "tuple[Exposure, ...]":
        """One for each likelihood, given the model's noise."""
        return (Exposure("", self, noise, None),)

    def split(self, observed: Any) -> list[Any]:
        """Each exposure's part of the observation, or of its mask."""
        return [observed]

    def joined(self, psfs: Sequence[Array]) -> Array:
        """The PSFs of the exposures, as a posterior reports them."""
        return psfs[0]


class Exposure(NamedTuple):
    """One observed array: `forward(image moved by shift) + noise`. Its names end in `suffix`."""

    suffix: str
    forward: AbstractForward
    noise: AbstractNoise
    shift: Number | None

    @property
    def field(self) -> str:
        """The name of its PSF, if that is unknown."""
        return f"psf{self.suffix}"

    @property
    def factor(self) -> str:
        """The name of its likelihood."""
        return f"noise{self.suffix}"


def _of_frame(forward: AbstractForward, space: Space, field: Field) -> Responses:
    return forward(field[centre_window(space.frame, space.shape)]).astype(field.dtype)[None]


def require_linear(function: Callable[[Array], Any], shape: Shape, name: str) -> Shape:
    """The shape of what `function` makes of an image. Its linearity cannot be probed if it is traced."""
    first, second = np.random.default_rng(0).standard_normal((2, *shape))
    with jax.ensure_compile_time_eval():
        results = [function(jnp.asarray(image)) for image in (first, second, first - 2 * second)]
    if not eqx.is_array(results[0]) or not jnp.issubdtype(results[0].dtype, jnp.floating):
        kind = getattr(results[0], "dtype", type(results[0]).__name__)
        raise TypeError(
            f"{name} must give one array of real numbers, not {kind}; "
            "stack several, or the real and imaginary parts of one."
        )
    if results[0].ndim == 0 or results[0].size == 0:
        raise ValueError(f"{name} must give an array with some values, not one of shape {results[0].shape}.")
    if not isinstance(results[0], jax.core.Tracer) and not is_linear(*results):
        raise ValueError(
            f"{name} must be linear and finite, but f(a - 2b) differs from f(a) - 2f(b). Subtract any "
            "constant from the observation instead."
        )
    return results[0].shape
