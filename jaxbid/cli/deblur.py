"""`jaxbid deblur`: hand the flags to the library, and show its reports."""

import json
from argparse import Namespace
from contextlib import closing

from jaxbid import io
from jaxbid.cli import terminal
from jaxbid.cli.terminal import Exit, progress_bar
from jaxbid.files.batch import restore_files
from jaxbid.files.caller import Caller
from jaxbid.files.options import FileOptions, check_name
from jaxbid.files.processing import FileReport

# These say what to restore and how to show it. Every other flag is an option of `restore_file`.
_NOT_OPTIONS = ("command", "version", "inputs", "output", "json")


def run(arguments: Namespace) -> int:
    options = FileOptions.of(
        {name: text for name, text in vars(arguments).items() if name not in _NOT_OPTIONS}
    )
    target = check_name("target", arguments.output)
    caller = Caller(keeps_programs=True, notify=terminal.report, progress_bar=progress_bar)
    reports = []
    with closing(restore_files(arguments.inputs, target, options, caller)) as batch:
        for report in batch:
            reports.append(report)
            _show(report, as_json=arguments.json)

    failures = [report for report in reports if report.error]
    if failures and len(reports) > 1:
        terminal.report(f"{len(failures)} of {len(reports)} files were not restored.")
    if any(report.status == "refused" for report in failures):
        return Exit.BAD_INPUT
    return Exit.FAILED if failures else Exit.SUCCESS


def _show(report: FileReport, *, as_json: bool) -> None:
    for note in report.notes:
        terminal.report(f"{report.input}: {note}")
    if report.error:
        terminal.report(report.error)
    if as_json:
        terminal.say(json.dumps(report.as_dict()))
    elif report.psf_size:
        terminal.say(f"{report.output}: {_summary(report, report.psf_size)}")
    elif not report.error:
        terminal.say(f"{report.output}: exists, skipped")


def _summary(report: FileReport, psf_size: tuple[int, ...]) -> str:
    gain = [] if report.predicted_gain is None else [f"predicted gain {report.predicted_gain:.1f} dB"]
    found = [f"PSF {io.describe_shape(psf_size)}", f"noise {report.noise_std:.3g}", f"gamma {report.gamma}"]
    found[0] += f" on a grid of {io.describe_shape(report.psf_grid)}" if report.psf_grid else ""
    if report.frames:
        used = sum(frame["omission"] is None for frame in report.frames)
        found.insert(0, f"{used} of {len(report.frames)} frames")
    return ", ".join([report.status.replace("_", " "), *found, *gain, f"{report.seconds:.1f} s"])
