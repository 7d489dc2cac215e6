"""A program is reused for as long as all that shapes it stays the same, and no longer."""

import collections
import dataclasses
import functools
import os
import re
import types
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbid as jb
from jaxbid.inference.fitting import prepare
from jaxbid.runtime import internals, programs
from jaxbid.runtime.programs import Program, engine_digest
from jaxbid.runtime.threads import cores

VALUES = np.arange(1, 513, dtype=np.float32)
FACTOR = 0.0


class Static(eqx.Module):
    function: Any = eqx.field(static=True)


def program(traces):
    def apply(static, values):
        traces.append(None)
        return static.function(values)

    return Program(apply)


def attribute(kind):
    """An instance whose `factor` changes."""
    instance = kind(0.0)
    return instance, functools.partial(object.__setattr__, instance, "factor")


def a_dataclass(**options):
    @dataclasses.dataclass(**options)
    class Scale:
        factor: float

        def __call__(self, x):
            return self.factor * x

    return attribute(Scale)


def a_bound_method():
    instance, change = a_dataclass()
    return instance.__call__, change


def wrapped(wrap):
    function, change = a_closure()
    return wrap(function), change


def a_closure():
    factor = 0.0

    def change(value):
        nonlocal factor
        factor = value

    return lambda x: factor * x, change


def a_global():
    def inner(x):
        return sum(FACTOR * x for _ in range(1))

    return lambda x: inner(x), lambda value: globals().update(FACTOR=value)


def times_factor(x):
    return FACTOR * x


def a_default():
    def function(x, factor=0.0):
        return factor * x

    return function, lambda value: setattr(function, "__defaults__", (value,))


def an_attribute_of(holder):
    return lambda x: holder.factor * x, functools.partial(setattr, holder, "factor")


def an_item_of(holder):
    return lambda x: holder[0] * x, functools.partial(holder.__setitem__, 0)


def a_numpy_array():
    factors = np.zeros_like(VALUES)
    return lambda x: jnp.multiply(x, factors), factors.fill


def a_jax_array():
    held = [None]
    return lambda x: held[0] * x, lambda value: held.__setitem__(0, jnp.asarray(np.full_like(VALUES, value)))


def a_partial():
    function = functools.partial(lambda x, factor: factor * x)
    return function, lambda value: function.keywords.update(factor=value)


def a_base_class():
    class Base(eqx.Module):
        def __call__(self, x):
            return self.factor * x

    class Derived(Base):
        pass

    return Derived(), functools.partial(setattr, Base, "factor")


def a_file(path):
    return lambda x: np.loadtxt(path, np.float32) * x, lambda value: path.write_text(str(value))


def a_variable(monkeypatch):
    return lambda x: float(os.environ["FACTOR"]) * x, lambda value: monkeypatch.setenv("FACTOR", str(value))


# Each makes a function, and a way to change the factor by which it multiplies.
CHANGING = {
    "dataclass": a_dataclass,
    "frozen, without repr": lambda: a_dataclass(frozen=True, repr=False),
    "without eq": lambda: a_dataclass(eq=False),
    "slots": lambda: a_dataclass(slots=True),
    "bound method": a_bound_method,
    "closure": a_closure,
    "global": a_global,
    "importable": lambda: (times_factor, a_global()[1]),
    "default": a_default,
    "partial": a_partial,
    "vmap": lambda: wrapped(jax.vmap),
    "jax partial": lambda: wrapped(jax.tree_util.Partial),
    "namespace": lambda: an_attribute_of(types.SimpleNamespace()),
    "module": lambda: an_attribute_of(types.ModuleType("options")),
    "dict": lambda: an_item_of({}),
    "numpy array": a_numpy_array,
    "jax array": a_jax_array,
    "base class": a_base_class,
}


@pytest.fixture(params=[*CHANGING, "deque", "file", "environment"])
def changing(request, tmp_path, monkeypatch):
    hidden = {
        "deque": lambda: an_item_of(collections.deque([0.0])),
        "file": lambda: a_file(tmp_path / "factor"),
        "environment": lambda: a_variable(monkeypatch),
    }
    return (CHANGING | hidden)[request.param]()


def test_a_change_is_noticed_and_nothing_else_compiles(changing, compilations, tmp_path):
    (function, change), traces = changing, []
    jb.enable_cache(tmp_path / "programs")
    run = program(traces)
    for factor in (2.0, 3.0):
        change(factor)
        assert_allclose([run(Static(function), VALUES) for _ in range(2)], [factor * VALUES] * 2)
    for factor in (2.0, 3.0):
        change(factor)
        assert_allclose(program(traces)(Static(function), VALUES), factor * VALUES)
    assert len(compilations) == 2


def test_a_change_is_noticed_under_a_transformation(changing):
    (function, change), run = changing, program([])
    for factor in (2.0, 3.0):
        change(factor)
        assert_allclose(jax.jit(lambda x: run(Static(function), x))(VALUES), factor * VALUES)


def test_a_gradient_is_compiled_again_only_after_a_change(changing):
    (function, change), run, programs = changing, program([]), []
    for factor in (2.0, 2.0, 3.0):
        change(factor)
        assert_allclose(jax.grad(lambda x: run(Static(function), x).sum())(VALUES), factor)
        programs.append(run.jitted(Static(function), VALUES))
    assert programs[0] is programs[1] is not programs[2]


def test_a_function_may_read_a_value_that_is_being_differentiated():
    run, (function, change) = program([]), a_dataclass()

    def total(factor):
        change(factor)
        return run(Static(function), VALUES).sum() * factor

    for factor in (2.0, 3.0):
        assert_allclose(jax.grad(total)(factor), 2 * factor * VALUES.sum())


