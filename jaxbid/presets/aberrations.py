"""A microscope's aberrations, refined from a stack of photon counts.

Aberration spreads a point's haze unevenly above and below it. Under the wrong PSF, only negative light or
false structure could explain that, so a scene that is not negative needs little other prior.
"""

import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Real

from jaxbid.annotations import Pixels
from jaxbid.inference.fitting import fit
from jaxbid.inference.method import Method, Repeat, Update
from jaxbid.inference.posterior import Posterior, Status
from jaxbid.inference.solvers.projected import Parametric
from jaxbid.inference.solvers.splitting import ADMM
from jaxbid.measure.plane import NO_CLIPPING, Plane
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.noise import PoissonNoise
from jaxbid.model.numbers import Number, leaf, validating
from jaxbid.model.priors.filtered import TV
from jaxbid.model.psf.optics import ORDERS, OpticsPSF
from jaxbid.presets.stage import Stage

# The part of a stack that is fitted. A larger one is surer, and slower.
_WINDOW = (40, 80, 80)
# Fewer planes, or pixels, show too little of the haze.
_LEAST = (7, 16, 16)
# Per standard deviation of the noise. More settles sooner, but prefers a PSF that is too sharp.
_STRENGTH = 0.004
# The scene and the PSF hold each other back. More overshoots.
_MOMENTUM = 0.7
_SWEEPS = 16
# A step below this share of the data's spread counts as flat. Less converges more slowly.
_FLAT = 0.05
# Past a third of a wave a point has two foci, and a fit from 0 takes them for two points. So fits also start
# this many waves to either side. In a confocal the light passes the aberration twice.
_FAR = {"widefield": 0.45, "confocal": 0.25}
# Such a fit wins if its energy is higher by less than this for each voxel, and its scene's ratio of the mean
# to the root mean square slope is below this share. More of either believes a wide PSF sooner.
_WORSE, _CRISPER = 0.5, {"widefield": 0.9, "confocal": 0.8}
# The brightnesses at which the noise is measured.
_LEVELS = 12


def refinement(psf: PSF, spacing: tuple[float, ...], counts: Pixels, background: float) -> Stage:
    """For photon counts, NaN where unobserved, whose variance is greater than they are by `background`."""
    noise = math.sqrt(max(float(np.nanmean(counts)), 0) + background)
    prior = TV(_STRENGTH / noise, floor=_FLAT * float(np.nanstd(counts)))
    solver = ADMM(1, stiffness=1e-3, data_stiffness=0.05, constraint_stiffness=1e-3, relaxation=1.7)
    method = Method(
        Update("point", solver),
        Update("point", Parametric(1, momentum=_MOMENTUM, exact=True)),
        sweep=(Repeat(8, "bounds:image", "image"), "bounds:noise", "psf"),
        iterations=_SWEEPS,
        tolerance=0.0,
    )
    photons = PoissonNoise(1.0, background=background)
    return Stage(Model(prior, psf, photons, constraints="nonnegative", spacing=spacing), method)


@validating
def refine_optics(stack: Real[ArrayLike, "z y x"], optics: OpticsPSF) -> OpticsPSF:
    """Fit the aberrations that `optics` names, and its depth if it has one, to a stack of an unknown scene.

    Args:
        stack: One channel, linear in light, of a fluorescent scene. Voxels that are not finite are left out.
        optics: Where the fit starts.

    Raises:
        ValueError: If the stack cannot show its aberrations; the message says why.
    """
    values = np.asarray(stack, np.float32)
    if values.ndim != 3 or len(optics.spacing) != 3 or np.any(np.less(values.shape, _LEAST)):
        raise ValueError(
            "Aberrations show only through the focus, so refining them takes 3-D optics and a stack of at "
            f"least {_LEAST} voxels, not {values.shape}."
        )
    seen = np.isfinite(values)
    window = Plane(np.where(seen, values, 0), seen.astype(np.float32), ~seen, None, NO_CLIPPING).window(
        _WINDOW
    )
    counts, background = _in_photons(window.with_holes())
    # Terms that are not round cost far more, and join in once the spherical one is found.
    round_terms = {name: size for name, size in optics.aberrations.items() if not ORDERS[name][1]}
    kind = "widefield" if optics.pinhole is None else "confocal"
    starts = [round_terms | {"spherical": round_terms["spherical"] + _FAR[kind] * way} for way in (0, 1, -1)]
    support = _with(optics, starts[1]).support(counts.shape)

    def fitted(start: OpticsPSF) -> Posterior:
        stage = refinement(PSF(support, form=start), optics.spacing, counts, background)
        return fit(stage.model, np.nan_to_num(counts), stage.method, mask=window.weight)

    best = _likeliest([fitted(_with(optics, terms)) for terms in starts], _CRISPER[kind])
    if len(round_terms) < len(optics.aberrations):
        best = fitted(_with(_form(best), optics.aberrations | _form(best).aberrations))
    return _form(best)


def _with(optics: OpticsPSF, aberrations: dict[str, Number]) -> OpticsPSF:
    return eqx.tree_at(lambda each: each.aberrations, optics, jax.tree.map(leaf, aberrations))


def _form(posterior: Posterior) -> OpticsPSF:
    if not Status(int(posterior.status)).ok:
        raise ValueError("The fit of the aberrations diverged; use the optics as they are.")
    return jax.tree.map(lambda each: np.asarray(each, float), posterior.form)


def _likeliest(fits: list[Posterior], crisper: float) -> Posterior:
    """The first, unless another explains the data about as well with a clearly crisper scene.

    The energy alone will not do: it favours the sharpest PSF, under which the scene keeps the blur.
    """

    def blur(posterior: Posterior) -> float:
        squares = sum(np.square(slope) for slope in np.gradient(np.asarray(posterior.image.mean, float)))
        return float(np.mean(np.sqrt(squares)) / np.sqrt(np.mean(squares) + 1e-30))

    first, *others = fits
    most = float(first.free_energy) + _WORSE * first.image.mean.size
    rivals = [each for each in others if each.free_energy < most and blur(each) < crisper * blur(first)]
    return min(rivals, key=blur, default=first)


def _in_photons(values: Pixels) -> tuple[Pixels, float]:
    """By the line of the noise's variance against the brightness; and the variance that is left at black."""
    blocks = np.lib.stride_tricks.sliding_window_view(values, (3, 3), axis=(1, 2))[:, ::2, ::2]
    second = np.array([1, -2, 1]) / math.sqrt(6)
    means, grain = blocks.mean(axis=(-2, -1)), blocks @ second @ second
    means, grain = means[np.isfinite(means)], grain[np.isfinite(means)]
    if len(means) < 10 * _LEVELS or not grain.any():
        raise ValueError("The stack is empty or constant, so it cannot show its aberrations.")
    groups = np.array_split(np.argsort(means), _LEVELS)
    levels = np.array([means[group].mean(dtype=float) for group in groups])
    variances = np.array([np.mean(grain[group] ** 2, dtype=float) for group in groups])
    variances += 1e-3 * variances.mean()
    span = np.ptp(levels) + math.sqrt(variances[0])
    design = np.stack([(levels - levels[0]) / span, np.ones(_LEVELS)], axis=1)
    rise, least = np.linalg.lstsq(design / variances[:, None], np.ones(_LEVELS))[0]
    least = max(least, variances[0] / 2)
    gain = max(rise, 0.01 * least) / span
    black = max(levels[0] - least / gain, min(levels[0], 0))
    return ((values - black) / gain).astype(np.float32), (least - gain * (levels[0] - black)) / gain**2 + 0.1
