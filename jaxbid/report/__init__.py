"""Results as people look at them: a figure, a page, and text that is safe to show. This loads no NumPy."""

import unicodedata

# These reorder the text around them.
_DIRECTION_CONTROLS = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def printable(text: str) -> str:
    """`text` with control characters, line breaks and undecodable bytes spelled out."""
    return "".join(
        ascii(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") or character in _DIRECTION_CONTROLS
        else character
        for character in text
    )
