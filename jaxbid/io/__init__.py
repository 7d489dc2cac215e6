"""Image and PSF files with their metadata. Every failure is a `FileError` of one sentence."""

from jaxbid.io.atomic import StagedFiles, check_destination
from jaxbid.io.errors import FileError
from jaxbid.io.formats import is_image_name, split_name
from jaxbid.io.limits import MAX_PSF_SIZE, describe_shape
from jaxbid.io.picture import Picture, convert_length
from jaxbid.io.psf_files import check_psf_name, read_psf, write_psf
from jaxbid.io.reading import read_image
from jaxbid.io.writing import check_storable, write_image

__all__ = [
    "MAX_PSF_SIZE",
    "FileError",
    "Picture",
    "StagedFiles",
    "check_destination",
    "check_storable",
    "check_psf_name",
    "convert_length",
    "describe_shape",
    "is_image_name",
    "read_image",
    "read_psf",
    "split_name",
    "write_image",
    "write_psf",
]
