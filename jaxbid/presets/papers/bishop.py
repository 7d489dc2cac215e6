"""Bishop, Molina and Hopgood: blind restoration under a SAR prior whose variance differs by region."""

from jaxtyping import ArrayLike

from jaxbid.inference.method import Method, Update
from jaxbid.model.catalogue import SAR
from jaxbid.model.declaration import PSF, Model
from jaxbid.model.forms import GaussianPSF
from jaxbid.model.hyperpriors import Gamma
from jaxbid.model.noise import GaussianNoise
from jaxbid.presets.preset import Preset, Stage


def nonstationary(*, regions: str | int | ArrayLike = 4) -> Preset:
    """Algorithm 1 with the settings of section 6."""
    image = SAR(Gamma(1 / 50, 0.7), regions=regions, margin_weight=10.0, border="edge")
    psf = PSF(21, SAR(Gamma(1e8, 0.5), per_observation=True), start=GaussianPSF(1.0))
    method = Method(Update("point"), Update("point"), iterations=384)
    return Preset([Stage(Model(image, psf, GaussianNoise(Gamma(2.0, 0.5))), method)], span=255.0)
