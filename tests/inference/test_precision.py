"""No matrix product is left to the rounding of a GPU or a TPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxbid as jb
from tests.inference.scenes import KERNEL, LAPLACIAN

OBSERVED = np.ones((12, 12), np.float32)
FITS = {
    "pyramid": (jb.Model(jb.TV(), jb.PSF(5, jb.Trail())), jb.Method(pyramid=jb.Pyramid())),
    "form": (jb.Model(jb.SAR(), jb.PSF(5, form=jb.AiryPSF(2.0))), jb.Method()),
    "optics": (jb.Model(jb.SAR(), jb.PSF(5, form=jb.OpticsPSF(1.2, 520, 1.33, (0.1, 0.1)))), jb.Method()),
    "hierarchy": (jb.Model(jb.HuberLp(jb.Gamma()), KERNEL), jb.Method()),
    "linear": (jb.Model(jb.TV(), jb.Linear(lambda x: x @ OBSERVED, (12, 12))), jb.Method()),
    "implicit": (jb.Model(jb.Prior([LAPLACIAN], jnp.log1p), KERNEL), jb.Method(derivative="implicit")),
}


def precisions(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("dot_general", "conv_general_dilated"):
            yield equation.params["precision"]
        for inner in jaxprs_in_params(equation.params):
            yield from precisions(inner)


@pytest.mark.parametrize("name", FITS)
def test_every_matrix_product_of_a_fit_names_the_highest_precision(name):
    model, method = FITS[name]

    def total(model):
        return jnp.sum(jb.fit(model, OBSERVED, method).image.mean)

    traced = jax.make_jaxpr(jax.grad(total) if method.derivative == "implicit" else total)(model)
    assert set(precisions(traced.jaxpr)) == {(jax.lax.Precision.HIGHEST,) * 2}


def test_a_product_with_no_precision_is_seen_inside_a_loop():
    traced = jax.make_jaxpr(lambda x: jax.lax.fori_loop(0, 2, lambda _, x: x @ x, x))(OBSERVED)
    assert list(precisions(traced.jaxpr)) == [None]
