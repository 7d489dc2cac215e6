"""Whether a folder or a file can have been written by nobody but this user, and the administrator."""

import errno
import os
import stat
from contextlib import suppress
from pathlib import Path

# As many as Linux follows.
_MOST_LINKS = 40


class NotPrivateError(Exception):
    """Says which path others could change."""


def private_folder(path: Path, *, create: bool) -> Path:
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
            raise NotPrivateError(f"{entry} belongs to another user")
        if stat.S_ISLNK(status.st_mode):
            if (links := links + 1) > _MOST_LINKS:
                raise OSError(errno.ELOOP, os.strerror(errno.ELOOP), str(path))
            ahead[:0] = entry.readlink().parts
        elif not stat.S_ISDIR(status.st_mode):
            raise NotADirectoryError(entry)
        elif _lets_others_replace(status):
            raise NotPrivateError(f"others can write to {entry}")
        else:
            folder = Path(os.path.normpath(entry))
    _require_own(folder, folder.lstat())
    return folder


def read(path: Path) -> bytes:
    """The content of a file in a private folder, which may have been open to others when it was put there."""
    if not hasattr(os, "geteuid"):
        return path.read_bytes()
    # Opening a pipe would otherwise wait for a writer.
    with open(
        path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK)
    ) as file:
        status = os.fstat(file.fileno())
        if not stat.S_ISREG(status.st_mode):
            raise NotPrivateError(f"{path} is not a plain file")
        _require_own(path, status)
        return file.read()


def _require_own(path: Path, status: os.stat_result) -> None:
    if status.st_uid != os.geteuid():
        raise NotPrivateError(f"{path} belongs to another user")
    if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise NotPrivateError(f"others can write to {path}")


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
        raise NotPrivateError(f"{path} is outside your home folder")
    if create:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    return path
