"""The host's loop: advance every batch by a chunk, then stop, call back and save."""

import contextlib
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsas.results.result import Result
from jaxsas.run.checkpoints.checkpoint import Checkpoint
from jaxsas.run.evaluation import calls
from jaxsas.run.evaluation.interrupts import interrupts
from jaxsas.run.plan.job import Batch, Job, Plan, Run, Runs
from jaxsas.run.plan.resources import cores
from jaxsas.run.plan.runs import collect, record

# Chunks are sized by the clock, which never changes a result. A compiled call should be long
# enough to hide its overhead, and short enough for the bar and Ctrl-C to respond.
ROUND_SECONDS = 2.0
CALL_SECONDS = (0.03, 0.5)
CHUNK_GROWTH = 8
SAVING_SHARE = 0.05  # of the time, at most, when the interval is left to us
SAVE_SECONDS = 2.0


@dataclass
class Driver:
    plan: Plan
    runs: Runs
    batches: list[Any]  # those of this process
    checkpoints: list[Checkpoint]
    draw: Callable[[], None]

    def __post_init__(self) -> None:
        self._own = {run for batch in self.batches for run in batch.runs}
        self._chunks: dict[Batch, int] = {}  # generations in the next call
        self._called = {job: self._slowest(job) for job in self.runs}  # the last callback's
        self._next_save = 0.0

    def run(self) -> None:
        with interrupts.deferred(), self._workers():
            for resumed in (batch for batch in self.batches if batch.generation >= 0):
                _observe(resumed)
            self._catch_up(lambda batch: batch.generation < 0 and batch.ready)
            self._share("generation", "evaluations", "stopped")
            self._save_if_due()
            deadline, limit = np.inf, self.plan.time_limit
            while any(not run.stopped for own in self.runs.values() for run in own):
                self.batches[:] = [batch for batch in self.batches if batch.live]  # frees memory
                self._round(self.batches, min(limit, deadline - time.perf_counter()))
                deadline = min(deadline, time.perf_counter() + limit)  # once compiled
                self._share("generation", "evaluations", "stopped")
                self._call_back()
                if self._leader_says(time.perf_counter() >= deadline):
                    self._catch_up(lambda batch: batch.busy)
                    self._stop(self.plan.jobs, "time_limit")
                self._save_if_due()
            self.save()

    def results(self) -> list[Result | None]:
        self._fetch(self.plan.jobs)
        return [collect(own) for own in self.runs.values()]

    def save(self) -> None:
        if self.checkpoints:
            self._fetch(self.plan.jobs)
            for checkpoint in self.checkpoints:
                checkpoint.write()

    def _catch_up(self, is_behind: Callable[[Batch], bool]) -> None:
        """Advance only such batches, a generation at a time, until there are none."""
        self._chunks.clear()
        while behind := [batch for batch in self.batches if batch.live and is_behind(batch)]:
            self._round(behind, 0)

    def _round(self, batches: list[Batch], seconds_left: float) -> None:
        """A chunk for every compiled batch, and for the slowest ready run of each Python problem.

        Compiled batches go to their devices' threads at once. Python runs on this thread.
        """
        # A callback sees all the runs of its problem at one generation.
        period = self.plan.callback_every if self.plan.callback else 2**62
        horizons = {job: (self._slowest(job) // period + 1) * period for job in self.runs}
        # A CompiledBatch (a JAX problem) has a device. A HostedRun (a Python one) has none.
        compiled = [batch for batch in batches if batch.device]
        hosted = [b for b in batches if not b.device and b.generation < horizons[b.runs[0].job]]
        slowest: dict[Job, Batch] = {}
        for batch in sorted((b for b in hosted if b.ready), key=lambda b: b.generation):
            slowest.setdefault(batch.runs[0].job, batch)
        turns = max(1, (len(compiled) + len(slowest)) / cores())
        seconds = min(np.clip(ROUND_SECONDS / turns, *CALL_SECONDS), seconds_left / 4 / turns)

        def take_turn(batch: Batch) -> None:
            jobs, done, started = _jobs(batch), batch.generation, time.perf_counter()
            until = min(done + self._chunks.get(batch, 1), *(horizons[job] for job in jobs))
            while batch.generation < until and batch.live and batch.ready:
                batch.advance(min(until, *(_next_event(job, batch.generation) for job in jobs)))
                _observe(batch)
            if (made := max(run.generation for run in batch.runs) - done) > 0:
                pace = (time.perf_counter() - started) / made
                self._chunks[batch] = int(np.clip(seconds / pace, 1, CHUNK_GROWTH * made))

        futures = [self._pools[batch.device].submit(take_turn, batch) for batch in compiled]
        for batch in slowest.values():
            take_turn(batch)
        if hosted and not (compiled or slowest):
            calls.wait_until(lambda: any(batch.ready for batch in hosted), CALL_SECONDS[1])
        for future in as_completed(futures):
            future.result()
            interrupts.raise_pending()
            self.draw()
        interrupts.raise_pending()
        self.draw()

    def _call_back(self) -> None:
        if self.plan.callback is None:
            return
        for job, own in self.runs.items():
            going = [run.generation for run in own if run.stopped is None]
            reached = min(going or [max(run.generation for run in own)])
            if reached > self._called[job] and reached % self.plan.callback_every == 0:
                self._called[job] = reached
                self._fetch([job])
                result = collect(own)
                assert result is not None
                with interrupts.allowed():
                    answer = self.plan.callback(result)
                if self._leader_says(answer is True or answer is np.True_):
                    self._stop([job], "callback")

    def _stop(self, jobs: list[Job], reason: str) -> None:
        self._fetch(jobs)
        for run in (run for job in jobs for run in self.runs[job]):
            run.stopped = run.stopped or reason

    def _save_if_due(self) -> None:
        started = time.perf_counter()
        if self.checkpoints and self._leader_says(started >= self._next_save):
            self.save()
            now, chosen = time.perf_counter(), self.plan.checkpoint_every
            usual = max(SAVE_SECONDS, (now - started) / SAVING_SHARE * bool(self._next_save))
            self._next_save = now + (usual if chosen is None else chosen)

    def _fetch(self, jobs: list[Job]) -> None:
        for batch in self.batches:
            if not _jobs(batch).isdisjoint(jobs) and batch.generation >= 0:
                batch.fetch()
        self._share(*(vars(self.runs[jobs[0]][0]).keys() - {"job", "journal"}), jobs=jobs)

    def _share(self, *names: str, jobs: list[Job] | None = None) -> None:
        """Tell the other processes these fields of our runs, and learn them of theirs."""
        if not self.plan.hardware.distributed:
            return
        everyone = [run for job in jobs or self.runs for run in self.runs[job]]
        own = {i: {n: vars(r)[n] for n in names} for i, r in enumerate(everyone) if r in self._own}
        for told in self.plan.hardware.gather(own):
            for at in told.keys() - own.keys():
                vars(everyone[at]).update(told[at])

    def _leader_says(self, answer: bool) -> bool:
        return self.plan.hardware.gather(answer)[0]

    def _slowest(self, job: Job) -> int:
        return max(0, min((run.generation for run in self.runs[job] if not run.stopped), default=0))

    @contextlib.contextmanager
    def _workers(self) -> Iterator[None]:
        """For each device, as many threads as batches fit in its memory, and on a CPU its cores."""
        counts: dict[Any, int] = {}
        for batch in (compiled := [batch for batch in self.batches if batch.device]):
            needed = max(1, batch.working_bytes())
            fit = batch.runs[0].job.runs_that_fit(self.plan.hardware.memory_limit, needed)
            most = cores() if batch.device.platform == "cpu" else len(compiled)
            counts[batch.device] = min(fit, counts.get(batch.device, most))
        self._pools = {device: ThreadPoolExecutor(n, "jaxsas") for device, n in counts.items()}
        try:
            yield
        except BaseException as error:
            under_way = [batch.evaluator.calls for batch in self.batches if not batch.device]
            calls.wind_down(under_way, wait=bool(self.checkpoints) and isinstance(error, Exception))
            raise
        finally:
            for pool in self._pools.values():
                pool.shutdown(cancel_futures=True)


def _observe(batch: Batch) -> None:
    """Record the history and apply the stop rules, where they are due."""
    live = batch.live
    if any(_record_due(run) or _rules_due(run) for run in live):
        batch.look()
    for run in filter(_record_due, live):
        run.records.append(record(run))
    reasons = {run: _rule_met(run) for run in live}
    spent = batch.spent()
    if spent or any(reasons.values()):
        batch.fetch()
    for run, reason in reasons.items():
        run.stopped = reason or spent


def _jobs(batch: Batch) -> set[Job]:
    return {run.job for run in batch.live}


def _next_event(job: Job, done: int) -> int:
    """The next generation at which a run must be looked at."""
    periods = [period for period in (job.history, *(rule.every for rule in job.rules)) if period]
    return min(((done // period + 1) * period for period in periods), default=2**62)


def _record_due(run: Run) -> bool:
    return bool(run.job.history) and run.generation == len(run.records) * (run.job.history or 0)


def _rules_due(run: Run) -> list[Any]:
    rules = run.job.rules if run.checked < run.generation else ()
    return [rule for rule in rules if run.generation % rule.every == 0]


def _rule_met(run: Run) -> str | None:
    if not (due := _rules_due(run)):
        return None
    F, violation, memory = run.members["F"], run.members["violation"], dict(run.rule_state)
    signs = run.job.problem.signs(F.shape[1]).astype(F.dtype)
    met = [rule.reason for rule in due if rule.applies(F * signs, violation, signs, memory)]
    run.rule_state, run.checked = memory, run.generation
    return next(iter(met), None)
