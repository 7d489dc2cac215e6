"""The course of one restoration: look at the scene, find the PSF, plan, run."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
from jaxtyping import Float

from jaxbid.inference.posterior import Posterior, Status
from jaxbid.measure.statistics import finest_noise
from jaxbid.presets.preset import Adaptive
from jaxbid.restore.estimator import Estimator, Finding, Report
from jaxbid.restore.planning import plan
from jaxbid.restore.request import Request
from jaxbid.restore.restorer import Restored
from jaxbid.restore.result import Restoration
from jaxbid.restore.scene import Scene
from jaxbid.restore.search import find_psf, first_support
from jaxbid.restore.tiling.running import run_later, run_now
from jaxbid.runtime.threads import thread_count

# The search's usual share of the time, for the progress report.
_SEARCHING = 0.7
# An inferred noise below this share of the finest variation in the image has collapsed.
_COLLAPSED = 0.02
# The kinds of request whose programs have been compiled ahead.
_begun: set[object] = set()


def restore(request: Request, report: Report) -> Restoration:
    """The result, with channels first."""
    scene, before = Scene(request), _SEARCHING * (request.psf is None)
    if request.psf is None:
        estimator = Estimator(request, scene, lambda done, what: report(before * done, what))
        kind = request.frame, request.psf_size, request.preset.stages[-1]
        if isinstance(kind[-1], Adaptive) and kind not in _begun:
            _begun.add(kind)
            threading.Thread(target=_compile_ahead, args=(request, scene, estimator)).start()
        finding = find_psf(request, estimator)
    else:
        finding = Finding(request.psf, Status.CONVERGED)
    if finding.leaves_as_is or not finding.status.ok:
        return _unchanged(request, scene, finding)

    report(before, "restoring")
    (zero, unit), gain = scene.units, float(finding.psf.sum())
    psf, noise = np.asarray(finding.psf, float) / gain, scene.noise
    if finding.posterior is not None and not (request.uncertainty or request.is_lazy):
        image = zero + unit * gain * np.asarray(finding.posterior.image.mean, request.dtype)
        restored = Restored(image[None, None], finding.status, (finding.posterior,))
    else:
        planned = plan(request, scene, psf)
        noise = planned.noise
        if request.is_lazy:
            restored = Restored(run_later(request, planned), Status.COMPLETED)
        else:
            restored = run_now(
                request, planned, lambda done, what: report(before + (1 - before) * done, what)
            )
    report(1.0, "restoring")
    (layers, status, posteriors), planned_noise = restored, noise
    noise = noise or float(np.mean([1 / np.asarray(each.precisions["noise"]) for each in posteriors])) ** 0.5
    if planned_noise is None and status.ok and noise < _COLLAPSED * finest_noise(scene.plane(0).with_holes()):
        note = "The estimate of the noise fell to nothing, so noise was amplified; give its level."
        finding = finding._replace(status=Status.UNRELIABLE, notes=(*finding.notes, note))
    variances = _local_variances(posteriors, request)
    return Restoration(
        image=layers[0],
        psf=psf,
        noise_std=unit * noise,
        std=layers[1] if request.uncertainty else None,
        status=max(status, finding.status) if status.ok else status,
        notes=finding.notes,
        prior_variances=None if variances is None else unit**2 * variances,
    )


def _unchanged(request: Request, scene: Scene, finding: Finding) -> Restoration:
    noise, image = scene.units.unit * scene.plane(0).facts().noise, request.image.astype(request.dtype)
    if request.weight is not None:
        filled = scene.filled() if scene.is_whole else scene.units.zero
        image = np.where(request.weight > 0, image, filled).astype(request.dtype)
    std = np.full_like(image, noise) if request.uncertainty else None
    return Restoration(image, np.asarray(finding.psf, float), noise, std, finding.status, finding.notes)


def _local_variances(posteriors: tuple[Posterior, ...], request: Request) -> Float[np.ndarray, "..."] | None:
    """One over the first map of strengths that lies over the whole frame."""
    for name, strength in posteriors[0].precisions.items() if posteriors else ():
        if name.startswith("image") and strength.shape[1:] == request.frame:
            return np.stack([np.mean(1 / np.asarray(each.precisions[name]), axis=0) for each in posteriors])
    return None


def _compile_ahead(request: Request, scene: Scene, estimator: Estimator) -> None:
    """Build the programs that are likely to be needed after the first, while that one is built and run."""

    def restoring() -> None:
        planned = plan(request, scene, np.ones((1,) * len(request.frame)))
        for build in planned.restorer.builders(planned.tiling.window):
            build()

    # An error will be met again, and reported, when the program is needed.
    with suppress(Exception), ThreadPoolExecutor(thread_count()) as pool:
        for build in estimator.builders(first_support(request, estimator))[1:]:
            pool.submit(build)
        if max(request.frame) <= 1024:
            pool.submit(restoring)
