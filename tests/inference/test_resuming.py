"""Fits that start from an earlier posterior."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbid as jb
from jaxbid.inference.fitting import prepare
from jaxbid.inference.posterior import Estimate
from tests.inference.scenes import KERNEL, blocks, error, observe
from tests.operators.reference import quick

fit = quick(jb.fit)
SHARP = blocks((14, 14))
OBSERVED = observe(SHARP).astype(np.float32)


def earlier(psf, image=SHARP):
    """What a fit under any other model may have left."""
    estimates = (Estimate(*[jax.numpy.asarray(each)] * 2) for each in (image, psf))
    return jb.Posterior(*estimates, {"noise": jax.numpy.asarray(77.0)}, *jax.numpy.zeros(2, int), None)


def test_two_halves_make_the_whole_fit_and_the_next_frame_needs_fewer_sweeps():
    model, method = (
        jb.Model(jb.TV(), KERNEL),
        jb.Method(jb.Update(solver=jb.ADMM(2)), iterations=300, record=False),
    )

    def run(tolerance, observed=OBSERVED, start=None):
        return fit(model, observed, dataclasses.replace(method, tolerance=tolerance), start=start)

    half, whole = run(3e-3), run(1e-4)
    rest = run(1e-4, start=half)
    assert 2 < half.iterations < half.iterations + rest.iterations == whole.iterations
    assert error(rest.image.mean, whole.image.mean) < 1e-5 < 1e-3 < error(half.image.mean, whole.image.mean)
    following = observe(1.02 * SHARP).astype(np.float32)
    warm, cold = run(1e-4, following, whole), run(1e-4, following)
    assert warm.iterations < 0.7 * cold.iterations and error(warm.image.mean, cold.image.mean) < 5e-3


def test_a_start_of_another_model_gives_its_image_psf_and_precisions():
    frames = jb.Frames([jb.PSF(5), jb.PSF(1)])
    start = eqx.tree_at(
        lambda each: each.precisions, earlier(np.stack([KERNEL] * 2)), {"noise.1": np.array(77.0)}
    )
    model, method = jb.Model(jb.SAR(3.0), frames), jb.Method(pyramid=jb.Pyramid(), record=False)
    first = quick(lambda start: jb.init(model, np.stack([OBSERVED] * 2), method, start=start).posterior)(
        start
    )
    assert_allclose(first.image.mean, SHARP, atol=1e-6)
    assert_allclose(first.psf.mean, [np.pad(KERNEL, 1), np.pad([[1.0]], 2)], atol=1e-6)
    assert first.precisions["noise.1"] == 77 != first.precisions["noise.0"] and np.all(first.image.std > 0)


def test_the_default_blind_fit_is_tempered_only_if_the_start_has_no_psf():
    model = jb.Model(jb.TV(), jb.PSF(5))
    assert prepare(model, OBSERVED, None, None, earlier(KERNEL)).method.tempering is None
    assert prepare(model, OBSERVED, None, None, earlier(np.zeros(0))).method.tempering is not None
    with pytest.raises(ValueError, match=r"start has an image of shape \(13, 14\)"):
        jb.fit(model, OBSERVED, start=earlier(KERNEL, SHARP[1:]))
