"""What each axis of an array is to a restoration. Files, xarray and napari all decide it here.

The letters are those of `io.Picture`: Z, Y and X are space, T is time, C counts channels, S counts the
colours of one exposure, and Q is unexplained.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Shaped

from jaxbid.annotations import Shape

_NAMES = {
    "X": "x column columns col cols width lon longitude ra",
    "Y": "y row rows height lat latitude dec",
    "Z": "z depth plane planes slice slices",
    "T": "t time times timepoint frame frames",
    "C": "c ch channel channels band bands filter wavelength",
    "S": "s rgb color colors colour colours",
}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names.split()}

Index = tuple[int, ...]


def letter_of(name: object) -> str:
    return _LETTERS.get(str(name).lower(), "Q")


def guessed(letters: str, likely: Callable[[int], str]) -> str:
    """From the last axis on, each Q becomes the first of its `likely` letters that is free. T always is."""
    named = list(letters)
    for at in reversed(range(len(named))):
        if named[at] == "Q":
            named[at] = next((each for each in likely(at) if each == "T" or each not in named), "Q")
    return "".join(named)


@dataclass(frozen=True)
class Axes:
    """Positions of axes in the source's array. A part is one item of all the axes that are not named here.

    Attributes:
        spatial: Those along which the blur acts, in the order of a PSF's.
        colour: The one whose items share a PSF, if any.
        names: Those by which notes speak of the axes, if not by their letters.
    """

    letters: str
    shape: Shape
    spatial: Index
    colour: Index = ()
    names: tuple[str, ...] = ()

    @staticmethod
    def of(
        letters: str, shape: Shape, among: Collection[int], shared: Sequence[int], count: int | None = None
    ) -> "Axes":
        """The blur acts along `count` of the axes `among`, or else along all that look like space.

        Of the axes that may be `shared`, the last one that is left becomes the colour.
        """
        # Without any space, this is a signal in time or a spectrum.
        space = [at for at in among if letters[at] in "ZYXQ"]
        space = space or [at for kind in "SCT" for at in among if letters[at] == kind][-1:]
        if count is None:
            # Beside rows and columns, only what is named as depth is space.
            is_plane = {"Y", "X"} <= {letters[at] for at in space}
            space = [at for at in space if not (is_plane and letters[at] == "Q")]
            spatial = [at for at in space if shape[at] > 1] or space[-1:]
        else:
            ranked = sorted(
                space, key=lambda at: (letters[at] != "Q", shape[at] > 1, "ZYX".find(letters[at]))
            )
            spatial = [at for at in space if at in ranked[-count:]]
        return Axes(letters, shape, tuple(spatial), tuple(at for at in shared if at not in spatial)[-1:])

    @property
    def looped(self) -> Index:
        return tuple(at for at in range(len(self.shape)) if at not in self.spatial + self.colour)

    @property
    def order(self) -> Index:
        return self.looped + self.colour + self.spatial

    @property
    def frame(self) -> Shape:
        return self.lengths(self.spatial)

    def depth_first(self) -> "Axes":
        return replace(self, spatial=tuple(sorted(self.spatial, key=lambda at: "ZYX".find(self.letters[at]))))

    def arranged(self, array: Shaped[Any, "..."]) -> Shaped[Any, "..."]:
        """A view in which the index of a part gives its channels, and then its space."""
        array = array.transpose(self.order)
        return array if self.colour else array[(slice(None),) * len(self.looped) + (None,)]

    def unarranged(self, array: Shaped[Any, "..."]) -> Shaped[Any, "..."]:
        array = array if self.colour else array[(slice(None),) * len(self.looped) + (0,)]
        return array.transpose(np.argsort(self.order).tolist())

    def spelled(self, positions: Sequence[int]) -> str:
        return "".join(self.letters[at] for at in positions)

    def lengths(self, positions: Sequence[int]) -> Shape:
        return tuple(self.shape[at] for at in positions)

    def place(self, part: Index) -> str:
        """Such as `T[3], C[0]`; empty if there is only one part."""
        names = self.names or tuple(letter.replace("Q", "plane") for letter in self.letters)
        pairs = zip(self.looped, part, strict=True)
        return ", ".join(f"{names[at]}[{item}]" for at, item in pairs if self.shape[at] > 1)
