"""Shared by the tests of PSF files."""

from jaxbid.io import GridFile
from jaxbid.psf.reading import PSFStack, open_psf


def read_psf(path, *, as_is=False):
    """With unexplained planes as a volume."""
    opened = open_psf(path, as_is=as_is)
    psfs = [each.read("volume")[0] if isinstance(each, PSFStack) else each for each in opened]
    return [each.psfs if isinstance(each, GridFile) else each for each in psfs]