def test_an_equal_function_is_not_served_by_one_that_has_changed():
    run, (first, change) = program([]), a_dataclass()
    change(2.0)
    second = dataclasses.replace(first)
    jax.eval_shape(lambda x: run(Static(first), x), VALUES)
    change(3.0)
    assert_allclose(jax.jit(lambda x: run(Static(second), x))(VALUES[:3]), 2 * VALUES[:3])


def test_programs_with_one_text_are_told_apart():
    run = program([])
    for factor in (2, 3):
        function = functools.partial(jax.pure_callback, lambda x, factor=factor: factor * x, VALUES)
        assert_allclose(run(Static(function), VALUES), factor * VALUES)
    for index in (0, 1):
        assert_allclose(run(Static(lambda pair, index=index: -pair[index]), (0.0, 1.0)), -index)


@pytest.mark.parametrize("name", jb.presets.names())
def test_a_preset_needs_no_tracing_to_be_recognised(name, monkeypatch):
    def look(self, *arguments, **static):
        assert engine_digest(tuple(self._split(arguments, static)[1]))
        raise InterruptedError

    monkeypatch.setattr(Program, "__call__", look)
    monkeypatch.setattr(Program, "prepare", look)
    with pytest.raises(InterruptedError):
        jb.deconvolve(np.random.default_rng(0).random((40, 40)), np.ones((3, 3)) / 9, model=name)


@pytest.mark.parametrize("moved", ["get_opaque_trace_state", "eval_context", "BatchTracer", "embedded"])
def test_a_private_name_that_moves_changes_no_result(moved, monkeypatch):
    find = internals._find
    monkeypatch.setattr(internals, "_find", lambda *names: None if moved in names[0] else find(*names))
    run, (function, change) = program([]), a_numpy_array()
    for factor in (2.0, 3.0):
        change(factor)
        assert_allclose(run(Static(function), VALUES), factor * VALUES)
        assert_allclose(jax.vmap(lambda x: run(Static(function), x))(VALUES[None]), [factor * VALUES])


def test_the_models_of_the_engine_are_recognised_in_any_process():
    def mark(iterations):
        model = jb.Model((jb.TV(), jb.StudentT(0.1)), jb.PSF(5, jb.Trail()), jb.PoissonNoise())
        method = jb.Method(sweep=(jb.Repeat(iterations, "image", "bounds"), "psf", "precisions"))
        return engine_digest(jax.tree.structure(prepare(model, np.ones((9, 9)), method, None)))

    assert mark(2) and mark(2) == mark(2) != mark(3)


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.enable_x64(True),
        lambda: jax.default_matmul_precision("highest"),
        lambda: jax.default_prng_impl("rbg"),
        lambda: jax.threefry_partitionable(False),
    ],
)
def test_a_setting_of_jax_makes_another_program(setting, compilations, tmp_path):
    def drawn(values):
        return values @ jax.random.normal(jax.random.key(0), values.shape)

    jb.enable_cache(tmp_path)
    run = Program(drawn)
    run(VALUES)
    with setting():
        assert_allclose(run(VALUES), jax.jit(drawn)(VALUES), rtol=1e-4)
    with jax.log_compiles():
        run(VALUES)
    assert len(compilations) == 2


def test_an_option_that_xla_rejects_leaves_the_others(monkeypatch):
    monkeypatch.setattr(programs, "_rejected", set())
    monkeypatch.setattr(
        programs, "_CPU_OPTIONS", {"xla_unheard_of": True, "xla_backend_optimization_level": 1}
    )
    lowered, asked = jax.jit(lambda x: -x).lower(VALUES), []
    spy = types.SimpleNamespace(
        compile=lambda options: asked.append(set(options)) or lowered.compile(options),
        out_info=jax.ShapeDtypeStruct((4096, 4096), np.float32),
    )
    for _ in range(2):
        assert_allclose(programs.compiled(spy)[0](VALUES), -VALUES)
    assert asked[1:] == [{"xla_backend_optimization_level"}] * 2


@pytest.mark.skipif(cores() < 2, reason="XLA splits no kernel on one core")
@pytest.mark.parametrize(("side", "is_split"), [(1000, False), (2000, True)])
def test_only_the_kernels_of_large_arrays_are_split_among_the_cores(side, is_split):
    lowered = jax.jit(lambda x: jnp.exp(x) + x).lower(jax.ShapeDtypeStruct((side, side), np.float32))
    assert (
        bool(re.search(r'outer_dimension_partitions":\["', programs.compiled(lowered)[0].as_text()))
        == is_split
    )


def test_a_fit_follows_a_penalty_that_changes():
    @dataclasses.dataclass
    class Logarithm:
        width: float

        def __call__(self, s):
            return jnp.log(self.width + s)

    def fit(penalty):
        model = jb.Model(
            jb.Prior("gradient", penalty, 1.0), np.ones(3) / 3, jb.GaussianNoise(10.0), "periodic"
        )
        return jb.fit(model, np.sin(VALUES[:16]), jb.Method(iterations=2, record=False)).image.mean

    # It has no degree, which would tell the two models apart by itself.
    penalty = Logarithm(1.0)
    first = fit(penalty)
    penalty.width = 0.1
    changed = fit(penalty)
    assert_allclose(changed, fit(lambda s: jnp.log(0.1 + s)), atol=1e-5)
    assert np.abs(changed - first).max() > 1e-2
