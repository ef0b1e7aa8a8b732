"""Writing a file so that a crash leaves either the old contents or the new, with one writer."""

import contextlib
import glob
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def as_path(name: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a path, got {value!r}")
    return Path(value).expanduser()


def require_writable(folder: Path) -> None:
    """Create the folder and prove that it takes a file, before any work is put at risk."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            pass
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise OSError(f"cannot write to the folder {folder}: {reason}") from None


@contextlib.contextmanager
def naming_failures(path: Path) -> Iterator[None]:
    """Put `path` into the error of a failed write. The system's own often names no file."""
    try:
        yield
    except OSError as error:
        named = type(error)(f"cannot write {path}: {error.strerror or error}")
        named.errno = error.errno
        raise named from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A temporary file to write, which takes the place of `path` once it is whole and on the disk.

    It gets the permissions and the group of the old file. A link stays, and is followed.
    """
    with naming_failures(path):
        target = path.resolve()
        require_writable(target.parent)
        partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
        old = target.stat() if target.exists() else None
        try:
            partial.touch(0o600 if old else 0o666)
            if old:
                with contextlib.suppress(OSError, AttributeError):  # not ours, or Windows
                    os.chown(partial, -1, old.st_gid)
            with open(partial, "wb") as file:
                if old:
                    partial.chmod(old.st_mode)
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, target)
        finally:
            partial.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # Windows and some file systems cannot sync a folder
        sync(target.parent)


def sync(path: Path) -> None:
    """Wait until a file, or the names in a folder, are on the disk."""
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def remove_leftovers(path: Path) -> None:
    """Delete what killed writers of `path` left behind."""
    target = path.resolve()
    for partial in target.parent.glob(f".{glob.escape(target.name)}.*.partial"):
        partial.unlink(missing_ok=True)


class WriterLock:
    """The right to write a file or a folder. The system takes it back from a process that dies."""

    def __init__(self, path: Path) -> None:
        import filelock  # it imports asyncio, which a call without a checkpoint need not wait for

        target = path.resolve()
        file = target / ".lock" if target.is_dir() else target.with_name(f".{target.name}.lock")
        require_writable(file.parent)
        self._path, self._lock = path, filelock.FileLock(file, thread_local=False)

    @contextlib.contextmanager
    def held(self, patience: float = 0) -> Iterator[None]:
        """Wait so many seconds for another holder. This object may hold it already."""
        if self._lock.is_locked:
            yield
            return
        try:
            self._lock.acquire(patience)
        except TimeoutError:
            raise BlockingIOError(
                f"{self._path} is in use by another call; wait for that to end, or use another path"
            ) from None
        try:
            yield
        finally:
            self._lock.release()
