"""Gives older versions of JAX the names that the tests use, in the processes that they start too."""

import jax
import jax.core
import jax.experimental
import jax.extend.core

if not hasattr(jax, "enable_x64"):
    jax.enable_x64 = jax.experimental.enable_x64
if not hasattr(jax.extend.core, "jaxprs_in_params"):
    jax.extend.core.jaxprs_in_params = jax.core.jaxprs_in_params
