"""The folder of compiled programs. Whatever goes wrong with it costs time, and nothing else.

Programs are code, so the folder is used only if nobody but this user and the administrator can have
written to it.
"""

import contextlib
import errno
import functools
import hashlib
import os
import pickle
import platform
import re
import stat
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxbid.runtime.threads import default_device

# The packages whose code is traced into programs. A change elsewhere leaves the stored ones valid.
ENGINE = ("operators", "model", "runtime", "measure", "inference", "presets", "learning")
_DIGEST = hashlib.sha256().digest_size
# With one slash too, which is what `Path` leaves of two. A single letter is a drive.
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:[/\\]")
_folder: Path | None = None
_limit = 0
_owes_warning = False

# These say what JAX reports, keeps and connects to. Any other setting, known or not, may shape a program.
_INCIDENTAL = re.compile(
    "_log_|logging|cache|dump|traceback|pprint|no_tracing|_guard|_platform|num_cpu_devices|default_device"
)
# Listed once, since JAX adds settings when its optional parts are imported.
_NAMES = sorted(name for name in jax.config.values if not _INCIDENTAL.search(name))

# As many as Linux follows.
_MOST_LINKS = 40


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
        from jax.experimental.serialize_executable import deserialize_and_load

        path = folder / _file_name(name)
        content = _read_private(path)
        # Damaged machine code would crash the process, not raise.
        if hashlib.sha256(name.encode() + content[_DIGEST:]).digest() != content[:_DIGEST]:
            return None
        code, results, example = pickle.loads(content[_DIGEST:])
        with contextlib.suppress(OSError):
            path.touch()
        call, results = jax.tree.structure(((0,) * arguments, {})), jax.tree.structure([0] * results)
        device = default_device()
        return deserialize_and_load(code, call, results, device.client, [device]), example
    except Exception:
        return None


def save(name: str, executable: Any, example: Any) -> None:
    """Keep an executable from arrays to a list of arrays, with an example of the tree that they make."""
    if (folder := _checked_folder(create=True)) is None:
        return
    with contextlib.suppress(Exception):
        from jax.experimental.serialize_executable import serialize

        code, _, results = serialize(executable)
        content = pickle.dumps((code, results.num_leaves, example))
        # Other processes see the file whole or not at all. One left by a crash is trimmed like any other.
        with tempfile.NamedTemporaryFile(dir=folder, suffix=".program", delete=False) as file:
            file.write(hashlib.sha256(name.encode() + content).digest() + content)
        Path(file.name).replace(folder / _file_name(name))
        _trim(folder)


def _checked_folder(*, create: bool) -> Path | None:
    try:
        return None if _folder is None else _private_folder(_folder, create=create)
    except _NotPrivateError as error:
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
        if path.is_file() and path.suffix != ".pyc":
            digest.update(path.relative_to(root).as_posix().encode() + path.read_bytes())
    return digest.digest()


def _processor() -> str:
    """Its instruction sets, since machines of several kinds may share one home folder."""
    with contextlib.suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.machine()} {platform.node()}"


def described_settings() -> str:
    """The device and the settings that shape a program, in words that mean the same in another process."""
    values, device = jax.config.values, default_device()
    return repr([device.platform, device.device_kind, device.id, *(values[name] for name in _NAMES)])


class _NotPrivateError(Exception):
    """Says which path others could change."""


def _private_folder(path: Path, *, create: bool) -> Path:
    """An absolute `path` without its links, provided that nobody else can change it or where it leads.

    It is checked from the root down. Nobody else can replace what has passed, so the answer stays true.
    """
    if not hasattr(os, "geteuid"):
        return _under_home(path, create)
    folder, ahead, links = Path(path.anchor), list(path.parts), 0
    while ahead:
        entry = folder / ahead.pop(0)
        if create:
            with suppress(FileExistsError):
                entry.mkdir(mode=0o700)
        status = entry.lstat()
        if status.st_uid not in (os.geteuid(), 0):
            raise _NotPrivateError(f"{entry} belongs to another user")
        if stat.S_ISLNK(status.st_mode):
            if (links := links + 1) > _MOST_LINKS:
                raise OSError(errno.ELOOP, os.strerror(errno.ELOOP), str(path))
            ahead[:0] = entry.readlink().parts
        elif not stat.S_ISDIR(status.st_mode):
            raise NotADirectoryError(entry)
        elif _lets_others_replace(status):
            raise _NotPrivateError(f"others can write to {entry}")
        else:
            folder = Path(os.path.normpath(entry))
    _require_own(folder, folder.lstat())
    return folder


def _read_private(path: Path) -> bytes:
    """The content of a file in a private folder, which may have been open to others when it was put there."""
    if not hasattr(os, "geteuid"):
        return path.read_bytes()
    # Opening a pipe would otherwise wait for a writer.
    with open(
        path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK)
    ) as file:
        status = os.fstat(file.fileno())
        if not stat.S_ISREG(status.st_mode):
            raise _NotPrivateError(f"{path} is not a plain file")
        _require_own(path, status)
        return file.read()


def _require_own(path: Path, status: os.stat_result) -> None:
    if status.st_uid != os.geteuid():
        raise _NotPrivateError(f"{path} belongs to another user")
    if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise _NotPrivateError(f"others can write to {path}")


def _lets_others_replace(status: os.stat_result) -> bool:
    """In a sticky folder, such as that for temporary files, each entry is its owner's."""
    if status.st_mode & stat.S_ISVTX:
        return False
    by_group = status.st_mode & stat.S_IWGRP and not _is_own_group(status.st_gid)
    return bool(status.st_mode & stat.S_IWOTH or by_group)


def _is_own_group(number: int) -> bool:
    """Many systems give each user a group of one, and let it write to all that the user makes."""
    import grp
    import pwd

    try:
        user, group = pwd.getpwuid(os.geteuid()), grp.getgrgid(number)
    except KeyError:
        return False
    return user.pw_gid == number and {group.gr_name, *group.gr_mem} == {user.pw_name}


def _under_home(path: Path, create: bool) -> Path:
    """Python cannot read the access lists of Windows, which keep a user's profile private by default."""
    path = path.resolve()
    if not path.is_relative_to(Path.home().resolve()):
        raise _NotPrivateError(f"{path} is outside your home folder")
    if create:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    return path
