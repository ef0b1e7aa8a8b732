"""A checkpoint: one file with the results so far, and all that is needed to carry on.

`save` replaces the whole file. Between saves, each change to a run's table is added to its end.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from jaxsas.core import rows
from jaxsas.results import storage
from jaxsas.results.files import atomic, container, upgrade
from jaxsas.results.files.container import Contents, Header
from jaxsas.run.checkpoints import identity, layout
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.runs import Run, Runs, begun, collect, runs_of
from jaxsas.run.plan.table import Change
from jaxsas.run.programs.placed import Workshop

PathLike = str | os.PathLike[str]
_syncer = ThreadPoolExecutor(1, "jaxsas-sync")


class CheckpointMismatchError(ValueError):
    """A checkpoint belongs to another problem or other settings."""


class Checkpoint:
    """The file of some jobs. Hold it with `locked`, and `resume` first, even if it is new."""

    def __init__(self, path: PathLike, jobs: list[Job], workshop: Workshop) -> None:
        self.path, self._jobs, self._workshop = file_of(path), jobs, workshop
        self._lock = atomic.WriterLock(self.path) if workshop.hardware.leads else None
        self._entries = [self._entry(job) for job in jobs]
        self._seen: tuple[int, ...] | None = None  # the file as we last read or wrote it
        self._saved: object = None  # how far the runs then were
        self._threads = threading.RLock()  # those of an executor add evaluations
        self._sync: Future[None] | None = None

    def locked(self, patience: float = 0) -> contextlib.AbstractContextManager[None]:
        """Be the file's only writer, after waiting so many seconds at most for another."""
        return self._lock.held(patience) if self._lock else contextlib.nullcontext()

    @property
    def is_stale(self) -> bool:
        """Whether somebody else has written the file since we last did."""
        return self._stamp() not in (None, self._seen)

    @property
    def is_lost(self) -> bool:
        """Whether the file has been moved or deleted since we last saw it."""
        return self._seen is not None and self._stamp() is None

    def resume(self) -> Runs:
        """The stored runs, or new ones. A file that another call wrote is refused."""
        seen, runs = self._stamp(), runs_of(self._jobs)
        contents = upgrade.read(self.path) if seen else None
        if contents:
            runs = self._checked_runs(contents)
        self._seen = seen
        if len({tuple(p) for p in self._workshop.hardware.gather(self._progress(runs))}) > 1:
            raise self._mismatch("the processes see other contents; all must share this file")
        for at, job in enumerate(self._jobs):
            if job.on_host:
                runs[job] = [self._with_journal(at, run) for run in runs[job]]
        if contents and self._lock:
            atomic.remove_leftovers(self.path)
            self._bring_up_to_date(contents)
        return runs

    def save(self, runs: Runs, *, anyway: bool = False) -> None:
        """Write the runs as of their last fetch, if they have moved on."""
        with self._threads:
            started = {
                at: found for at, job in enumerate(self._jobs) if (found := begun(runs[job]))
            }
            progress = self._progress(runs), self._stamp()
            if not (self._lock and (anyway or (started and progress != self._saved))):
                return
            for at, job in enumerate(self._jobs):
                if self._entries[at]["algorithm"] is None:
                    self._entries[at]["algorithm"] = identity.algorithm_code(
                        runs[job], self._workshop
                    )
            contents = storage.pack([vars(collect(found)) for found in started.values()])
            contents.header.update(jobs=self._entries, begun=list(started))
            for number, found in enumerate(started.values()):
                contents.arrays.update(rows.prefixed(f"{number}/", layout.run_arrays(found)))
            for at, job in enumerate(self._jobs):
                for run in runs[job]:
                    if run.table and (change := run.table.handed_out()):
                        contents.lines.append(rows.prefixed(f"{at}/{run.position}/", change))
            self._write(contents)
            self._saved = progress[0], self._seen

    def _with_journal(self, at: int, run: Run) -> Run:
        run = run.with_table()
        assert run.table is not None
        run.table.journal = functools.partial(self._adding, f"{at}/{run.position}/")
        return run

    @contextlib.contextmanager
    def _adding(self, prefix: str, change: Change) -> Iterator[None]:
        """Add a change to the file. No save can come before the table has made it too.

        A user's call returns once it is on the disk. The next evaluation need not wait for that.
        """
        by_hand = self._jobs[0].by_hand
        with self._threads, self.locked():
            if self._stamp() is None:
                self._write(Contents({"results": [], "jobs": self._entries, "begun": []}, {}, []))
            self._refuse_other_writers()
            try:
                container.append(self.path, rows.prefixed(prefix, change), synced=by_hand)
            finally:
                self._seen = self._stamp()
            # A sync that has not begun will cover this change too.
            if not by_hand and (not self._sync or self._sync.running() or self._sync.done()):
                self._sync = _syncer.submit(atomic.sync, self.path)
            yield

    def _write(self, contents: Contents) -> None:
        self._refuse_other_writers()
        container.write(self.path, "checkpoint", contents)
        self._seen = self._stamp()

    def _refuse_other_writers(self) -> None:
        """The lock keeps them out, but some cluster file systems ignore locks."""
        if self.is_stale:
            raise BlockingIOError(f"{self.path} has been written by another call; use another path")

    def _checked_runs(self, contents: Contents) -> Runs:
        header = contents.header
        if header["kind"] != "checkpoint":
            raise self._mismatch(f"it holds a {header['kind']}")
        with container.intact(self.path):
            stored = header["jobs"]
            difference = None
            if len(stored) != len(self._jobs):
                difference = f"it has {len(stored)} problems, not {len(self._jobs)}"
            for job, entry in zip(self._jobs, stored, strict=False):
                difference = difference or identity.other_settings(job, entry)
        if difference:
            raise self._mismatch(difference)
        with container.intact(self.path):
            runs = self._stored_runs(contents)
        for job, then, now in zip(self._jobs, stored, self._entries, strict=True):
            if (used := max(run.evaluations for run in runs[job])) > (job.budget or used):
                raise self._mismatch(
                    f"it has already used {used:,} evaluations, more than the budget"
                )
            now["algorithm"] = identity.algorithm_code(runs[job], self._workshop)
            difference = identity.other_algorithm(job, then.get("algorithm"), now["algorithm"])
            difference = difference or identity.other_functions(
                runs[job], then["functions"], now["functions"], self._workshop
            )
            if difference:
                raise self._mismatch(difference)
            now["left out"] = then["left out"]
        return runs

    def _stored_runs(self, contents: Contents) -> Runs:
        runs, header = runs_of(self._jobs), contents.header
        for number, arrays in rows.by_number(contents.arrays).items():
            at = header["begun"][number]
            same_rules = header["jobs"][at]["rules"] == self._entries[at]["rules"]
            reasons = header["results"][number]["stop_reason"] if same_rules else None
            runs[self._jobs[at]] = layout.restored_runs(self._jobs[at], arrays, reasons)
        for at, seed, change in storage.changes(contents):
            run = runs[self._jobs[at]][seed] = runs[self._jobs[at]][seed].with_table()
            assert run.table is not None
            run.table.record(change)
        return runs

    def _bring_up_to_date(self, contents: Contents) -> None:
        """Write the header anew if this call adds to it: a format, seeds or a declared version.

        Lines that are added later belong to the functions and seeds that the header names.
        """
        header = contents.header
        pairs = list(zip(header["jobs"], self._entries, strict=True))
        adds = any(
            now["seed count"] != then["seed count"]
            or now["functions"]["version"] not in (None, then["functions"].get("version"))
            for then, now in pairs
        )
        if adds or header["format"] < container.FORMAT_VERSION:
            # The rules stay those that the runs have met.
            jobs = [now | {"rules": then["rules"]} for then, now in pairs]
            self._write(contents._replace(header=header | {"jobs": jobs}))
        for path in upgrade.side_files(self.path) if header["format"] == 1 else ():
            path.unlink(missing_ok=True)

    def _entry(self, job: Job) -> Header:
        """What the header says of a job."""
        return {
            "description": identity.description(job, len(job.seeds)),
            "seed count": len(job.seeds),
            "left out": job.left_out,
            "rules": [rule.describe() for rule in job.rules],
            "functions": identity.function_code(job, self._workshop),
            "algorithm": None,
        }

    def _stamp(self) -> tuple[int, ...] | None:
        try:
            status = self.path.stat()
        except FileNotFoundError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns

    def _progress(self, runs: Runs) -> list[tuple[int, str | None]]:
        return [(run.generation, run.stopped) for job in self._jobs for run in runs[job]]

    def _mismatch(self, difference: str) -> CheckpointMismatchError:
        return CheckpointMismatchError(
            f"{self.path} is not a checkpoint of this call: {difference}. It is left as it is; "
            "use another path, perhaps with initial=jaxsas.load(this one), or delete it"
        )


