"""Keeping a call's batches in the loop: advance each by a chunk, then stop, call back and save."""

import contextlib
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import NamedTuple

import jax
import numpy as np

from jaxsas.results.result import Result
from jaxsas.run.checkpoints.checkpoint import Checkpoint
from jaxsas.run.loop import calls
from jaxsas.run.loop.batch import NEVER, Batch
from jaxsas.run.loop.interrupts import interrupts
from jaxsas.run.loop.on_host import OnHost
from jaxsas.run.plan.hardware import Hardware
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.resources import cores
from jaxsas.run.plan.runs import Run, Runs, collect

# Chunks are sized by the clock, which never changes a result. A compiled call should be long
# enough to hide its overhead, and short enough for the bar and Ctrl-C to respond.
ROUND_SECONDS = 2.0
CALL_SECONDS = (0.03, 0.5)
CHUNK_GROWTH = 8
SAVING_SHARE = 0.05  # of the time, at most, when the interval is left to us
SAVE_SECONDS = 2.0
# The fields of a run that processes tell one another: after each round, and for a result.
PROGRESS, EVERYTHING = ("generation", "evaluations", "stopped"), Run._fields[1:]


class Plan(NamedTuple):
    """The jobs of a call, and what holds for them all."""

    jobs: list[Job]
    hardware: Hardware
    time_limit: float
    callback: Callable[[Result], object] | None
    callback_every: int
    checkpoint_every: float | None


