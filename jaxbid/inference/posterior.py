"""What a fit returns."""

import enum
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbid.model.hyperpriors import Strength
from jaxbid.model.psf.forms import AbstractForm
from jaxbid.model.summaries import AbstractSummarized, brief, is_known, sides
from jaxbid.operators.space import Field, Scalar


class Status(enum.IntEnum):
    """How a fit or a restoration ended. A fit holds it as an integer array, which survives `vmap`.

    Attributes:
        CONVERGED: The stopping rule was met.
        COMPLETED: The schedule ran to its last sweep.
        DIVERGED: A sweep gave values that are not finite. The result is the last finite one.
        ALREADY_SHARP: `deconvolve` found no blur, and gave the image back.
        UNRELIABLE: `deconvolve` does not trust its estimate; its notes say why.
        COLLAPSED: Inference ran away, so that the scene was taken for noise, or the noise for the scene.
            Give the noise or the strength, or a `Gamma` with some confidence.
    """

    CONVERGED = 0
    COMPLETED = 1
    DIVERGED = 2
    ALREADY_SHARP = 3
    UNRELIABLE = 4
    COLLAPSED = 5

    @property
    def ok(self) -> bool:
        return self not in (Status.DIVERGED, Status.COLLAPSED)

    @staticmethod
    def of_stage(status: Any) -> "Status":
        """A fit's status as `deconvolve` takes it. A collapsed result is still shown, as unreliable."""
        return Status.UNRELIABLE if int(status) == Status.COLLAPSED else Status(int(status))

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")

    def __format__(self, specification: str) -> str:
        return format(str(self), specification)


class Estimate(eqx.Module):
    """A field's posterior mean, and its standard deviation.

    That is 0 for a known PSF and for an image of the point family. For a PSF of that family it comes from the
    curvature with the image held fixed, and is a lower limit.
    """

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


class Posterior(AbstractSummarized):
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
        hidden: The fields that priors name, and the image of a `Latent` as `"latent"`.
        state: What a later fit needs besides in order to start from this one, such as the image's margin.
        parameters: The value of every `Gamma` of the model, under its path, such as `"image.scale"` or
            `"noise.precision"`. For a precision it is the posterior mean, and otherwise the mode of its log.
        weights: If the method records, each factor's latent weights, under the names of `precisions`: those
            of the responses in a prior's bound, the `z` of a Student-t, or those of the observed pixels.
    """

    image: Estimate
    psf: Estimate
    precisions: dict[str, Strength]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    history: History | None
    form: AbstractForm | tuple[AbstractForm | None, ...] | None = None
    hidden: dict[str, Estimate] = eqx.field(default_factory=dict)
    state: dict[str, Array] | None = None
    parameters: dict[str, Float[Array, "..."]] = eqx.field(default_factory=dict)
    weights: dict[str, Any] = eqx.field(default_factory=dict)

    @property
    def free_energy(self) -> Scalar:
        """That of the last sweep, up to a constant that differs between models. `evidence` ranks them."""
        if self.history is None:
            raise ValueError("This fit kept no free energy; use a Method with record=True.")
        return self.history.free_energy[..., -1]

    def _rows(self) -> dict[str, str]:
        rows = {"status": _statuses(self.status), "iterations": _span(self.iterations)}
        for name, estimate in (
            {"image": self.image, "psf": self.psf}
            | {f"hidden {k}": v for k, v in (self.hidden or {}).items()}
        ).items():
            mean, std = getattr(estimate, "mean", None), getattr(estimate, "std", None)
            spread = f", std {_span(std)}" if is_known(std) and np.any(np.asarray(std)) else ""
            if is_known(mean) and np.size(mean):
                rows[name] = f"{sides(np.shape(mean))}, {_span(mean)}{spread}"
            elif not is_known(mean):
                rows[name] = brief(mean)
        if self.form is not None:
            rows["form"] = brief(self.form)
        rows["precisions"] = ", ".join(
            f"{name} {_span(value)}" for name, value in (self.precisions or {}).items()
        )
        if others := {
            k: v for k, v in (self.parameters or {}).items() if not k.endswith((".strength", ".precision"))
        }:
            rows["parameters"] = ", ".join(f"{name} {_span(value)}" for name, value in others.items())
        return rows


def _span(values: Any) -> str:
    if not is_known(values) or np.size(values) == 0:
        return brief(values)
    return " to ".join(dict.fromkeys(brief(each(np.asarray(values))) for each in (np.min, np.max)))


def _statuses(status: Any) -> str:
    """Those of a batch are counted."""
    if not is_known(status) or not np.isin(np.asarray(status), list(Status)).all():
        return brief(status)
    counts = zip(*np.unique(np.asarray(status), return_counts=True), strict=True)
    return ", ".join(f"{count} " * bool(np.ndim(status)) + str(Status(int(code))) for code, count in counts)
