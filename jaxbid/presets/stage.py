"""One fit of a preset: declared outright, or built from measurements of the image."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np

from jaxbid.inference.methods.method import Method, flattened
from jaxbid.measure.plane import Measurements
from jaxbid.model.arguments import checked
from jaxbid.model.declaration import PSF, Latent, Model, as_tuple
from jaxbid.model.hyperpriors import Gamma
from jaxbid.model.learned.factor import AbstractLearnedPrior

_MEASURABLE = ("start", "noise", "exponent")


def _as_measured(names: Any) -> tuple[str, ...]:
    listed = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    for name in listed:
        if name not in _MEASURABLE:
            raise ValueError(f"A stage cannot have {name!r} measured; choose from {', '.join(_MEASURABLE)}.")
    return listed


@checked("measured")
class Stage(eqx.Module):
    """One fit. Its PSF starts from that of the stage before.

    Args:
        model: Its `psf` is a `PSF`, which `deconvolve` resizes on request, or replaces with a known one.
        method: How it is fitted. Its sweep must update every `Gamma` of the model.
        keeps_psf: Take the PSF of the stage before as known.
        measured: What `deconvolve` reads from the image's spectrum. `"start"` is the Gaussian or disc from
            which the PSF begins, unless a stage before hands one on. `"noise"` fixes its level. `"exponent"`
            raises that of each image prior to the share of the frequencies that the data determine, since
            with less a point estimate's strength falls to 0. `fit` sees only the model, as it is declared.
    """

    model: Model
    method: Method = eqx.field(default_factory=Method)
    _: KW_ONLY
    keeps_psf: bool = eqx.field(static=True, default=False)
    measured: tuple[str, ...] = eqx.field(static=True, default=(), converter=_as_measured)

    def __check_init__(self) -> None:
        steps = set(flattened(self.method.sweep))
        for owner, part, strength in self._strengths():
            if _is_unknown(strength) and not steps & {"precisions", f"precisions:{owner}"}:
                raise ValueError(
                    f"{getattr(part, 'name', type(part).__name__)} has a Gamma, which this sweep never "
                    f'updates: add the step "precisions:{owner}", or give a number in its place.'
                )

    @property
    def is_learned(self) -> bool:
        """Whether a network proposes its bounds."""
        return any(isinstance(each, AbstractLearnedPrior) for each in as_tuple(self.model.image))

    def _strengths(self) -> Iterator[tuple[str, Any, Any]]:
        """Each part of the model with its strength or precision, and the name by which steps pick it."""
        model = self.model
        yield "noise", model.noise, model.noise.precision
        for prior in as_tuple(model.image):
            if isinstance(prior, Latent):
                yield "latent", prior.prior, prior.prior.strength
            yield "image", prior, prior.precision if isinstance(prior, Latent) else prior.strength
        if isinstance(model.psf, PSF) and not self.keeps_psf:
            yield from (("psf", prior, prior.strength) for prior in as_tuple(model.psf.prior))


def _is_unknown(strength: Any) -> bool:
    """A `Gamma` of full confidence keeps its mean anyway."""
    if not isinstance(strength, Gamma):
        return False
    return isinstance(strength.confidence, jax.core.Tracer) or bool(
        np.any(np.asarray(strength.confidence) < 1)
    )


@jax.tree_util.register_static
@dataclass(frozen=True)
class Adaptive:
    """A last stage whose numbers follow from measurements of the image and of its PSF.

    It must infer no precision. It then gives the same result on any canvas, so `deconvolve` runs it on
    arrays of a few standard shapes, which few compiled programs serve.

    Args:
        stage: Builds the stage from what was measured.
        spread: Builds the stage whose standard deviations are reported. Without it, or if it gives `None`,
            they are those of the first stage.
    """

    stage: Callable[[Measurements], Stage]
    spread: Callable[[Measurements], Stage | None] | None = None

    @property
    def keeps_psf(self) -> bool:
        return True
