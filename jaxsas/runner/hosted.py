"""Runs whose points are evaluated on the host: by ordinary Python, or through `AskTell`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas.parts.population import Population
from jaxsas.problems.functions import Values
from jaxsas.runner.batches import first_population, single_run_machines, trace_jobs
from jaxsas.runner.hardware import Hardware
from jaxsas.runner.interrupts import Interrupts
from jaxsas.runner.plan import Job, Report, Run
from jaxsas.runner.programs import Machine, sampler, trace_job
from jaxsas.runner.step import Inputs, Program, assess


class HostedJob:
    """A job's compiled `ask` and `tell`, made once the number of objectives is known."""

    def __init__(self, job: Job, hardware: Hardware) -> None:
        self.job, self.hardware = job, hardware
        self.sample = sampler(job, hardware.local[0])
        self.n_obj: int | None = None
        self._compiled: dict[Any, Any] = {}
        if known := job.problem.n_obj or job.warm_start.n_obj:
            self.learn(known)

    def learn(self, n_obj: int) -> None:
        if self.n_obj is None:
            traced = trace_job(self.job, n_obj, self.hardware.kernels, None)
            self.machine: Machine = single_run_machines([traced], self.hardware.local[0], {})[
                self.job
            ]
            self.n_obj = n_obj
        if n_obj != self.n_obj:
            raise ValueError(f"each point must have {self.n_obj} objectives, got {n_obj}")

    def call(self, method: Callable[..., Any], *arguments: Any) -> Any:
        key = (method, *((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments)))
        if key not in self._compiled:
            self._compiled[key] = self.machine.compiled(method, *arguments)
        return self._compiled[key](*arguments)

    def init(self, population: Population) -> Any:
        return self.call(Program.init, population)

    def evaluate(self, X: Any) -> Population:
        """Points outside any run, by a traced or a Python function."""
        job, problem = self.job, self.job.problem
        if problem.n_obj:
            machine = single_run_machines(
                [*trace_jobs([job], self.hardware.kernels).values()], self.hardware.local[0], {}
            )[job]
            return jax.device_get(machine.compiled(Program.evaluate, X)(X))
        return self.assess(
            X, problem.functions.called(user_points(job, X), problem.data, problem.executor)
        )

    def fitted(self, values: Values) -> Values:
        """In the run's dtype, with lone NaNs widened to whole rows."""
        if values.F.shape[1] > 1:
            self.learn(values.F.shape[1])
        F = np.broadcast_to(values.F, (len(values.F), self.n_obj or 1))
        with np.errstate(over="ignore"):  # too large for the dtype counts as a failure
            return Values(*(array.astype(self.job.dtype) for array in (F, *values[1:])))

    def assess(self, X: NDArray, values: Values) -> Population:
        values = self.fitted(values)
        if self.n_obj is None:
            return failed_population(X)
        return jax.device_get(self.call(_assess, X, values))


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
            X, self._notes = self.hosted.call(Program.ask, self.working, run.seed, self._step)
            return np.asarray(X)
        self._sample = self.hosted.sample(run, run.generation + 1)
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
        values = self.hosted.fitted(values)
        arguments = (self.working, run.seed, self._step, X, values, self._notes)
        self.working, failed = self.hosted.call(_assess_and_tell, *arguments)
        self.turn, self._failures = self.turn + 1, self._failures + int(failed)
        if self.turn == self.job.algorithm.steps:
            run.generation, run.failures = run.generation + 1, run.failures + self._failures
            self.state = self.working
            self.abandon_generation()

    def fetch(self, *, states: bool) -> None:
        if self.state is not None:
            self._report = jax.device_get(self.hosted.call(Program.report, self.working))
        self.run.report, self.run.state = (
            self._report,
            jax.device_get(self.state) if states else None,
        )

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
            self.state = self.working = self.hosted.init(population)
        run.generation += 1
        run.failures += 0 if fresh is None else int(fresh.failed.sum())


class HostedBatch:
    """Runs of an ordinary Python problem whose points go to its executor together."""

    device = None

    def __init__(self, hosted: HostedJob, runs: list[Run], interrupts: Interrupts) -> None:
        self.runs, self._interrupts = runs, interrupts
        self._members = [HostedRun(hosted, run) for run in runs]

    @property
    def generation(self) -> int:
        return min(run.generation for run in [r for r in self.runs if not r.stopped] or self.runs)

    def start(self) -> None:
        self.advance(0)

    def advance(self, until: int) -> None:
        try:
            while behind := [m for m in self._live() if m.run.generation < until]:
                points = [member.ask() for member in behind]
                told = evaluate(behind[0].job, points, self._interrupts)
                for member, X, values in zip(behind, points, told, strict=True):
                    member.tell(X, values())
        finally:
            for member in self._members:
                member.abandon_generation()

    def fetch(self, *, states: bool) -> None:
        for member in self._live():
            member.fetch(states=states)

    def _live(self) -> list[HostedRun]:
        return [member for member in self._members if not member.run.stopped]


def form_hosted(hosted: HostedJob, runs: list[Run], interrupts: Interrupts) -> list[HostedBatch]:
    """Without an executor each run is a batch, so that the clock is watched between them."""
    live = [run for run in runs if not run.stopped]
    groups = [live] if hosted.job.problem.executor and live else [[run] for run in live]
    return [HostedBatch(hosted, group, interrupts) for group in groups]


def evaluate(job: Job, points: list[NDArray], interrupts: Interrupts) -> list[Callable[[], Any]]:
    """Hand all the points over. Each function returned waits for the values of one set, in turn."""
    problem = job.problem
    with interrupts.allowed():
        outputs = problem.functions.submitted(
            user_points(job, np.concatenate(points)), problem.data, problem.executor
        )

    def values(count: int) -> Values | None:
        if not count:
            return None
        with interrupts.allowed():
            own = [next(outputs) for _ in range(1 if problem.functions.vectorized else count)]
        return problem.functions.gathered(own, count)

    return [functools.partial(values, len(X)) for X in points]


def user_points(job: Job, X: NDArray) -> NDArray:
    """Points in float64. Clipping restores a fixed value that float32 cannot hold."""
    return np.clip(X.astype(np.float64), job.problem.lower, job.problem.upper)


def failed_population(X: Any) -> Population:
    """One column stands for any number of objectives."""
    return Population(X, np.zeros_like(X[:, :1]), np.full(len(X), np.inf, X.dtype))  # type: ignore[arg-type]


def _assess(program: Program, inputs: Inputs, X: Any, values: Values) -> Population:
    return assess(inputs.instances[0], X, values)


def _assess_and_tell(program: Program, inputs: Inputs, *arguments: Any) -> tuple[Any, Any]:
    state, seed, step, X, values, notes = arguments
    children = _assess(program, inputs, X, values)
    return program.tell(inputs, state, seed, step, children, notes), children.failed.sum()
