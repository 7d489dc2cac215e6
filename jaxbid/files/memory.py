"""Whether a file is restored in memory or piece by piece, and how many tiles are at work at once."""

from jaxbid import io
from jaxbid.files.jobs import Job
from jaxbid.files.options import Options
from jaxbid.io.spelling import option
from jaxbid.report.page import is_page_name

_DEFAULT_LIMIT = 2e9
# Python, JAX and the compiled programs, with the region from which the PSF and the noise are found.
_FIXED_BYTES = 0.6e9
# The file's samples, and the input, the result and its rounding in float32.
_BYTES_PER_SAMPLE = 16
# The arrays of one tile of a volume, with a PSF of usual size; those of an image are smaller.
_TILE_BYTES = 0.4e9


def _most_samples(options: Options) -> float:
    """How many samples can be restored in memory."""
    return ((options.memory_limit or _DEFAULT_LIMIT) - _FIXED_BYTES) / _BYTES_PER_SAMPLE


def threads(options: Options) -> int:
    from jaxbid.runtime.threads import cores

    return max(1, min(cores(), int(((options.memory_limit or _DEFAULT_LIMIT) - _FIXED_BYTES) / _TILE_BYTES)))


def left_on_disk(job: Job, options: Options) -> io.Picture | None:
    """The input, if it is read piece by piece."""
    return io.open_image(job.source, options.series, above=_most_held(job, options))


def is_streamed(job: Job, picture: io.Picture, options: Options) -> bool:
    """Whether a picture that can be read piece by piece should be."""
    return picture.pixels.size > _most_held(job, options) and io.has_extra()


def _most_held(job: Job, options: Options) -> float:
    wanted_whole = not options.memory_limit and not _all_streamed(job)
    return float("inf") if wanted_whole else _most_samples(options)


def check(job: Job, picture: io.Picture, options: Options) -> None:
    """Refuse what would have to be held whole, and is too large for that."""
    on_disk = isinstance(picture.pixels, io.OnDisk)
    if picture.pixels.size <= _most_samples(options) or not (on_disk or options.memory_limit):
        return
    if on_disk and _all_streamed(job):
        return
    needed = (_FIXED_BYTES + picture.pixels.size * _BYTES_PER_SAMPLE) / 1e9
    if on_disk:
        remedy = f"write only Zarr or TIFF, without {option('plot')} or with one that is .html"
    elif io.has_extra():
        remedy = "convert it to Zarr, or to TIFF without alpha or a palette"
    else:
        remedy = f"read it piece by piece, which {io.NEEDS_EXTRA}"
    raise ValueError(
        f"It needs about {needed:.1f} GB in memory; raise {option('memory_limit')}, or {remedy}."
    )


def _all_streamed(job: Job) -> bool:
    is_drawn_whole = job.plot is not None and not is_page_name(job.plot)
    return not is_drawn_whole and all(io.can_stream(path) for path in (job.output, job.std) if path)
