"""From a path to a written result. JAX is imported where it is used, so that a refusal does not wait for it.

options -> jobs -> batch -> processing: read, `preparing/`, `restoring/`, write, `reporting/` -> a report
"""
