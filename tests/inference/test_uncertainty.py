import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbid as jb
from tests.inference.scenes import KERNEL, blocks, gaussian_scene, observe, square
from tests.operators.reference import quick

fit = quick(jb.fit)
PROPER = (jb.Prior("identity", square, 4.0), jb.SAR(300.0))


def coverage(posterior, truth):
    return np.mean(
        np.abs(np.asarray(posterior.image.mean) - truth) < 1.6449 * np.asarray(posterior.image.std)
    )


@pytest.mark.parametrize(("family", "boundary"), [("spectral", "periodic"), ("sampled", "unknown")])
def test_intervals_cover_data_drawn_from_the_model(family, boundary):
    sharp = gaussian_scene((128, 128), 4.0, 300.0)
    window = np.s_[:, :] if boundary == "periodic" else np.s_[5:99, 5:99]
    model = jb.Model(PROPER, KERNEL, jb.GaussianNoise(2500.0), boundary)
    posterior = fit(model, observe(sharp)[window], jb.Method(jb.Update(family), iterations=4, record=False))
    assert 0.88 < coverage(posterior, sharp[window]) < 0.92


def test_sampled_intervals_are_wider_at_edges_and_where_data_are_missing():
    sharp, mask = blocks((46, 46)), np.ones((46, 46), bool)
    mask[20:26, 20:26] = False
    method = jb.Method(jb.Update("sampled"), iterations=10, record=False)
    std = np.asarray(fit(jb.Model(jb.TV(), KERNEL), observe(sharp), method, mask=mask).image.std)
    slope = np.hypot(*np.gradient(sharp))
    assert std[mask & (slope > 0.1)].mean() > 1.1 * std[mask & (slope == 0)].mean()
    assert std[~mask].mean() > 1.5 * std[mask].mean()


def test_samples_have_the_moments_of_the_dense_posterior():
    observed, model = observe(blocks((6, 7))), jb.Model(PROPER, KERNEL, jb.GaussianNoise(2500.0))
    exact = jax.device_get(fit(model, observed, jb.Method(jb.Update("dense"), record=False)).image)
    draws = np.asarray(quick(lambda y: jb.sample(model, y, key=jax.random.key(0), count=1500))(observed))
    assert np.max(np.abs(draws.mean(0) - exact.mean) / exact.std) < 4 / np.sqrt(1500)
    assert_allclose(draws.std(0), exact.std, rtol=0.08)


def test_the_dense_family_refuses_a_large_field():
    with pytest.raises(ValueError, match="use the sampled family"):
        jb.fit(jb.Model(jb.SAR(), KERNEL), np.ones((100, 100)), jb.Method(jb.Update("dense")))
