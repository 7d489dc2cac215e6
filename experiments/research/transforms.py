"""Total generalised variation and two wavelet priors against TV, each at its best strengths.

python -m experiments.research.transforms
"""

import itertools

import jax.numpy as jnp
import numpy as np

import jaxbid as jb
from experiments.research.scenes import degrade, psnr

NOISE, STRENGTHS = 0.03, (5.0, 10.0, 14.0, 20.0, 28.0, 40.0, 56.0, 80.0)
PSF = np.asarray(jb.GaussianPSF(1.0).render((7, 7)))


def roof(side):
    """Piecewise linear, with creases and steps; and its blurred, noisy copy."""
    down, right = np.indices((side + 6, side + 6)) / (side + 6)
    raised = (abs(down - 0.4) < 0.2) & (abs(right - 0.55) < 0.25)
    return degrade(
        1 - abs(down - 0.5) - abs(right - 0.5) + 0.3 * raised, PSF, NOISE, np.random.default_rng(0)
    )


def step(x, axis):
    return x - jnp.roll(x, 1, axis)


def unexplained(image, v, w):
    return [step(image, 0) - v, step(image, 1) - w]


def bend(v, w):
    return [step(v, 0), step(w, 1), (step(v, 1) + step(w, 0)) / 2**0.5]


def tgv(first, second):
    return (
        jb.Prior(unexplained, abs, first, group="pixel", fields=("image", "v", "w")),
        jb.Prior(bend, abs, second, group="pixel", fields=("v", "w")),
    )


def haar(x, levels=3):
    a, b, c, d = x[::2, ::2], x[::2, 1::2], x[1::2, ::2], x[1::2, 1::2]
    details = [(a + b - c - d) / 2, (a - b + c - d) / 2, (a - b - c + d) / 2]
    return details + (haar((a + b + c + d) / 2, levels - 1) if levels > 1 else [])


def wavelets(x, gap=1):
    halves = [(x + sign * jnp.roll(x, gap, 0)) / 2 for sign in (1, -1)]
    smooth, *bands = [(half + sign * jnp.roll(half, gap, 1)) / 2 for half in halves for sign in (1, -1)]
    return bands + ([band / 2 for band in wavelets(smooth, 2 * gap)] if gap < 4 else [])


def main():
    sharp, observed = roof(64)
    point = jb.Method(jb.Update("point"))
    trials = {
        "TV": ([(each,) for each in STRENGTHS], jb.TV, None),
        "TV, point family": ([(each,) for each in STRENGTHS], jb.TV, point),
        "TGV": (list(itertools.product(STRENGTHS[1:6:2], (40.0, 100.0))), tgv, None),
        "undecimated Haar": (
            [(each,) for each in STRENGTHS],
            lambda strength: jb.Prior(wavelets, abs, strength),
            None,
        ),
        "decimated Haar": (
            [(each,) for each in STRENGTHS],
            lambda strength: jb.Prior(haar, abs, strength),
            None,
        ),
    }
    print(f"observed: {psnr(sharp, observed):.2f} dB")
    for name, (strengths, prior, method) in trials.items():
        models = (jb.Model(prior(*each), PSF, jb.GaussianNoise(NOISE**-2)) for each in strengths)
        scores = [psnr(sharp, jb.fit(model, observed, method).image.mean) for model in models]
        print(f"{name}: {max(scores):.2f} dB at {strengths[np.argmax(scores)]}", flush=True)


if __name__ == "__main__":
    main()
