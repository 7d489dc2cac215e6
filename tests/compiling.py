"""Tests spend their time compiling, not running."""

import jax


def quick_options():
    """XLA's options for compiling quickly. Newer versions have only the slower code generator."""
    options = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        del options["xla_cpu_use_fusion_emitters"]
    return options
