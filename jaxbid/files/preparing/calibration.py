"""The PSFs, the mask and the noise that options give, read once for a whole batch."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxbid import io
from jaxbid.files.options import Options
from jaxbid.files.preparing import psfs
from jaxbid.files.preparing.psfs import GivenPSF
from jaxbid.io.annotations import Shaped


@dataclass(frozen=True, eq=False)
class Calibration:
    psfs: list[GivenPSF]
    mask: io.Picture | None
    noise_std: io.Picture | float | None
    # Whether the flags in an input mask its pixels.
    uses_flags: bool = True

    @classmethod
    def load(cls, options: Options) -> "Calibration":
        mask, noise = options.mask, options.noise_std
        return cls(
            psfs.load(options.psf, as_is=options.raw_psf),
            _picture(mask) if isinstance(mask, Path | np.ndarray) else None,
            _picture(noise) if isinstance(noise, Path | np.ndarray) else noise,
            uses_flags=not isinstance(mask, str),
        )

    @property
    def notes(self) -> list[str]:
        """How the PSF files were read and repaired."""
        files = [psf for psf in self.psfs if isinstance(psf, io.Picture)]
        return list(dict.fromkeys(note for psf in files for note in psf.notes))


def _picture(given: Path | Shaped[np.ndarray, "..."]) -> io.Picture:
    return io.read_image(given) if isinstance(given, Path) else io.Picture(given, "Q" * given.ndim)