def checkpoints_of(
    paths: PathLike | Sequence[PathLike] | None, jobs: list[Job], workshop: Workshop
) -> list[Checkpoint]:
    """One file for all jobs, or, given a list of paths, a file for each."""
    if not isinstance(paths, list | tuple):
        return [] if paths is None else [Checkpoint(paths, jobs, workshop)]  # type: ignore[arg-type]
    if not len({file_of(path).resolve() for path in paths}) == len(paths) == len(jobs):
        raise ValueError(
            f"checkpoint must be one path, or {len(jobs)} different ones, got {paths!r}"
        )
    return [Checkpoint(path, [job], workshop) for path, job in zip(paths, jobs, strict=True)]


def left_out_settings(paths: object, count: int) -> Sequence[Header | None]:
    """For each of `count` jobs, the values of the settings that its first call left out.

    They are None without a path, and {} for a new or faulty file, which opening it will report.
    """
    if paths is None:
        return [None] * count
    if isinstance(paths, list | tuple):
        each = [left_out_settings(path, 1)[0] or {} for path in paths]
        return each if len(each) == count else [{}] * count
    with contextlib.suppress(OSError, LookupError, TypeError, ValueError):
        jobs = upgrade.read(file_of(paths), header_only=True).header["jobs"]
        if len(jobs) == count:
            return [
                {name: job["description"].get(name) for name in job["left out"]} for job in jobs
            ]
    return [{}] * count


def file_of(path: object) -> Path:
    path = atomic.as_path("checkpoint", path)
    return path / "checkpoint.npz" if path.is_dir() else path
