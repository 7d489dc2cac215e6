"""A vmapped sweep of 16 strengths against the same fits in a loop, in CPU time.

python -m experiments.research.sweeps
"""

import jax
import numpy as np

import jaxbid as jb
from experiments.datasets import box_psf, classic, observe
from experiments.running import timed


def seconds(function):
    return timed(lambda: jax.block_until_ready(function()))[1]


def main():
    observed = observe(classic("cameraman")[32:160, 64:192] / 255, box_psf(), 40).astype(np.float32)
    strengths, traces = np.geomspace(2, 200, 16, dtype=np.float32), []

    @jax.jit
    def restore(strength):
        return jb.fit(jb.Model(jb.TV(strength), box_psf(), boundary="periodic"), observed).image.mean

    @jax.jit
    def swept(strengths):
        traces.append(strengths)
        return jax.vmap(restore)(strengths)

    def looped():
        return [restore(strength) for strength in strengths]

    difference = np.max(np.abs(swept(strengths) - np.stack(looped())))
    # In turns, so that both meet the same load.
    times = np.array([(seconds(lambda: swept(strengths)), seconds(looped)) for _ in range(5)])
    ratios = times[:, 0] / times[:, 1]
    print(f"greatest difference {difference:.1e}, traces {len(traces)}")
    print("vmap {:.2f} s, loop {:.2f} s".format(*np.median(times, axis=0)))
    print(f"ratio {np.median(ratios):.2f}, from {ratios.min():.2f} to {ratios.max():.2f}")


if __name__ == "__main__":
    main()
