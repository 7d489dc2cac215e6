"""The suite's own settings are in force."""

import warnings

import jax.numpy as jnp
import pytest
from jaxtyping import TypeCheckError

from jaxbid.inference.implicit import gmres


def test_a_shape_that_contradicts_its_annotation_is_an_error():
    with pytest.raises(TypeCheckError):
        gmres(lambda vector: vector, jnp.ones((2, 2)))


def test_a_warning_is_an_error():
    with pytest.raises(UserWarning):
        warnings.warn("Raised, not shown.", stacklevel=1)
