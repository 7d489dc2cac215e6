"""The filter bank against SciPy and dense matrices, and the learned prior's bound against its energy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import jaxbid as jb
from jaxbid.inference.solvers.splitting import Linearized
from jaxbid.model.gaussians import Belief
from jaxbid.model.priors.base import Domain
from jaxbid.model.priors.experts import Experts
from jaxbid.operators import bank
from jaxbid.operators.space import Space
from tests.operators.reference import quick


def experts(banks):
    rng = np.random.default_rng(0)
    filters = (rng.normal(size=(4, 5, 5)) / 5, rng.normal(size=(2, 3, 3)) / 3)[:banks]
    pooling = tuple(rng.random((3, len(each))) for each in filters)
    heights, scales, tails = rng.uniform(0.2, 0.9, (3, 3))
    return Experts(filters, pooling, heights, scales, tails, strength=2.0, level=0.5, shading=(0.5, -0.2))


@pytest.mark.parametrize(("shape", "channel_axis"), [((37, 10), None), ((18, 9, 3), 2)])
def test_the_bound_touches_the_energy_and_the_tangent_is_its_slope(shape, channel_axis, monkeypatch):
    monkeypatch.setattr(bank, "_STRIP", 1)
    prior, space = (
        experts(len(shape) - 1),
        Space(shape, shape, shape, (1.0,) * len(shape), False, channel_axis),
    )

    def parts(prior, point, other):
        domain = Domain(space, point.std(), point.sum(), other)

        def energy(field):
            _, mean, size, *_ = prior.statistics(Belief(field), domain, 1.0)
            return prior.strength * mean * size

        bound = prior.message(prior.tighten(Belief(point), domain), prior.strength, domain)
        (term,) = bound.terms
        ends = [(field * bound.apply(field)).sum() / 2 - energy(field) for field in (point, other)]
        even = term.operator.adjoint(3 * term.operator.apply(point))
        by_fft = space.invert(term.operator.total_power(3 + 0 * term.weight) * space.transform(point))
        slopes = jax.grad(energy)(point), bound.gradient(point), term.tangent.slope
        return ends, slopes, (even, by_fft), term.operator.apply(point)[0]

    point, other = np.random.default_rng(1).random((2, *shape)).astype(np.float32)
    ends, slopes, curved, response = quick(parts)(prior, point, other)
    assert ends[1] > ends[0]
    assert_allclose(slopes[1], slopes[0], atol=1e-4)
    assert_allclose(slopes[2], slopes[0], atol=1e-4)
    assert_allclose(*curved, atol=1e-3)
    brightness = point if channel_axis is None else point.sum(-1) / 3**0.5
    assert_allclose(
        np.squeeze(response), ndimage.correlate(brightness, prior.filters[0][0], mode="wrap"), atol=1e-5
    )


def test_linearized_steps_end_where_conjugate_gradients_do():
    observed = np.random.default_rng(2).random((12, 14)).astype(np.float32)
    model = jb.Model(experts(1), np.ones((3, 3)) / 9, jb.GaussianNoise(10.0))
    exact, loose = (
        jb.fit(model, observed, jb.Method(update, iterations=600, tolerance=1e-6, record=False)).image.mean
        for update in (jb.Update("diagonal"), jb.Update("point", Linearized(jb.ADMM(1), momentum=0.4)))
    )
    assert_allclose(loose, exact, atol=2e-3)


@pytest.mark.parametrize(
    ("banks", "shape", "channel_axis", "complaint"),
    [(1, (8, 8, 8), None, "two axes"), (1, (8, 8, 3), 2, "one channel"), (2, (8, 8), None, "three channels")],
)
def test_an_image_of_another_kind_is_refused(banks, shape, channel_axis, complaint):
    psf = np.ones((1,) * (len(shape) - (channel_axis is not None)))
    with pytest.raises(ValueError, match=complaint):
        jb.fit(jb.Model(experts(banks), psf, channel_axis=channel_axis), np.ones(shape, np.float32))
