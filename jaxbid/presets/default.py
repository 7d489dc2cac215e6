"""The default."""

from jaxbid.inference.method import Method
from jaxbid.model.catalogue import TV
from jaxbid.model.declaration import PSF, Model
from jaxbid.presets.preset import Preset, Stage


def auto() -> Preset:
    return Preset([Stage(Model(TV(), PSF(31)), Method(iterations=20))], span=1.0)
