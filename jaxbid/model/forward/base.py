"""What the engine asks of a forward model, and the two plain ones: a convolution and a linear function.

A forward model is a declaration. On a canvas it becomes a coupling, which predicts one exposure from the
unknown fields.
"""

import abc
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Num

from jaxbid.model.arguments import is_numeric, mistake
from jaxbid.model.factors import Beliefs
from jaxbid.model.gaussians import Belief, Quadratic
from jaxbid.model.noise import AbstractNoise
from jaxbid.model.numbers import Number, is_linear, leaf, traced, validating
from jaxbid.model.psf.forms import AbstractForm
from jaxbid.model.psf.unknown import PSF
from jaxbid.operators.derived import Derived
from jaxbid.operators.linear import AbstractOperator, Convolution, Responses, Weights, after_shift
from jaxbid.operators.space import Field, Shape, Space, centre_window, with_channels


class AbstractCoupling(eqx.Module):
    """A prediction that is linear in each of its fields. The likelihood knows no more of a forward model."""

    @property
    @abc.abstractmethod
    def fields(self) -> tuple[str, ...]: ...

    @property
    @abc.abstractmethod
    def shape(self) -> Shape:
        """The shape of the prediction."""

    @abc.abstractmethod
    def operator(self, field: str, beliefs: Beliefs) -> AbstractOperator:
        """What takes `field` to the prediction, with the other fields at their means."""

    @abc.abstractmethod
    def other(self, field: str, beliefs: Beliefs) -> Belief | None:
        """The unknown that `field` is convolved with, if any."""

    @abc.abstractmethod
    def prediction(self, beliefs: Beliefs) -> tuple[Responses, Weights]:
        """Its mean and its variance."""

    def current(self, field: str, beliefs: Beliefs) -> Field:
        """What `operator` acts on: the field's mean, or a linear function of it."""
        return beliefs[field].mean

    def passed_on(self, field: str, beliefs: Beliefs, quadratic: Quadratic) -> Quadratic:
        """A quadratic in `current`, as one in the field."""
        return quadratic


class FixedCoupling(AbstractCoupling):
    """A fixed operator on the image."""

    blur: AbstractOperator

    @property
    def fields(self) -> tuple[str, ...]:
        return ("image",)

    @property
    def shape(self) -> Shape:
        return self.blur.response_shape[1:]

    def operator(self, field: str, beliefs: Beliefs) -> AbstractOperator:
        return self.blur

    def other(self, field: str, beliefs: Beliefs) -> None:
        return None

    def prediction(self, beliefs: Beliefs) -> tuple[Responses, Weights]:
        return self.blur.apply(beliefs["image"].mean), beliefs["image"].response_variance(self.blur)


class AbstractBilinear(AbstractCoupling):
    """A prediction over the canvas that is linear in the image, and in the unknown field `psf`."""

    psf: str = eqx.field(static=True)
    image_space: Space = eqx.field(static=True)
    psf_space: Space = eqx.field(static=True)

    @property
    def fields(self) -> tuple[str, ...]:
        return ("image", self.psf)

    @property
    def shape(self) -> Shape:
        return self.image_space.canvas


class Bilinear(AbstractBilinear):
    """The image, shifted or not, convolved with the PSF."""

    shift: Convolution | None

    def operator(self, field: str, beliefs: Beliefs) -> AbstractOperator:
        own, other = (self.image_space, self.psf_space)[:: 1 if field == "image" else -1]
        transfer = other.transform(self.other(field, beliefs).mean)
        return after_shift(Convolution(transfer=transfer, space=own), self.shift)

    def other(self, field: str, beliefs: Beliefs) -> Belief:
        return beliefs[self.psf if field == "image" else "image"]

    def prediction(self, beliefs: Beliefs) -> tuple[Responses, Weights]:
        image, psf, blur = beliefs["image"], beliefs[self.psf], self.operator("image", beliefs)
        variance = image.response_variance(blur)
        if psf.covariance is not None:
            variance += psf.covariance.response_variance(self.operator(self.psf, beliefs))
        if psf.covariance is not None and image.covariance is not None:
            one = jnp.ones((), variance.dtype)
            both = psf.covariance.periodogram(one) * image.covariance.periodogram(one)
            variance += blur.space.average(both) / blur.space.size
        return blur.apply(image.mean), variance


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
        """The model on a canvas. `field` and `psf` are the name and the shape of its unknown, if any."""
        return FixedCoupling(after_shift(self.operator(space, dtype), shift))

    def exposures(self, noise: AbstractNoise) -> "tuple[Exposure, ...]":
        """One exposure for each likelihood, given the model's noise."""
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


class AbstractBlur(AbstractForward):
    """Spreads each pixel by a PSF, so its prediction covers the canvas, margin and all."""

    blurs: ClassVar[bool] = True

    def __call__(self, image: Num[Array | np.ndarray, "..."]) -> Float[Array, "..."]:
        """The blurred image, with a periodic boundary."""
        image, shape = jnp.asarray(image) * 1.0, image.shape
        self.support(shape)
        return self.operator(Space.plain(shape), image.dtype).apply(image)[0]

    def check(self, observed: Shape, space: Space, mask: Any) -> None:
        """Nothing is left to check, since `support` has checked the shapes."""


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


@validating
class Linear(AbstractForward):
    """A linear function of the image, such as a blur followed by binning. JAX derives its adjoint.

    The function is traced here, once, and the arrays that it closes over become leaves. Each new `Linear`
    compiles again, so declare it outside your loop.

    Args:
        function: Takes an image and gives what would be observed without noise, as one real array of any
            shape. It decides for itself what lies past the image's border.
        shape: That of the image.
    """

    numbers: list[Any]
    program: Callable[..., Array] = eqx.field(static=True)
    shape: Shape = eqx.field(static=True)

    def __init__(self, function: Callable[[Array], Array], shape: int | Iterable[int]) -> None:
        if not callable(function):
            raise TypeError(f"Linear takes a function of the image, not a {type(function).__name__}.")
        sides = np.atleast_1d(np.asarray(shape))
        if sides.ndim != 1 or sides.size == 0 or sides.dtype.kind not in "iu" or np.any(sides < 1):
            raise ValueError(f"Linear takes the image's shape, as whole numbers from 1 up, not {shape!r}.")
        self.shape = tuple(map(int, sides))
        self.numbers, self.program = traced(function, [self.shape], jnp.result_type(float), "Linear")
        require_linear(function, self.shape, "The function of Linear")

    def __call__(self, image: Num[Array | np.ndarray, "..."]) -> Float[Array, "..."]:
        if image.shape != self.shape:
            raise ValueError(f"This Linear takes an image of shape {self.shape}, not {image.shape}.")
        return self.program(self.numbers, jnp.asarray(image))

    def image_shape(self, observed: Shape) -> Shape:
        return self.shape
