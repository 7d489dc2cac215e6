"""What a page is told about one result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxbid import io
from jaxbid.io.annotations import Float


class Box(NamedTuple):
    """In pixels from the top left corner of the picture as it is shown."""

    x: int
    y: int
    width: int
    height: int


@dataclass(frozen=True, eq=False)
class Subject:
    """`picture` is the input. It, `restored` and `std` may be on disk, and are read a window at a time.

    Attributes:
        spatial: The positions of the axes that the blur acts along.
        psfs: The PSF, after an axis for each of `psf_axes` and, with `centres`, the axes of a grid's cells.
        psf_axes: The positions of the picture's axes along which the PSF changes.
        status: As `--json` spells it.
        candidates: What the blind search considered, as `Restoration.candidates` has it.
        region: Where the blur was estimated, if that was given.
        other_psfs: More PSFs to show, by their captions.
        facts: More to say, by its headings.
    """

    name: str
    picture: io.Picture
    restored: Float[Any, "..."]
    std: Float[Any, "..."] | None
    spatial: tuple[int, ...]
    psfs: Float[np.ndarray, "..."]
    status: str
    notes: Sequence[str]
    gamma: str | float
    noise_std: float
    predicted_gain: float | None
    psf_axes: tuple[int, ...] = ()
    centres: tuple[Any, ...] = ()
    candidates: Sequence[Any] = ()
    region: Box | None = None
    other_psfs: Mapping[str, Any] = field(default_factory=dict)
    facts: Mapping[str, str] = field(default_factory=dict)


# By shell, unless all spell it alike.
Command = str | dict[str, str]


@dataclass(frozen=True)
class Commands:
    """What to run for another result.

    Attributes:
        how: A sentence on where to put them.
        shell: The one that is shown first.
        candidates: One for each of the subject's.
        variants: By their captions.
        own_page: For the same result, on a page that it does not share with a batch.
        region: A command, and the text in it that stands for X,Y,WIDTH,HEIGHT.
    """

    how: str = ""
    shell: str = ""
    candidates: Sequence[Command] = ()
    variants: Mapping[str, Command] = field(default_factory=dict)
    own_page: Command | None = None
    region: tuple[Command, str] | None = None
