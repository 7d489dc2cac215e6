"""TIFF through tifffile, with the ImageJ and OME conventions for stacks."""

from jaxbid.io.codecs.tiff.reader import open_large, read
from jaxbid.io.codecs.tiff.windows import chunks_of
from jaxbid.io.codecs.tiff.writer import write

__all__ = ["chunks_of", "open_large", "read", "write"]
