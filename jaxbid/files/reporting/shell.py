"""Commands as text that a shell turns back into the same words."""

import os
import re
import shlex
import sys
from collections.abc import Callable, Sequence
from pathlib import Path, PurePath

from jaxbid.report.page.subject import Command
from jaxbid.report.text import printable

POSIX, POWERSHELL, CMD = "bash or zsh", "PowerShell", "Command Prompt"
OWN = POWERSHELL if os.name == "nt" else POSIX
# What all of them leave alone without quotes, and what some act on even between double quotes.
_PLAIN = re.compile(r"[\w./:+-]+")
_ACTIVE = re.compile(r'[$`\\!%"“”„]')


def program() -> str:
    """As it was typed, unless that would say where it is installed."""
    started = Path(sys.argv[0] if sys.argv else "")
    is_typed = started.stem == "jaxbid" and not started.anchor and len(started.parts) > 1
    return started.as_posix() if is_typed else "jaxbid"


def operand(path: PurePath) -> str:
    """A name that the command does not take for a flag. Windows reads forward slashes too."""
    return f"./{path.as_posix()}" if str(path).startswith(("-", "~")) else path.as_posix()


def flag(name: str, value: str) -> list[str]:
    return [f"{name}={value}"] if value.startswith("-") else [name, value]


def joined(words: Sequence[str]) -> Command:
    def line(quoted: Callable[[str], str], words: Sequence[str]) -> str:
        return " ".join(_for_all(word) or quoted(word) for word in words)

    first, *rest = words
    lines = {
        POSIX: line(_for_posix, words),
        # A quoted word is only text there, unless it is called.
        POWERSHELL: "& " * (_for_all(first) != first) + line(_for_powershell, words),
        # It would take the slash in a program's name for the start of a switch.
        CMD: line(_for_cmd, [first.replace("/", "\\"), *rest]),
    }
    return lines if len(set(lines.values())) > 1 else lines[POSIX]


def _for_all(word: str) -> str | None:
    if _PLAIN.fullmatch(word):
        return word
    return f'"{word}"' if printable(word) == word and not _ACTIVE.search(word) else None


def _for_posix(word: str) -> str:
    """Control characters and undecodable bytes would not survive the clipboard, so printf makes them."""
    if printable(word) == word:
        return shlex.quote(word)
    spelled = "".join(
        chr(byte) if bytes([byte]).isalnum() or byte in b"./_, " else f"\\{byte:03o}"
        for byte in os.fsencode(word)
    )
    return f"\"$(printf '{spelled}')\""


def _for_powershell(word: str) -> str:
    escaped = re.sub('[$`"“”„]', r"`\g<0>", word)
    spelled = "".join(each if printable(each) == each else f"$([char]{ord(each)})" for each in escaped)
    return f'"{spelled}"'


def _for_cmd(word: str) -> str:
    """A percent sign can be escaped only outside the quotes. A control character cannot be spelled."""
    pieces = (re.sub(r'(\\+)("|$)', r"\1\1\2", each) for each in printable(word).split("%"))
    return "^%".join(each and '"' + each.replace('"', '""') + '"' for each in pieces)
