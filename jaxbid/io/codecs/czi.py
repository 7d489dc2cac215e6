"""Zeiss CZI, through czifile. Each scene is a series, and its tiles are put together."""

from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import czifile
import imagecodecs
import numpy as np
from jaxtyping import Real

from jaxbid.io.calibration import index_of, mode_of, ordered_stack, per_channel, positive
from jaxbid.io.errors import Refusal, check_header, check_series, series_notes
from jaxbid.io.picture import Optics, Picture

_ZSTD, _ZSTD_WITH_HEADER = 5, 6
_AXIS_NAMES = {"B": "block", "H": "phase", "I": "illumination", "R": "rotation", "V": "view"}


class _SubBlock(NamedTuple):
    """An entry of the file's directory, alike for czifile 2019, the last for Python 3.11, and later ones."""

    entry: Any
    scene: int
    axes: str
    start: tuple[int, ...]
    # What it covers, and what is stored of that. Both end in the colour samples.
    shape: tuple[int, ...]
    stored: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, entry: Any) -> "_SubBlock":
        is_old = not hasattr(entry, "dims")
        axes = entry.axes if is_old else "".join(entry.dims)
        kept = [at for at, axis in enumerate(axes[:-1]) if axis != "S"] + [-1]
        start, shape, stored = (
            tuple(int(each[at]) for at in kept) for each in (entry.start, entry.shape, entry.stored_shape)
        )
        scene = (entry.start[axes.index("S")] if "S" in axes else 0) if is_old else entry.scene_index
        letters = axes[:-1].replace("S", "") + "S"
        return cls(entry, scene, letters, start, shape, stored, np.dtype(entry.dtype).base)

    def decoded(self, file: Any) -> Real[np.ndarray, "..."]:
        if not hasattr(self.entry, "data_segment"):
            return self.entry.read_segment_data(file).data().reshape(self.stored)
        segment = self.entry.data_segment()
        if self.entry.compression not in (_ZSTD, _ZSTD_WITH_HEADER):
            return segment.data(resize=False).reshape(self.stored)
        # czifile 2019 is older than this compression.
        packed = segment.data(raw=True)
        header = packed[: packed[0]] if self.entry.compression == _ZSTD_WITH_HEADER else b""
        size = int(np.prod(self.stored)) * self.dtype.itemsize
        plain = np.frombuffer(imagecodecs.zstd_decode(packed[len(header) :], out=size), np.uint8)
        if header[1:] == b"\x01\x01" and self.dtype.itemsize == 2:
            plain = plain.reshape(2, -1).T.ravel()  # All low bytes came first.
        samples = plain.view(self.dtype).reshape(self.stored)
        return samples[..., 2::-1] if self.stored[-1] > 1 else samples


def read(path: Path, series: int | None) -> Picture:
    library: Any = czifile
    with library.CziFile(path) as file:
        blocks = [_SubBlock.of(entry) for entry in file.subblock_directory]
        scenes = sorted({block.scene for block in blocks})
        check_series(series, len(scenes))
        blocks = [block for block in blocks if block.scene == scenes[series or 0]]
        # The others are smaller copies, unless the whole image is stored at a scale of its own.
        whole = [block for block in blocks if block.stored == block.shape]
        blocks = whole or [block for block in blocks if not block.entry.pyramid_type]
        if any(block.entry.file_part for block in blocks):
            raise Refusal("is one of several files that hold an image together; save it as a single CZI file")
        pixels, gaps = _assembled(file, blocks)
        metadata = ElementTree.fromstring(file.metadata() or "<None/>")

    axes, image = [_AXIS_NAMES.get(axis, axis) for axis in blocks[0].axes], "Metadata/Information/Image"
    channels = metadata.findall(f"{image}/Dimensions/Channels/Channel")
    if "C" in axes and len(channels) > (count := pixels.shape[axes.index("C")]):
        first = min(block.start[axes.index("C")] for block in blocks)
        channels = channels[first : first + count]
    distances = metadata.findall("Metadata/Scaling/Items/Distance") if whole else []
    companions = ()
    if gaps.any():
        flags = ordered_stack(np.broadcast_to(gaps, pixels.shape), axes, spacing={})
        companions = (Picture(flags.pixels, flags.axes, name="the gaps between tiles", meaning="gaps"),)
    return ordered_stack(
        pixels,
        axes,
        int(positive(metadata.findtext(f"{image}/ComponentBitCount")) or 0),
        spacing={each.get("Id", "?"): positive(each.findtext("Value"), 1e6) for each in distances},
        interval=positive(metadata.findtext(f"{image}/Dimensions/T/Positions/Interval/Increment")),
        names=[channel.get("Name", "") for channel in channels],
        optics=_optics(metadata, channels),
        companions=companions,
        notes=series_notes(series, len(scenes)),
    )


def _assembled(file: Any, blocks: list[_SubBlock]) -> tuple[Real[np.ndarray, "..."], Any]:
    """The pixels, and where no tile lies. Of tiles that overlap, the later is on top."""
    scale = np.divide(blocks[0].stored, blocks[0].shape)
    starts = np.rint(np.array([block.start for block in blocks]) * scale).astype(int)
    starts -= starts.min(axis=0)
    shape = (starts + [block.stored for block in blocks]).max(axis=0).tolist()
    shape[-1] = min(shape[-1], 3)
    dtype = np.result_type(*{block.dtype for block in blocks})
    check_header([n for n in shape if n != 1] or [1], dtype)
    pixels, gaps = np.zeros(shape, dtype), np.ones((*shape[:-1], 1), bool)
    for at in sorted(range(len(blocks)), key=lambda at: blocks[at].entry.mosaic_index or 0):
        ends = starts[at] + blocks[at].stored
        window = tuple(map(slice, starts[at][:-1], ends[:-1]))
        pixels[window], gaps[window] = blocks[at].decoded(file)[..., :3], False
    return pixels, gaps


def _optics(metadata: Element, channels: list[Element]) -> Optics:
    settings = metadata.find("Metadata/Information/Image/ObjectiveSettings")
    settings = Element("None") if settings is None else settings
    used = [reference.get("Id") for reference in settings.findall("ObjectiveRef")]
    objectives = metadata.findall("Metadata/Information/Instrument/Objectives/Objective")
    lens = next((each for each in objectives if not used or each.get("Id") in used), Element("None"))
    modes = [channel.findtext("AcquisitionMode", "") for channel in channels]
    return Optics(
        mode=mode_of(modes),
        numerical_aperture=positive(lens.findtext("LensNA")),
        immersion_index=positive(lens.findtext("ImmersionRefractiveIndex"))
        or positive(settings.findtext("RefractiveIndex"))
        or index_of(lens.findtext("Immersion")),
        emission=per_channel(channel.findtext("EmissionWavelength") for channel in channels),
        excitation=per_channel(channel.findtext("ExcitationWavelength") for channel in channels),
        pinhole=per_channel(channel.findtext("PinholeSizeAiry") for channel in channels),
    )
