"""One restoration, in its order: measure the scene, settle the PSF, restore, and check the result."""

import math

import numpy as np

from jaxbid.inference.posterior import Status
from jaxbid.restore.concluding import concluded, objection_to_given_psf, unchanged
from jaxbid.restore.finding import find
from jaxbid.restore.planning import plan
from jaxbid.restore.request import Request
from jaxbid.restore.restorer import Restored
from jaxbid.restore.result import Restoration
from jaxbid.restore.scene import Scene, Scenes
from jaxbid.restore.tiling.running import run_later, run_now
from jaxbid.runtime.progress import Report
from jaxbid.runtime.threads import in_background, thread_count
from jaxbid.search.verdict import Verdict

# A search takes about as long as one core does to restore this many samples.
_SEARCH = 2e6
# A picture of more pixels is restored in tiles.
_LEAST_TILED = 640**2


def restore(request: Request, report: Report, verdict: Verdict | None = None) -> Restoration:
    """The result, with channels first. A `verdict` takes the place of the search."""
    scenes, before = Scenes(request), _searching_share(request)
    if verdict is None:
        verdict = find(request, scenes, lambda done, what: report(before * done, what))
    scene = scenes.under(verdict.curve)
    # The tiles need its memory.
    del scenes
    if not verdict.restores:
        return unchanged(request, scene, verdict)

    def restoring(done: float, what: str) -> None:
        report(before + (1 - before) * done, what)

    restoring(0.0, "restoring")
    objection = in_background(objection_to_given_psf, request, scene)
    restored, noise = _restored(request, scene, verdict, restoring)
    report(1.0, "restoring")
    return concluded(request, scene, verdict, restored, noise, objection.result())


def _restored(
    request: Request, scene: Scene, verdict: Verdict, report: Report
) -> tuple[Restored, float | None]:
    """With the level of the noise, unless it was inferred along the way."""
    if verdict.posterior is not None and not (
        request.uncertainty or request.is_lazy or request.strength != 1
    ):
        mean = float(verdict.psf.sum()) * np.asarray(verdict.posterior.image.mean, request.dtype)
        plane, wraps = scene.plane(0), request.boundary == "periodic"
        agreed = scene.check(0, verdict.normalised_psf)(mean, plane.values, plane.weight, wraps=wraps)
        layers = scene.units.stored(mean)[None, None]
        return Restored(layers, verdict.status, agreed, (verdict.posterior,)), scene.noise
    planned = plan(request, scene, verdict)
    if not request.is_lazy:
        return run_now(request, planned, report), planned.noise
    # The status cannot wait for the tiles, so the most telling one is restored now.
    probe = planned.restorer(request.read(scene.best_window(planned.tiling.window)))
    return Restored(run_later(request, planned), Status.COMPLETED, probe.agreement), planned.noise


def _searching_share(request: Request) -> float:
    """Of the time, for the progress report. That of the search does not grow with the image."""
    cores = 1 if math.prod(request.frame) < _LEAST_TILED else thread_count()
    return _SEARCH / (_SEARCH + request.image.size / cores) if request.psf is None else 0.0
