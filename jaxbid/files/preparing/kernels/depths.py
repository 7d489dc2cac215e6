"""The PSFs of a microscope at several depths of a sample whose index is not the immersion's."""

import functools
from typing import Any

import numpy as np

from jaxbid import io
from jaxbid.io.annotations import Float

# The share of a PSF's light that may be misplaced: by one PSF for all depths, and by interpolating.
_ALIKE, _INTERPOLATED = 0.05, 0.05


def by_depth(
    form: Any, first: float, frame: tuple[int, ...]
) -> tuple[io.PSFGrid | Float[np.ndarray, "z y x"], str]:
    """As few as follow the change from the `first` plane's depth to the last one's, and a note."""
    import equinox as eqx

    last = first + (frame[0] - 1) * form.spacing[0]

    def optics(share: float) -> Any:
        return eqx.tree_at(
            lambda each: each.depth, form, np.full_like(form.depth, first + share * (last - first))
        )

    @functools.cache
    def psf(share: float) -> Float[np.ndarray, "z y x"]:
        return np.asarray(optics(share).render(optics(1).support(frame)))

    def misplaced(share: float, *others: float) -> float:
        return float(np.abs(psf(share) - np.mean([psf(each) for each in others], axis=0)).sum() / 2)

    span = f"from {first:.3g} to {last:.3g} um"
    if misplaced(0, 0.5) < _ALIKE:
        return psf(0.5), f"At depths {span} the PSF hardly changes, so that of the middle was used."
    shares = np.linspace(0, 1, 3)
    if misplaced(0.25, 0, 0.5) > _INTERPOLATED:
        shares = np.linspace(0, 1, 5)
    psfs = np.array([psf(share) for share in shares.tolist()])[:, None, None]
    centres = shares * (frame[0] - 1), *(np.array([(n - 1) / 2]) for n in frame[1:])
    return io.PSFGrid(psfs, centres), f"The PSF changes with depth, so {len(shares)} were computed, {span}."
