"""Writing that leaves either every finished file or nothing."""

import io
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import filelock

from jaxbid.io.errors import FileError, Refusal, translated
from jaxbid.io.formats import is_zarr_name, is_zarr_store
from jaxbid.io.spelling import setting


def check_destination(path: Path, *, overwrite: bool) -> None:
    """Find out now, by trying, whether `path` could be written later."""
    with translated(path, "cannot be written"):
        target = path.resolve()
        if target.exists():
            if is_zarr_name(path):
                # Replacing it removes all that is in it.
                if not is_zarr_store(target):
                    raise Refusal("exists but is no Zarr store, so it is not replaced")
            elif not target.is_file():
                raise Refusal("is a folder, not a file" if target.is_dir() else "is not a regular file")
            if not overwrite:
                raise Refusal(f"already exists; pass {setting('force')} to replace it")
            if not os.access(target, os.W_OK):
                raise Refusal("is write-protected")
        if not target.parent.is_dir():
            raise Refusal(f"cannot be written: the folder {path.parent} does not exist")
        probe = _scratch_beside(target)
        try:
            probe.touch(exist_ok=False)
        finally:
            probe.unlink(missing_ok=True)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other jobs from an output. The system frees the lock if the process dies."""
    target = path.resolve()
    # Cut, since the output's name may be as long as a name can be.
    marker = target.with_name(f".{os.fsencode(target.name)[:200].decode(errors='ignore')}.lock")
    with translated(path, "cannot be locked"):
        try:
            held = filelock.FileLock(marker).acquire(blocking=False)
        except filelock.Timeout:
            raise Refusal("is being written by another job; wait for it, or choose another output") from None
    with held:
        try:
            yield
        finally:
            # While it is held, so that no other job locks a file that then goes. Windows removes it itself.
            with suppress(OSError):
                marker.unlink()


class _CheckedWriter(io.BufferedWriter):
    """Hides its descriptor: codecs that write to one directly can miss a short write, or lose its cause."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


class StagedFiles:
    """Files written under scratch names, which get their own only if the whole block succeeds.

    They are renamed in the order of writing, so the presence of the last one vouches for the rest.
    Files that lie beside the folder `workspace` are built in it, so that a crash leaves nothing elsewhere.
    """

    def __init__(self, *, overwrite: bool, workspace: Path | None = None) -> None:
        self._overwrite, self._workspace = overwrite, workspace and workspace.resolve()
        self._staged: list[tuple[Path, Path]] = []

    def __enter__(self) -> "StagedFiles":
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        try:
            if error_type is None:
                self._publish()
        finally:
            for scratch, _path in self._staged:
                shutil.rmtree(scratch, ignore_errors=True)
                with suppress(OSError):
                    scratch.unlink()

    @contextmanager
    def open(self, path: Path) -> Iterator[BinaryIO]:
        with translated(path, "cannot be written"):
            scratch = self.scratch(path)
            with io.FileIO(str(scratch), "xb") as raw, _CheckedWriter(raw) as stream:
                yield stream
                stream.flush()
                # Some file systems report a full disk only here.
                os.fsync(raw.fileno())

    def scratch(self, path: Path) -> Path:
        """Where to build the file or folder that will become `path`."""
        scratch = _scratch_beside(path.resolve())
        if self._workspace and self._workspace.parent == scratch.parent:
            scratch = self._workspace / scratch.name
        self._staged.append((scratch, path))
        return scratch

    def _publish(self) -> None:
        for _scratch, path in self._staged:
            if not self._overwrite and path.exists():
                raise FileError(
                    f"{path} appeared during the computation; pass {setting('force')} to replace it."
                )
        for scratch, path in list(self._staged):
            with translated(path, "cannot be written"):
                target = path.resolve()
                if scratch.is_dir() and is_zarr_store(target):
                    # No rename replaces a folder, so the old one steps aside, to be removed with the scratch.
                    target.replace(self.scratch(path))
                elif target.exists():
                    scratch.chmod(target.stat().st_mode)
                scratch.replace(target)


def _scratch_beside(path: Path) -> Path:
    # In the same folder, because a rename is atomic only within one file system.
    return path.with_name(f".jaxbid-{os.urandom(6).hex()}.part")
