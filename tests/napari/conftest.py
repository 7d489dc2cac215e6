"""These tests need napari, pytest-qt and a display, such as that of `xvfb-run`.

Without them they are skipped, unless `JAXBID_REQUIRE_NAPARI` is set.
"""

import os
import sys
from importlib import metadata

import pytest

from tests.files.fixtures import cache_requests, engine, rng  # noqa: F401


def lacking():
    installed = {each.name for each in metadata.distributions()}
    has_display = sys.platform != "linux" or os.environ.get("DISPLAY")
    return sorted({"napari", "pytest-qt"} - installed) + ([] if has_display else ["a display"])


@pytest.fixture(scope="session", autouse=True)
def requirements():
    if missing := lacking():
        give_up = pytest.fail if os.environ.get("JAXBID_REQUIRE_NAPARI") else pytest.skip
        give_up(f"The plugin's tests need {', '.join(missing)}")
