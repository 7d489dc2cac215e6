"""`save` and `load`."""

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxbid import io
from jaxbid.files.saving.decoding import Decoder
from jaxbid.files.saving.encoding import Encoder
from jaxbid.io.archive import SUFFIX, read_archive, refusing, write_archive
from jaxbid.model.arguments import checked

# The array that holds the description, as UTF-8, and its greatest length.
_TEXT, _LONGEST = "description", 2**22


@checked()
def save(path: str | os.PathLike[str], value: Any, *, force: bool = False) -> Path:
    """Write a model, a method or a posterior to a file, which appears whole or not at all.

    The file holds numbers and names, but no code. Your own functions and classes are saved by name, and must
    be handed to `load` again.

    Args:
        path: Its name ends in `.npz`.
        value: One of those, any part of one, or several in a list, a tuple or a dict.
        force: Replace the file if it exists.
    """
    path, encoder = Path(path), Encoder()
    if path.suffix != SUFFIX:
        raise ValueError(f"The name of a model's file must end in {SUFFIX}, but is {path}.")
    text = json.dumps({"value": encoder.describe(value), "own": list(encoder.own)}).encode()
    if len(text) > _LONGEST:
        raise ValueError("This value has too many parts to be saved; keep long lists of numbers in arrays.")
    io.check_destination(path, overwrite=force)
    with io.StagedFiles(overwrite=force) as files, files.open(path) as stream:
        write_archive(stream, "model", {_TEXT: np.frombuffer(text, np.uint8), **encoder.arrays})
    return path


@checked()
def load(
    path: str | os.PathLike[str], *, own: Mapping[str, Any] | Iterable[Any] = (), max_bytes: int = 2**30
) -> Any:
    """Read what `save` wrote. Nothing that the file names is imported, and nothing in it is run.

    Args:
        path: The file.
        own: Your own functions and classes that it needs: a list of them, or a dict by name. A lambda or a
            `Linear` has the name of its place, such as `"image.penalty"`. The error lists what is missing.
        max_bytes: A file that holds more is refused before it is unpacked.

    Raises:
        ValueError: If the file is damaged, too large or of a later version, or needs what `own` lacks.
    """
    given = dict(own) if isinstance(own, Mapping) else {getattr(each, "__name__", ""): each for each in own}
    with refusing(path, "model"):
        arrays = read_archive(path, "model", max_bytes)
        description, needed = _parsed(arrays.pop(_TEXT, np.zeros(0)))
    if missing := [name for name in needed if name not in given]:
        example = ", ".join(f"{name[:80]!r}: ..." for name in missing[:20])
        raise ValueError(f"{path} needs code of your own, which no file holds. Pass own={{{example}}}.")
    with refusing(path, "model"):
        try:
            return Decoder(arrays, given).build(description)
        # The checks of a class expect fields that its constructor has converted.
        except (TypeError, AttributeError, LookupError, ArithmeticError) as error:
            raise ValueError(f"a part of it is of the wrong kind ({error})") from error


def _parsed(text: np.ndarray) -> tuple[Any, list[str]]:
    try:
        whole = json.loads(text.tobytes()) if text.nbytes <= _LONGEST else None
    except ValueError:
        whole = None
    match whole:
        case {"value": description, "own": list(needed)} if all(isinstance(name, str) for name in needed):
            return description, needed
    raise ValueError("its description is missing or damaged")
