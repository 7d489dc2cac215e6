"""From a verdict and its restoration to the result: the last checks, the status and the notes."""

import numpy as np
from jaxtyping import Float

from jaxbid.inference.posterior import Posterior, Status
from jaxbid.measure.kernels import trimmed
from jaxbid.measure.statistics import finest_noise
from jaxbid.model.forward.varying import Varying
from jaxbid.presets.networks import psf_std
from jaxbid.presets.stage import Adaptive
from jaxbid.restore.checking import spectral_objection
from jaxbid.restore.request import Request
from jaxbid.restore.restorer import Restored
from jaxbid.restore.result import Candidate, Restoration
from jaxbid.restore.scene import Scene
from jaxbid.search.declared import window_shape
from jaxbid.search.verdict import Finalist, Verdict

# An inferred noise below this share of the finest variation in the image has collapsed.
_COLLAPSED = 0.02


def concluded(
    request: Request,
    scene: Scene,
    verdict: Verdict,
    restored: Restored,
    planned_noise: float | None,
    doubt: str | None,
) -> Restoration:
    """`doubt` is an objection to the PSF itself."""
    (layers, status, agreed, posteriors), unit = restored, scene.units.unit
    psf, noise = verdict.normalised_psf, planned_noise
    if status.ok and (objection := agreed.objection or doubt):
        # Whoever declares a stage, or picks a PSF, wants to see what it does.
        if isinstance(request.preset.stages[-1], Adaptive) and not request.is_steered:
            notes = (f"{objection}, so the image was left as it is.",)
            gain = None if verdict.gain is None else 0.0
            finalists = (None, *filter(None, verdict.finalists)) if verdict.finalists else ()
            refused = Verdict(psf, verdict.curve, Status.UNRELIABLE, notes, True, gain, grid=verdict.grid)
            return unchanged(request, scene, refused._replace(finalists=finalists))
        verdict = verdict._replace(status=Status.UNRELIABLE, notes=(*verdict.notes, f"{objection}."))
    noise = noise or float(np.mean([1 / np.asarray(each.precisions["noise"]) for each in posteriors])) ** 0.5
    if planned_noise is None and status.ok and noise < _COLLAPSED * finest_noise(scene.plane(0).with_holes()):
        note = "The estimate of the noise fell to nothing, so noise was amplified; give its level."
        verdict = verdict._replace(status=Status.UNRELIABLE, notes=(*verdict.notes, note))
    variances = _local_variances(posteriors, request)
    return Restoration(
        image=layers[0],
        psf=psf,
        noise_std=unit * noise,
        std=layers[1] if request.uncertainty else None,
        status=max(status, verdict.status) if status.ok else status,
        notes=verdict.notes,
        prior_variances=None if variances is None else unit**2 * variances,
        predicted_gain=verdict.gain,
        gamma=verdict.curve.label,
        psf_grid=verdict.grid and Varying(*verdict.grid),
        psf_std=psf_std(psf, verdict.shortfall) if request.uncertainty and verdict.finalists else None,
        candidates=_candidates(request, verdict),
    )


def objection_to_given_psf(request: Request, scene: Scene) -> str | None:
    if request.psf is None or scene.is_counts:
        return None
    core = trimmed(request.psf, 1e-3)
    plane = scene.plane(None).without_lamps()
    place = plane.places(window_shape(core.shape), 1)[0]
    if request.grid is not None:
        # Any part of the window may lend it detail, so only the narrowest PSF can be too wide for it.
        core = trimmed(max(request.grid.psfs.reshape(-1, *request.grid.support), key=np.linalg.norm), 1e-3)
    return spectral_objection(plane.cut(place).without_spikes().levelled(), core)


def unchanged(request: Request, scene: Scene, verdict: Verdict) -> Restoration:
    units, noise, image = scene.units, scene.plane(0).measure().noise, request.image.astype(request.dtype)
    if request.weight is not None:
        filled = scene.filled() if scene.is_whole else units.stored(np.zeros(1))
        image = np.where(request.weight > 0, image, filled).astype(request.dtype)
    std = units.stored_std(units.scaled(image), np.full_like(image, noise)) if request.uncertainty else None
    return Restoration(
        image=image,
        psf=np.asarray(verdict.psf, float),
        noise_std=units.unit * noise,
        std=std,
        status=verdict.status,
        notes=verdict.notes,
        predicted_gain=verdict.gain,
        gamma=verdict.curve.label,
        psf_grid=verdict.grid and Varying(*verdict.grid),
        candidates=_candidates(request, verdict),
    )


def _candidates(request: Request, verdict: Verdict) -> tuple[Candidate, ...]:
    def described(finalist: Finalist | None, is_chosen: bool) -> Candidate:
        if finalist is None:
            point = np.ones((1,) * len(request.frame))
            return Candidate(point, request.likeliest_curve.label, "no blur", 0.0, is_chosen)
        psf, forecast = np.asarray(finalist.psf, float), finalist.forecast
        return Candidate(psf, finalist.curve.label, finalist.origin, forecast.gain, is_chosen, forecast.risk)

    return tuple(described(each, at == request.candidate) for at, each in enumerate(verdict.finalists, 1))


def _local_variances(posteriors: tuple[Posterior, ...], request: Request) -> Float[np.ndarray, "..."] | None:
    """One over the first map of strengths that lies over the whole frame."""
    for name, strength in posteriors[0].precisions.items() if posteriors else ():
        if name.startswith("image") and strength.shape[1:] == request.frame:
            return np.stack([np.mean(1 / np.asarray(each.precisions[name]), axis=0) for each in posteriors])
    return None
