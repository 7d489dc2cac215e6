import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of evaluation data; a test that asks for it is skipped without it."""
    folder = os.environ.get("JAXBID_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("JAXBID_DATA does not name a folder")
    return Path(folder)
