"""Forward models laid on a canvas: how the prediction of one exposure depends on the unknown fields."""

import abc

import equinox as eqx
import jax.numpy as jnp

from jaxbid.model.beliefs import Belief
from jaxbid.model.factors import Beliefs
from jaxbid.model.quadratic import Quadratic
from jaxbid.operators.linear import AbstractOperator, Convolution, Responses, Weights, after_shift
from jaxbid.operators.space import Field, Shape, Space


class AbstractCoupling(eqx.Module):
    """A prediction that is linear in each of its fields. The likelihood knows no more of a forward model."""

    @property
    @abc.abstractmethod
    def fields(self) -> tuple[str, ...]: ...

    @property
    @abc.abstractmethod
    def shape(self) -> Shape:
        """That of the prediction."""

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


class Known(AbstractCoupling):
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
