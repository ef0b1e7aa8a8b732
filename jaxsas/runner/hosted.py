"""Runs whose points are evaluated on the host: by ordinary Python, or through `AskTell`."""

from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas._kernels.population import Population
from jaxsas.problems.functions import Values
from jaxsas.runner.batches import first_population, single_run_programs
from jaxsas.runner.hardware import Hardware
from jaxsas.runner.interrupts import Interrupts
from jaxsas.runner.plan import Batch, Job, Report, Run
from jaxsas.runner.programs import PlacedProgram, Traced, sample, trace_job, trace_jobs
from jaxsas.runner.step import Program


class HostedJob:
    """A job's compiled `ask` and `tell`, made once the number of objectives is known."""

    def __init__(self, job: Job, hardware: Hardware) -> None:
        self.job, self.device, self.hardware = job, hardware.local[0], hardware
        self.n_obj: int | None = None
        if known := job.problem.n_obj or job.warm_start.n_obj:
            self.set_n_obj(known)

    def set_n_obj(self, n_obj: int) -> None:
        if self.n_obj is None:
            self.program = self._placed(trace_job(self.job, n_obj, self.hardware))
            self.n_obj = n_obj
        if n_obj != self.n_obj:
            raise ValueError(f"each point must have {self.n_obj} objectives, got {n_obj}")

    def evaluate(self, X: Any) -> Population:
        """Points outside any run, by a JAX or a Python function."""
        job, problem = self.job, self.job.problem
        if problem.traceable:
            program = self._placed(trace_jobs([job], self.hardware)[job])
            return jax.device_get(program(Program.evaluate, X))
        values = problem.functions.called(problem.exact(X), problem.data, problem.executor)
        return self.assess(X, values)

    def _placed(self, traced: Traced) -> PlacedProgram:
        return single_run_programs([traced], self.device, {})[self.job]

    def in_run_dtype(self, values: Values) -> Values:
        """A lone NaN becomes NaN for each objective."""
        if values.F.shape[1] > 1:
            self.set_n_obj(values.F.shape[1])
        F = np.broadcast_to(values.F, (len(values.F), self.n_obj or 1))
        with np.errstate(over="ignore"):  # too large for the dtype counts as a failure
            return Values(*(array.astype(self.job.dtype) for array in (F, *values[1:])))

    def assess(self, X: NDArray, values: Values) -> Population:
        values = self.in_run_dtype(values)
        if self.n_obj is None:
            return failed_population(X)
        return jax.device_get(self.program(Program.assess, X, values))


class HostedRun:
    """One run, a step at a time. Its state moves on only when a whole generation is told.

    Until some evaluation succeeds there is no state, and each generation is a new random sample.
    """

    def __init__(self, hosted: HostedJob, run: Run) -> None:
        self.hosted, self.run, self.job = hosted, run, run.job
        self.state, self._report = run.state, run.report
        self.abandon_generation()

    def abandon_generation(self) -> None:
        self.working, self.turn, self._failures = self.state, 0, 0

    def ask(self) -> NDArray:
        run, job = self.run, self.job
        if self.state is not None:
            X, self._notes = self.hosted.program(Program.ask, self.working, run.seed, self._step)
            return np.asarray(X)
        self._sample = sample(run, self.hosted.device, run.generation + 1)
        count = job.evaluations(run.generation + 1)
        count -= job.evaluations(run.generation) if run.generation >= 0 else 0
        return self._sample[len(self._sample) - count :]

    def tell(self, X: NDArray, values: Values | None) -> None:
        """`values` is None where there was nothing to evaluate."""
        run = self.run
        if self.state is None:
            self._sample[len(self._sample) - len(X) :] = X
            return self._begin(self.hosted.assess(X, values) if values else None)
        assert values is not None
        values = self.hosted.in_run_dtype(values)
        arguments = (self.working, run.seed, self._step, X, values, self._notes)
        self.working, failed = self.hosted.program(Program.assess_and_tell, *arguments)
        self.turn, self._failures = self.turn + 1, self._failures + int(failed)
        if self.turn == self.job.algorithm.steps:
            run.generation, run.failures = run.generation + 1, run.failures + self._failures
            self.state = self.working
            self.abandon_generation()

    def fetch(self, *, states: bool) -> None:
        if self.state is not None:
            self._report = jax.device_get(self.hosted.program(Program.report, self.working))
        self.run.report = self._report
        self.run.state = jax.device_get(self.state) if states else None

    @property
    def _step(self) -> np.int32:
        return np.int32(self.run.generation * self.job.algorithm.steps + self.turn + 1)

    def _begin(self, fresh: Population | None) -> None:
        run, X = self.run, self._sample
        if run.generation < 0:
            population = first_population(run, X, fresh)
        else:  # a generation may be shorter than a population
            assert fresh is not None
            population = jax.tree.map(lambda a: np.resize(a, (len(X), *a.shape[1:])), fresh)
        if np.isinf(population.violation).all():
            self._report = Report(failed_population(population.X), {})
        else:
            self.state = self.working = self.hosted.program(Program.init, population)
        run.generation += 1
        run.failures += 0 if fresh is None else int(fresh.failed.sum())


class HostedBatch(Batch):
    """Runs of an ordinary Python problem whose points go to its executor together."""

    def __init__(self, hosted: HostedJob, runs: list[Run], interrupts: Interrupts) -> None:
        self.runs, self._interrupts = runs, interrupts
        self._members = {run: HostedRun(hosted, run) for run in runs}

    def advance(self, until: int) -> None:
        job, functions = self.runs[0].job, self.runs[0].job.problem.functions
        try:
            while behind := [self._members[run] for run in self.live if run.generation < until]:
                points = [member.ask() for member in behind]
                with self._interrupts.allowed():
                    everything = job.problem.exact(np.concatenate(points))
                    outputs = functions.submitted(
                        everything, job.problem.data, job.problem.executor
                    )
                for member, X in zip(behind, points, strict=True):
                    calls = min(len(X), 1) if functions.vectorized else len(X)
                    with self._interrupts.allowed():
                        returned = [next(outputs) for _ in range(calls)]
                    member.tell(X, functions.gathered(returned, len(X)) if returned else None)
        finally:
            for member in self._members.values():
                member.abandon_generation()

    def fetch(self, *, states: bool) -> None:
        for run in self.live:
            self._members[run].fetch(states=states)


def form_hosted(hosted: HostedJob, runs: list[Run], interrupts: Interrupts) -> list[Batch]:
    """Without an executor each run is a batch, so that the clock is watched between them."""
    live = [run for run in runs if not run.stopped]
    groups = [live] if hosted.job.problem.executor and live else [[run] for run in live]
    return [HostedBatch(hosted, group, interrupts) for group in groups]


def failed_population(X: Any) -> Population:
    """One column stands for any number of objectives."""
    return Population(X, np.zeros_like(X[:, :1]), np.full(len(X), np.inf, X.dtype))  # type: ignore[arg-type]
