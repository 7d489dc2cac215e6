"""The weights that the package ships."""

import functools
from collections.abc import Mapping
from importlib import resources
from typing import Any

import numpy as np

Weights = Mapping[str, Any]


@functools.cache
def shipped(name: str) -> Weights:
    with resources.files("jaxbid.search.judging").joinpath(f"{name}.npz").open("rb") as file:
        return dict(np.load(file))
