"""A quick restoration of a window with one PSF. The polisher and the judge both read their clues off it.

It is a few FFTs in NumPy, so it compiles nothing, and is the same whatever prior proposed the PSF.
"""

import numpy as np
from jaxtyping import Float

from jaxbid.measure.kernels import from_transfer, resized, transfer
from jaxbid.measure.periodic import Gradient, Spectrum, around, gradient_of, squared_length, steepness_on
from jaxbid.measure.pixels import Pixels
from jaxbid.measure.spectrum import power_of
from jaxbid.search.judging.sample import Sample

# An area counts as quite flat below this share of the typical squared step.
_QUIET = 0.015
# An estimated PSF errs, and its errors are taken as noise of this share of the typical step.
_PSF_ERROR = 0.04
# For each step towards a cartoon: the least edge that is kept, over the typical one, and how firmly.
_CARTOON = ((1.0, 0.03), (1.3, 0.12))


class Trial:
    """What one PSF makes of a sample."""

    def __init__(self, sample: Sample, psf: Pixels) -> None:
        self.sample, self.psf = sample, resized(psf, sample.support)
        self.explanation = explanation = sample.power_spectrum.explain(self.psf)
        self.noise = max(explanation.noise, sample.measured.noise / 3)
        self.transfer = transfer(psf, sample.grid)
        self.damping = 2 * (self.noise**2 + (_PSF_ERROR * sample.measured.steepness) ** 2)
        self.damping /= max(explanation.detail, sample.measured.contrast / 100) ** 2
        self._gain = power_of(self.transfer)
        self._evened = sample.spectrum * (1 / (self._gain + self.damping * sample.steepness))
        self._restored = self._evened * self.transfer.conj()
        self.image = sample.invert(self._restored)
        self.gradient = gradient_of(self.image)
        self.squares = squared_length(self.gradient)
        self.activity = around(self.squares)
        self.clues = self._clues()

    def unexplained(self) -> Pixels:
        """What the restoration, blurred again, leaves of the sample."""
        return self.sample.invert(self._evened * (self.damping * self.sample.steepness))

    def turned_squares(self) -> Pixels:
        """The squared gradient that the PSF would give if it were turned half round."""
        return squared_length(gradient_of(self.sample.invert(self._evened * self.transfer)))

    def _clues(self) -> Float[np.ndarray, "7 *support"]:
        """The PSF, exactly centred, and six changes to it that the sample asks for.

        One fits it to a cartoon's edges, and three would quieten the flat areas. One fits it to the
        spectrum, and one would make the scene's spectrum typical.
        """
        sample, grid = self.sample, self.sample.power_spectrum.grid
        small = transfer(self.psf, grid)
        factors = (1, *self._quietening(small), self.explanation.excess, self.explanation.tilt)
        centred, *changes = (from_transfer(small * factor, grid, sample.support) for factor in factors)
        fit = from_transfer(small + self._step_to_cartoon(), grid, sample.support)
        fit *= np.sum(centred**2) / max(np.sum(fit * centred), 1e-12)
        return np.stack([centred, fit - centred, *changes]).astype(np.float32)

    def _quietening(self, small: Spectrum) -> tuple[Pixels, Pixels, Spectrum]:
        """Ringing shows best where the scene is flat, so the gradient is compared with a copy that stresses
        such places: by their powers, by their common power, and by their phases."""
        sample, steepness = self.sample, steepness_on(self.sample.power_spectrum.grid)
        plain = self._restored
        stressed = sample.integrated(self.gradient / (self.activity + (_QUIET * self.squares.mean() + 1e-30)))
        cross = sample.smoothed(stressed.conj() * plain)
        powers = [np.abs(sample.smoothed(each * each.conj())) + 1e-30 for each in (plain, stressed)]
        clear = power_of(small) / (power_of(small) + self.damping * steepness)
        ratio, common = (
            clear * (logs - np.average(logs, weights=clear / (steepness + 0.1)))
            for logs in (np.log(powers[0]) - np.log(powers[1]), np.log(np.abs(cross) + 1e-30))
        )
        return ratio / 2, common / 2, 4j * clear * np.imag(cross) / np.sqrt(powers[0]) / np.sqrt(powers[1])

    def _step_to_cartoon(self) -> Spectrum:
        """Towards the PSF that best turns a cartoon's edges into the sample's, with no prior."""
        sample, gradient, squares = self.sample, self.gradient, self.squares
        typical, pull = float(squares.mean()), sample.spectrum * self.transfer.conj()
        for least, firmness in _CARTOON:
            held = max(firmness, self.damping) * sample.steepness
            edges = sample.integrated(_edges(gradient, squares, least**2 * typical))
            gradient = gradient_of(sample.invert((pull + held * edges) * (1 / (self._gain + held))))
            squares = squared_length(gradient)
        sharp = sample.integrated(_edges(gradient, squares, typical))
        power = np.abs(sample.smoothed(sharp * sharp.conj()))
        slope = sample.smoothed(sharp.conj() * (sample.spectrum - self.transfer * sharp))
        return slope / (power + (0.05 + steepness_on(sample.power_spectrum.grid) / 2) * power.mean() + 1e-30)


def _edges(gradient: Gradient, squares: Pixels, threshold: float) -> Gradient:
    return gradient * (squares / (squares + (threshold + 1e-30))) ** 2
