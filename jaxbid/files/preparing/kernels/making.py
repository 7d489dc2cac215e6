"""The PSFs of one image: first what its axes need to know of them, and then their arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import jaxbid
from jaxbid import io
from jaxbid.files import light
from jaxbid.files.options import Options
from jaxbid.files.preparing import axes
from jaxbid.files.preparing.axes import Layout, Role
from jaxbid.files.preparing.kernels import depths, framing, optics, placing, stacks, stars, voxels
from jaxbid.files.preparing.kernels.optics import OpticsKeys
from jaxbid.files.preparing.kernels.stars import Stars, Window
from jaxbid.files.preparing.psfs import Formula, GivenPSF
from jaxbid.files.sources.colours import Sites
from jaxbid.io.annotations import Bool, Float, Real
from jaxbid.io.codecs.keywords import stated_saturation

Blur = Float[np.ndarray, "..."] | io.PSFGrid


def arranged(
    given: Sequence[GivenPSF], picture: io.Picture, options: Options
) -> tuple[list[GivenPSF], Layout, list[str]]:
    """One PSF for all channels or one for each, the layout that they imply, and notes."""
    letters, notes = axes.named(picture, options.axes), []
    lengths = {axis: n for axis, n in zip(letters, picture.pixels.shape, strict=True) if n > 1}
    psfs: list[GivenPSF] = []
    for each in given:
        if isinstance(each, io.PSFStack):
            read = each.read(stacks.reading(each, picture, letters, is_alone=len(given) == 1))
            psfs += read
            notes += [note for psf in read if isinstance(psf, io.Picture) for note in psf.notes]
        elif isinstance(each, OpticsKeys) and len(given) == 1:
            psfs += [each] * (lengths.get("C") or each.channels)
        else:
            psfs.append(each)

    def is_volume(psf: GivenPSF) -> bool:
        if isinstance(psf, OpticsKeys):
            return "Z" in lengths or ("Q" in lengths and len(options.spacing or "ZYX") == 3)
        if isinstance(psf, Stars):
            return "Z" in lengths
        if isinstance(psf, io.GridFile):
            return "Z" in psf.psfs.axes
        return psf.is_volume if isinstance(psf, Formula) else isinstance(psf, io.Picture) and "Z" in psf.axes

    if len(kinds := set(map(is_volume, psfs))) > 1:
        raise ValueError("The channels' PSFs must be all 3-D or all flat.")
    is_own = len(psfs) == 1 and isinstance(psfs[0], Stars)
    layout = axes.choose(picture, options.axes, Role(len(psfs), True in kinds, is_own))
    return psfs, layout, notes + ([] if options.axes else stacks.note(picture, layout.axes))


@dataclass(frozen=True, eq=False)
class Maker:
    """Makes the arrays. `pixels` and `observed` are Dask's if the image is taken in pieces."""

    picture: io.Picture
    pixels: Real[Any, "*shape"]
    observed: Bool[Any, "*shape"] | None
    layout: Layout
    options: Options

    def make(self, psfs: Sequence[GivenPSF]) -> tuple[list[Blur], list[str]]:
        """In the order of `Layout.which_psf`, with notes."""
        layout, kernels, notes = self.layout, [], []
        parts: dict[int, tuple[int, ...]] = {}
        for part in np.ndindex(layout.lengths(layout.looped)) if psfs else ():
            parts.setdefault(layout.which_psf(part), part)
        for number, part in sorted(parts.items()):
            whole, said = self._whole(psfs[number % len(psfs)], part, number, len(parts))
            kernel, cuts = framing.framed(whole, self._frame)
            kernels.append(kernel)
            notes += said + cuts
        return kernels, notes

    @property
    def _frame(self) -> tuple[int, ...]:
        return self.layout.lengths(self.layout.spatial)

    def _whole(self, psf: GivenPSF, part: tuple[int, ...], number: int, count: int) -> tuple[Blur, list[str]]:
        layout, options = self.layout, self.options
        spacing = axes.given_spacing(layout, options.spacing)
        frame = dict(zip(layout.letters(layout.spatial), self._frame, strict=True))
        if isinstance(psf, io.Picture | io.GridFile):
            file = psf if isinstance(psf, io.Picture) else psf.psfs
            values, notes = (
                (file.pixels, []) if options.raw_psf else voxels.on_voxels_of(file, self.picture, spacing)
            )
            if isinstance(psf, io.Picture):
                return values, notes
            grid, where = placing.placed(psf, values, self.picture, frame)
            return grid, [*file.notes, *notes, *where]
        if isinstance(psf, Formula):
            return framing.rendered(psf.build(), psf.label, self._frame), []
        if isinstance(psf, OpticsKeys):
            form, first_depth, notes = optics.microscope(psf, self.picture, frame, spacing, number, count)
            if first_depth is not None:
                grid, note = depths.by_depth(form, first_depth, self._frame)
                return grid, [*notes, note]
            if psf.refined:
                form = jaxbid.refine_optics(self._light(part, next(stars.regions(self._frame))), form)
                notes.append(optics.refinement_note(form))
            return framing.rendered(form, "The optics", self._frame), notes
        if self.observed is not None and not layout.arranged(self.observed)[part].any():
            return np.ones((1,) * len(self._frame)), []  # It will not be restored.
        places = zip(layout.letters(layout.looped), part, layout.lengths(layout.looped), strict=True)
        place = ", ".join(f"{axis.replace('Q', 'plane')}={at}" for axis, at, n in places if n > 1)
        where = f" at {place}" if place else ""
        sites = partial(self._sites, part) if self.picture.colour_filter else None
        return stars.measured(partial(self._light, part), sites, self._frame, where)

    def _sites(self, part: tuple[int, ...], window: Window) -> Bool[np.ndarray, "y x"]:
        return Sites(self.picture.colour_filter, self.layout.shape)[(*part, *window)]

    def _light(self, part: tuple[int, ...], window: Window) -> Float[np.ndarray, "..."]:
        """A region of a part in linear light. What was not observed is NaN, and what is clipped infinite."""
        from jaxbid.measure.tone import ToneCurve

        layout, picture = self.layout, self.picture
        stored = np.asarray(layout.arranged(self.pixels)[part][window], np.float32)
        curves, white = light.choose(picture, self.options), picture.white or 1
        curve = ToneCurve.parse(max(curves, key=curves.__getitem__) if isinstance(curves, dict) else curves)
        values = white * curve.to_light(stored / white) if not curve.is_linear else stored
        if level := light.clip_level(picture, self.options.clip_level or stated_saturation(picture)):
            values = np.where(stored >= level, np.inf, values)
        if self.observed is not None:
            values = np.where(np.asarray(layout.arranged(self.observed)[part][window]), values, np.nan)
        return values.mean(axis=-1) if layout.colour else values
