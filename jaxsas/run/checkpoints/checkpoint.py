"""Checkpoints: the results so far, with all that is needed to carry on."""

import functools
from typing import Any

from jaxsas.core import rows
from jaxsas.results.files import container
from jaxsas.results.files.atomic import as_path, remove_leftovers, require_writable
from jaxsas.results.loading import unpack
from jaxsas.results.saving import pack
from jaxsas.run.checkpoints import header as headers
from jaxsas.run.checkpoints import layout, probe
from jaxsas.run.evaluation.journal import Journal, Page
from jaxsas.run.plan.hardware import Hardware
from jaxsas.run.plan.job import Job, Runs
from jaxsas.run.plan.runs import begun, collect
from jaxsas.run.programs.placed import values_at
from jaxsas.run.programs.tracing import Traced


class CheckpointMismatchError(ValueError):
    """A checkpoint belongs to another problem or other settings."""


def open_checkpoints(paths: Any, runs: Runs, hardware: Hardware) -> "list[Checkpoint]":
    """One file for all jobs, or, given a list of paths, a file for each."""
    if paths is None:
        return []
    if not isinstance(paths, list | tuple):
        return [Checkpoint(paths, runs, hardware)]
    distinct = {as_path("checkpoint", path).resolve() for path in paths}
    if not len(distinct) == len(paths) == len(runs):
        raise ValueError(
            f"checkpoint must be one path, or {len(runs)} different ones, got {paths!r}"
        )
    return [
        Checkpoint(path, {job: runs[job]}, hardware) for path, job in zip(paths, runs, strict=True)
    ]


class Checkpoint:
    """Opening one puts the stored runs back."""

    def __init__(self, path: Any, runs: Runs, hardware: Hardware) -> None:
        self.path = headers.file_of(path)
        self.runs, self.hardware = runs, hardware
        # Taken now, before a function that counts its calls can change its own digest.
        self.entries = [headers.entry(job) for job in runs]
        self._written: list[Any] = []
        self._edited: list[Job] = []  # those whose code is not what it was
        self.journal = Journal(self.path.with_name(f"{self.path.name}.journal"), self._create)
        for at, own in enumerate(runs.values()):
            for run in own:
                run.journal = functools.partial(Page, self.journal, at, run.position)
        if hardware.leads:
            require_writable(self.path.parent)
        if self.path.exists():
            self._resume(*container.read(self.path))
        elif hardware.leads:  # only its checkpoint says what a journal is of
            self.journal.path.unlink(missing_ok=True)
        if len({tuple(own) for own in hardware.gather(self._progress())}) > 1:
            raise self._mismatch("the processes see other contents; all must share this file")

    def verify_functions(self, traced: dict[Job, Traced]) -> None:
        """Python may be slow or noisy, so it is called only if its code has changed."""
        for job in (job for job in self.runs if job in traced or job in self._edited):
            evaluate = job.problem.called
            if job in traced:
                evaluate = functools.partial(values_at, traced[job].problem, self.hardware.local[0])
            if not probe.is_unchanged(self.runs[job][0], evaluate):
                raise self._mismatch(f"problem {job.problem.name!r} now gives other values")

    def write(self) -> None:
        """Save the runs as of their last fetch. A job that has not begun has no result."""
        started = {at: begun(own) for at, own in enumerate(self.runs.values()) if begun(own)}
        if started and self.hardware.leads and self._progress() != self._written:
            with self.journal.lock:
                self._write(started)
                held = {(at, r.position): r.generation for at, own in started.items() for r in own}
                self.journal.keep_only(lambda p: p.generation > held.get((p.job, p.seed), -1))
            self._written = self._progress()

    def _write(self, started: dict[int, Any]) -> None:
        header, arrays = pack([result for own in started.values() if (result := collect(own))])
        header |= {"jobs": self.entries, "begun": list(started)}
        for number, own in enumerate(started.values()):
            arrays |= rows.prefixed(f"{number}/", layout.run_arrays(own))
        container.write(self.path, "checkpoint", header, arrays)

    def _create(self) -> None:
        if not self.path.exists():
            self._write({})

    def _resume(self, header: dict[str, Any], arrays: container.Arrays) -> None:
        with container.intact(self.path):
            difference = headers.difference(header, self.entries)
        if difference:
            raise self._mismatch(difference)
        jobs, then, now = list(self.runs), header["jobs"], self.entries
        with container.intact(self.path):
            self._edited = [job for i, job in enumerate(jobs) if then[i]["code"] != now[i]["code"]]
            for number, result in enumerate(unpack(header, arrays)):
                at = header["begun"][number] if "begun" in header else number
                own, same = rows.under(f"{number}/", arrays), then[at]["rules"] == now[at]["rules"]
                layout.restore_runs(self.runs[jobs[at]], result, own, same_rules=same)
        for job, runs in self.runs.items():
            if (used := max(run.evaluations for run in runs)) > (job.budget or used):
                raise self._mismatch(
                    f"it has already used {used:,} evaluations, more than the budget"
                )
        self.journal.read()
        if self.hardware.leads:
            remove_leftovers(self.path)
            remove_leftovers(self.journal.path)

    def _progress(self) -> list[Any]:
        return [(run.generation, run.stopped) for own in self.runs.values() for run in own]

    def _mismatch(self, difference: str) -> CheckpointMismatchError:
        return CheckpointMismatchError(
            f"{self.path} is not a checkpoint of this call: {difference}. It is left as it is; "
            "use another path, perhaps with initial=jaxsas.load(this one), or delete it"
        )
