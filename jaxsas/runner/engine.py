"""Starting, advancing and reading runs, for compiled and for ordinary Python objectives."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas.parts import loops
from jaxsas.parts.population import Population
from jaxsas.problems.functions import Values
from jaxsas.runner import memory
from jaxsas.runner.backends import Backend, Call, Method, Profile
from jaxsas.runner.interrupts import Interrupts
from jaxsas.runner.jobs import Job, Progress, Record, Run
from jaxsas.runner.program import Program, Sampler

Step = tuple[Job, Run, int]  # and the generation to reach


class Engine:
    def __init__(self, backend: Backend, memory_limit: Any = None) -> None:
        self.backend = backend
        self.limit = memory.check_memory_limit(memory_limit, backend.local_device)
        self.interrupts = Interrupts()
        self._host = Backend([backend.local_device], backend.kernels)

    def prepare(self, jobs: Sequence[Job]) -> None:
        """Give compiled jobs of one shape one program, with a branch for each function."""
        for job in jobs:
            if not job.problem.traceable and self.backend.distributed:
                raise ValueError(
                    "several processes need a traceable problem; use executor= instead"
                )
            memory.lanes(job, job.problem.n_obj or 2, self.limit)
        shapes: dict[Any, list[Job]] = {}
        for job in jobs:
            if job.problem.n_obj and job.problem.traceable:
                job.prepare(job.problem.n_obj, self.backend.kernels)
                leaves, structure = jax.tree.flatten(job.task)
                shapes.setdefault((structure, *((a.shape, a.dtype) for a in leaves)), []).append(
                    job
                )
        for group in shapes.values():
            distinct = {job.problem.functions: job for job in group}
            branches = {functions: branch for branch, functions in enumerate(distinct)}
            current = tuple(
                functions.as_of_now(job.problem.n_var, job.task.data, job.dtype)
                for functions, job in distinct.items()
            )
            for job in group:
                job.program = Program(current, job.history is not None, job.refinement)
                job.branch = branches[job.problem.functions]
                job.group = group[0]

    def prepare_python(self, job: Job, n_obj: int) -> None:
        if job.n_obj is None:
            job.prepare(n_obj, self.backend.kernels)
            job.program, job.group = Program(()), job

    def profile(self, job: Job) -> Profile:
        large = 2 * job.algorithm.size**2 > loops.BLOCK_ENTRIES
        return Profile(
            job.dtype,
            memory.lanes(job, job.n_obj or 2, self.limit),
            job.algorithm.loop_bound,
            large,
        )

    def map(self, job: Job, name: str, arguments: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
        """One of the program's methods, for several runs of a job."""
        calls = [(job.branch, (job.task, *own)) for own in arguments]
        return self._backend_for(job).map(Method(job.program, name), self.profile(job), calls)

    def call(self, job: Job, name: str, *arguments: Any) -> Any:
        return next(self.map(job, name, [arguments]))

    def first_points(self, job: Job, positions: Sequence[int]) -> list[NDArray]:
        """The first population of the runs at these positions, the user's rows first."""
        space, given = job.problem.space(job.dtype), job.warm_start.X.astype(job.dtype)
        calls: list[Call] = [(0, (space, np.uint32(job.runs[i].seed), given[i])) for i in positions]
        sample = Method(Sampler(job.algorithm.size), "sample")
        return list(self._backend_for(job).map(sample, self.profile(job), calls))

    def start(self, job: Job, evaluated: Callable[[], None]) -> None:
        """Take every run that has not begun to generation 0, reporting after each Python one."""
        waiting = [i for i, run in enumerate(job.runs) if run.progress.state is None]
        points, known = self.first_points(job, waiting), job.warm_start.known
        if job.problem.traceable and known < job.algorithm.size:
            self.begin(job, waiting, points, self.evaluate(job, [X[known:] for X in points]))
            return
        for position, X in zip(waiting, points, strict=True):
            fresh = self.evaluate(job, [X[known:]]) if known < len(X) else [None]
            self.begin(job, [position], [X], fresh)
            evaluated()

    def evaluate(self, job: Job, points: Sequence[NDArray]) -> list[Population]:
        if job.problem.traceable:
            return list(self.map(job, "evaluate", [(X,) for X in points]))
        return [self.call(job, "assess", X, self.python_values(job, X)) for X in points]

    def begin(
        self, job: Job, positions: Sequence[int], points: Sequence[NDArray], fresh: Sequence[Any]
    ) -> None:
        """Initialise runs from their first points, and the evaluated part of those."""
        populations = [
            self._with_known(job, *run) for run in zip(positions, points, fresh, strict=True)
        ]
        job.probe = job.probe or next(iter(fresh), None)
        states = list(self.map(job, "init", [(population,) for population in populations]))
        records: list[tuple[Record, ...]] = [()] * len(states)
        if job.history:
            records = [
                (_record(*report),) for report in self.map(job, "report", [(s,) for s in states])
            ]
        for position, population, state, first in zip(
            positions, populations, states, records, strict=True
        ):
            job.runs[position].progress = Progress(
                state, 0, int(np.isinf(population.violation).sum()), first
            )

    def python_values(self, job: Job, X: NDArray) -> Values:
        problem, points = job.problem, user_points(job, X)
        with self.interrupts.allowed():
            values = problem.functions.called(points, problem.data, problem.executor, job.n_obj)
        return self.checked_values(job, values)

    def checked_values(self, job: Job, values: Values) -> Values:
        self.prepare_python(job, values.F.shape[1])
        if values.F.shape[1] != job.n_obj:
            raise ValueError(
                f"each point must have {job.n_obj} objectives, got {values.F.shape[1]}"
            )
        with np.errstate(over="ignore"):  # too large for the dtype counts as a failure
            return Values(*(array.astype(job.dtype) for array in values))

    def advance(self, steps: Sequence[Step], advanced: Callable[[], None]) -> None:
        """Take runs of one group forward, reporting after each."""
        job = steps[0][0]
        if not job.problem.traceable:
            for job, run, until in steps:
                while run.generation < until:
                    self._python_generation(job, run)
                    advanced()
            return
        calls = [
            (
                job.branch,
                (
                    job.task,
                    run.progress.state,
                    np.uint32(run.seed),
                    *np.array([run.generation, until, job.history or 1], np.int32),
                ),
            )
            for job, run, until in steps
        ]
        outputs = self.backend.map(Method(job.program, "advance"), self.profile(job), calls)
        with contextlib.closing(outputs):  # if `advanced` raises, no further run is started
            for (job, run, until), output in zip(steps, outputs, strict=True):
                run.progress = _progressed(run.progress, until, job.history, *output)
                advanced()

    def reports(self, job: Job, runs: Sequence[Run]) -> list[tuple[Population, dict[str, NDArray]]]:
        """The runs' present populations and diagnostics."""
        stale = [run for run in runs if run.report is None or run.report[0] is not run.progress]
        for run, report in zip(
            stale, self.map(job, "report", [(r.progress.state,) for r in stale]), strict=True
        ):
            run.report = (run.progress, report[0], report[1])
        return [run.report[1:] for run in runs if run.report]

    def _python_generation(self, job: Job, run: Run) -> None:
        old, seed, steps = run.progress, np.uint32(run.seed), job.algorithm.steps
        state, failures = old.state, old.failures
        for step in np.int32(old.generation * steps + 1) + np.arange(steps, dtype=np.int32):
            X = self.call(job, "ask", state, seed, step)
            state, failed = self.call(job, "tell", state, seed, step, X, self.python_values(job, X))
            failures += int(failed)
        new = Progress(state, old.generation + 1, failures, old.records)
        if job.history and new.generation % job.history == 0:
            new = dataclasses.replace(
                new, records=(*old.records, _record(*self.call(job, "report", state)))
            )
        run.progress = new

    def _with_known(
        self, job: Job, position: int, X: NDArray, fresh: Population | None
    ) -> Population:
        _, F, G = job.warm_start
        if F is None:
            assert fresh is not None
            return fresh
        none = np.zeros((F.shape[1], 0))
        values = self.checked_values(
            job, Values(F[position], none if G is None else G[position], none)
        )
        known = self.call(job, "assess", X[: F.shape[1]], values)
        return (
            known
            if fresh is None
            else jax.tree.map(lambda *parts: np.concatenate(parts), known, fresh)
        )

    def _backend_for(self, job: Job) -> Backend:
        return self.backend if job.problem.traceable else self._host


def user_points(job: Job, X: NDArray) -> NDArray:
    """Points in float64. Clipping restores a fixed value that float32 cannot hold."""
    return np.clip(X.astype(np.float64), job.problem.lower, job.problem.upper)


def _progressed(
    old: Progress, until: int, history: int | None, state: Any, failures: NDArray, records: Any
) -> Progress:
    count = until // history - old.generation // history if history else 0
    records = jax.tree.map(lambda array: array[:count].copy(), records)
    new = tuple(Record(*jax.tree.map(itemgetter(i), records)) for i in range(count))
    return Progress(state, until, old.failures + int(failures), old.records + new)


def _record(population: Population, diagnostics: dict[str, Any]) -> Record:
    return Record(np.asarray(population.F), np.asarray(population.violation), diagnostics)
