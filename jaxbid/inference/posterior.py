"""What a fit returns."""

import enum

import equinox as eqx
from jaxtyping import Array, Float, Int

from jaxbid.model.hyperpriors import Strength
from jaxbid.model.psf.forms import AbstractForm
from jaxbid.operators.space import Field, Scalar


class Status(enum.IntEnum):
    """How a fit or a restoration ended. A fit holds it as an integer array, which survives `vmap`.

    Attributes:
        CONVERGED: The stopping rule was met.
        COMPLETED: The schedule ran to its last sweep.
        DIVERGED: A sweep gave values that are not finite. The result is the last finite one.
        ALREADY_SHARP: `deconvolve` found no blur, and gave the image back.
        UNRELIABLE: `deconvolve` does not trust its estimate; its notes say why.
    """

    CONVERGED = 0
    COMPLETED = 1
    DIVERGED = 2
    ALREADY_SHARP = 3
    UNRELIABLE = 4

    @property
    def ok(self) -> bool:
        return self is not Status.DIVERGED

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")

    def __format__(self, specification: str) -> str:
        return format(str(self), specification)


class Estimate(eqx.Module):
    """A field's posterior mean, and its standard deviation, which is 0 for a point."""

    mean: Field
    std: Field


class History(eqx.Module):
    """One entry per sweep. After the last sweep, its values are repeated.

    Attributes:
        free_energy: The bound that the sweeps descend.
        precisions: Each inferred precision; of a map, its mean.
        change: The relative change of the image, which the stopping rule tests.
    """

    free_energy: Float[Array, "*#sweeps"]
    precisions: dict[str, Float[Array, "*#sweeps"]]
    change: Float[Array, "*#sweeps"]


class Posterior(eqx.Module):
    """The result of `fit`.

    Attributes:
        image: The image, over the frame of the observation, or as the forward model shapes it.
        psf: The PSF, estimated or known; those of `Frames`, stacked; the grid of `Varying`; or else empty.
        precisions: The precision or strength of each factor, fixed or inferred, under names such as
            `"noise"`, `"image"`, `"image.1"` and `"psf"`, or `"noise.1"` for a frame. With regions it is a
            map, per filter and pixel.
        status: A `Status`, as an integer.
        iterations: The number of sweeps at full size.
        history: The course of the fit, if the method records it.
        form: The fitted parameters of a PSF that is confined to a form; of `Frames`, one entry per frame.
    """

    image: Estimate
    psf: Estimate
    precisions: dict[str, Strength]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    history: History | None
    form: AbstractForm | tuple[AbstractForm | None, ...] | None = None

    @property
    def free_energy(self) -> Scalar:
        """That of the last sweep."""
        if self.history is None:
            raise ValueError("This fit kept no free energy; use a Method with record=True.")
        return self.history.free_energy[..., -1]
