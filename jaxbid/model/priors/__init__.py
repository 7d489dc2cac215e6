"""Priors on a field: filters, a penalty and a strength."""
