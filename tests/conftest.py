import os
from pathlib import Path

import pytest

from jaxbid.runtime import store

# The manual's examples take minutes, so they run only when their file is named.
collect_ignore = ["test_manual.py"]


@pytest.fixture(scope="session", autouse=True)
def programs(tmp_path_factory):
    """Most of the time goes to the compiler, so the workers of one run share their programs."""
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "programs"
    store.enable_cache(folder)
    return folder


@pytest.fixture(scope="session")
def data():
    """The folder of evaluation data; a test that asks for it is skipped without it."""
    folder = os.environ.get("JAXBID_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("JAXBID_DATA does not name a folder")
    return Path(folder)
