"""Inferred numbers: they find the truth, and inference neither collapses nor raises the free energy."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, stats

import jaxbid as jb
from tests.inference.scenes import KERNEL, blocks, error, gaussian_scene, observe, square
from tests.operators.reference import quick

fit = quick(jb.fit)
CATALOGUE = {
    "TV": jb.TV(),
    "SAR": jb.SAR(),
    "StudentT": jb.StudentT(0.05, filters="gradient"),
    "HuberLog": jb.HuberLog(0.02),
    "HuberLp": jb.HuberLp(),
    "HuberMixture": jb.HuberMixture((0.7, 0.3), (0.05, 0.3)),
}
# Each prior alone and each pair is fitted in one family, and they take turns, since compiling is slow.
COMBINATIONS = [*itertools.combinations(CATALOGUE, 1), *itertools.combinations(CATALOGUE, 2)]


@pytest.mark.parametrize(
    ("names", "family"),
    list(zip(COMBINATIONS, itertools.cycle(["point", "spectral"]), strict=False)),
    ids=lambda each: each if isinstance(each, str) else "+".join(each),
)
def test_no_fit_collapses_or_raises_its_free_energy(names, family):
    rng, method = np.random.default_rng(len(names)), jb.Method(jb.Update(family), iterations=30, tolerance=0)
    for seed in range(4):
        psf, noise = jb.GaussianPSF(rng.uniform(0.8, 1.5, 2)).render((7, 7)), rng.uniform(0.005, 0.03)
        sharp = blocks((40, 40), seed)
        observed, sharp = np.float32(observe(sharp, psf, noise, seed)[4:-4, 4:-4]), sharp[4:-4, 4:-4]
        posterior = fit(jb.Model([CATALOGUE[name] for name in names], psf), observed, method)
        energies = np.float64(posterior.history.free_energy)
        assert posterior.status == jb.Status.COMPLETED
        assert np.diff(energies).max() < 1e-5 * np.abs(energies).max()
        assert 0.5 * noise < posterior.precisions["noise"] ** -0.5 < 0.4 * observed.std()
        # Two priors of fixed strengths may smooth too much, but must leave most of the scene.
        is_inferred = set(names) <= {"TV", "SAR", "HuberLp"}
        assert error(posterior.image.mean, sharp) < (
            error(observed, sharp) if is_inferred else 0.7 * error(sharp.mean(), sharp)
        )


@pytest.mark.parametrize("gain", [1.0, 0.05])
def test_spikes_under_a_wavelet_are_not_taken_for_noise(gain):
    rng, phase = np.random.default_rng(3), (0.3 * np.arange(-12, 13)) ** 2
    wavelet, spikes = gain * (1 - 2 * phase) * np.exp(-phase), (rng.random(500) < 0.04) * rng.normal(size=500)
    trace = np.convolve(spikes, wavelet, "same") + 0.02 * gain * rng.normal(size=500)
    posterior = fit(jb.Model(jb.StudentT(0.01), wavelet), np.float32(trace))
    assert_allclose(posterior.precisions["noise"] ** -0.5, 0.02 * gain, rtol=0.2)
    assert np.corrcoef(posterior.image.mean, spikes)[0, 1] > 0.9


def test_a_joint_maximum_that_collapses_says_so():
    psf = jb.GaussianPSF(1.5).render((7, 7))
    observed = np.float32(observe(blocks((24, 24)), psf, 0.04))
    posterior = fit(jb.Model(jb.TV(), psf), observed, jb.Method(jb.Update("joint")))
    assert posterior.status == jb.Status.COLLAPSED and posterior.image.mean.std() < 0.5 * observed.std()


def test_a_point_estimate_of_a_gaussian_model_has_the_precisions_of_the_exact_evidence():
    observed = np.float32(observe(gaussian_scene((48, 48), 4.0, 300.0), noise=0.05))
    model = jb.Model((jb.Prior("identity", square), jb.SAR()), KERNEL, boundary="periodic")
    point, exact = (
        fit(model, observed, jb.Method(jb.Update(each), iterations=500, tolerance=0)).precisions
        for each in ("point", "spectral")
    )
    assert eqx.tree_equal(point, exact, rtol=0.01)


def test_the_scale_and_the_dof_of_a_student_t_are_found_with_the_noise():
    sharp = 0.1 * np.random.default_rng(1).standard_t(3, (64, 64))
    model = jb.Model(jb.StudentT(jb.Gamma(), jb.Gamma()), KERNEL, boundary="periodic")
    posterior = fit(model, np.float32(observe(sharp, noise=0.02)))
    found = [posterior.parameters[name] for name in ("image.scale", "image.dof", "noise.precision")]
    assert_allclose(found, [0.1, 3, 2500], rtol=0.25)
    assert stats.spearmanr(np.ravel(posterior.weights["image"]), np.abs(sharp).ravel())[0] < -0.5


def student(rng):
    values = 0.1 * rng.standard_t(3, 2000)
    dof, _, scale = stats.t.fit(values, floc=0)
    prior = jb.Prior("identity", square, jb.Gamma.of(jb.Gamma(), jb.Gamma()), regions="response")
    return prior, values, {"image.strength.shape": dof / 2, "image.strength.rate": dof * scale**2 / 2}


def power(rng):
    values = stats.gennorm.rvs(1.3, scale=0.2, size=2000, random_state=rng)
    p, _, scale = stats.gennorm.fit(values, floc=0)
    prior = jb.HuberLp(jb.Gamma(), 1e-4, filters="identity")
    return prior, values, {"image.penalty.base.p": p, "image.strength": p / scale**p}


class Hyperbolic(eqx.Module):
    delta: float

    def __call__(self, s):
        return jnp.sqrt(s**2 + self.delta**2)


def own_penalty(rng):
    values = stats.genhyperbolic.rvs(1, 1.0, 0, scale=0.1, size=2000, random_state=rng)
    _, shape, _, _, delta = stats.genhyperbolic.fit(values, 1.0, fp=1, fb=0, floc=0, scale=0.1)
    prior = jb.Prior("identity", Hyperbolic(jb.Gamma()), jb.Gamma())
    return prior, values, {"image.penalty.parameters.delta": delta, "image.strength": shape / delta}


class Level(jb.AbstractPrior):
    strength: jb.Gamma
    level: jb.Gamma

    def tighten(self, belief, domain):
        return self.strength * self.level

    def message(self, bound, strength, domain):
        return domain.quadratic("identity", strength, self.level)

    def statistics(self, belief, domain, share):
        return share / 2, jnp.mean(domain.squares("identity", belief, self.level)) / 2, belief.mean.size


def own_prior(rng):
    values = rng.normal(0.7, 0.1, 2000)
    return (
        Level(jb.Gamma(), jb.Gamma()),
        values,
        {"image.level": values.mean(), "image.strength": 1 / values.var()},
    )


@pytest.mark.parametrize("case", [student, power, own_penalty, own_prior])
def test_without_blur_or_noise_the_numbers_are_those_of_maximum_likelihood(case):
    prior, values, expected = case(np.random.default_rng(0))
    model = jb.Model(prior, np.ones(1), jb.GaussianNoise(1e8), "periodic")
    posterior = fit(model, np.float32(values), jb.Method(estimation="bound"))
    assert_allclose([posterior.parameters[name] for name in expected], list(expected.values()), rtol=0.03)
    assert np.diff(posterior.history.free_energy).max() < 0.05


def test_a_shape_and_a_rate_give_the_conjugate_posterior_mean():
    values = np.float32(np.random.default_rng(0).normal(0, 0.5, 20))
    prior = jb.Prior("identity", square, jb.Gamma.of(shape=6.0, rate=0.5))
    posterior = fit(jb.Model(prior, np.ones(1), jb.GaussianNoise(1e8), "periodic"), values)
    assert_allclose(
        posterior.parameters["image.strength"], (6 + 10) / (0.5 + np.sum(values**2) / 2), rtol=1e-4
    )


def test_the_threshold_of_robust_noise_is_inferred():
    noise = 0.02 * np.random.default_rng(0).standard_t(3, 3000)
    # The prior holds the signal at 0, so the residuals are the noise, whose threshold is sqrt(dof + 1).
    model = jb.Model(
        jb.Prior("identity", square, 1e9), np.ones(1), jb.RobustNoise(threshold=jb.Gamma()), "periodic"
    )
    found = fit(model, np.float32(noise)).parameters["noise.penalty.scale"]
    assert_allclose(found, (stats.t.fit(noise, floc=0)[0] + 1) ** 0.5, rtol=0.02)


def test_a_hyperprior_holds_the_width_of_a_form():
    observed = np.float32(observe(blocks((32, 32)), jb.GaussianPSF(1.6).render((11, 11)), 0.005))

    def width(shape):
        psf = jb.PSF(11, form=jb.GaussianPSF(jb.Gamma.of(shape, shape / 1.2)))
        posterior = fit(jb.Model(jb.TV(), psf, boundary="periodic"), observed)
        assert 0 < posterior.psf.std.max() < 0.1 * posterior.psf.mean.max()
        return posterior.parameters["psf.form.sigma"]

    assert_allclose([width(1e7), width(1.0)], [1.2, 1.6], rtol=0.1)


def test_inferred_numbers_have_a_gradient():
    observed = observe(blocks((12, 12)))
    model = jb.Model(jb.Prior("gradient", Hyperbolic(jb.Gamma(0.1, 0.3)), 8.0), KERNEL, boundary="periodic")

    def delta(factor):
        posterior = jb.fit(model, factor * observed, jb.Method(iterations=4, tolerance=0, record=False))
        return posterior.parameters["image.penalty.parameters.delta"]

    with jax.enable_x64():
        (low, _), (_, slope), (high, _) = map(
            quick(lambda at: jax.jvp(delta, (at,), (1.0,))), (0.999, 1.0, 1.001)
        )
    assert_allclose(float(slope), (float(high) - float(low)) / 0.002, rtol=0.05)


def test_a_start_near_the_truth_is_refined():
    trail = np.eye(9)[4] * np.eye(9)[4][:, None]
    trail[4, 2:7], trail[2:4, 6] = 1, 1
    psf, sharp = trail / trail.sum(), blocks((64, 64))
    guess, observed = ndimage.gaussian_filter(psf, 0.7), np.float32(observe(sharp, psf, 0.01))
    held = fit(jb.Model(jb.TV(), guess), observed)
    for refined in (
        fit(jb.Model(jb.TV(), jb.PSF(start=guess)), observed),
        fit(jb.Model(jb.TV(), jb.PSF(9)), observed, start=held),
    ):
        assert error(refined.psf.mean, psf) < 0.9 * error(guess, psf)
        assert error(refined.image.mean, sharp) < 0.95 * error(held.image.mean, sharp)
        assert 1e-5 < refined.psf.std.min() <= refined.psf.std.max() < 0.01


def test_maps_have_the_shape_of_the_image():
    observed, rng = np.float32(observe(blocks((9, 12)))), np.random.default_rng(0)
    strength, precision = rng.uniform(2, 8, (9, 12)), rng.uniform(1e3, 3e3, (9, 12))
    method = jb.Method(iterations=3, record=False)
    mapped = fit(jb.Model(jb.TV(strength), KERNEL, jb.GaussianNoise(precision)), observed, method)
    canvas = jb.Model(jb.TV(), KERNEL).space(observed.shape).shape
    widths = [
        (m // 2 - n // 2, m - n - (m // 2 - n // 2)) for n, m in zip(observed.shape, canvas, strict=True)
    ]
    model = jb.Model(jb.TV(np.pad(strength, widths, "edge")), KERNEL, jb.GaussianNoise(1.0))
    assert_allclose(mapped.image.mean, fit(model, observed, method, mask=precision).image.mean, atol=1e-4)
    assert_allclose(mapped.precisions["image"], strength, rtol=1e-6)
