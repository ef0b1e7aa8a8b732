"""Compiled programs on disk, so that a later process neither traces nor compiles them.

JAX's own cache is a setting of the whole process, and is consulted only after tracing. This one
changes no setting. Whatever goes wrong with it costs a compilation and nothing else.

In a folder that others can write to, entries go into a private subfolder. A function with a
callback is never stored, since no trace shows what that does.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import tempfile
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

from jaxsas._backend.arrays import PyTree

MAX_BYTES = 512 * 2**20
SUFFIX = ".jaxsas-program"


def entry(key: str, device: jax.Device) -> Path | None:
    """The file for a program, or None if the cache is off, left to JAX or not safe to use."""
    settings = jax.config.values
    default = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "jaxsas")
    chosen = os.environ.get("JAXSAS_CACHE", str(default))
    left_to_jax = settings["jax_compilation_cache_dir"]
    if chosen in ("", "off") or left_to_jax or not settings["jax_enable_compilation_cache"]:
        return None
    hardware = (device.device_kind, device.client.platform_version, os.environ.get("XLA_FLAGS"))
    name = hashlib.sha256(repr((key, hardware, _platform())).encode()).hexdigest() + SUFFIX
    folder = _private_folder(Path(chosen).expanduser())
    return folder and folder / name


class UnusableEntryError(Exception):
    """XLA refuses a program that was stored whole."""


def read(path: Path | None) -> tuple[PyTree, PyTree] | None:
    """The program for `load`, and what came with it. An entry is code, so only our own are read."""
    if path is None:
        return None
    try:
        flags = sum(getattr(os, name, 0) for name in ("O_NOFOLLOW", "O_NONBLOCK", "O_BINARY"))
        with open(os.open(path, flags), "rb") as file:
            if not _is_private(os.fstat(file.fileno())):  # of the open file: a path can be swapped
                return None
            seal, contents = file.read(32), file.read()
        if seal != _seal(path, contents):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # the least recently used go first
        if b"lapack" in contents:
            _load_lapack()
        return pickle.loads(contents)
    except Exception:
        return None


def load(path: Path, program: PyTree, *devices: jax.Device) -> Compiled:
    """Hand what `read` gave to XLA. That takes long enough to be worth a thread."""
    try:
        where = {"backend": devices[0].client, "execution_devices": list(devices)}
        return serialize_executable.deserialize_and_load(*program, **where)
    except Exception as error:
        with contextlib.suppress(OSError):
            path.unlink()
        raise UnusableEntryError from error


def store(path: Path | None, compiled: Compiled, output: PyTree) -> None:
    if path is None:
        return
    with contextlib.suppress(Exception):
        contents = pickle.dumps((serialize_executable.serialize(compiled), output))
        if len(contents) > MAX_BYTES / 8:  # large constants would push out everything else
            return
        descriptor, partial = tempfile.mkstemp(SUFFIX, dir=path.parent)  # private, whatever umask
        with open(descriptor, "wb") as file:
            file.write(_seal(path, contents) + contents)
        os.replace(partial, path)
        entries = [(other.stat(), other) for other in path.parent.glob(f"*{SUFFIX}*")]
        total = 0
        for status, other in sorted(entries, key=lambda pair: -pair[0].st_mtime):
            total += status.st_size
            if total > MAX_BYTES:
                other.unlink(missing_ok=True)


def _private_folder(chosen: Path) -> Path | None:
    """The chosen folder, or if other accounts can write there, a folder of our own inside it."""
    with contextlib.suppress(OSError):
        chosen.mkdir(0o700, parents=True, exist_ok=True)
        if _is_private(chosen.stat()):
            return chosen
        inner = chosen / f"user-{os.getuid()}"
        inner.mkdir(0o700, exist_ok=True)
        return inner if _is_private(inner.lstat()) and not inner.is_symlink() else None
    return None


def _is_private(status: os.stat_result) -> bool:
    """Whether it is ours, and nobody else may write to it. Windows guards a profile by itself."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o22)


def _seal(path: Path, contents: bytes) -> bytes:
    """It covers the name, which is the key, so a renamed entry is refused like a damaged one."""
    return hashlib.sha256(path.name.encode() + contents).digest()


@functools.cache
def _load_lapack() -> None:
    """JAX binds LAPACK only when it lowers a call to it. Stored code would crash without that."""
    matrix = jax.ShapeDtypeStruct((1, 1), np.float32)
    jax.jit(jax.numpy.linalg.cholesky).trace(matrix).lower(lowering_platforms=("cpu",))


@functools.cache
def _platform() -> tuple[str, ...]:
    """The versions, and the processor, for which XLA's CPU code is specialised."""
    processor = [platform.machine(), platform.node()]
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        pattern = r"^(?:flags|Features|model name).*"
        processor = re.findall(pattern, file.read(8000), re.MULTILINE)[:2] or processor
    return jax.__version__, jaxlib.__version__, platform.python_version(), *processor
