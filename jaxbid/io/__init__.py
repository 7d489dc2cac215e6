"""Image and PSF files with their metadata. Every failure is a `FileError` of one sentence."""

from jaxbid.io.atomic import StagedFiles, check_destination, locked
from jaxbid.io.calibration import convert_length
from jaxbid.io.codecs.camera import exif_says_encoded
from jaxbid.io.errors import MAX_PSF_SIZE, FileError, check_header, describe_shape, translated
from jaxbid.io.formats import (
    NEEDS_EXTRA,
    file_of,
    for_output,
    has_extra,
    is_folder,
    is_image_name,
    is_only_read,
    is_table_name,
    is_zarr_name,
    is_zarr_store,
    split_name,
)
from jaxbid.io.lazy import OnDisk, chunks_for, in_chunks
from jaxbid.io.picture import Optics, Picture
from jaxbid.io.psfs import GridFile, GridStack, check_psf_name, write_grids, write_psf
from jaxbid.io.reading import open_image, read_image
from jaxbid.io.samples import is_no_data, sample_type
from jaxbid.io.tiles import Mosaic, TileFolder
from jaxbid.io.writing import can_stream, check_storable, write_image, write_result
from jaxbid.measure.psf_grid import PSFGrid

__all__ = [
    "FileError",
    "GridFile",
    "GridStack",
    "MAX_PSF_SIZE",
    "Mosaic",
    "NEEDS_EXTRA",
    "OnDisk",
    "Optics",
    "PSFGrid",
    "Picture",
    "StagedFiles",
    "TileFolder",
    "can_stream",
    "check_destination",
    "check_header",
    "check_psf_name",
    "check_storable",
    "chunks_for",
    "convert_length",
    "describe_shape",
    "exif_says_encoded",
    "file_of",
    "for_output",
    "has_extra",
    "in_chunks",
    "is_folder",
    "is_image_name",
    "is_no_data",
    "is_only_read",
    "is_table_name",
    "is_zarr_name",
    "is_zarr_store",
    "locked",
    "open_image",
    "read_image",
    "sample_type",
    "split_name",
    "translated",
    "write_grids",
    "write_image",
    "write_psf",
    "write_result",
]
