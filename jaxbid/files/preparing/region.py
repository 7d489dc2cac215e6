"""The option `region`, which counts from the top left of the picture as it is shown, as slices."""

from jaxbid import io
from jaxbid.files.preparing.axes import Layout
from jaxbid.io.spelling import setting
from jaxbid.report.display import is_from_bottom


def slices(region: tuple[int, ...], picture: io.Picture, layout: Layout) -> tuple[slice, ...]:
    """One for each axis of space. A volume keeps all its planes, and a signal is a picture of one row."""
    (x, y, width, height), lengths = region, layout.lengths(layout.spatial)
    rows, columns = (1, *lengths)[-2:]
    if x + width > columns or y + height > rows:
        raise ValueError(
            f"{setting('region', region)} reaches past the picture, which is {columns} pixels wide and "
            f"{rows} high; give X,Y,WIDTH,HEIGHT from its top left corner."
        )
    top = rows - y - height if is_from_bottom(picture) else y
    return (slice(None), slice(top, top + height), slice(x, x + width))[-len(lengths) :]
