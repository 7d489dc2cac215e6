"""A PSF as a long table: one line for each sample, with its coordinates and its value."""

import math
import re
from typing import NamedTuple

import numpy as np

from jaxbid.io.annotations import Float, Integer
from jaxbid.io.errors import Refusal
from jaxbid.io.lengths import convert_length
from jaxbid.io.limits import MAX_PSF_SIZE
from jaxbid.io.picture import Picture

_NAMES = {
    "X": "x|dx|col|column|j",
    "Y": "y|dy|row|i",
    "Z": "z|dz|slice|plane|k",
    "C": "c|band|channel",
    "R": "r|radius",
}
_VALUE = re.compile(r"val|psf|intens|weight|flux|count|signal|amp", re.IGNORECASE)
_PIXELS = ("px", "pix", "pixel", "pixels")
# Without titles, fewer lines than this are more likely a small kernel.
_LEAST_LINES = 9
# Coordinates may be rounded by this share of a step.
_ROUNDING = 0.1


class _Column(NamedTuple):
    """The coordinates along one axis. `zero` is the index of 0, if they count from the middle."""

    indices: Integer[np.ndarray, " lines"]
    step: float
    zero: int | None


def from_coordinates(table: Float[np.ndarray, "lines columns"], titles: list[str] | None) -> Picture | None:
    """None if the table is a matrix. Samples that are not listed are 0."""
    named = _named(titles, table.shape[1])
    if named is None:
        if table.shape[1] not in (3, 4) or len(table) < _LEAST_LINES:
            return None
        axes = "XYZ"[: table.shape[1] - 1]
        try:
            picture = _gridded(table, {axis: (at, "") for at, axis in enumerate(axes)}, -1)
        except Refusal:
            return None
        if min(picture.pixels.shape) < 2 or picture.pixels.size > 8 * len(table):
            return None
        note = f"The PSF table's columns were taken for {', '.join(axes.lower())} and the value."
        return Picture(picture.pixels, picture.axes, notes=(note, *picture.notes))
    return _gridded(table, *named)


def _named(titles: list[str] | None, width: int) -> tuple[dict[str, tuple[int, str]], int] | None:
    """The column and the unit of each axis, and the column of the values."""
    # Where spaces part the columns, they also part a title from its unit.
    titles = re.sub(r"\0([(\[])", r"\1", "\0".join(titles or [])).split("\0")
    if len(titles) not in (width, width - 1):
        return None
    columns, others = {}, []
    for at, title in enumerate(titles, start=width - len(titles)):
        name, *rest = re.findall(r"[^\W_]+", title.lower()) or [""]
        axis = next((axis for axis, names in _NAMES.items() if re.fullmatch(names, name)), None)
        if axis and axis not in columns:
            columns[axis] = at, rest[-1] if rest else ""
        elif name:
            others.append((not _VALUE.search(title), at))
    if not others and set(columns) == set("XYZ"):  # As plotting programs name a surface.
        others = [(False, columns.pop("Z")[0])]
    is_profile = width == 2 and set(columns) in ({"X"}, {"R"})
    # A matrix may have letters over its columns.
    if not others or not (is_profile or ({"X", "Y"} <= set(columns) and len(others) <= 3)):
        return None
    return {axis: each for axis, each in columns.items() if is_profile or axis != "R"}, min(others)[1]


def _gridded(
    table: Float[np.ndarray, "lines columns"], named: dict[str, tuple[int, str]], value: int
) -> Picture:
    axes = "".join(axis for axis in "CZYXR" if axis in named)
    columns = {axis: _column(table[:, named[axis][0]], axis) for axis in axes}
    places = tuple(column.indices for column in columns.values())
    shape = [int(each.max()) + 1 for each in places]
    if math.prod(shape) > 2**27:
        raise Refusal("has coordinates that span too large a grid")
    if len(np.unique(np.ravel_multi_index(places, shape))) < len(table):
        raise Refusal("lists the same coordinates twice")
    values = np.zeros(shape)
    values[places] = table[:, value]
    if axes == "R":
        if table[:, named["R"][0]].min() != 0:
            raise Refusal("is a radial profile that does not start at a radius of 0")
        offsets = np.arange(1 - len(values), len(values))
        values = np.interp(np.hypot(offsets[:, None], offsets), np.arange(len(values)), values, right=0)
        axes, columns, named = "YX", dict.fromkeys("YX", columns["R"]), dict.fromkeys("YX", named["R"])
    for at, column in enumerate(columns.values()):
        if column.zero is not None and (excess := 2 * column.zero + 1 - values.shape[at]):
            pads = [(max(-excess, 0), max(excess, 0)) if each == at else (0, 0) for each in range(len(axes))]
            values = np.pad(values, pads)
    steps = {axis: (column.step, named[axis][1]) for axis, column in columns.items() if axis != "C"}
    return _calibrated(values, axes, steps)


def _column(coordinates: Float[np.ndarray, " lines"], axis: str) -> _Column:
    levels, ranks = np.unique(coordinates, return_inverse=True)
    if axis == "C" or len(levels) == 1:
        return _Column(ranks, 1.0, None)
    gaps = np.diff(levels)
    counts = np.rint(gaps / gaps.min())
    step = float(np.ptp(levels) / counts.sum())
    indices = np.concatenate([[0], np.cumsum(counts)])
    if indices[-1] >= 4 * MAX_PSF_SIZE or np.abs((levels - levels[0]) / step - indices).max() > _ROUNDING:
        raise Refusal(f"has {axis.lower()} coordinates that are not evenly spaced")
    zero = -levels[0] / step
    is_centred = levels[0] < 0 <= levels[-1] and abs(zero - round(zero)) < _ROUNDING
    return _Column(indices.astype(int)[ranks], step, round(zero) if is_centred else None)


def _calibrated(values: Float[np.ndarray, "..."], axes: str, steps: dict[str, tuple[float, str]]) -> Picture:
    step, unit = steps["X"]
    if unit in _PIXELS:
        return Picture(values, axes, native={"oversampling": 1 / step})
    if unit in ("arcsec", "mas"):
        sizes = {axis: size / (1000 if unit == "mas" else 1) for axis, (size, _) in steps.items()}
        return Picture(values, axes, spacing=sizes, unit="arcsec")
    lengths = {axis: convert_length(size, own, "um") for axis, (size, own) in steps.items()}
    if spacing := {axis: size for axis, size in lengths.items() if size}:
        return Picture(values, axes, spacing=spacing, unit="um")
    if all(math.isclose(size, 1, rel_tol=0.02) for size, _ in steps.values()):
        return Picture(values, axes)
    note = "The PSF table's coordinates have no unit, so each step was taken for one pixel; "
    return Picture(values, axes, notes=(note + "to resample it, title them as in x_um, x_arcsec or x_px.",))
