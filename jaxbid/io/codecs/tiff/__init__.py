"""TIFF through tifffile, with the ImageJ and OME conventions for stacks."""

from jaxbid.io.codecs.tiff.reader import read
from jaxbid.io.codecs.tiff.writer import write

__all__ = ["read", "write"]
