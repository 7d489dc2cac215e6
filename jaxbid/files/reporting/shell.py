"""Commands as text that a POSIX shell turns back into the same words."""

import os
import shlex
import shutil
import sys
from collections.abc import Iterable
from pathlib import Path

from jaxbid.report.text import printable


def program() -> list[str]:
    """The words that start this installation, which need not be on the PATH."""
    started = Path(sys.argv[0] if sys.argv else "")
    is_script = started.stem == "jaxbid"
    script, found = started if is_script else Path(sys.executable).with_name("jaxbid"), shutil.which("jaxbid")
    if found and Path(found).resolve() == script.resolve():
        return ["jaxbid"]
    return [sys.argv[0]] if is_script else [sys.executable, "-m", "jaxbid"]


def operand(path: Path) -> str:
    """A name that neither the command takes for a flag, nor zsh for a program to look up."""
    return f".{os.sep}{path}" if str(path).startswith(("-", "=")) else str(path)


def flag(name: str, value: str) -> list[str]:
    return [f"{name}={value}"] if value.startswith(("-", "=")) else [name, value]


def joined(words: Iterable[str]) -> str:
    return " ".join(map(_quoted, words))


def _quoted(word: str) -> str:
    """Control characters and undecodable bytes would not survive the clipboard, so printf makes them."""
    if printable(word) == word:
        return shlex.quote(word)
    spelled = "".join(
        chr(byte) if bytes([byte]).isalnum() or byte in b"./_ " else f"\\{byte:03o}"
        for byte in os.fsencode(word)
    )
    return f"\"$(printf '{spelled}')\""
