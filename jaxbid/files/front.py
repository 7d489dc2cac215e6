"""`restore_file`."""

import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxbid.files import cluster
from jaxbid.files.caller import Caller
from jaxbid.files.options import check_name, check_options
from jaxbid.files.preparing.calibration import Calibration
from jaxbid.files.processing import FileReport, process
from jaxbid.files.sources import planning


def restore_file(
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    *,
    progress: Callable[[float, str], Any] | None = None,
    **options: Any,
) -> FileReport:
    """Restore one image file as `jaxbid deblur` does, and write the result with the file's metadata.

    Args:
        source: An image file, a Zarr store, or with `axes` or `burst` a folder of planes or frames. It is
            never overwritten.
        target: The file to write, whose extension sets the format; or a folder, or a pattern with `{name}`.
        progress: Called now and then with the share of the work that is done, and a few words on it.
        **options: The command's flags as keywords: `psf`, `psf_size`, `raw_psf`, `model`, `boundary`,
            `noise_std`, `clip_level`, `mask`, `axes`, `spacing`, `gamma`, `series`, `save_psf`, `std`,
            `plot`, `float`, `force`, `resume`, `burst`, `strength`, `region`, `candidate`, `memory_limit`,
            `workers` and `scheduler`. Arrays can stand for the files of `psf`, `mask` and `noise_std`. `psf`
            may also be a form such as `GaussianPSF(2.0)`, and `model` a `Model` or a `Preset`. `region` is
            `(x, y, width, height)`, from the top left corner of the picture as it is shown.

    Returns:
        A report with the keys of `--json` as its attributes. Its `as_dict()` gives them as a dictionary.

    Raises:
        ValueError: If a file or an option cannot be used; the message says why.
        RuntimeError: If the restoration diverged, or its result could not be stored.
    """
    if progress is not None and not callable(progress):
        raise ValueError(f"`progress`: {progress!r} is not a function.")
    checked = check_options(options)
    notes: list[str] = []
    job = planning.plan_one(
        Path(check_name("source", source)), check_name("target", target), checked, notes.append
    )
    calibration = Calibration.load(checked)
    notes += calibration.notes
    caller = Caller(notify=notes.append, progress_bar=lambda label: nullcontext(progress))
    with cluster.connected(checked, caller) as client:
        report = process(job, checked, calibration, caller, client).report
    return replace(report, notes=notes + report.notes)
