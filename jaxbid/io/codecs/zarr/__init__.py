"""Zarr 2 and 3, as a bare array or as OME-Zarr. A store is a folder, and is never held in memory."""

from jaxbid.io.codecs.zarr.reader import read
from jaxbid.io.codecs.zarr.writer import chunks_of, write

__all__ = ["chunks_of", "read", "write"]
