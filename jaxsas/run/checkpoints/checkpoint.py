"""Checkpoints: the results so far, with all that is needed to carry on."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsas.core import rows
from jaxsas.core.settings import is_built_in
from jaxsas.core.watch import Mark
from jaxsas.results.files import container
from jaxsas.results.files.atomic import as_path, remove_leftovers, require_writable
from jaxsas.results.loading import unpack
from jaxsas.results.saving import pack
from jaxsas.run.checkpoints import header as headers
from jaxsas.run.checkpoints import identity, layout
from jaxsas.run.checkpoints.identity import Code, Verdict
from jaxsas.run.checkpoints.probe import gives_stored_values
from jaxsas.run.evaluation.journal import Journal, Page
from jaxsas.run.plan.hardware import Hardware
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.runs import Run, Runs, begun, collect, runs_of
from jaxsas.run.programs.placed import values_at
from jaxsas.run.programs.tracing import TracedJob


class CheckpointMismatchError(ValueError):
    """A checkpoint belongs to another problem or other settings."""


def open_checkpoints(
    paths: Any, jobs: list[Job], traced: dict[Job, TracedJob] | None, hardware: Hardware
) -> "list[Checkpoint]":
    """One file for all jobs, or, given a list of paths, a file for each.

    `traced` is None where the values come from elsewhere, so that there is no function to check.
    """
    if paths is None:
        return []
    if not isinstance(paths, list | tuple):
        return [Checkpoint(paths, jobs, traced, hardware)]
    distinct = {as_path("checkpoint", path).resolve() for path in paths}
    if not len(distinct) == len(paths) == len(jobs):
        raise ValueError(
            f"checkpoint must be one path, or {len(jobs)} different ones, got {paths!r}"
        )
    return [Checkpoint(p, [job], traced, hardware) for p, job in zip(paths, jobs, strict=True)]


class Checkpoint:
    """The file of some jobs, and its journal. `resume` comes first, whether or not it exists."""

    def __init__(
        self, path: Any, jobs: list[Job], traced: dict[Job, TracedJob] | None, hardware: Hardware
    ) -> None:
        self.path, self._jobs = headers.file_of(path), jobs
        self._traced, self._hardware = traced, hardware
        self._entries = [headers.entry(job) for job in jobs]
        self._written: Any = None
        self._journal = Journal(self.path.with_name(f"{self.path.name}.journal"), self.create)
        if hardware.leads:
            require_writable(self.path.parent)

    def resume(self) -> Runs:
        """The stored runs, or new ones. A file that another call wrote is refused."""
        runs = runs_of(self._jobs)
        if self.path.exists():
            runs |= self._read(*container.read(self.path))
        elif self._hardware.leads:  # only its checkpoint says what a journal is of
            self._journal.path.unlink(missing_ok=True)
        if len({tuple(own) for own in self._hardware.gather(self._progress(runs))}) > 1:
            raise self._mismatch("the processes see other contents; all must share this file")
        return runs

    def journals(self) -> dict[Job, Callable[[int, int], Page]]:
        """For each job, its pages by a seed's position and the generation."""
        return {job: functools.partial(Page, self._journal, i) for i, job in enumerate(self._jobs)}

    def write(self, runs: Runs) -> None:
        """Save the runs as of their last fetch. A job that has not begun has no result."""
        started = {at: own for at, job in enumerate(self._jobs) if (own := begun(runs[job]))}
        if started and self._hardware.leads and self._progress(runs) != self._written:
            with self._journal.lock:
                self._write(started)
                held = {(at, r.position): r.generation for at, own in started.items() for r in own}
                self._journal.keep_only(lambda p: p.generation > held.get((p.job, p.seed), -1))
            self._written = self._progress(runs)

    def _write(self, started: dict[int, list[Run]]) -> None:
        for at, (job, entry) in enumerate(zip(self._jobs, self._entries, strict=True)):
            entry["functions"] = {} if self._traced is None else self._functions(job).mark()
            searching = _with_state(started.get(at, []))
            if searching and "algorithm" not in entry and not is_built_in(job.algorithm):
                code = identity.algorithm_code(searching, job.budget, self._hardware)
                entry["algorithm"] = code.mark() | {"budget": job.budget}
        header, arrays = pack([result for own in started.values() if (result := collect(own))])
        header |= {"jobs": self._entries, "begun": list(started)}
        for number, own in enumerate(started.values()):
            arrays |= rows.prefixed(f"{number}/", layout.run_arrays(own))
        container.write(self.path, "checkpoint", header, arrays)

    def create(self) -> None:
        """Write a file without results, if there is none, to say what the files beside it hold."""
        if not self.path.exists():
            self._write({})

    def _read(self, header: dict[str, Any], arrays: container.Arrays) -> Runs:
        with container.intact(self.path):
            entries = headers.entries_as_stored(header, arrays, self._jobs)
            difference = headers.difference(header, entries)
        if difference:
            raise self._mismatch(difference)
        runs, stored = runs_of(self._jobs), header["jobs"]
        with container.intact(self.path):
            for number, result in enumerate(unpack(header, arrays)):
                at = header["begun"][number] if "begun" in header else number
                job, own = self._jobs[at], rows.under(f"{number}/", arrays)
                same = stored[at]["rules"] == self._entries[at]["rules"]
                runs[job] = layout.restored_runs(job, result, own, same_rules=same)
        self._journal.read()
        for at, job in enumerate(self._jobs):
            if (used := max(run.evaluations for run in runs[job])) > (job.budget or used):
                raise self._mismatch(
                    f"it has already used {used:,} evaluations, more than the budget"
                )
            if searching := _with_state(runs[job]):
                self._check_algorithm(at, searching, stored[at].get("algorithm"))
            if self._traced is not None:
                self._check_functions(at, runs[job][0], stored[at].get("functions", {}))
        if self._hardware.leads:
            remove_leftovers(self.path)
            remove_leftovers(self._journal.path)
        return runs

    def _check_algorithm(self, at: int, run: Run, then: Mark | None) -> None:
        algorithm = run.job.algorithm
        if then is not None:
            now = identity.algorithm_code(run, then["budget"], self._hardware)
            if now.verdict(then) is not Verdict.SAME:
                raise self._mismatch("it differs in algorithm code")
            self._entries[at]["algorithm"] = then | now.mark()
        elif not is_built_in(algorithm):
            identity.warn_unchecked(f"{self.path} does not say what code {algorithm.name} had")

    def _check_functions(self, at: int, run: Run, then: Mark) -> None:
        """Python may be costly, so it is called only if it cannot be shown to be the same."""
        job = run.job
        if (verdict := self._functions(job).verdict(then)) is Verdict.SAME:
            return
        evaluate, own = job.problem.called, (self._traced or {}).get(job)
        if own:
            device = self._hardware.local[0]
            evaluate = functools.partial(values_at, own.functions, own.instance.data, device)
        journalled = self._journal.evaluated(at, job.problem, job.dtype)
        if not gives_stored_values(run, journalled, evaluate, costly=not own or own.calls_back):
            raise self._mismatch(f"problem {job.problem.name!r} now gives other values")
        if verdict is Verdict.CHANGED:
            raise self._mismatch(f"the code or constants of problem {job.problem.name!r} changed")

    def _functions(self, job: Job) -> Code:
        return identity.function_code(job, (self._traced or {}).get(job), self._hardware)

    def _progress(self, runs: Runs) -> list[Any]:
        return [(run.generation, run.stopped) for job in self._jobs for run in runs[job]]

    def _mismatch(self, difference: str) -> CheckpointMismatchError:
        return CheckpointMismatchError(
            f"{self.path} is not a checkpoint of this call: {difference}. It is left as it is; "
            "use another path, perhaps with initial=jaxsas.load(this one), or delete it"
        )


def _with_state(runs: list[Run]) -> Run | None:
    """A run whose algorithm has begun: one in which some evaluation has succeeded."""
    return next((r for r in runs if r.members and np.isfinite(r.members["violation"]).any()), None)
