import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbid as jb
from experiments.research.gradient_matrix import gradient_and_difference
from experiments.research.gradients import differences, models, relative_errors, squared_error
from tests.compiling import quick_options
from tests.inference.scenes import KERNEL, LAPLACIAN, blocks, observe
from tests.operators.reference import quick

SHARP = blocks((12, 12))
OBSERVED = observe(SHARP)
MODELS = {
    name: dataclasses.replace(each, boundary="periodic") for name, each in models(KERNEL, 2500.0).items()
}
MODELS["Gaussian"] = jb.Model(jb.SAR(jb.Gamma(300.0, 0.5)), KERNEL, jb.GaussianNoise(jb.Gamma(2500.0, 0.5)))
# One model for two priors, since each compiles for long.
MODELS["Huber and Student-t"] = dataclasses.replace(
    MODELS["Huber"], image=(MODELS.pop("Huber").image, MODELS["Student-t"].image)
)
STUDENT = MODELS.pop("Student-t")
SETTLED = jb.Method(iterations=5000, tolerance=1e-12, record=False, derivative="implicit")
TRUNCATED = jb.Method(iterations=3, tolerance=0, record=False)


def worst_error(model, method, differentiate=jax.grad):
    def loss(leaves):
        return squared_error(leaves, method, SHARP)[0]

    leaves = {"model": model, "observed": OBSERVED}
    with jax.enable_x64():
        both = quick(differentiate(lambda leaves: (loss(leaves),) * 2, has_aux=True))
        # A few sweeps are run with their gradient sooner than they are compiled without it.
        value = (
            (lambda leaves: both(leaves)[1]) if method and method.derivative == "unrolled" else quick(loss)
        )
        errors = relative_errors(both(leaves)[0], differences(value, leaves, 1e-5))
    return np.max(list(errors.values()))


# The blind model's image has the prior of "TV".
@pytest.mark.parametrize("name", ["Gaussian", "Huber and Student-t", "blind"])
def test_implicit_gradients_in_every_leaf_agree_with_finite_differences(name):
    assert worst_error(MODELS[name], SETTLED) < 1e-4


def test_unrolled_gradients_of_a_truncated_fit_agree_with_finite_differences():
    assert worst_error(MODELS["Huber and Student-t"], TRUNCATED) < 1e-4


@pytest.mark.parametrize(("prior", "family"), [("TV", "point"), ("HuberLog", "diagonal")])
def test_a_plain_gradient_in_float32_is_right_under_steep_weights(prior, family):
    assert_allclose(*gradient_and_difference(prior, family, 12, quick_options()), rtol=0.05)


def test_the_default_blind_fit_has_a_gradient():
    assert worst_error(MODELS["blind"], None) < 1e-3


def test_a_pyramid_has_a_gradient():
    model = jb.Model(jb.SAR(300.0), jb.PSF(5, jb.SAR(3000.0)), jb.GaussianNoise(2500.0))
    quickly = jb.Update("point", jb.ADMM(1), "filled"), jb.Update("point", jb.Projected(3))
    assert worst_error(model, jb.Method(*quickly, iterations=2, pyramid=jb.Pyramid(2), record=False)) < 1e-4


def test_forward_mode_passes_implicitly_through_the_memory_of_admm():
    method = dataclasses.replace(SETTLED, image=jb.Update(solver=jb.ADMM()))
    assert worst_error(jb.Model(jb.SAR(300.0), KERNEL, jb.GaussianNoise(2500.0)), method, jax.jacfwd) < 1e-4


def test_gradients_pass_through_vmap_into_a_number_that_a_penalty_closes_over():
    observed = np.stack([OBSERVED, np.full_like(OBSERVED, 0.5)])

    def loss(power):
        prior = jb.Prior([LAPLACIAN], lambda s: s**power, 20.0)
        model = jb.Model(prior, KERNEL, jb.GaussianNoise(2500.0), "periodic")
        method = jb.Method(jb.Update("point"), iterations=5, record=False)
        return jnp.sum((jax.vmap(lambda each: jb.fit(model, each, method).image.mean)(observed) - SHARP) ** 2)

    # The second image is flat: every response is 0, and its fit ends before that of the first.
    with jax.enable_x64():
        (up, slope), (down, _) = map(quick(jax.value_and_grad(loss)), (1.600001, 1.599999))
        assert_allclose(slope, (up - down) / 2e-6, rtol=1e-4)


def test_an_implicit_gradient_is_nan_for_the_member_that_has_not_converged():
    model = jb.Model(jb.SAR(), KERNEL, jb.GaussianNoise(2500.0), "periodic")

    def free_energy(scale, tolerance):
        posterior = jb.fit(model, scale * OBSERVED, jb.Method(tolerance=tolerance, derivative="implicit"))
        return posterior.free_energy, posterior.status

    both = quick(jax.vmap(jax.value_and_grad(free_energy, has_aux=True)))
    with jax.enable_x64():
        scales, tolerances = np.array([1, 1, 1.0001, 0.9999]), np.array([0, 1e-10, 1e-10, 1e-10])
        (energies, statuses), slopes = jax.device_get(both(scales, tolerances))
    assert list(statuses[:2]) == [jb.Status.COMPLETED, jb.Status.CONVERGED]
    assert np.isnan(slopes[0])
    assert_allclose(slopes[1], (energies[2] - energies[3]) / 2e-4, rtol=1e-5)


def test_an_implicit_gradient_is_right_at_the_default_tolerance_or_says_what_to_change():
    leaves = {"model": STUDENT, "observed": OBSERVED}
    with jax.enable_x64():
        expected = differences(quick(lambda leaves: squared_error(leaves, SETTLED, SHARP)[0]), leaves, 1e-5)
    gradient, method = (
        quick(jax.grad(squared_error, has_aux=True)),
        jb.Method(record=False, derivative="implicit"),
    )
    leaves, sharp = jax.tree.map(lambda leaf: leaf.astype(np.float32), (leaves, SHARP))
    assert np.max(list(relative_errors(gradient(leaves, method, sharp)[0], expected).values())) < 0.05
    with pytest.raises(Exception, match="status is CONVERGED. Give the Method more iterations"):
        jax.block_until_ready(gradient(leaves, dataclasses.replace(method, tolerance=0), sharp))


def test_only_an_unrolled_gradient_keeps_more_as_the_sweeps_grow():
    def kept(derivative, iterations):
        method = jb.Method(iterations=iterations, record=False, derivative=derivative)
        model = jb.Model(jb.SAR(), KERNEL, boundary="periodic")
        pullback = jax.eval_shape(
            lambda y: jax.vjp(lambda y: jb.fit(model, y, method).image.mean, y)[1], OBSERVED
        )
        return sum(leaf.size for leaf in jax.tree.leaves(pullback))

    assert kept("implicit", 1000) == kept("implicit", 10) < kept("unrolled", 1000) / 10


def test_an_implicit_derivative_without_a_fixed_point_is_refused():
    with pytest.raises(ValueError, match="pyramid"):
        jb.Method(pyramid=jb.Pyramid(), derivative="implicit")
    with pytest.raises(ValueError, match="bounds:"):
        jb.fit(MODELS["TV"], OBSERVED, jb.Method(sweep=("image",), derivative="implicit"))
