"""The file format of results and checkpoints: a zip of `.npy` arrays and one JSON header.

After the end of the zip may come lines of JSON, each with some more arrays. They let a checkpoint
take one evaluation without being written again, and without a second file that could go astray.
"""

import contextlib
import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsas.core.version import __version__
from jaxsas.results.files.atomic import naming_failures, replacing

FORMAT_VERSION = 2
HEADER = "jaxsas.json"
MAX_UNPACKED_BYTES = 64 * 2**30
ZIP_END, ZIP_END_BYTES = b"PK\x05\x06", 22  # JSON escapes these control characters

Arrays = dict[str, NDArray]
Header = dict[str, Any]


class FormatError(ValueError):
    """A file is damaged, is not ours, or needs a newer jaxsas."""


class Contents(NamedTuple):
    header: Header
    arrays: Arrays
    lines: list[Arrays]  # those after the zip, in order


def write(path: Path, kind: str, contents: Contents) -> None:
    """Replace the file in one step."""
    header = contents.header | {"format": FORMAT_VERSION, "kind": kind, "written_by": __version__}
    with replacing(path) as file:
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(HEADER, json.dumps(header, indent=1))
            for name, array in contents.arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)
        file.writelines(map(_line, contents.lines))


def append(path: Path, arrays: Arrays, *, synced: bool) -> None:
    """Add a line, or on any error nothing. If `synced`, it is on the disk when this returns."""
    line = memoryview(_line(arrays))
    with naming_failures(path), open(path, "r+b", buffering=0) as file:
        end = file.seek(0, os.SEEK_END)
        try:
            while line:
                line = line[file.write(line) :]
            if synced:
                os.fsync(file.fileno())
        except BaseException:
            file.truncate(end)
            raise


def read(path: Path, *, header_only: bool = False) -> Contents:
    """A file in whichever format it was written. A line that was cut short is left out."""
    with _Zip(path) as file:
        size = os.fstat(file.fileno()).st_size
        if file.read(4) != b"PK\x03\x04"[: size or 4]:
            raise FormatError(f"{path} {'is not a jaxsas file' if size else 'is empty'}")
        with intact(path):
            lines = file.split_off_lines()
        with intact(path), zipfile.ZipFile(file) as archive:
            if HEADER not in archive.namelist():
                raise FormatError(f"{path} is not a jaxsas file: it has no {HEADER}")
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise FormatError(f"{path} unpacks to more than {MAX_UNPACKED_BYTES >> 30} GiB")
            header = json.loads(archive.read(HEADER))
            if header["format"] > FORMAT_VERSION:
                raise FormatError(
                    f"{path} has format version {header['format']}, but this jaxsas reads up to "
                    f"{FORMAT_VERSION}; upgrade jaxsas"
                )
            if header_only:
                return Contents(header, {}, [])
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            arrays = {name.removesuffix(".npy"): _array(archive, name) for name in names}
    return Contents(header, arrays, list(filter(None, map(_arrays_of, lines))))


@contextlib.contextmanager
def intact(path: Path) -> Iterator[None]:
    """Report whatever goes wrong while taking a file apart as damage to that file."""
    try:
        yield
    except FormatError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        LookupError,
        TypeError,
        ValueError,
        NotImplementedError,
    ) as error:
        raise FormatError(f"{path} is truncated or damaged ({error!r})") from None


class _Zip(io.BufferedReader):
    """A file that seems to end with its zip, since `zipfile` searches the last 64 KiB only."""

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(path))
        self._end = os.fstat(self.fileno()).st_size

    def split_off_lines(self) -> list[bytes]:
        start, tail = self._end, b""
        while (at := tail.rfind(ZIP_END)) < 0:
            if not start:
                raise EOFError("the zip has no end")
            start = self.seek(max(start - 2**16 - len(tail), 0))
            tail = self.read(self._end - start)
        self._end = start + at + ZIP_END_BYTES
        return tail[at + ZIP_END_BYTES :].splitlines()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return super().seek(
            *((self._end + offset, 0) if whence == os.SEEK_END else (offset, whence))
        )


def _array(archive: zipfile.ZipFile, name: str) -> NDArray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # reaching the end verifies the checksum
    return array


def _line(arrays: Arrays) -> bytes:
    """The line break leads, and so also ends a line that a kill has cut short."""
    listed = {name: [a.dtype.str, a.shape, a.ravel().tolist()] for name, a in arrays.items()}
    return b"\n" + json.dumps(listed).encode()


def _arrays_of(line: bytes) -> Arrays | None:
    try:
        return {
            name: np.array(values, str if "U" in dtype else _number_type(dtype)).reshape(shape)
            for name, (dtype, shape, values) in json.loads(line).items()
        }
    except (ValueError, TypeError, AttributeError, OverflowError):
        return None


def _number_type(code: str) -> np.dtype:
    if (dtype := np.dtype(code)).kind not in "biuf":
        raise TypeError(code)
    return dtype
