"""Plain `jax.grad` in float32, for each built-in prior and deterministic family, against differences.

python -m experiments.research.gradient_matrix [PRIOR ...]

The loss is the squared error of the restoration, and the variable is the logarithm of a strength or a scale.
The differences are in float64, so that their step can be too short to flip an edge.
"""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxbid as jb
from experiments.research.scenes import degrade

FAMILIES = ("point", "diagonal", "spectral", "dense")
PSF, NOISE = np.asarray(jb.GaussianPSF(1.0).render((5, 5))), 0.02
# At this size the time goes to compiling.
QUICK = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
MODELS = {
    "TV": lambda factor, _: (jb.TV(15 * factor), PSF),
    "SAR": lambda factor, _: (jb.SAR(300 * factor), PSF),
    "StudentT": lambda factor, _: (jb.StudentT(0.03 * factor, filters="gradient"), PSF),
    "HuberLog": lambda factor, _: (jb.HuberLog(strength=factor), PSF),
    "HuberLp": lambda factor, _: (jb.HuberLp(strength=6 * factor), PSF),
    "HuberMixture": lambda factor, _: (jb.HuberMixture([0.7, 0.3], [0.02, 0.3], strength=factor), PSF),
    "LearnedPrior": lambda factor, observed: (_learned(factor, observed), PSF),
    "Latent": lambda factor, _: (jb.Latent(jb.TV(15 * factor), 1000.0), PSF),
    "Trail": lambda factor, _: (jb.TV(15.0), jb.PSF(5, jb.Trail(factor), start=PSF)),
}


def _learned(factor, observed):
    with jax.ensure_compile_time_eval():
        prior = jb.LearnedPrior(observed, PSF, noise_std=NOISE)
    return eqx.tree_at(lambda each: each.strength, prior, factor * prior.strength)


def scene(side):
    down, right = np.indices((side + 4, side + 4)) / (side + 4)
    sharp = 0.3 + 0.5 * (np.hypot(down - 0.45, right - 0.4) < 0.25) - 0.2 * (right + down / 3 > 0.8)
    return degrade(sharp, PSF, NOISE, np.random.default_rng(0))


def gradient_and_difference(name, family, side, options=QUICK):
    sharp, observed = scene(side)

    def loss(log):
        model = jb.Model(*MODELS[name](jnp.exp(log), observed), jb.GaussianNoise(NOISE**-2))
        method = jb.Method(jb.Update(family), latent=jb.Update(family), record=False)
        restored = jb.fit(model, observed.astype(log.dtype), method).image.mean
        return jnp.sum((restored - sharp.astype(log.dtype)) ** 2)

    gradient = float(jax.jit(jax.grad(loss), compiler_options=options)(np.float32(0)))
    with jax.enable_x64():
        up, down = map(jax.jit(loss, compiler_options=options), np.array([1e-6, -1e-6]))
        return gradient, float(up - down) / 2e-6


def main():
    for name in sys.argv[1:] or MODELS:
        for family in FAMILIES:
            gradient, difference = gradient_and_difference(name, family, 10 if family == "dense" else 24)
            error = abs(gradient / difference - 1)
            print(f"{name:13}{family:9}{gradient:11.5g}{difference:11.5g}{error:9.2%}", flush=True)


if __name__ == "__main__":
    main()
