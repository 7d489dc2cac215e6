"""What the engine asks of a noise model."""

import abc

import equinox as eqx
from jaxtyping import Array, Float

from jaxbid.model.hyperpriors import Gamma
from jaxbid.model.numbers import Number, require
from jaxbid.model.penalties import AbstractPenalty
from jaxbid.operators.space import Field, Scalar


class AbstractNoise(eqx.Module):
    """Independent noise whose energy is `penalty(|residual| * sqrt(precision / variance))` at each pixel.

    A subclass has the fields `precision`, a number or a `Gamma`, and `penalty`, and defines `variance`.
    """

    precision: eqx.AbstractVar[Gamma | Number]
    penalty: eqx.AbstractVar[AbstractPenalty]

    @property
    def ceiling(self) -> Number | None:
        """The value at which the sensor clips, if it does."""
        return None

    def __check_init__(self) -> None:
        require("The noise precision", self.precision, 0)

    @abc.abstractmethod
    def variance(self, predicted: Field, scale: Scalar) -> Float[Array, "*#canvas"]:
        """The variance at precision 1, given the noise-free image and a typical size of its values."""
