"""A picture to try the plugin on."""

from typing import Any

import numpy as np

from jaxbid.cli.demo import shaking


def shaken_portrait() -> list[tuple[Any, dict[str, Any], str]]:
    """That of `jaxbid demo`."""
    pixels = np.rint(255 * np.clip(shaking.shaken_portrait().blurred, 0, 1)).astype(np.uint8)
    return [(pixels, {"name": "Shaken portrait", "rgb": True}, "image")]
