"""A star that was cut from a colour mosaic."""

from dataclasses import replace

import numpy as np

from jaxbid.io.picture import Picture


def without_colours(picture: Picture) -> Picture:
    """With each colour's pixels brought to one mean and spread, which evens out their gains and skies."""
    if not picture.colour_filter or picture.axes != "YX":
        return picture
    tile, values = np.array([list(row) for row in picture.colour_filter]), picture.pixels.astype(float)
    colours = np.tile(tile, np.floor_divide(values.shape, tile.shape) + 1)[tuple(map(slice, values.shape))]
    parts = [colours == colour for colour in np.unique(colours)]
    means, spreads = ([measure(values[part]) for part in parts] for measure in (np.mean, np.std))
    if min(spreads) == 0:
        return picture
    for part, mean, spread in zip(parts, means, spreads, strict=True):
        values[part] = np.mean(means) + (values[part] - mean) * np.mean(spreads) / spread
    note = "The PSF is a colour mosaic, so its colours were brought to one brightness."
    return replace(picture, pixels=values, colour_filter=(), notes=(*picture.notes, note))
