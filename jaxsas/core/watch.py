"""Telling whether ordinary Python is what it was, although calling it may change its state."""

import hashlib
import os
from typing import Any

from jaxsas.core.fingerprint import fingerprint

LARGEST_READ_FILE = 2**26  # a larger one is known by its size and time

Mark = dict[str, Any]  # what a file says of some code, as plain data

# For a fingerprint that a function reached while we called it, the one that it had before.
_origins: dict[str, str] = {}


class Watch:
    """Some functions and their data, from before their first call in a run until `end`.

    What changes in that time, such as a count of calls or a log file, is taken for their own doing.
    It does not make them other functions.
    """

    def __init__(self, *values: Any, versions: bool = True) -> None:
        self._values, self._versions = values, versions
        self.first = fingerprint(*values, versions=versions)
        self._origin = _origins.get(self.first.digest or "", self.first.digest)
        self._files = {path: (_status(path), _contents(path)) for path in self.first.files}

    def mark(self) -> Mark:
        """Their fingerprint, and the contents of the files that they name and have left alone."""
        files = {
            path: own for path, (status, own) in self._files.items() if _status(path) == status
        }
        return {"python": self._origin, "files": files}

    def matches(self, then: Mark) -> bool:
        """Whether they are those of an earlier mark. A file that it left out is left out again."""
        if self._origin is None or then.get("python") != self._origin:
            return False
        now = {path: self._files.get(path, (None, None)) for path in then["files"]}
        if any(own != then["files"][path] for path, (_, own) in now.items()):
            return False
        self._files = now
        return True

    def end(self) -> bool:
        """Note what they have become. Gives whether the calls are seen to have changed nothing."""
        last = self._origin and fingerprint(*self._values, versions=self._versions).digest
        if last and self._origin and last != self.first.digest:
            _origins.setdefault(last, self._origin)
        files_kept = len(self.mark()["files"]) == len(self._files)
        return bool(last) and last == self.first.digest and files_kept


def _status(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _contents(path: str) -> str | None:
    try:
        if os.path.getsize(path) > LARGEST_READ_FILE:
            return str(_status(path))
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:32]
    except OSError:
        return None
