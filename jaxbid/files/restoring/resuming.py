"""What a tiled job keeps besides its tiles, so that a later run, of any later version, can finish it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace

import numpy as np

import jaxbid
from jaxbid import io
from jaxbid.files.jobs import Job
from jaxbid.files.light import CurveChoice
from jaxbid.files.preparing.image import PreparedImage
from jaxbid.files.restoring.fingerprint import fingerprints
from jaxbid.files.restoring.parts import Estimate, Index, given_blur
from jaxbid.io.annotations import Float
from jaxbid.io.spelling import setting

# Two renderings of one PSF differ by less than this share of its light, and their peaks by fewer float32s.
_ROUNDING, _PEAK_STEPS = 1e-4, 256


@dataclass(frozen=True)
class BegunPart:
    estimate: Estimate
    # Along each axis of the part, the lengths of its tiles.
    tile_sizes: tuple[tuple[int, ...], ...]


@contextmanager
def tile_folder(
    job: Job, image: PreparedImage, gamma: CurveChoice
) -> Iterator[tuple[io.TileFolder, PreparedImage, CurveChoice]]:
    """The folder of finished tiles, and the image and the `gamma` that it was begun under.

    It outlasts a failure if there is something in it to resume.
    """
    folder, options = io.TileFolder.beside(job.output), image.options
    # Version 0.1.0 turned "auto" into one of two curves before it began.
    gammas = [gamma, "linear", "srgb"] if options.gamma == "auto" else [gamma]
    allowed = fingerprints(job.inputs, image, gammas)
    earlier = folder.fingerprint() if options.resume else None
    if earlier and earlier not in allowed:
        rounded = _with_first_rounding(image, folder)
        allowed |= fingerprints(job.inputs, rounded, gammas)
        # Version 0.1.0 had no spacing for an ImageJ stack whose step is 1.
        if not options.spacing and image.picture.spacing.get("Z") == 1:
            for each in (image, rounded):
                if earlier in (unspaced := fingerprints(job.inputs, replace(each, spacing=None), gammas)):
                    allowed, image = unspaced, replace(image, spacing=None)
    fingerprint = earlier if earlier and earlier in allowed else next(iter(allowed))
    folder.begin(fingerprint, resume=options.resume, overwrite=options.force)
    try:
        yield folder, image, allowed[fingerprint]
    except BaseException as error:
        if not folder.has_tiles():
            folder.remove()
        elif isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt(f"Interrupted; {setting('resume')} goes on from {folder.path}.") from None
        raise
    folder.remove()


def _with_first_rounding(image: PreparedImage, folder: io.TileFolder) -> PreparedImage:
    """A fingerprint holds a rendered PSF's bytes, which change with the processor and the version."""
    layout, psfs = image.layout, list(image.psfs)
    for index in np.ndindex(layout.lengths(layout.looped)) if psfs else ():
        if (saved := folder.estimate(index)) and isinstance(now := given_blur(image, index), np.ndarray):
            psfs[layout.which_psf(index)] = _unscaled(np.array(saved["psf"], float), now)
    return replace(image, psfs=psfs)


def _unscaled(saved: Float[np.ndarray, "..."], now: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """The float32 PSF that was saved in float64 with a sum of 1, if it is `now` but for rounding."""
    if saved.shape != now.shape or np.abs(saved - now / now.sum()).sum() > _ROUNDING:
        return now
    peak = np.float32(now.max())
    for steps in sorted(range(-_PEAK_STEPS, _PEAK_STEPS + 1), key=abs):
        # Only under the right peak is every value a float32 again.
        scaled = saved * (float((peak.view(np.int32) + np.int32(steps)).view(np.float32)) / saved.max())
        if np.allclose(scaled.astype(np.float32), scaled, rtol=1e-12, atol=0):
            return scaled.astype(np.float32)
    return now


def save_part(folder: io.TileFolder, image: PreparedImage, index: Index, part: BegunPart) -> None:
    estimate = part.estimate
    saved = {
        "psf": estimate.psf.tolist(),
        "gamma": estimate.gamma,
        "predicted_gain": estimate.predicted_gain,
        "noise_std": estimate.noise_std,
        "status": estimate.status,
        "notes": estimate.notes,
        "sizes": part.tile_sizes,
        "candidates": [asdict(each) | {"psf": each.psf.tolist()} for each in estimate.candidates],
    }
    # A given grid is in the fingerprint, and may be large.
    if estimate.grid and not image.psfs:
        saved |= {
            "grid": estimate.grid.psfs.tolist(),
            "centres": [each.tolist() for each in estimate.grid.centres],
        }
    folder.begin_part(index, saved)


def load_part(
    folder: io.TileFolder, image: PreparedImage, index: Index, gamma: CurveChoice
) -> BegunPart | None:
    """Version 0.1.0 saved no curve with a part; all had the folder's, which is `gamma`."""
    if (saved := folder.estimate(index)) is None:
        return None
    blur = given_blur(image, index)
    if "grid" in saved:
        blur = io.PSFGrid(
            np.array(saved["grid"], float), tuple(np.array(each, float) for each in saved["centres"])
        )
    estimate = Estimate(
        psf=np.array(saved["psf"], float),
        gamma=saved.get("gamma", gamma),
        predicted_gain=saved.get("predicted_gain"),
        noise_std=saved["noise_std"],
        status=saved["status"],
        notes=saved["notes"],
        grid=blur if isinstance(blur, io.PSFGrid) else None,
        candidates=tuple(
            jaxbid.Candidate(**each | {"psf": np.array(each["psf"], float)})
            for each in saved.get("candidates", ())
        ),
    )
    return BegunPart(estimate, tuple(map(tuple, saved["sizes"])))
