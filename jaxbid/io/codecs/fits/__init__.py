"""FITS, through astropy. Rows stay in the file's order, so the WCS stays valid."""

from jaxbid.io.codecs.fits.reader import read
from jaxbid.io.codecs.fits.writer import write

__all__ = ["read", "write"]
