"""The folder of compiled programs. Whatever goes wrong with it costs time, and nothing else."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxbid.runtime import privacy
from jaxbid.runtime.settings import default_device

# The packages whose code is traced into programs. A change elsewhere leaves the stored ones valid.
ENGINE = ("operators", "model", "runtime", "inference", "presets")
_DIGEST = hashlib.sha256().digest_size
# With one slash too, which is what `Path` leaves of two. A single letter is a drive.
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:[/\\]")
_folder: Path | None = None
_limit = 0
_owes_warning = False


def enable_cache(folder: str | os.PathLike[str] | None = None, *, max_bytes: int = 2**28) -> None:
    """Keep compiled programs on disk, so that later processes neither trace nor compile them again.

    The command line does this by itself. The programs are code, so the folder is used only if it is local,
    is yours, and cannot be changed by anyone else. If you name one that is not, you get one warning, and
    programs are compiled as if there were no cache.

    Args:
        folder: By default `jaxbid` under `JAX_COMPILATION_CACHE_DIR`, unless that is a URL, or else in the
            user's cache folder, which follows `XDG_CACHE_HOME`.
        max_bytes: When the folder grows past this, the programs that were used longest ago are removed.
    """
    global _folder, _limit, _owes_warning
    shared = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if folder is None and shared and not _URL.match(shared):
        folder = Path(shared, "jaxbid")
    _folder, _limit, _owes_warning = None, max_bytes, folder is not None
    if folder is None:
        import platformdirs

        folder = platformdirs.user_cache_path("jaxbid")
    if _URL.match(os.fspath(folder)):
        _refuse(f"{folder} is not a local folder")
    else:
        _folder = Path(os.path.expanduser(folder)).absolute()  # noqa: PTH111, as Path's raises without a home


def is_open() -> bool:
    return _folder is not None


def load(name: str, arguments: int) -> tuple[Any, Any] | None:
    """What `save` was given under `name`, if it is whole. The executable takes so many arguments."""
    if (folder := _checked_folder(create=False)) is None:
        return None
    try:
        path = folder / _file_name(name)
        content = privacy.read(path)
        # Damaged machine code would crash the process, not raise.
        if hashlib.sha256(name.encode() + content[_DIGEST:]).digest() != content[:_DIGEST]:
            return None
        code, results, example = pickle.loads(content[_DIGEST:])
        with contextlib.suppress(OSError):
            path.touch()
        call, results = jax.tree.structure(((0,) * arguments, {})), jax.tree.structure([0] * results)
        device = default_device()
        return serialize_executable.deserialize_and_load(
            code, call, results, device.client, [device]
        ), example
    except Exception:
        return None


def save(name: str, executable: Any, example: Any) -> None:
    """Keep an executable from arrays to a list of arrays, with an example of the tree that they make."""
    if (folder := _checked_folder(create=True)) is None:
        return
    with contextlib.suppress(Exception):
        code, _, results = serialize_executable.serialize(executable)
        content = pickle.dumps((code, results.num_leaves, example))
        # Other processes see the file whole or not at all. One left by a crash is trimmed like any other.
        with tempfile.NamedTemporaryFile(dir=folder, suffix=".program", delete=False) as file:
            file.write(hashlib.sha256(name.encode() + content).digest() + content)
        Path(file.name).replace(folder / _file_name(name))
        _trim(folder)


def _checked_folder(*, create: bool) -> Path | None:
    try:
        return None if _folder is None else privacy.private_folder(_folder, create=create)
    except privacy.NotPrivateError as error:
        _refuse(str(error))
    except (OSError, ValueError):
        pass
    return None


def _refuse(reason: str) -> None:
    global _owes_warning
    if _owes_warning:
        _owes_warning = False
        warnings.warn(f"jaxbid keeps no compiled programs on disk, because {reason}.", stacklevel=3)


def _trim(folder: Path) -> None:
    files = sorted(
        ((path.lstat(), path) for path in folder.glob("*.program")), key=lambda each: -each[0].st_mtime
    )
    total = 0
    for status, path in files:
        total += status.st_size
        if total > _limit:
            path.unlink(missing_ok=True)


def _file_name(name: str) -> str:
    return hashlib.sha256(name.encode() + _environment()).hexdigest()[:40] + ".program"


@functools.cache
def _environment() -> bytes:
    """Everything besides its arguments that a program depends on: this code, its libraries, the processor."""
    import equinox
    import jaxlib

    versions = [library.__version__ for library in (jax, jaxlib, equinox, np)]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    facts = versions, settings, platform.python_version(), _processor()
    digest = hashlib.sha256(repr(facts).encode())
    digest.update(_source_digest(Path(__file__).parents[1]))
    return digest.digest()


def _source_digest(root: Path) -> bytes:
    """With the engine's data files, which may be traced in as constants."""
    paths = sorted(path for package in ENGINE for path in (root / package).rglob("*"))
    digest = hashlib.sha256()
    for path in paths:
        if path.suffix in (".py", ".npz"):
            digest.update(path.relative_to(root).as_posix().encode() + path.read_bytes())
    return digest.digest()


def _processor() -> str:
    """Its instruction sets, since machines of several kinds may share one home folder."""
    with contextlib.suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.machine()} {platform.node()}"
