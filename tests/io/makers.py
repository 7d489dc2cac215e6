"""Small files of the formats that no installed library writes, laid out by their specifications."""

import json
import struct
import zlib

import imagecodecs
import numpy as np
import tifffile


def czi(path, blocks, xml="<ImageDocument/>", zstd=False):
    """Each block is its samples, its start by axis, and optionally the height and width that it covers."""

    def segment(name, body):
        return struct.pack("<16sqq", name, len(body), len(body)) + body

    content, entries = b"", []
    for samples, starts, *covered in blocks:
        kind = {(1, 2): 0, (2, 2): 1, (1, 3): 3}[samples.itemsize, samples.ndim]
        stored = dict(zip("YX", samples.shape, strict=False))
        sizes, starts = (
            dict(zip("YX", *covered, strict=True)) if covered else stored,
            {"X": 0, "Y": 0} | starts,
        )
        entry = struct.pack(
            "<2siqiiB5xi", b"DV", kind, 544 + len(content), 0, 6 * zstd, bool(covered), len(starts)
        )
        for axis, start in starts.items():
            entry += struct.pack("<4siifi", axis.encode(), start, sizes.get(axis, 1), 0, stored.get(axis, 1))
        data = samples.tobytes()
        if zstd:
            data = b"\x03\x01\x01" + imagecodecs.zstd_encode(data[::2] + data[1::2])
        entries.append(entry)
        content += segment(
            b"ZISRAWSUBBLOCK", (struct.pack("<iiq", 0, 0, len(data)) + entry).ljust(256, b"\0") + data
        )
    metadata = segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml.encode())
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries))
    at = 544 + len(content)
    header = struct.pack("<ii40xiqqiq", 1, 0, 0, at + len(metadata), at, 0, 0).ljust(512, b"\0")
    path.write_bytes(segment(b"ZISRAWFILE", header) + content + metadata + directory)


def lif(path, pixels, settings="", shape=None):
    """One image of 8 bits, with the axes Z, C, Y and X and voxels of 0.5 by 0.1 µm."""
    depth, channels, height, width = shape or pixels.shape
    plane = height * width
    dimensions = (1, width, 1e-7, 1), (2, height, 1e-7, width), (3, depth, -5e-7, plane * channels)
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children><Element Name="cell">'
        "<Data><Image><ImageDescription><Channels>"
        + "".join(
            f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="8" NameOfMeasuredQuantity="" '
            f'Min="0" Max="255" Unit="" LUTName="Gray" IsLUTInverted="0" BytesInc="{at * plane}" BitInc="0"/>'
            for at in range(channels)
        )
        + "</Channels><Dimensions>"
        + "".join(
            f'<DimensionDescription DimID="{axis}" NumberOfElements="{n}" Origin="0" '
            f'Length="{step * (n - 1)}" Unit="m" BitInc="0" BytesInc="{stride}"/>'
            for axis, n, step, stride in dimensions
        )
        + f"</Dimensions></ImageDescription>{settings}</Image></Data>"
        f'<Memory Size="{pixels.size}" MemoryBlockID="M"/>'
        "</Element></Children></Element></LMSDataContainerHeader>"
    )
    header = struct.pack("<IIBI", 0x70, 5 + 2 * len(xml), 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, pixels.size, 0x2A, 1) + "M".encode("utf-16-le")
    path.write_bytes(header + block + pixels.tobytes())


def deltavision(path, pixels, order="<"):
    """16 bits with the axes T, Z, C, Y and X, two wavelengths, and an objective of aperture 1.35."""
    times, _, channels, height, width = pixels.shape
    sections = pixels.size // (height * width)
    records = np.zeros((*pixels.shape[:3], 40), "f4")
    records[..., 8 + 1] = 2.5 * np.arange(times)[:, None, None]
    records[..., 8 + 10] = (490, 555)
    header = bytearray(1024)
    struct.pack_into(f"{order}4i", header, 0, width, height, sections, 6)
    struct.pack_into(f"{order}3f", header, 40, 0.1, 0.1, 0.3)
    struct.pack_into(f"{order}ih", header, 92, records.nbytes, -16224)
    struct.pack_into(f"{order}2h", header, 128, 8, 32)
    struct.pack_into(f"{order}h", header, 162, 10003)
    struct.pack_into(f"{order}2h", header, 180, times, 1)
    struct.pack_into(f"{order}3h", header, 196, channels, 528, 617)
    path.write_bytes(header + records.astype(f"{order}f4").tobytes() + pixels.astype(f"{order}u2").tobytes())


def ser(path, frames, colours=0, flag=0, bits=None):
    count, height, width = frames.shape[:3]
    header = b"LUCAM-RECORDER" + struct.pack(
        "<7i", 0, colours, flag, width, height, bits or 8 * frames.itemsize, count
    )
    path.write_bytes(header.ljust(178, b"\0") + frames.tobytes())


