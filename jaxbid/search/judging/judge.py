"""The judge: a small network that foretells what restoring with each candidate would gain.

It was fitted on generated pictures, whose truth is known, by `experiments/training`. It sees all the
candidates for one window together, since a clue means more beside those of the others.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbid.search.judging.weights import Weights, shipped

Table = Float[Array | np.ndarray, "... candidates _columns"]

# The shares of the way from the input to the full restoration at which a result may stop.
SHARES = (0.3, 0.55, 0.8, 1.0)
# The columns of the network's output.
GAINS, HARMS, SHORTFALL, SHARP, WIDER, OUTPUTS = slice(0, 4), slice(4, 8), 8, 9, 10, 11
# The gain, in dB, that is given up to avoid certain harm. More leaves more pictures as they are.
_CAUTION = 7.0


class Forecast(NamedTuple):
    """What is expected of one candidate, at the share of the restoration that suits it best.

    Attributes:
        gain: In dB, over the input.
        risk: The probability that the result is worse than the input.
        shortfall: How much more the true PSF would gain, in dB.
        sharp: The probability that the picture has no blur to remove.
        wider: The probability that the blur is too large for the support.
    """

    share: float
    gain: float
    risk: float
    shortfall: float
    sharp: float
    wider: float

    @property
    def merit(self) -> float:
        """Leaving the picture as it is has a merit of 0."""
        return self.gain - _CAUTION * self.risk


def forecasts(
    features: Float[np.ndarray, "candidates features"], weights: Weights | None = None
) -> list[Forecast]:
    """The mean opinion of several networks, which err differently on a picture unlike any that they know."""
    weights = shipped("judge") if weights is None else weights
    scaled = standardised(weights, features)
    outputs = network(weights, scaled[None], np.ones((1, len(features)), bool), np)
    chances, outputs = np.mean((1 + np.tanh(outputs / 2)) / 2, 0), np.mean(outputs, 0)

    def best(output: Float[np.ndarray, " outputs"], chance: Float[np.ndarray, " outputs"]) -> Forecast:
        rest = float(output[SHORTFALL]), float(chance[SHARP]), float(chance[WIDER])
        options = zip(SHARES, output[GAINS].tolist(), chance[HARMS].tolist(), strict=True)
        return max((Forecast(*option, *rest) for option in options), key=lambda each: each.merit)

    return list(map(best, outputs, chances))


def standardised(weights: Weights, features: Table) -> Table:
    return np.clip((features - weights["mean"]) / weights["std"], -5, 5)


def network(
    weights: Weights,
    features: Table,
    is_present: Bool[Array | np.ndarray, "... candidates"],
    xp: ModuleType,
) -> Table:
    """The weights' first axis, of members, pairs with that of the sets."""
    present = is_present[..., None]
    mean = (features * present).sum(-2, keepdims=True) / present.sum(-2, keepdims=True)
    hidden = xp.concatenate([features, 2 * (features - mean)], -1)
    for layer in ("first", "second"):
        hidden = hidden @ weights[layer] + weights[f"{layer}_bias"]
        hidden = hidden * (1 + xp.tanh(hidden / 2)) / 2
        if layer == "first":
            greatest = xp.where(present, hidden[..., :16], -1).max(-2, keepdims=True)
            hidden = xp.concatenate([hidden, xp.broadcast_to(greatest, hidden[..., :16].shape)], -1)
    return 3 * (hidden @ weights["output"] + weights["output_bias"])
