"""The folder of compiled programs. Whatever goes wrong with it costs time, and nothing else."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

# The packages whose code is traced into programs. A change elsewhere leaves the stored ones valid.
ENGINE = ("operators", "model", "runtime", "inference")
_DIGEST = hashlib.sha256().digest_size
_folder: Path | None = None
_limit = 0


def enable_cache(folder: str | os.PathLike[str] | None = None, *, max_bytes: int = 2**28) -> None:
    """Keep compiled programs on disk, so that later processes neither trace nor compile them again.

    The command line does this by itself. The programs are code, so use a folder that only you can write to.

    Args:
        folder: By default `jaxbid` under `JAX_COMPILATION_CACHE_DIR`, or else in the user's cache folder,
            which follows `XDG_CACHE_HOME`.
        max_bytes: When the folder grows past this, the programs that were used longest ago are removed.
    """
    global _folder, _limit
    if folder is None:
        import platformdirs

        shared = os.environ.get("JAX_COMPILATION_CACHE_DIR")
        folder = Path(shared, "jaxbid") if shared else platformdirs.user_cache_path("jaxbid")
    _folder, _limit = Path(folder), max_bytes


def is_open() -> bool:
    return _folder is not None


def load(name: str, arguments: Any) -> Any:
    """The executable saved under `name`, if it is whole. `arguments` is the structure of its call."""
    if _folder is None:
        return None
    try:
        path = _folder / _file_name(name)
        content = path.read_bytes()
        # Damaged machine code would crash the process, not raise.
        if hashlib.sha256(content[_DIGEST:]).digest() != content[:_DIGEST]:
            return None
        code, example = pickle.loads(content[_DIGEST:])
        results = jax.tree.structure(example)
        with contextlib.suppress(OSError):
            path.touch()
        return serialize_executable.deserialize_and_load(
            code, arguments, results, execution_devices=jax.devices()[:1]
        )
    except Exception:
        return None


def save(name: str, executable: Any) -> None:
    if _folder is None:
        return
    with contextlib.suppress(Exception):
        code, _, results = serialize_executable.serialize(executable)
        # The structure of a module does not survive pickling, but a module does.
        example = jax.tree.unflatten(results, range(results.num_leaves))
        content = pickle.dumps((code, example))
        _folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Other processes see the file whole or not at all. One left by a crash is trimmed like any other.
        with tempfile.NamedTemporaryFile(dir=_folder, suffix=".program", delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        Path(file.name).replace(_folder / _file_name(name))
        _trim(_folder)


def _trim(folder: Path) -> None:
    files = sorted(
        ((path.stat(), path) for path in folder.glob("*.program")), key=lambda each: -each[0].st_mtime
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

    device = jax.devices()[0]
    versions = [library.__version__ for library in (jax, jaxlib, equinox, np)]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    facts = versions, settings, platform.python_version(), device.device_kind, _processor()
    digest = hashlib.sha256(repr(facts).encode())
    for package in ENGINE:
        for source in sorted((Path(__file__).parents[1] / package).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.digest()


def _processor() -> str:
    """Its instruction sets, since machines of several kinds may share one home folder."""
    with contextlib.suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.machine()} {platform.node()}"
