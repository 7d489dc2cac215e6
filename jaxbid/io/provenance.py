"""The record of how a result was made, as text and as XMP. Each writer puts it where its format has room."""

import re
from collections.abc import Mapping
from html import escape

from jaxbid.io.picture import Picture

HEADING = "Deconvolved with jaxbid"
_EMPTY_XMP = (
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/">'
    b'<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"></rdf:RDF></x:xmpmeta>'
)
_EVENT = (
    '<rdf:li xmlns:stEvt="http://ns.adobe.com/xap/1.0/sType/ResourceEvent#" stEvt:action="filtered" '
    'stEvt:softwareAgent="{}" stEvt:parameters="{}"/>'
)
_HISTORY = b"<xmpMM:History><rdf:Seq>%b</rdf:Seq></xmpMM:History>"
_DESCRIPTION = b'<rdf:Description %b xmlns:xmpMM="http://ns.adobe.com/xap/1.0/mm/">%b</rdf:Description>'


def entries(picture: Picture) -> Mapping[str, str]:
    """With line breaks and control characters spelled out, so that no entry can pose as other metadata."""

    def printable(text: str) -> str:
        return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)

    return {printable(key): printable(value) for key, value in picture.provenance.items()}


def lines(picture: Picture) -> list[str]:
    """Empty if there is no record."""
    listed = [f"{key}: {value}" for key, value in entries(picture).items()]
    return [HEADING, *listed] if listed else []


def appended(earlier: bytes, picture: Picture) -> bytes:
    """The record in UTF-8, after the text that a file already has."""
    if not picture.provenance:
        return earlier
    return b"\n".join(filter(None, [earlier.rstrip(b"\0\n"), *map(str.encode, lines(picture))]))


def in_ascii(text: str) -> str:
    return text.encode("ascii", "backslashreplace").decode()


def software(picture: Picture) -> str:
    return in_ascii(f"jaxbid {entries(picture).get('version', '')}").strip()


def xmp_with_history(picture: Picture) -> bytes | None:
    """The picture's XMP, with the record as the last event of its history. All else keeps its bytes."""
    if not picture.provenance:
        return picture.xmp
    event = _EVENT.format(escape(software(picture)), escape("; ".join(lines(picture)[1:]))).encode()
    xmp = re.sub(rb"(<rdf:RDF\b[^>]*)/>", rb"\1></rdf:RDF>", picture.xmp or _EMPTY_XMP)
    xmp = re.sub(rb"<xmpMM:History\b[^>]*>\s*<rdf:Seq\s*/>\s*</xmpMM:History>", b"", xmp)
    if end := re.search(rb"</rdf:Seq>\s*</xmpMM:History>", xmp):
        return xmp[: end.start()] + event + xmp[end.start() :]
    # All descriptions in a packet must be about the same thing.
    about = re.search(rb"""rdf:about=("[^"]*"|'[^']*')""", xmp)
    description = _DESCRIPTION % (about[0] if about else b'rdf:about=""', _HISTORY % event)
    return xmp.replace(b"</rdf:RDF>", description + b"</rdf:RDF>", 1)
