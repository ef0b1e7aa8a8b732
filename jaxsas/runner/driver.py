"""The host's loop: advance every run by a chunk, then stop, call back and save."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxsas.result import Result
from jaxsas.runner.checkpoint import Checkpoint
from jaxsas.runner.collect import collect
from jaxsas.runner.engine import Engine, Step
from jaxsas.runner.jobs import Job, Run
from jaxsas.runner.program import RECORDS_PER_CHUNK

# Chunks are sized by the clock, which never changes a result. A compiled call should be long
# enough to hide its overhead, and short enough for the bar and Ctrl-C to respond.
ROUND_SECONDS = 2.0
CALL_SECONDS = (0.03, 0.5)
CHUNK_GROWTH = 8
SAVING_SHARE = 0.05  # of the time, at most, when the interval is left to us
SAVE_SECONDS = 2.0


@dataclass
class Driver:
    engine: Engine
    jobs: list[Job]
    rules: dict[Job, list[Any]]
    time_limit: float
    callback: Callable[[Result], Any] | None
    callback_every: int
    checkpoints: list[Checkpoint]
    checkpoint_every: float | None
    chunks: dict[Job, int] = field(default_factory=dict)  # generations per call, by group
    next_save: float = 0.0
    next_draw: float = 0.0

    def run(self, draw: Callable[[int, int], None] | None) -> None:
        clock = self.engine.backend.clock
        self.ends = {job: job.last_generation() for job in self.jobs}
        self.draw = draw
        for job in self.jobs:
            self.engine.interrupts.raise_pending()
            self.engine.start(job, self._save_if_due)
            self._apply_rules(job)
        self.reached = {
            job: min((r.generation for r in self._active(job)), default=0) for job in self.jobs
        }
        self._save_if_due()
        deadline = None
        while self._round(np.inf if deadline is None else deadline - clock()):
            if deadline is None:  # the first round compiles
                deadline = clock() + self.time_limit
            if clock() >= deadline:
                for job in self.jobs:
                    self._stop(job, "time_limit")
            self._save_if_due()
        self._show(force=True)
        self.save()

    def save(self) -> None:
        for checkpoint in self.checkpoints:
            checkpoint.write()

    def _active(self, job: Job) -> list[Run]:
        return [run for run in job.runs if run.stopped is None]

    def _stop(self, job: Job, reason: str) -> None:
        for run in self._active(job):
            run.stopped = reason

    def _round(self, seconds_left: float) -> bool:
        """Advance every group by one chunk, and say whether there was anything to advance."""
        backend = self.engine.backend
        groups: dict[Job, list[Job]] = {}
        for job in self.jobs:
            if self._active(job):
                groups.setdefault(job.group, []).append(job)
        steps = {
            group: [s for job in jobs for s in self._steps(job)] for group, jobs in groups.items()
        }
        turns = {g: backend.turns(len(own), self.engine.profile(g)) for g, own in steps.items()}
        for group, jobs in groups.items():
            length = max(until - run.generation for _, run, until in steps[group])
            started = backend.clock()
            self.engine.advance(steps[group], self._after_run)
            pace = (backend.clock() - started) / (turns[group] * length)
            seconds = np.clip(ROUND_SECONDS / sum(turns.values()), *CALL_SECONDS)
            seconds = min(seconds, min(seconds_left, self.time_limit) / 4 / sum(turns.values()))
            self.chunks[group] = int(np.clip(seconds / max(pace, 1e-9), 1, CHUNK_GROWTH * length))
            for job in jobs:
                self._after_chunk(job)
        return bool(groups)

    def _steps(self, job: Job) -> list[Step]:
        """Where each run goes next: a chunk past the slowest, but never past an event."""
        runs = self._active(job)
        done = min(run.generation for run in runs)
        if not job.problem.traceable:  # it may be slow, so save and watch the clock between runs
            runs = [min(runs, key=lambda run: run.generation)]
        periods = [rule.every for rule in self.rules[job]]
        if self.callback is not None:
            periods.append(self.callback_every)
        stops = [
            done + self.chunks.get(job.group, 1),
            self.ends[job],
            *((done // p + 1) * p for p in periods),
        ]
        if job.history:
            stops.append((done // job.history + RECORDS_PER_CHUNK) * job.history)
        return [(job, run, min(stops)) for run in runs if run.generation < min(stops)]

    def _after_run(self) -> None:
        self._show()
        self.engine.interrupts.raise_pending()

    def _after_chunk(self, job: Job) -> None:
        reached = min(run.generation for run in self._active(job))
        self._apply_rules(job)
        earlier, self.reached[job] = self.reached[job], reached
        if self.callback is not None and reached > earlier and reached % self.callback_every == 0:
            result = collect(self.engine, job)
            assert result is not None
            with self.engine.interrupts.allowed():
                answer = self.callback(result)
            if self.engine.backend.agree(answer is True or answer is np.True_):
                self._stop(job, "callback")

    def _apply_rules(self, job: Job) -> None:
        unchecked = [run for run in self._active(job) if run.checked < run.generation]
        due = [
            run
            for run in unchecked
            if any(run.generation % rule.every == 0 for rule in self.rules[job])
        ]
        for run, (population, _) in zip(due, self.engine.reports(job, due), strict=True):
            memory = dict(run.memory)
            met = [
                rule.reason
                for rule in self.rules[job]
                if run.generation % rule.every == 0
                and rule.applies(population.F, population.violation, job.task.signs, memory)
            ]
            run.memory, run.checked, run.stopped = memory, run.generation, next(iter(met), None)
        for run in self._active(job):
            if run.generation >= self.ends[job]:
                run.stopped = "budget"

    def _save_if_due(self) -> None:
        clock = self.engine.backend.clock
        if self.checkpoints and (started := clock()) >= self.next_save:
            self.save()
            now = clock()
            usual = (
                SAVE_SECONDS
                if not self.next_save
                else max(SAVE_SECONDS, (now - started) / SAVING_SHARE)
            )
            self.next_save = now + (
                usual if self.checkpoint_every is None else self.checkpoint_every
            )

    def _show(self, *, force: bool = False) -> None:
        if self.draw and (force or time.perf_counter() >= self.next_draw):
            self.next_draw = time.perf_counter() + 0.2
            total = done = 0
            for job, end in self.ends.items():
                total += end * job.algorithm.size * len(job.runs)
                done += job.algorithm.size * sum(
                    end if r.stopped else r.generation for r in job.runs
                )
            self.draw(done, total)