def xisf(path, planes, codec=None, children="", **attributes):
    """`planes` has the axes C, Y and X."""
    data = planes.tobytes()
    if codec:
        shuffled = b"".join(data[at :: planes.itemsize] for at in range(planes.itemsize))
        encode = {"zlib": zlib.compress, "lz4": imagecodecs.lz4_encode, "zstd": imagecodecs.zstd_encode}[
            codec
        ]
        attributes["compression"], data = f"{codec}+sh:{len(data)}:{planes.itemsize}", encode(shuffled)
    attributes = {
        "geometry": ":".join(map(str, planes.shape[::-1])),
        "sampleFormat": {"uint16": "UInt16", "float32": "Float32"}[planes.dtype.name],
        "location": f"attachment:2048:{len(data)}",
    } | attributes
    listed = " ".join(f'{name}="{value}"' for name, value in attributes.items())
    xml = f"<Image {listed}>{children}</Image>"
    xml = f'<xisf version="1.0" xmlns="http://www.pixinsight.com/xisf">{xml}</xisf>'
    path.write_bytes((b"XISF0100" + struct.pack("<I4x", len(xml)) + xml.encode()).ljust(2048, b"\0") + data)


def dng(path, mosaic, orientation=1):
    """An RGGB mosaic with black at 100 and white at 4100, behind a preview. Its camera sees sRGB."""
    to_camera = (3.2406, -1.5372, -0.4986, -0.9689, 1.8758, 0.0415, 0.0557, -0.2040, 1.0570)
    camera = [
        (271, "s", 0, "Pinhole"),
        (274, "H", 1, orientation),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50721, "2i", 9, [part for value in to_camera for part in (round(10000 * value), 10000)]),
        (50728, "2I", 3, (1,) * 6),
    ]
    sensor = [
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50714, "H", 1, 100),
        (50717, "H", 1, 4100),
    ]
    with tifffile.TiffWriter(path) as file:
        file.write(np.zeros((8, 8, 3), "uint8"), subfiletype=1, subifds=1, extratags=camera, metadata=None)
        file.write(mosaic.astype("uint16"), photometric="cfa", extratags=sensor, metadata=None)


def avif(path, samples, properties):
    """Lossless, with more properties for its one image. Each is a kind and its content."""
    content = bytearray(imagecodecs.avif_encode(samples, level=100, speed=10))
    boxes = b"".join(struct.pack(">I4s", 8 + len(body), kind) + body for kind, body in properties)

    def grow(at, more):
        struct.pack_into(">I", content, at, more + struct.unpack_from(">I", content, at)[0])

    links, count = content.index(b"ipma") - 4, len(properties)
    listed = content[links + 18]
    for kind, more in (b"meta", len(boxes) + count), (b"iprp", len(boxes) + count), (b"ipco", len(boxes)):
        grow(content.index(kind) - 4, more)
    grow(content.index(b"iloc") + 18, len(boxes) + count)
    grow(links, count)
    content[links + 18] += count
    content[links + 19 + listed : links + 19 + listed] = range(129 + listed, 129 + listed + count)
    path.write_bytes(content[:links] + boxes + content[links:])


def micro_manager(path, planes, summary, xml):
    """`planes` has 16-bit pictures by their channel, slice, frame and position."""
    text = json.dumps({"MicroManagerVersion": "2.0.3", "Prefix": "a"} | summary).encode().ljust(200)
    # The start of the last tag's JSON, a resolution, and the description.
    content = bytearray(40) + text + b'{"a": 0}' + struct.pack("<2I", 1, 1) + xml.encode()
    content += bytes(2 - len(content) % 2)
    first, index = len(content), struct.pack("<2I", 3453623, len(planes))
    for left, (place, plane) in zip(range(len(planes))[::-1], planes.items(), strict=True):
        index += struct.pack("<5I", *place, len(content))
        (height, width), start = plane.shape, len(content) + 162
        numbers = {256: width, 257: height, 258: 16, 259: 1, 262: 1, 273: start, 277: 1, 278: height}
        tags = {code: (4, 1, value) for code, value in (numbers | {279: plane.nbytes}).items()}
        tags |= {270: (2, len(xml) + 1, 256), 282: (5, 1, 248), 283: (5, 1, 248), 51123: (2, 8, 240)}
        content += b"\r\0" + b"".join(struct.pack("<2H2I", code, *tags[code]) for code in sorted(tags))
        content += struct.pack("<I", left and start + plane.nbytes) + plane.astype("<u2").tobytes()
    marks = (54773648, len(content), 483765892, 0, 99384722, 0, 2355492, len(text))
    struct.pack_into("<4s9I", content, 0, b"II*\0", first, *marks)
    path.write_bytes(content + index + bytes(1024))
