"""Results that disagree with their data, and right ones that must not be mistaken for such."""

import numpy as np
import pytest

import jaxbid as jb
from jaxbid.measure.photons import Light
from jaxbid.restore.checking import Check
from tests.restore.scenes import leaves, observe

SCENE = leaves(260)
SPOT = np.asarray(jb.GaussianPSF(1.2).render((15, 15)))


@pytest.mark.parametrize("offset", [0, -0.45], ids=["light", "signed"])
def test_a_picture_under_a_psf_that_is_twice_too_wide_is_not_harmed(offset):
    blurred, truth = (each + offset for each in observe(SCENE, SPOT, noise=0.002))
    right, wrong = (jb.deconvolve(blurred, jb.GaussianPSF(sigma).render((15, 15))) for sigma in (1.2, 2.4))
    assert right.status is jb.Status.COMPLETED
    assert wrong.status is jb.Status.UNRELIABLE and "too wide" in wrong.notes[0]
    assert np.std(wrong.image - truth) < np.std(blurred - truth)


def test_a_declared_model_is_reported_but_keeps_its_result():
    blurred = observe(SCENE, SPOT, noise=0.002)[0][:64, :64]
    model = jb.Model(jb.SAR(1e-2), jb.PSF(), jb.GaussianNoise(1e6))
    result = jb.deconvolve(blurred, jb.GaussianPSF(2.4).render((15, 15)), model=jb.Preset([jb.Stage(model)]))
    assert result.status is jb.Status.UNRELIABLE
    assert np.abs(result.image - blurred).max() > 0.5


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda scene: scene, None),
        (lambda scene: scene + 0.3, "multiplied"),
        (lambda scene: scene + 1.5 * (-1.0) ** np.indices(scene.shape).sum(0), "negative"),
        (lambda scene: np.full_like(scene, scene.mean()), "misses"),
    ],
)
def test_each_objection(spoil, reason):
    blurred, _ = observe(SCENE, SPOT, noise=0.002)
    check = Check(SPOT, Light(0.1, 0.002, 0.0, 0.0, 0.4, 1.0), 0.7, np.inf, is_positive=True)
    objection = check(spoil(SCENE), blurred, None, wraps=True).objection
    assert objection is None if reason is None else reason in objection
