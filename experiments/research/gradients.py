"""Gradients through `fit` against central differences in float64, leaf by leaf.

python -m experiments.research.gradients
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jaxbid as jb
from experiments.datasets import classic, gaussian_psf, observe
from jaxbid.inference.method import default_method
from jaxbid.model.numbers import named_leaves, replace_leaves


def models(psf, noise_precision):
    noise = jb.GaussianNoise(noise_precision)
    return {
        "Gaussian": jb.Model(jb.SAR(300.0), psf, noise, "periodic"),
        "TV": jb.Model(jb.TV(20.0), psf, noise),
        "Huber": jb.Model(jb.HuberLp(0.8, 0.1, 8.0), psf, noise, "periodic"),
        "Student-t": jb.Model(jb.StudentT(0.05, 3.0, filters="gradient"), psf, noise, "periodic"),
        "blind": jb.Model(jb.TV(20.0), jb.PSF(len(psf), jb.SAR(3000.0)), noise, "periodic"),
    }


def squared_error(leaves, method, sharp):
    """A loss, and the status of the fit behind it."""
    posterior = jb.fit(leaves["model"], leaves["observed"], method)
    return jnp.sum((posterior.image.mean - sharp) ** 2), posterior.status


def differences(loss, leaves, step):
    """For each leaf, a random direction and the slope of `loss` along it."""
    rng, slopes = np.random.default_rng(0), {}
    for name, value in named_leaves(leaves).items():
        direction = value * rng.uniform(0.5, 1.5, value.shape)
        up, down = (
            loss(replace_leaves(leaves, {name: np.asarray(value + s * direction)})) for s in (step, -step)
        )
        slopes[name] = direction, float(up - down) / (2 * step)
    return slopes


def relative_errors(gradient, slopes):
    """A leaf on which the fit does not depend must have a gradient of 0."""
    gradient = named_leaves(gradient)
    found = {name: np.sum(np.asarray(gradient[name]) * direction) for name, (direction, _) in slopes.items()}
    return {
        name: abs(found[name] / slope - 1) if slope else float(found[name] != 0)
        for name, (_, slope) in slopes.items()
    }


def compare(name, model, sharp, observed, method, dtype, options, reference=None):
    """Print the worst error of a method. The differences are taken with the `reference`, if there is one."""
    leaves, reference = {"model": model, "observed": observed}, reference or method
    with jax.enable_x64():
        loss = jax.jit(lambda leaves: squared_error(leaves, reference, sharp)[0], compiler_options=options)
        slopes = differences(loss, leaves, 1e-5)
    leaves, sharp, method = jax.tree.map(lambda leaf: leaf.astype(dtype), (leaves, sharp, method))
    with jax.enable_x64(dtype == np.float64):
        differentiated = jax.jit(jax.grad(squared_error, has_aux=True), compiler_options=options)
        try:
            gradient, status = jax.device_get(differentiated(leaves, method, sharp))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            print(f"  {name:10} {method.derivative:9} {str(error).splitlines()[-1]}", flush=True)
            return
    errors = relative_errors(gradient, slopes)
    listed = ", ".join(f"{leaf.removeprefix('model.')} {error:.0e}" for leaf, error in errors.items())
    worst = np.max(list(errors.values()))
    print(f"  {name:10} {method.derivative:9} {worst:.1e}, {jb.Status(int(status))} ({listed})", flush=True)


def main():
    whole, psf = classic("cameraman") / 255, gaussian_psf(1.0, 5)
    noise_precision, observed = 10**2.5 / whole.var(), observe(whole, psf, 25)
    plain = {
        name: (model, dataclasses.replace(default_method(model), record=False))
        for name, model in models(psf, noise_precision).items()
    }
    print("256², float32: the worst relative error over the leaves")
    for name, (model, method) in plain.items():
        compare(name, model, whole, observed, method, np.float32, None)
    print("20², float64")
    # At this size the time goes to compiling.
    options = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    window = np.s_[50:70, 110:130]
    settled = jb.Method(iterations=5000, tolerance=1e-11, record=False, derivative="implicit")
    for name, (model, method) in plain.items():
        for each in (method, settled):
            compare(name, model, whole[window], observed[window], each, np.float64, options)
    print("48², float32: implicit at the default tolerance, against the differences of the fixed point")
    window, default = np.s_[50:98, 110:158], jb.Method(record=False, derivative="implicit")
    for name in [each for each in plain if each != "blind"]:
        compare(name, plain[name][0], whole[window], observed[window], default, np.float32, options, settled)


if __name__ == "__main__":
    main()