class Driver:
    """`runs` has every run as its batch, or the process that owns it, last gave it."""

    def __init__(
        self, plan: Plan, runs: Runs, batches: list[Batch], checkpoints: list[Checkpoint]
    ) -> None:
        """`batches` are those of this process."""
        self.plan, self.checkpoints, self._batches = plan, checkpoints, batches
        self.runs = {job: list(runs[job]) for job in runs}
        self._local = {(run.job, run.position) for batch in batches for run in batch.runs}
        self._take([run for batch in batches for run in batch.runs])
        self._chunks: dict[Batch, int] = {}  # generations in the next call
        self._called = {job: self._slowest(job) for job in runs}  # at the last callback
        self._next_save = 0.0

    def run(self, draw: Callable[[Runs], None]) -> None:
        """Advance all runs until they stop. `draw` shows their progress."""
        self._draw = draw
        with interrupts.deferred(), self._workers():
            for resumed in (batch for batch in self._batches if batch.generation >= 0):
                resumed.observe()
                self._take(resumed.runs)
            self._catch_up(lambda batch: batch.generation < 0 and batch.evaluator.ready)
            self._share(PROGRESS, self.plan.jobs)
            self._save_if_due()
            deadline, limit = np.inf, self.plan.time_limit
            while any(not run.stopped for runs in self.runs.values() for run in runs):
                self._batches[:] = [batch for batch in self._batches if batch.live]  # frees memory
                self._round(self._batches, min(limit, deadline - time.perf_counter()))
                deadline = min(deadline, time.perf_counter() + limit)  # once compiled
                self._share(PROGRESS, self.plan.jobs)
                self._call_back()
                if self._leader_says(time.perf_counter() >= deadline):
                    self._catch_up(lambda batch: batch.busy)
                    self._stop(self.plan.jobs, "time_limit")
                self._save_if_due()
            self.save()

    def results(self) -> list[Result | None]:
        self._fetch(self.plan.jobs)
        return [collect(runs) for runs in self.runs.values()]

    def save(self) -> None:
        if self.checkpoints:
            self._fetch(self.plan.jobs)
            for checkpoint in self.checkpoints:
                checkpoint.save(self.runs)

    def _catch_up(self, is_behind: Callable[[Batch], bool]) -> None:
        """Advance only such batches, a generation at a time, until there are none."""
        self._chunks.clear()
        while behind := [batch for batch in self._batches if batch.live and is_behind(batch)]:
            self._round(behind, 0)

    def _round(self, batches: list[Batch], seconds_left: float) -> None:
        """A chunk for every JAX batch, and for the slowest ready run of each Python problem.

        Those of JAX problems go to their devices' threads at once. Python runs on this thread.
        """
        # A callback sees all the runs of its problem at one generation.
        period = self.plan.callback_every if self.plan.callback else NEVER
        next_call = {job: (self._slowest(job) // period + 1) * period for job in self.runs}
        compiled = [batch for batch in batches if not batch.job.on_host]
        hosted = [b for b in batches if b.job.on_host and b.generation < next_call[b.job]]
        slowest: dict[Job, Batch] = {}
        for ready in sorted((b for b in hosted if b.evaluator.ready), key=lambda b: b.generation):
            slowest.setdefault(ready.job, ready)
        turns = max(1, (len(compiled) + len(slowest)) / cores())
        seconds = min(np.clip(ROUND_SECONDS / turns, *CALL_SECONDS), seconds_left / 4 / turns)

        def take_turn(batch: Batch) -> list[Run]:
            done, started = batch.generation, time.perf_counter()
            until = min(done + self._chunks.get(batch, 1), *(next_call[job] for job in batch.jobs))
            runs = batch.run_to(until)
            if (made := max(run.generation for run in runs) - done) > 0:
                pace = (time.perf_counter() - started) / made
                self._chunks[batch] = int(np.clip(seconds / pace, 1, CHUNK_GROWTH * made))
            return runs

        futures = [
            self._pools[batch.programs.placement.device].submit(take_turn, batch)
            for batch in compiled
        ]
        for batch in slowest.values():
            self._take(take_turn(batch))
        if hosted and not (compiled or slowest):
            calls.wait_until(
                lambda: any(batch.evaluator.ready for batch in hosted), CALL_SECONDS[1]
            )
        for future in as_completed(futures):
            self._take(future.result())
            interrupts.raise_pending()
            self._draw(self.runs)
        interrupts.raise_pending()
        self._draw(self.runs)

    def _call_back(self) -> None:
        if self.plan.callback is None:
            return
        for job, runs in self.runs.items():
            going = [run.generation for run in runs if run.stopped is None]
            reached = min(going or [max(run.generation for run in runs)])
            if reached > self._called[job] and reached % self.plan.callback_every == 0:
                self._called[job] = reached
                self._fetch([job])
                result = collect(runs)
                assert result is not None
                with interrupts.allowed():
                    answer = self.plan.callback(result)
                if self._leader_says(answer is True or answer is np.True_):
                    self._stop([job], "callback")

    def _stop(self, jobs: list[Job], reason: str) -> None:
        for batch in self._batches:
            batch.stop(jobs, reason)
            self._take(batch.runs)
        self._share(EVERYTHING, jobs)

    def _save_if_due(self) -> None:
        started = time.perf_counter()
        if self.checkpoints and self._leader_says(started >= self._next_save):
            self.save()
            now, chosen = time.perf_counter(), self.plan.checkpoint_every
            usual = max(SAVE_SECONDS, (now - started) / SAVING_SHARE * bool(self._next_save))
            self._next_save = now + (usual if chosen is None else chosen)

    def _fetch(self, jobs: list[Job]) -> None:
        for batch in self._batches:
            if not batch.jobs.isdisjoint(jobs):
                batch.fetch()
            self._take(batch.runs)
        self._share(EVERYTHING, jobs)

    def _take(self, runs: list[Run]) -> None:
        for run in runs:
            self.runs[run.job][run.position] = run

    def _share(self, names: tuple[str, ...], jobs: list[Job]) -> None:
        """Tell the other processes these fields of our runs, and learn them of theirs."""
        if not self.plan.hardware.distributed:
            return
        everyone = [run for job in jobs for run in self.runs[job]]
        ours = {
            at: {name: getattr(run, name) for name in names}
            for at, run in enumerate(everyone)
            if (run.job, run.position) in self._local
        }
        for told in self.plan.hardware.gather(ours):
            self._take([everyone[at]._replace(**told[at]) for at in told.keys() - ours.keys()])

    def _leader_says(self, answer: bool) -> bool:
        return self.plan.hardware.gather(answer)[0]

    def _slowest(self, job: Job) -> int:
        return max(0, min((run.generation for run in self.runs[job] if not run.stopped), default=0))

    @contextlib.contextmanager
    def _workers(self) -> Iterator[None]:
        """For each device, as many threads as batches fit in its memory, and on a CPU its cores."""
        counts: dict[jax.Device, int] = {}
        for batch in (compiled := [b for b in self._batches if not b.job.on_host]):
            needed = max(1, batch.programs.working_bytes())
            fit = batch.job.runs_that_fit(self.plan.hardware.memory_limit, needed)
            most = cores() if batch.programs.placement.device.platform == "cpu" else len(compiled)
            counts[batch.programs.placement.device] = min(
                fit, counts.get(batch.programs.placement.device, most)
            )
        del compiled  # this frame lasts, and must not keep finished batches in memory
        self._pools = {device: ThreadPoolExecutor(n, "jaxsas") for device, n in counts.items()}
        try:
            yield
        except BaseException as error:
            hosts = [b.evaluator for b in self._batches if isinstance(b.evaluator, OnHost)]
            under_way = [host.calls for host in hosts if host.calls]
            calls.wind_down(under_way, wait=isinstance(error, Exception))
            raise
        finally:
            for pool in self._pools.values():
                pool.shutdown(cancel_futures=True)
