"""The calls that have finished since a checkpoint was saved, as lines of JSON beside it."""

import contextlib
import json
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsas.core import rows
from jaxsas.core.rows import Rows
from jaxsas.problems.outputs import Argument, Output
from jaxsas.problems.problem import Problem
from jaxsas.results.files.atomic import naming_failures, replacing


class Page(NamedTuple):
    """The calls for one generation of one run."""

    journal: "Journal"
    job: int
    seed: int  # its position
    generation: int

    def take(self, argument: Argument) -> Output | None:
        """The output that an earlier attempt got for this point, if there is one left."""
        waiting = self.journal.unused.get((*self[1:], argument[0].tobytes()))
        return waiting.pop(0) if waiting else None

    def put(self, argument: Argument, output: Output) -> None:
        self.journal.append(Entry(self, argument, output))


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
        self.entries: list[Entry] = []
        # By page and point. Under noise a point may be there twice, and any draw will do for it.
        self.unused: dict[tuple[Any, ...], list[Output]] = {}
        self.lock = threading.RLock()  # an executor's threads append

    def read(self) -> None:
        """A damaged line is left out, which costs its evaluation and nothing else."""
        for line in self.path.read_bytes().splitlines() if self.path.exists() else ():
            with contextlib.suppress(ValueError, TypeError, AttributeError, OverflowError):
                job, seed, generation, x, key, output = json.loads(line)
                page = Page(self, int(job), int(seed), int(generation))
                argument = np.array(x, float), None if key is None else np.array(key, np.uint32)
                arrays = {name: np.array(value) for name, value in output.items()}
                self.entries.append(Entry(page, argument, arrays))
                self.unused.setdefault((*page[1:], argument[0].tobytes()), []).append(arrays)

    def append(self, entry: Entry) -> None:
        with self.lock:
            self._before_writing()
            with naming_failures(self.path), open(self.path, "ab") as file:
                file.write(entry.line())
            self.entries.append(entry)

    def evaluated(self, job: int, problem: Problem, dtype: np.dtype) -> Rows | None:
        """The points of a job's entries with their values, and under noise their "keys"."""
        blocks = []
        for page, (x, key), output in self.entries:
            if page.job == job:
                X = np.atleast_2d(x).astype(dtype)
                values = problem.functions.gathered([output], len(X))
                keys = {} if key is None else {"keys": np.atleast_2d(key)}
                blocks.append(problem.assessed(X, values) | keys)
        return rows.joined(blocks) or None

    def keep_only(self, needed: Callable[[Page], bool]) -> None:
        """Drop what a checkpoint now holds."""
        with self.lock:
            self.entries = [entry for entry in self.entries if needed(entry.page)]
            if not self.entries:
                return self.path.unlink(missing_ok=True)
            with replacing(self.path) as file:
                file.writelines(entry.line() for entry in self.entries)
