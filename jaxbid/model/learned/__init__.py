"""Priors whose bounds are proposed by networks."""
