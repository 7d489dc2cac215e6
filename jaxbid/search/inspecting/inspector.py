"""Two small networks that read the clues. `experiments/training` makes their weights."""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxbid.measure.pixels import Pixels
from jaxbid.measure.scipy_parts import ndimage
from jaxbid.measure.statistics import averaged
from jaxbid.operators.patches import cell_centres, node_shares
from jaxbid.operators.space import Shape
from jaxbid.search.doubt import Doubt
from jaxbid.search.inspecting.clues import Clues, Energies, Probes
from jaxbid.search.judging.judge import standardised
from jaxbid.search.judging.weights import Weights, shipped

Values = Float[Array | np.ndarray, "..."]


class Inspector(NamedTuple):
    """For the restorations of one picture. Its PSF was estimated if there is a `doubt` in it."""

    probes: Probes
    doubt: Doubt | None

    @staticmethod
    def of(psf: Pixels, damping: float, doubt: Doubt | None) -> "Inspector":
        return Inspector(Probes.of(psf, damping, doubt), doubt)

    def trust(self, energies: Energies, frame: Shape) -> Pixels:
        """From 0 where the PSF did harm, as it does to a subject that moved, to 1."""
        logits = ndimage.gaussian_filter(_read("sparer", energies.clues()), 1.5)
        return _enlarged(np.asarray(as_share(logits, np)), frame)

    def spread_clues(
        self, energies: Energies, variances: Float[np.ndarray, "channels rows columns"]
    ) -> Clues:
        shortfall = 0.0 if self.doubt is None else self.doubt.shortfall
        traits = (float(self.doubt is not None), shortfall, float(len(variances) > 1))
        return energies.spread_clues(variances.mean(0), traits)

    def spread(
        self, energies: Energies, variances: Float[np.ndarray, "channels rows columns"]
    ) -> Float[np.ndarray, "channels rows columns"]:
        """Standard deviations, from the posterior's `variances`, which are too small for a tuned prior."""
        factor = np.exp(
            ndimage.gaussian_filter(_read("spreader", self.spread_clues(energies, variances)), 0.7)
        )
        return smooth_std(variances) * _enlarged(factor, variances.shape[1:])


def smooth_std(
    variances: Float[np.ndarray, "channels rows columns"],
) -> Float[np.ndarray, "channels rows columns"]:
    """A few draws leave speckle."""
    return np.sqrt([averaged(averaged(each, 1), 1) for each in variances])


def as_share(logits: Values, xp: ModuleType) -> Values:
    """It reaches both of its ends."""
    return xp.clip(0.5 + 0.56 * xp.tanh(logits), 0, 1)


def network(weights: Weights, clues: Values, xp: ModuleType) -> Values:
    """The clues are standardised, and lie along the last axis."""
    hidden = xp.tanh(clues @ weights["first"] + weights["first_bias"])
    return hidden @ weights["output"] + clues @ weights["direct"] + weights["output_bias"]


def _read(name: str, clues: Clues) -> Pixels:
    weights = shipped(name)
    return np.asarray(network(weights, standardised(weights, clues), np))


def _enlarged(values: Pixels, frame: Shape) -> Pixels:
    down, across = (
        node_shares(cell_centres(n, k), np.arange(n)) for n, k in zip(frame, values.shape, strict=True)
    )
    return (down.T @ values @ across).astype(np.float32)
