"""Which files of a folder are taken, and in what order the planes of a stack come."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from jaxbid import io


def images_in(folder: Path, notify: Callable[[str], None]) -> list[Path]:
    images = []
    for path in sorted(folder.iterdir()):
        # Hidden files are scratch files, or the `._` companions that macOS leaves on foreign disks.
        if path.name.startswith("."):
            notify(f"{path} is hidden, and was passed over.")
        elif io.is_folder(path):
            notify(f"{path} is a folder, and was passed over.")
        elif not io.is_image_name(path):
            notify(f"{path} is not named like an image, and was passed over.")
        else:
            images.append(path)
    if not images:
        raise ValueError(f"The folder {folder} has no image files in it.")
    return images


def fields(path: Path) -> tuple[str | int, ...]:
    """Text and numbers in turn, so that z2 sorts before z10."""
    parts = re.split(r"([0-9]+)", str(path.parent / io.split_name(path)[0]).casefold())
    return tuple(int(part) if position % 2 else part for position, part in enumerate(parts))


def grid(planes: Sequence[Path]) -> tuple[int, ...]:
    """The lengths that sorted names count through: (2, 30) for c1_z1 up to c2_z30."""
    names = [fields(path) for path in planes]
    lengths, groups = [], 1
    for depth in range(1, max(map(len, names)) + 1):
        count = len({name[:depth] for name in names})
        if count > groups:
            lengths.append(count // groups)
            # Counters that start again in each group make a grid. A clock's digits do not.
            if len({name[depth - 1 : depth] for name in names}) * groups != count:
                return (len(planes),)
        groups = count
    return tuple(lengths) if math.prod(lengths) == len(planes) and lengths else (len(planes),)


def irregular(planes: Sequence[Path]) -> tuple[Path, Path] | None:
    """The first two neighbours between which the numbering skips or starts again."""
    names = [fields(path) for path in planes]
    numbers = [column for column in zip(*names, strict=False) if isinstance(column[0], int)]
    counter = next((column for column in reversed(numbers) if len(set(column)) > 1), ())
    steps = [int(after) - int(before) for before, after in zip(counter, counter[1:], strict=False)]
    usual = max(set(steps), key=steps.count, default=0)
    return next(((planes[at], planes[at + 1]) for at, step in enumerate(steps) if step != usual), None)
