"""The host's loop: advance every batch by a chunk, then stop, call back and save."""

import contextlib
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxsas.result import Result
from jaxsas.runner import resources
from jaxsas.runner.checkpoint import Checkpoint
from jaxsas.runner.collect import collect
from jaxsas.runner.hardware import Hardware
from jaxsas.runner.interrupts import Interrupts
from jaxsas.runner.plan import Batch, Job, Report, Run, Runs

# Chunks are sized by the clock, which never changes a result. A compiled call should be long
# enough to hide its overhead, and short enough for the bar and Ctrl-C to respond.
ROUND_SECONDS = 2.0
CALL_SECONDS = (0.03, 0.5)
CHUNK_GROWTH = 8
SAVING_SHARE = 0.05  # of the time, at most, when the interval is left to us
SAVE_SECONDS = 2.0


@dataclass
class Driver:
    runs: Runs
    batches: list[Batch]  # those of this process
    hardware: Hardware
    interrupts: Interrupts
    time_limit: float
    callback: Callable[[Result], Any] | None
    callback_every: int
    checkpoints: list[Checkpoint]
    checkpoint_every: float | None
    draw: Callable[[], None]
    _chunks: dict[Batch, int] = field(default_factory=dict)  # generations in the next call
    _next_save: float = 0.0

    def __post_init__(self) -> None:
        self._own = {run for batch in self.batches for run in batch.runs}

    def run(self) -> None:
        with self._threads() as pools:
            self._start(pools)
            called = {job: self._slowest(job) for job in self.runs}
            deadline = np.inf
            while any(not run.stopped for own in self.runs.values() for run in own):
                self._round(pools, min(self.time_limit, deadline - time.perf_counter()))
                deadline = min(deadline, time.perf_counter() + self.time_limit)  # once compiled
                self._share("generation", "stopped")
                self._call_back(called)
                if self._leader_says(time.perf_counter() >= deadline):
                    self._stop(list(self.runs), "time_limit")
                self._save_if_due()
        self.save()

    def results(self) -> list[Result | None]:
        self._fetch(list(self.runs), states=False)
        return [collect(own) for own in self.runs.values()]

    def save(self) -> None:
        if self.checkpoints:
            self._fetch(list(self.runs), states=True)
            for checkpoint in self.checkpoints:
                checkpoint.write()

    def _start(self, pools: dict[Any, ThreadPoolExecutor]) -> None:
        def start(batch: Batch) -> None:
            if batch.generation < 0:
                batch.start()
            self._observe(batch)

        self._each(pools, start, [batch for batch in self.batches if batch.compiled])
        for batch in self.batches:
            if not batch.compiled:  # ordinary Python may be slow, so save between its runs
                self._each(pools, start, [batch])
                self._save_if_due()
        self._share("generation", "stopped")
        self._save_if_due()

    def _round(self, pools: dict[Any, ThreadPoolExecutor], seconds_left: float) -> None:
        """One chunk for every compiled batch, and for the slowest batch of each Python problem."""
        self.batches[:] = [batch for batch in self.batches if batch.live]  # frees their memory
        hosted = sorted((b for b in self.batches if not b.compiled), key=lambda b: b.generation)
        slowest = {batch.runs[0].job: batch for batch in reversed(hosted)}
        chosen = [batch for batch in self.batches if batch.compiled] + list(slowest.values())[::-1]
        turns = max(1, len(chosen) / resources.cores())
        seconds = min(np.clip(ROUND_SECONDS / turns, *CALL_SECONDS), seconds_left / 4 / turns)
        # A callback sees all the runs of its problem at one generation.
        period = self.callback_every if self.callback else 2**62
        horizons = {job: (self._slowest(job) // period + 1) * period for job in self.runs}

        def take_turn(batch: Batch) -> None:
            jobs, done, started = _jobs(batch), batch.generation, time.perf_counter()
            until = min(done + self._chunks.get(batch, 1), *(horizons[job] for job in jobs))
            while batch.generation < until and batch.live:
                batch.advance(min(until, *(_next_event(job, batch.generation) for job in jobs)))
                self._observe(batch)
            if made := max(0, max(run.generation for run in batch.runs) - done):
                pace = (time.perf_counter() - started) / made
                self._chunks[batch] = int(np.clip(seconds / pace, 1, CHUNK_GROWTH * made))

        self._each(pools, take_turn, chosen)

    def _observe(self, batch: Batch) -> None:
        """Record the history and apply the stop rules, where they are due."""
        live = batch.live
        fetched = any(_record_due(run) or _rules_due(run) for run in live)
        if fetched:
            batch.fetch(states=False)
        reasons = {}
        for run in live:
            if _record_due(run):
                assert run.report is not None
                population, diagnostics = run.report
                kept = population._replace(X=None, F=population.F.copy())  # type: ignore[arg-type]
                run.records.append(Report(kept, diagnostics))
            if reason := _reason_to_stop(run):
                reasons[run] = reason
        if reasons and (self.checkpoints or not fetched):
            batch.fetch(states=bool(self.checkpoints))
        for run, reason in reasons.items():
            run.stopped = reason

    def _call_back(self, called: dict[Job, int]) -> None:
        if self.callback is None:
            return
        for job, own in self.runs.items():
            going = [run.generation for run in own if run.stopped is None]
            reached = min(going or [max(run.generation for run in own)])
            if reached > called[job] and reached % self.callback_every == 0:
                called[job] = reached
                self._fetch([job], states=False)
                result = collect(own)
                assert result is not None
                with self.interrupts.allowed():
                    answer = self.callback(result)
                if self._leader_says(answer is True or answer is np.True_):
                    self._stop([job], "callback")

    def _stop(self, jobs: list[Job], reason: str) -> None:
        self._fetch(jobs, states=bool(self.checkpoints))
        for run in (run for job in jobs for run in self.runs[job]):
            run.stopped = run.stopped or reason

    def _save_if_due(self) -> None:
        started = time.perf_counter()
        if self.checkpoints and self._leader_says(started >= self._next_save):
            self.save()
            now, chosen = time.perf_counter(), self.checkpoint_every
            usual = max(SAVE_SECONDS, (now - started) / SAVING_SHARE * bool(self._next_save))
            self._next_save = now + (usual if chosen is None else chosen)

    def _fetch(self, jobs: list[Job], *, states: bool) -> None:
        for batch in self.batches:
            if not _jobs(batch).isdisjoint(jobs) and max(r.generation for r in batch.runs) >= 0:
                batch.fetch(states=states)
        kept = ("state", "rule_state", "checked") if states else ()
        self._share(
            "generation", "stopped", "failures", "report", "records", "probe", *kept, jobs=jobs
        )

    def _share(self, *names: str, jobs: list[Job] | None = None) -> None:
        """Tell the other processes these fields of our runs, and learn them of theirs."""
        if not self.hardware.distributed:
            return
        everyone = [run for job in jobs or self.runs for run in self.runs[job]]
        own = {
            at: [getattr(r, n) for n in names] for at, r in enumerate(everyone) if r in self._own
        }
        for told in self.hardware.gather(own):
            for at, values in told.items():
                vars(everyone[at]).update(zip(names, values, strict=True))

    def _leader_says(self, answer: bool) -> bool:
        return self.hardware.gather(answer)[0]

    def _slowest(self, job: Job) -> int:
        return min((run.generation for run in self.runs[job] if not run.stopped), default=0)

    def _each(self, pools: Any, work: Callable[[Batch], None], batches: list[Batch]) -> None:
        """Compiled batches go to their devices' threads at once. Python runs on this thread."""
        futures = [pools[batch.device].submit(work, batch) for batch in batches if batch.compiled]
        for batch in batches:
            if not batch.compiled:
                work(batch)
        for future in as_completed(futures):
            future.result()
            self.interrupts.raise_pending()
            self.draw()
        self.interrupts.raise_pending()
        self.draw()

    @contextlib.contextmanager
    def _threads(self) -> Any:
        """For each device, as many threads as batches fit in its memory, and on a CPU its cores."""
        counts: dict[Any, int] = {}
        for batch in (compiled := [batch for batch in self.batches if batch.compiled]):
            needed = max(1, batch.working_bytes())
            fit = resources.runs_that_fit(batch.runs[0].job, needed, self.hardware.memory_limit)
            most = resources.cores() if batch.device.platform == "cpu" else len(compiled)
            counts[batch.device] = min(fit, counts.get(batch.device, most))
        pools = {device: ThreadPoolExecutor(count, "jaxsas") for device, count in counts.items()}
        try:
            yield pools
        finally:
            for pool in pools.values():
                pool.shutdown(cancel_futures=True)


def _jobs(batch: Batch) -> set[Job]:
    return {run.job for run in batch.live}


def _next_event(job: Job, done: int) -> int:
    """The next generation at which a run must be looked at."""
    periods = [period for period in (job.history, *(rule.every for rule in job.rules)) if period]
    return min([job.last_generation, *((done // period + 1) * period for period in periods)])


def _record_due(run: Run) -> bool:
    return bool(run.job.history) and run.generation == len(run.records) * (run.job.history or 0)


def _rules_due(run: Run) -> list[Any]:
    rules = run.job.rules if run.checked < run.generation else ()
    return [rule for rule in rules if run.generation % rule.every == 0]


def _reason_to_stop(run: Run) -> str | None:
    met = []
    if due := _rules_due(run):
        assert run.report is not None
        _, F, violation = run.report.population
        memory = dict(run.rule_state)
        signs = run.job.problem.signs(F.shape[1])
        met = [rule.reason for rule in due if rule.applies(F, violation, signs, memory)]
        run.rule_state, run.checked = memory, run.generation
    return next(iter(met), "budget" if run.generation >= run.job.last_generation else None)
