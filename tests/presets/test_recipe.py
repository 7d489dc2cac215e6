"""The blind recipe under priors of one's own, and the default from public names."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbid as jb
from jaxbid.presets.balance import pressure
from jaxbid.presets.camera import picture
from tests.restore.scenes import hook, leaves, likeness, observe, psnr

BLURRED, TRUTH = observe(leaves(260), hook())
SMALL = BLURRED[:82, :82]


@pytest.mark.parametrize(
    "prior",
    [jb.Prior("gradient", jnp.sqrt), jb.StudentT(0.02, filters="gradient")],
    ids=["root", "student"],
)
def test_a_declared_prior_finds_a_shake(prior):
    result = jb.deconvolve(BLURRED[:140, :140], model=jb.Model(prior, jb.PSF(21)))
    assert result.psf.shape == (21, 21) and likeness(result.psf, hook()) > 0.9
    assert result.predicted_gain > 3


def test_a_penalty_without_a_strength_restores_about_as_well_as_the_tuned_gradients():
    declared = jb.Model(jb.Prior("gradient", jnp.log), jb.PSF())
    models = declared, jb.Preset([jb.Adaptive(picture)], span=1.0)
    ours, tuned = (psnr(jb.deconvolve(BLURRED, hook(), model=each).image, TRUTH) for each in models)
    assert ours > tuned - 1.5


def test_a_declared_form_is_kept_to():
    blurred, _ = observe(leaves(140), jb.DiscPSF(3.0).render((13, 13)), 0.002)
    psf = jb.deconvolve(blurred, model=jb.Model(jb.TV(), jb.PSF(13, form=jb.DiscPSF(2.2)))).psf
    assert np.ptp(psf[5:8, 5:8]) == pytest.approx(0, abs=1e-6)
    assert likeness(psf, jb.DiscPSF(3.0).render((13, 13))) > 0.97


@pytest.mark.parametrize("axes", [1, 2])
@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (jb.HuberLog(), 1),
        (jb.TV(3.0, group="response"), 3 * 0.1),
        (jb.StudentT(0.05, dof=2.0, filters="gradient"), 3 * 0.1**2 / (2 * 0.05**2 + 0.1**2)),
    ],
)
def test_the_pressure_is_the_step_times_the_slope_of_the_penalty(prior, expected, axes):
    assert pressure((prior,), np.asarray(0.1, np.float32), axes=axes) == pytest.approx(expected, rel=1e-3)


def test_a_stage_of_the_recipe_can_be_swept():
    measured = jb.Measurements.of(SMALL)

    def psf_under(power):
        stage = jb.Recipe(jb.HuberLp(power), jb.PSF(15)).stage(measured)
        return jb.fit(stage.model, SMALL, dataclasses.replace(stage.method, pyramid=None)).psf.mean

    sparse, gentle = np.asarray(jax.vmap(psf_under)(jnp.array([0.1, 1.5])))
    assert likeness(sparse, hook()) > likeness(gentle, hook()) + 0.1


@pytest.mark.parametrize(
    ("model", "step"),
    [
        (jb.Model(jb.StudentT(0.1, filters="gradient"), jb.PSF(5), jb.GaussianNoise(1e4)), "image"),
        (jb.Model(jb.HuberLog(), jb.PSF(5)), "noise"),
        (jb.Model(jb.HuberLog(), jb.PSF(5, jb.SAR()), jb.GaussianNoise(1e4)), "psf"),
        (jb.Model(jb.Latent(jb.TV()), jb.PSF(5), jb.GaussianNoise(1e4)), "latent"),
    ],
)
def test_a_gamma_that_is_never_updated_is_refused(model, step):
    sweep = ("image", "psf", "bounds")
    with pytest.raises(ValueError, match=f"never updates.*precisions:{step}"):
        jb.Stage(model, jb.Method(sweep=sweep))
    assert jb.Stage(model, jb.Method(sweep=(jb.Repeat(2, *sweep, f"precisions:{step}"),))).model is model


def test_deconvolve_names_fit_for_other_forward_models():
    with pytest.raises(ValueError, match="fit"):
        jb.deconvolve(SMALL, model=jb.Model(jb.TV(), jb.Frames([hook(), hook()])))


def restoration(measured):
    """The default's last stage for a short shake, written out."""
    noise = np.hypot(measured.noise * np.clip(measured.grain / 1.2, 1, 2) ** 0.5, 0.06 * measured.steepness)
    detail, ratio = measured.detail, noise / measured.detail
    strength, options = 0.62 * ratio**-0.1, {"group": "pixel", "floor": 0.015 * detail}
    priors = (
        jb.Prior("gradient", sparse, 0.5 * strength / detail**0.8, **options),
        jb.TV(0.22 * strength / detail, filters="hessian", **options),
    )
    clip, reach = measured.clip_level, max(measured.psf_width, 3)
    camera = jb.CameraNoise(noise**-2, clip, 0.94 * clip, glare=0, roughness=(0.12 / noise) ** 2, reach=reach)
    solver = jb.ADMM(1, stiffness=2 * strength * ratio**2, data_stiffness=0.2, relaxation=1.8)
    method = jb.Method(
        jb.Update("point", solver),
        sweep=(jb.Repeat(5, "image", "bounds:image"), "bounds:noise"),
        iterations=4,
        tolerance=0.0,
        anneal={"noise.penalty.scale": (1e3, 10.0, 2.0, 1.0)},
    )
    return jb.Stage(jb.Model(priors, jb.PSF(), camera), method, keeps_psf=True)


def sparse(s):
    return s**0.8 / 0.8


def test_the_default_without_its_learned_prior_can_be_rebuilt_from_public_names():
    presets = (jb.Preset([jb.Recipe(), jb.Adaptive(each)], span=1.0) for each in (restoration, picture))
    ours, default = (jb.deconvolve(BLURRED, model=each) for each in presets)
    np.testing.assert_allclose(ours.image, default.image, atol=1e-3)
    assert psnr(ours.image, TRUTH) > psnr(BLURRED, TRUTH) + 5


def test_the_default_prior_of_the_recipe_is_a_huber_log():
    measured = jb.Measurements.of(SMALL)
    default, own = (
        jb.Recipe(each).stage(measured).model for each in (None, jb.HuberLog(0.03 * measured.contrast))
    )
    assert default.image.penalty.epsilon == pytest.approx(own.image[0].penalty.epsilon)
    assert default.noise.precision == pytest.approx(float(own.noise.precision), rel=1e-2)
