"""`gibbs` against an independent dense sampler, on draws from its own prior, and beside the mean field."""

import jax
import numpy as np
from scipy import linalg

import jaxbid as jb
from experiments.running import run_parts

SIZE, PSF = 32, np.array([0.2, 0.5, 0.3])
# The shapes and the rates of the hyperpriors, and the Student-t's scale and degrees of freedom.
STRENGTH, NOISE, STUDENT = (6.0, 0.6), (6.0, 0.01), (0.1, 3.0)
PRIORS = {
    "TV": jb.TV(jb.Gamma.of(*STRENGTH)),
    "Laplace": jb.Prior("identity", abs, jb.Gamma.of(*STRENGTH)),
    "Student-t": jb.StudentT(*STUDENT),
    "SAR in blocks": jb.SAR(jb.Gamma.of(*STRENGTH), regions=8, exponent=0.5),
}


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|")


def model_of(prior):
    return jb.Model(PRIORS[prior], PSF, jb.GaussianNoise(jb.Gamma.of(*NOISE)), "periodic")


def matrix(kernel, size=SIZE):
    return linalg.circulant(np.roll(np.pad(kernel, (0, size - 3)), -1))


def observe(rng, sharp):
    precision = rng.gamma(NOISE[0], 1 / NOISE[1])
    return matrix(PSF) @ sharp + rng.normal(0, precision**-0.5, SIZE), precision


def dense_chain(rng, prior, observed, count):
    """Draws of the signal, then of the noise's precision, with Cholesky factors and NumPy's variates."""
    blur, kernel = matrix(PSF), {"TV": [0, 1, -1], "SAR in blocks": [-0.5, 1, -0.5]}.get(prior, [0, 1, 0])
    filters, signal, draws = matrix(np.array(kernel, float)), observed, []
    for _ in range(count + 200):
        noise = rng.gamma(NOISE[0] + SIZE / 2, 1 / (NOISE[1] + np.sum((blur @ signal - observed) ** 2) / 2))
        sizes = np.abs(filters @ signal)
        if prior == "Student-t":
            weights = rng.gamma((STUDENT[1] + 1) / 2, 2 / (STUDENT[1] * STUDENT[0] ** 2 + sizes**2))
        elif prior == "SAR in blocks":
            weights = rng.gamma(
                STRENGTH[0] + 4, 1 / (STRENGTH[1] + np.sum(sizes.reshape(-1, 8) ** 2, 1) / 2)
            ).repeat(8)
        else:
            strength = rng.gamma(STRENGTH[0] + SIZE - (prior == "TV"), 1 / (STRENGTH[1] + sizes.sum()))
            weights = rng.wald(strength / sizes, strength**2)
        root = np.linalg.cholesky(noise * blur.T @ blur + (filters.T * weights) @ filters)
        signal = np.linalg.solve(
            root.T, np.linalg.solve(root, noise * blur.T @ observed) + rng.normal(size=SIZE)
        )
        draws.append([*signal, noise])
    return np.array(draws[200:])


def disagreement(prior, count=20000, wrap=jax.jit):
    """The greatest differences of the two samplers' moments, in standard errors from 30 batch means."""
    rng = np.random.default_rng(1)
    observed = observe(rng, np.repeat(rng.normal(0, 0.3, 4), SIZE // 4))[0]
    draws = wrap(lambda key: jb.gibbs(model_of(prior), observed, key=key, count=count, chains=1))(
        jax.random.key(0)
    )
    theirs = dense_chain(rng, prior, observed, count)
    ours = np.column_stack([draws.image[0], draws.precisions["noise"][0]])

    def scores(function):
        batches = [
            np.array([function(each).mean(0) for each in np.array_split(chain, 30)])
            for chain in (ours, theirs)
        ]
        return np.abs(batches[0].mean(0) - batches[1].mean(0)) / np.sqrt(
            sum(b.var(0, ddof=1) for b in batches) / 30
        )

    means, spreads = scores(lambda each: each), scores(lambda each: (each - theirs.mean(0)) ** 2)
    return {"means": means[:-1].max(), "variances": spreads[:-1].max(), "noise": max(means[-1], spreads[-1])}


def coverage(prior, scenes=1000, wrap=jax.jit):
    """The share of the true values that lie within the central 90% of the draws."""
    rng = np.random.default_rng(2)

    def drawn():
        if prior == "Student-t":
            return STUDENT[0] * rng.standard_t(STUDENT[1], SIZE)
        return rng.laplace(0, 1 / rng.gamma(STRENGTH[0], 1 / STRENGTH[1]), SIZE)

    def limits(observed, key):
        draws = jb.gibbs(model_of(prior), observed, key=key, count=1000, chains=1, warmup=100)
        return draws.image[0], draws.precisions["noise"][0]

    sharps = np.array([drawn() for _ in range(scenes)])
    observed, noises = map(np.array, zip(*(observe(rng, each) for each in sharps), strict=True))
    found = wrap(jax.vmap(limits))(observed, jax.random.split(jax.random.key(0), scenes))
    shares = {}
    for name, draws, truth in zip(("pixels", "noise"), found, (sharps, noises), strict=True):
        low, high = np.quantile(draws, [0.05, 0.95], axis=1)
        shares[name] = np.mean((low < truth) & (truth < high))
    return shares


def agreement():
    """The greatest differences from a dense sampler, in standard errors."""
    row("prior", "means", "variances", "noise")
    for prior in PRIORS:
        row(prior, *(f"{each:.1f}" for each in disagreement(prior).values()))


def intervals():
    """The coverage of 90% intervals, on draws from the model."""
    row("prior", "pixels", "noise")
    for prior in ("Laplace", "Student-t"):
        row(prior, *(f"{each:.1%}" for each in coverage(prior).values()))


def hierarchy():
    """A Student-t's scale of 0.1, its degrees of freedom and a noise of 0.01, inferred from 96² pixels."""
    row("estimation", "true dof", "scale", "dof", "noise")
    rng, kernel = np.random.default_rng(5), jb.GaussianPSF(0.8).render((5, 5))
    model = jb.Model(jb.StudentT(jb.Gamma(), jb.Gamma()), kernel, boundary="periodic")
    for dof in (2, 4, 8):
        observed = np.float32(
            model.forward(0.1 * rng.standard_t(dof, (96, 96))) + rng.normal(0, 0.01, (96, 96))
        )
        for estimation in ("sampled", "bound"):
            found = jb.fit(model, observed, jb.Method(estimation=estimation)).parameters
            figures = found["image.scale"], found["image.dof"], found["noise.precision"] ** -0.5
            row(estimation, dof, *(f"{each:.3g}" for each in figures))


if __name__ == "__main__":
    run_parts(__doc__, agreement, intervals, hierarchy)
