"""A job's input, in memory or left on disk."""

from dataclasses import replace

import numpy as np

from jaxbid import io
from jaxbid.files import memory
from jaxbid.files.jobs import Job
from jaxbid.files.options import Options
from jaxbid.files.sources import colours, planes


def load(job: Job, options: Options) -> tuple[io.Picture, Options]:
    """The picture, and the options with a letter in `axes` for any colours that the user need not name."""
    axes = options.axes
    if job.planes and axes:
        picture = planes.stacked(job.planes, axes, options.series)
        axes += "C" * (len(picture.axes) - len(axes))
        is_streamed = memory.is_streamed(job, picture, options)
    else:
        on_disk = memory.left_on_disk(job, options)
        picture, is_streamed = on_disk or io.read_image(job.source, options.series), on_disk is not None
    if picture.colour_filter:
        axes = axes[:-2] + "CYX" if axes and len(axes) == len(picture.axes) and axes.endswith("YX") else axes
        picture = colours.separated(picture)
        is_streamed = is_streamed or memory.is_streamed(job, picture, options)
    if isinstance(picture.pixels, io.OnDisk) and not is_streamed:
        with io.translated(job.source, "cannot be read"):
            io.check_header(picture.pixels.shape, picture.pixels.dtype)
            picture = replace(picture, pixels=np.asarray(picture.pixels))
    memory.check(job, picture, options)
    return picture, replace(options, axes=axes)
