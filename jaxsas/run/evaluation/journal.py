"""The calls that have finished since a checkpoint was saved, as lines of JSON beside it."""

import contextlib
import json
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import rows
from jaxsas.core.rows import Rows
from jaxsas.results.files.atomic import replacing

Argument = tuple[NDArray, NDArray | None]  # a point or a vectorized call's points, and their keys
Output = dict[str, NDArray]


class Page(NamedTuple):
    """The calls for one generation of one run."""

    journal: "Journal"
    job: int
    seed: int  # its position
    generation: int

    def get(self, argument: Argument) -> Output | None:
        entry = self.journal.entries.get(self.key(argument))
        return None if entry is None else entry.output

    def put(self, argument: Argument, output: Output) -> None:
        self.journal.append(Entry(self, argument, output))

    def key(self, argument: Argument) -> tuple[Any, ...]:
        return *self[1:], *(own.tobytes() for own in argument if own is not None)


class Entry(NamedTuple):
    page: Page
    argument: Argument
    output: Output

    def line(self) -> bytes:
        x, key = (None if own is None else own.tolist() for own in self.argument)
        output = {name: value.tolist() for name, value in self.output.items()}
        # The line break leads, and so also ends a line that a kill has cut short.
        return b"\n" + json.dumps([*self.page[1:], x, key, output]).encode()


class Journal:
    """A resumed run asks for the same points again, and finds their outputs here."""

    def __init__(self, path: Path, before_writing: Callable[[], None]) -> None:
        self.path, self._before_writing = path, before_writing
        self.entries: dict[tuple[Any, ...], Entry] = {}
        self.lock = threading.RLock()  # an executor's threads append

    def read(self) -> None:
        """A damaged line is left out, which costs its evaluation and nothing else."""
        for line in self.path.read_bytes().splitlines() if self.path.exists() else ():
            with contextlib.suppress(ValueError, TypeError, AttributeError, OverflowError):
                job, seed, generation, x, key, output = json.loads(line)
                page = Page(self, int(job), int(seed), int(generation))
                argument = np.array(x, float), None if key is None else np.array(key, np.uint32)
                arrays = {name: np.array(value) for name, value in output.items()}
                self.entries[page.key(argument)] = Entry(page, argument, arrays)

    def append(self, entry: Entry) -> None:
        with self.lock:
            self._before_writing()
            with open(self.path, "ab") as file:
                file.write(entry.line())
            self.entries[entry.page.key(entry.argument)] = entry

    def evaluated(self, job: int, problem: Any, dtype: np.dtype) -> tuple[Rows | None, Any]:
        """The points of a job's entries with their values, and their keys."""
        blocks, keys = [], []
        for page, (x, key), output in self.entries.values():
            if page.job == job:
                X = np.atleast_2d(x).astype(dtype)
                values = problem.functions.gathered([output], len(X))
                blocks.append(rows.assessed(X, values, problem.tolerance))
                keys += [] if key is None else [np.atleast_2d(key)]
        return rows.joined(blocks) or None, np.concatenate(keys) if keys else None

    def keep_only(self, needed: Callable[[Page], bool]) -> None:
        """Drop what a checkpoint now holds."""
        with self.lock:
            self.entries = {key: entry for key, entry in self.entries.items() if needed(entry.page)}
            if not self.entries:
                return self.path.unlink(missing_ok=True)
            with replacing(self.path) as file:
                file.writelines(entry.line() for entry in self.entries.values())
