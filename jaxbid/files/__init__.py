"""From a path to a written result. JAX is imported late, so that a refusal does not wait for it."""
