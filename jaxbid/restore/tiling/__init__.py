"""Overlapping tiles, on threads or with Dask."""
