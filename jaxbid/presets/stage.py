"""One fit of a preset, and the changes that adapt it to one image."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np

from jaxbid.annotations import Pixels
from jaxbid.inference.method import Method, flattened
from jaxbid.measure.kernels import resized
from jaxbid.measure.plane import Measurements
from jaxbid.model.arguments import checked
from jaxbid.model.declaration import PSF, Latent, Model, as_tuple
from jaxbid.model.hyperpriors import Gamma, hyperpriors, substituted
from jaxbid.model.learned.scene import LearnedScene
from jaxbid.model.priors.base import named_priors
from jaxbid.operators.space import Shape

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
        for owner, part in self._parts():
            if any(map(_is_unknown, hyperpriors(part).values())) and not steps & {
                "precisions",
                f"precisions:{owner}",
            }:
                raise ValueError(
                    f"{getattr(part, 'name', type(part).__name__)} has a Gamma, which this sweep never "
                    f'updates: add the step "precisions:{owner}", or give a number in its place.'
                )

    @property
    def has_scene_network(self) -> bool:
        """Whether the network for pictures proposes its bounds, and so its error bars too."""
        return isinstance(self.model.image, LearnedScene)

    def _parts(self) -> Iterator[tuple[str, Any]]:
        """Each part of the model that may hold a `Gamma`, with the name by which steps pick it."""
        model = self.model
        yield "noise", model.noise
        for prior in as_tuple(model.image):
            if isinstance(prior, Latent):
                yield "latent", prior.prior
            yield "image", prior.precision if isinstance(prior, Latent) else prior
        if isinstance(model.psf, PSF) and not self.keeps_psf:
            yield from (("psf", prior) for prior in as_tuple(model.psf.prior))


def _is_unknown(strength: Gamma) -> bool:
    """A `Gamma` of full confidence keeps its mean anyway."""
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


# A point estimate whose prior counts a greater share of the frequencies is smoothed until it is flat.
_MOST_COUNTED = 0.5


def unknown_psf(declared: Any, support: Shape, start: Pixels | None) -> PSF:
    """A stage's declaration of the PSF, with this support and first guess."""
    if not isinstance(declared, PSF):
        raise ValueError("A stage that finds the PSF must declare it with PSF(...).")
    guess = declared.start if start is None else start
    fits = isinstance(guess, np.ndarray) and guess.ndim == len(support)
    return dataclasses.replace(
        declared, size=support, start=resized(np.asarray(guess), support) if fits else guess
    )


def with_noise(stage: Stage, std: float) -> Stage:
    return eqx.tree_at(lambda each: each.model.noise.precision, stage, np.asarray(std**-2))


def with_measurements(stage: Stage, measured: Measurements) -> Stage:
    """The stage with the noise and the exponents from the image, where it asks for that."""

    def counted(prior: Any) -> Any:
        share = min(measured.determined, _MOST_COUNTED)
        return prior if isinstance(prior, Latent) else prior.counting_at_least(share)

    if "exponent" in stage.measured:
        priors = stage.model.image
        stage = with_model(
            stage, image=tuple(map(counted, priors)) if isinstance(priors, tuple) else counted(priors)
        )
    return with_noise(stage, measured.noise) if "noise" in stage.measured else stage


def with_model(stage: Stage, **changes: Any) -> Stage:
    return dataclasses.replace(stage, model=dataclasses.replace(stage.model, **changes))


def frozen(stage: Stage, parameters: Mapping[str, Any]) -> Stage:
    """The stage with each inferred number fixed at a posterior's `parameters`. Maps stay local."""
    values = {name: np.asarray(each) for name, each in parameters.items()}
    values = {name: each for name, each in values.items() if all(n == 1 for n in each.shape[1:])}
    priors = named_priors("image", stage.model.image)
    image = tuple(substituted(prior, values, name) for name, prior in priors.items())
    return with_model(stage, image=image, noise=substituted(stage.model.noise, values, "noise"))
