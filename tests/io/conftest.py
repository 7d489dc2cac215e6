import numpy as np
import pytest

from jaxbid.io import StagedFiles, write_image


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def save():
    """Writes a picture, or other values in its place, and returns the notes."""

    def save(path, picture, values=None, **options):
        with StagedFiles(overwrite=True) as files, files.open(path) as stream:
            return write_image(stream, path, picture, picture.pixels if values is None else values, **options)

    return save
