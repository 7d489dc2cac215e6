"""Restoring a layer on a thread of its own, as `restore_file` restores a file."""

import math
import tempfile
import threading
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxbid import io
from jaxbid.files.adapter import Restored, image_of
from jaxbid.files.caller import keep_compiled_programs
from jaxbid.files.masks import Calibration
from jaxbid.files.options import FileOptions
from jaxbid.files.sources import threads
from jaxbid.napari.conversion import LayerSnapshot, NewLayers, new_layers
from jaxbid.runtime.threads import thread_count

# A layer with more samples is restored tile by tile, and its result is kept in temporary files.
MOST_HELD = 2**27


class Cancelled(Exception):
    """The user stopped the run."""


class BackgroundRun:
    """Starts at once. It never touches the viewer, which reads `progress` and `future` when it likes."""

    def __init__(self, source: LayerSnapshot, options: Mapping[str, Any]) -> None:
        self.progress = 0.0, "reading the layer"
        self._stop = threading.Event()
        # Not the library's `Pool`, which would load JAX on the viewer's thread.
        thread = ThreadPoolExecutor(1, "jaxbid")
        self.future = thread.submit(self._run, source, options)
        thread.shutdown(wait=False)

    @property
    def is_cancelled(self) -> bool:
        return self._stop.is_set()

    def cancel(self) -> None:
        """It stops at its next report of progress."""
        self._stop.set()

    def _report(self, share: float, what: str) -> None:
        if self.is_cancelled:
            raise Cancelled
        self.progress = share, what

    def _run(self, source: LayerSnapshot, given: Mapping[str, Any]) -> NewLayers:
        options = _with_voxel(FileOptions.of(given), source)
        calibration = Calibration.load(options)
        is_held = math.prod(source.levels[0].shape) <= MOST_HELD
        picture = source.picture(is_held=is_held)
        self._report(0.0, "preparing")
        keep_compiled_programs()
        from jaxbid.restore import driver, pipeline

        image = image_of(picture, options, calibration, in_pieces=not is_held)
        image = replace(image, notes=(*calibration.notes, *image.notes))
        with tempfile.TemporaryDirectory(prefix="jaxbid-") as path:
            folder, count = (
                (None, thread_count) if is_held else (io.TileFolder(Path(path)), lambda: threads(options))
            )
            result = pipeline.restore(image, options, self._report, folder, driver.Workers(count))
            return new_layers(source, Restored(image, options, *result), self._report)


def _with_voxel(options: FileOptions, source: LayerSnapshot) -> FileOptions:
    """Scales are often set in micrometres without a unit. One with pixels of 1 gives only the ratios."""
    sizes, unit = source.voxel()
    if options.spacing or unit or sizes.get("X", 1) == 1:
        return options
    return replace(options, spacing=tuple(sizes[letter] for letter in "ZYX" if letter in sizes))
