"""The file format of results and checkpoints: a zip of `.npy` arrays and one JSON header."""

import contextlib
import json
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsas.core.version import __version__
from jaxsas.results.files.atomic import replacing

FORMAT_VERSION = 1
HEADER = "jaxsas.json"
MAX_UNPACKED_BYTES = 64 * 2**30

Arrays = dict[str, NDArray]


class FormatError(ValueError):
    """A file is damaged, is not ours, or needs a newer jaxsas."""


def write(path: Path, kind: str, header: dict[str, Any], arrays: Arrays) -> None:
    header = {"format": FORMAT_VERSION, "kind": kind, "written_by": __version__, **header}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(HEADER, json.dumps(header, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(path: Path, *, arrays: bool = True) -> tuple[dict[str, Any], Arrays]:
    """The header and the arrays of a file. With `arrays=False` only the header is read."""
    with open(path, "rb") as file:
        if file.read(4) != b"PK\x03\x04"[: path.stat().st_size or 4]:
            what = "is not a jaxsas file" if path.stat().st_size else "is empty"
            raise FormatError(f"{path} {what}")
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
            names = [name for name in archive.namelist() if arrays and name.endswith(".npy")]
            return header, {name.removesuffix(".npy"): _array(archive, name) for name in names}


def _array(archive: zipfile.ZipFile, name: str) -> NDArray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # reaching the end verifies the checksum
    return array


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
