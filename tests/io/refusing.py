"""Shared by the tests of bad files."""

import pytest

from jaxbid.io import FileError, read_image


def refusal(path):
    """The one sentence with which a file is refused, without its name."""
    with pytest.raises(FileError) as caught:
        read_image(path)
    message = str(caught.value)
    assert message.startswith(str(path)) and message.endswith(".") and "\n" not in message
    return message.removeprefix(str(path))
