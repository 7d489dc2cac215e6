"""The priors of the literature, each a `Prior` with its parts filled in. Other keywords go to `Prior`."""

from collections.abc import Sequence
from typing import Any

from jaxtyping import ArrayLike

from jaxbid.model.arguments import checked
from jaxbid.model.hyperpriors import Gamma
from jaxbid.model.numbers import Real, leaf, require
from jaxbid.model.penalties import Absolute, Huber, Log, Mixture, Power, Square
from jaxbid.model.priors.filtered import Prior


@checked()
def TV(strength: Gamma | ArrayLike | None = None, **options: Any) -> Prior:
    """Total variation: the length of the gradient at each pixel."""
    return _prior("TV", "gradient", Absolute(), strength, {"group": "pixel"} | options)


@checked()
def SAR(strength: Gamma | ArrayLike | None = None, **options: Any) -> Prior:
    """Simultaneous autoregression: a Gaussian on each pixel less the mean of its neighbours.

    With `regions`, a block size or a label map, it is the nonstationary model of Bishop et al.
    """
    return _prior("SAR", "laplacian", Square(), strength, options)


@checked()
def StudentT(scale: ArrayLike, dof: ArrayLike = 1.0, **options: Any) -> Prior:
    """A Student-t on each pixel, or each response of `filters`: a Gaussian with a precision of its own.

    Args:
        scale: The width of the distribution.
        dof: Its degrees of freedom; fewer make the tails heavier.
    """
    require("A StudentT's scale", leaf(scale), 0)
    require("A StudentT's dof", leaf(dof), 0)
    precision = Gamma(mean=leaf(scale) ** -2.0, confidence=leaf(dof) / (leaf(dof) + 1))
    return _prior(
        "StudentT", "identity", Square(), precision, {"regions": "response", "exponent": 0.5} | options
    )


@checked()
def HuberLog(epsilon: ArrayLike = 0.002, strength: Gamma | ArrayLike = 1.0, **options: Any) -> Prior:
    """`log(s)` on each first difference, quadratic below `epsilon` (Zhou et al.)."""
    return _prior("HuberLog", "gradient", Huber(Log(), epsilon), strength, options)


@checked()
def HuberLp(
    p: ArrayLike = 0.8, epsilon: ArrayLike = 0.002, strength: Gamma | ArrayLike | None = None, **options: Any
) -> Prior:
    """`sᵖ / p` on each first difference, quadratic below `epsilon` (Zhou et al.).

    Its strength is inferred as if `epsilon` were 0, unless a number is given.
    """
    return _prior("HuberLp", "gradient", Huber(Power(p), epsilon), strength, options)


@checked()
def HuberMixture(
    shares: ArrayLike | Sequence[Real],
    stds: ArrayLike | Sequence[Real],
    epsilon: ArrayLike = 0.002,
    strength: Gamma | ArrayLike = 1.0,
    **options: Any,
) -> Prior:
    """A mixture of centred Gaussians on each first difference, quadratic below `epsilon` (Zhou et al.)."""
    return _prior("HuberMixture", "gradient", Huber(Mixture(shares, stds), epsilon), strength, options)


def _prior(name: str, filters: str, penalty: Any, strength: Any, options: dict[str, Any]) -> Prior:
    return Prior(**{"filters": filters, "penalty": penalty, "strength": strength, "name": name} | options)
