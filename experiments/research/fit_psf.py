"""Find the widths of a Gaussian PSF with no ground truth, by descending the free energy with optax.

python -m experiments.research.fit_psf
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxbid as jb
from experiments.datasets import results_folder
from experiments.research.scenes import centre, degrade, natural

TRUTH, START, SUPPORT, STEPS = np.array([1.2, 2.2]), np.array([1.7, 1.0]), (17, 17), 30
METHOD = jb.Method(jb.Update(solver=jb.CG(6)), iterations=10, tolerance=0)
OPTIMIZER = optax.adam(optax.cosine_decay_schedule(0.15, STEPS), b1=0.5)


def free_energy(log_widths, observed):
    psf = jb.GaussianPSF(jnp.exp(log_widths)).render(SUPPORT)
    return jb.fit(jb.Model(jb.TV(), psf), observed, METHOD).free_energy / observed.size


@jax.jit
def update(log_widths, state, observed):
    changes, state = OPTIMIZER.update(jax.grad(free_energy)(log_widths, observed), state)
    return optax.apply_updates(log_widths, changes), state


def main():
    rng, psf = np.random.default_rng(0), np.asarray(jb.GaussianPSF(TRUTH).render(SUPPORT))
    figure = Figure(figsize=(6, 4), layout="constrained")
    panel = figure.subplots()
    print(f"true widths {TRUTH}, start {START}")
    for index, scene in enumerate(natural()[:4]):
        _, observed = degrade(centre(scene, 128), psf, 0.005, rng)
        path = [jnp.log(START)]
        state = OPTIMIZER.init(path[0])
        for _ in range(STEPS):
            log_widths, state = update(path[-1], state, observed)
            path.append(log_widths)
        print(f"scene {index}: {np.exp(path[-1]).round(2)}", flush=True)
        panel.plot(np.exp(path), color=f"C{index}")
    panel.hlines(TRUTH, 0, STEPS, "black", "dotted")
    panel.set(xlabel="step", ylabel="standard deviation (pixels)")
    figure.savefig(results_folder("research") / "fit_psf.png")


if __name__ == "__main__":
    main()
