"""How far an estimated PSF may be from the true one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbid.measure.kernels import resized, shifted_onto
from jaxbid.measure.pixels import Pixels
from jaxbid.measure.scipy_parts import fft, special
from jaxbid.measure.statistics import averaged
from jaxbid.operators.space import Shape
from jaxbid.search.contest import Standing
from jaxbid.search.judging.sample import Sample
from jaxbid.search.judging.trial import Trial
from jaxbid.search.judging.weights import shipped

# A rival that promises this much less, in dB, counts e times less.
_RIVALRY = 2.0


class Doubt(NamedTuple):
    """The error of an estimate.

    Attributes:
        deviations: How the good candidates differ from it, each times the root of its weight.
        posterior: The variance of each of its samples, if the sharp scene were known.
        shortfall: How much more the true PSF is expected to gain, in dB.
    """

    psf: Pixels
    deviations: Float[np.ndarray, "rivals *support"]
    posterior: float
    shortfall: float

    @staticmethod
    def of(best: Standing, rivals: Sequence[Standing], sample: Sample) -> "Doubt":
        psf, trial = best.candidate.psf, Trial(sample, best.candidate.psf)
        others = [each for each in rivals if each.candidate is not best.candidate] or [best]
        weights = special.softmax([each.merit / _RIVALRY for each in others])
        deviations = [
            np.sqrt(weight) * (shifted_onto(resized(each.candidate.psf, psf.shape), psf) - psf)
            for each, weight in zip(others, weights, strict=True)
        ]
        return Doubt(
            psf, np.stack(deviations), trial.damping / trial.image.size, max(best.forecast.shortfall, 0)
        )

    def parts(self) -> Float[np.ndarray, "3 *support"]:
        """The rivals' disagreement, the posterior's variance, and an error that all candidates may share."""
        skirt = averaged(averaged(self.psf, 1), 1)
        disagreement = np.sum(self.deviations**2, axis=0)
        return np.stack(
            [
                (disagreement + averaged(disagreement, 1)) / 2,
                np.full_like(skirt, self.posterior),
                (1 + self.shortfall) * skirt * np.sum(self.psf**2),
            ]
        )

    def std(self) -> Pixels:
        return np.sqrt(np.tensordot(shipped("spreader")["psf_shares"], self.parts(), 1))

    def power(self, grid: Shape) -> Pixels:
        """That of the error, at each frequency of a real FFT."""
        padded = np.stack([resized(each, grid) for each in self.deviations])
        power = np.sum(np.abs(fft.rfftn(padded, axes=range(1, padded.ndim))) ** 2, axis=0)
        return power + self.posterior * np.count_nonzero(self.psf)
