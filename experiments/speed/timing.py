"""The wall time of a call, in seconds and in pairs of FFTs.

A pair is one jitted float32 `rfft2` and `irfft2`, timed in a loop of 50 before and after each run.
"""

import time
from functools import partial

import jax
import jax.numpy as jnp


def seconds(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def warm(function, repeats=3):
    function()
    return min((seconds(function) for _ in range(repeats)), key=lambda each: each[0])


@jax.jit
def fifty_pairs(image):
    return jax.lax.fori_loop(0, 50, lambda _, each: jnp.fft.irfft2(jnp.fft.rfft2(each), each.shape), image)


def in_pairs(side, timed):
    """Run `timed`, which returns seconds and a result, between two timings of the unit."""
    unit = partial(warm, partial(fifty_pairs, jnp.ones((side, side))), 5)
    (before, _), (taken, result), (after, _) = unit(), timed(), unit()
    return taken / (min(before, after) / 50), taken, result
