import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbid as jb
from jaxbid.model.penalties import Absolute, Cauchy, Huber, Log, Mixture, Power, Square, as_penalty
from tests.operators.reference import quick

MIXTURE = Mixture([0.7, 0.3], [0.02, 0.3])
PENALTIES = {
    "square": Square(),
    "absolute": Absolute(),
    "power": Power(0.6),
    "log": Log(),
    "cauchy": Cauchy(0.1),
    "mixture": MIXTURE,
    "huber-log": Huber(Log(), 0.01),
    "huber-power": Huber(Power(0.8), 0.01),
    "huber-mixture": Huber(MIXTURE, 0.01),
    "function": lambda s: s / (0.1 + s),
}


class Saturating(eqx.Module):
    scale: float
    squash: object = jnp.tanh

    def __call__(self, s):
        return self.squash(s / self.scale)


@pytest.mark.parametrize(("dtype", "slack"), [(np.float64, 1e-12), (np.float32, 1e-5)])
@pytest.mark.parametrize("name", PENALTIES)
def test_each_bound_touches_its_penalty_and_lies_above_it(name, dtype, slack):
    s = np.geomspace(1e-4, 3, 300).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        penalty = as_penalty(PENALTIES[name])
        values, weights = map(np.asarray, quick(lambda s: (penalty(s), penalty.weight(s**2)))(s))
    # Row i is the parabola through the penalty at s[i]. It can stay above only if it is tangent there.
    parabolas = values[:, None] + weights.reshape(-1, 1) * (s**2 - s[:, None] ** 2) / 2
    assert np.all(parabolas - values >= -slack * (1 + np.abs(values) + np.abs(values[:, None])))


@pytest.mark.parametrize(
    ("penalty", "complaint"),
    [
        (lambda s: s**3, "not concave in s²"),
        (lambda s: jnp.maximum(s - 1, 0), "not concave in s²"),
        (lambda s: -s, "falls"),
        (lambda s: jnp.sqrt(s - 1), "not finite"),
        (jnp.sum, "elementwise"),
        (Saturating(1.0, jnp.exp), "no quadratic bound"),
    ],
)
def test_a_penalty_without_a_bound_is_refused_when_declared(penalty, complaint):
    with pytest.raises(ValueError, match=complaint):
        jb.Prior("gradient", penalty)


def test_a_strength_is_inferred_by_default_only_where_the_partition_function_is_a_power():
    power = jb.Prior("gradient", lambda s: 3 * s**0.7)
    assert isinstance(power.strength, jb.Gamma) and power.penalty.degree == pytest.approx(0.7)
    assert jb.Prior("gradient", jnp.log1p).strength == 1
    with pytest.raises(ValueError, match="neither an exponent nor regions"):
        jb.Prior("gradient", jnp.log1p, jb.Gamma(), regions=4)


def test_the_numbers_of_a_module_are_leaves_and_its_functions_are_not():
    penalty = as_penalty(Saturating(0.5))
    assert jax.tree.leaves(penalty) == [0.5]
    s = np.array([0.1, 1.0])
    assert_allclose(
        quick(lambda penalty: penalty.weight(jnp.asarray(s) ** 2))(penalty),
        2 / np.cosh(2 * s) ** 2 / s,
        rtol=1e-5,
    )
