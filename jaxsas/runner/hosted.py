"""Runs whose points are evaluated on the host: by ordinary Python, or through `AskTell`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas.evaluation import noise, rows
from jaxsas.evaluation.calls import Calls
from jaxsas.evaluation.interrupts import interrupts
from jaxsas.evaluation.log import Request
from jaxsas.evaluation.rows import Values
from jaxsas.files.checkpoint_layout import restored_state, state_arrays
from jaxsas.problems.objective_count import objective_count
from jaxsas.problems.repair import mended
from jaxsas.runner.hardware import Hardware
from jaxsas.runner.plan import Batch, Job, Run, Runs
from jaxsas.runner.programs import PlacedProgram, sample
from jaxsas.runner.step import Inputs, Program, first_evaluation
from jaxsas.runner.traced import trace_algorithm


class HostedRun(Batch):
    """One run, a step at a time. The `Run` moves on only when a whole generation is told.

    Until some evaluation succeeds there is no state, and each generation is a new random sample.
    """

    def __init__(self, run: Run, device: Any, program_for: Callable[[int], PlacedProgram]) -> None:
        self.runs, self.run, self.job, self.problem = [run], run, run.job, run.job.problem
        self._device, self._program_for, self._points = (
            device,
            program_for,
            self.problem.point_count,
        )
        self.log = run.opened_log()
        self.calls: Calls | None = None
        self._request: Request | None = None
        self.turn = self.unfinished = self._failures = 0  # steps and points of this generation
        self._state = None
        if run.members and np.isfinite(run.members["violation"]).any():
            self._state = restored_state(self._init(run.members), run.state)
        self._working = self._state

    @property
    def ready(self) -> bool:  # type: ignore[override]
        return self.calls is None or self.calls.ready

    @property
    def busy(self) -> bool:  # type: ignore[override]
        return self.calls is not None or self.turn > 0

    @property
    def n_obj(self) -> int | None:
        return objective_count(self.problem) or self.log.width("F")

    def advance(self, until: int) -> None:
        """To the end of this generation, or until an executor has to be waited for."""
        problem, coming = self.problem, self.run.generation + 1
        while self.run.generation < coming:
            X = self.ask()
            if self.calls is None:
                page = self.run.journal(coming) if self.run.journal else None
                arguments = problem.exact(X), problem.data, problem.executor, self._keys(len(X))
                self.calls = problem.functions.calls(*arguments, page)
            if not self.calls.ready:
                return
            outputs = self.calls.outputs()
            self.tell(X, problem.functions.gathered(outputs, len(X)) if outputs else None)
            self.calls = None

    def ask(self) -> NDArray:
        """The points of this step that have not been evaluated before. There may be none."""
        if self._request is None:
            self._request = self._propose()
        return self._request.X[self._request.new]

    def tell(self, X: NDArray, values: Values | None) -> None:
        """`values` is None where there was nothing to evaluate."""
        run, job, request = self.run, self.job, self._request
        assert request is not None
        fresh = None if values is None else rows.assessed(X, values, self.problem.tolerance)
        job.warm_start.check_constraints(fresh or {})
        told = self.log.answer(self.problem, request, fresh, run.generation + 1)
        if run.generation < 0:
            run.probe = None if run.position else fresh
            told = rows.joined([*job.warm_start.rows(run.position, self._sample), told])
        if self._state is not None:
            arguments = self._working, run.seed, self._step, self._population(told), self._notes
            self._working = self._program(Program.tell, *arguments)
        elif self.n_obj and np.isfinite(told["violation"]).any():
            self._working = self._init(told)
        else:
            run.members = told | {"violation": np.full_like(told["violation"], np.inf)}
        self._request, self.turn, self.unfinished = None, self.turn + 1, self.unfinished + len(X)
        self._failures += int(rows.failed(fresh).sum()) if fresh else 0
        if self._state is None or self.turn == job.algorithm.steps:
            run.generation, self._state = run.generation + 1, self._working
            run.evaluations += self.unfinished
            run.failures += self._failures
            self.turn = self.unfinished = self._failures = 0

    def spent(self) -> str | None:
        run, algorithm, budget = self.run, self.job.algorithm, self.job.budget or np.inf
        if run.generation < 0 or self.busy:
            return None
        if self._exhausted:
            return "exhausted"
        if run.evaluations + algorithm.size > budget:
            later_steps = algorithm.steps - 1 if self._state is not None else 0
            needed = later_steps * algorithm.batch_size + len(self.ask())
            if run.evaluations + max(needed, 1) > budget:
                return "budget"
        return "repeating" if self.log.is_repeating(run.generation, algorithm.size) else None

    def look(self, *, unfinished: bool = False) -> None:
        """With `unfinished`, at the steps of the present generation too."""
        if self._state is not None:
            report = self._program(Program.report, self._working if unfinished else self._state)
            population, self.run.diagnostics = jax.device_get(report)
            self.run.members = rows.from_population(population, self._signs)
            if self._exhausted:  # the true front is known, whatever the algorithm has kept
                self.run.members = self.log.best(self._signs, self.job.algorithm.size)

    def fetch(self, *, unfinished: bool = False) -> None:
        self.look(unfinished=unfinished)
        self.run.members |= self.log.details(self.problem, self.run.members)
        if self.job.resumable:
            self.run.state = state_arrays(jax.device_get(self._state))

    def _propose(self) -> Request:
        run = self.run
        if self._state is None:
            self._sample = sample(run, self._device, run.generation + 1)
            return self._mended(self._sample[self.job.warm_start.known * (run.generation < 0) :])
        X, self._notes = self._program(Program.ask, self._working, run.seed, self._step)
        request = self._mended(np.asarray(X))
        # A search that has seen half of a small space is not left to circle: chance finds the rest.
        if not len(request.new) and 2 * self.log.distinct >= (self._points or np.inf):
            return self._mended(sample(run, self._device, int(self._step))[: len(X)])
        return request

    def _mended(self, X: NDArray) -> Request:
        with interrupts.allowed():
            X = mended(self.problem, X)
        return self.log.request(self.problem, X)

    def _keys(self, count: int) -> NDArray | None:
        first = first_evaluation(self.job.algorithm, int(self._step)) * (self.run.generation >= 0)
        return noise.keys(self.run.seed, first, count) if self.problem.stochastic else None

    def _init(self, members: rows.Rows) -> Any:
        n_obj = max(self.n_obj or 0, members["F"].shape[1])
        self._program, self._signs = self._program_for(n_obj), self.problem.signs(n_obj)
        return self._program(Program.init, self._population(members))

    def _population(self, told: rows.Rows) -> Any:
        if told["F"].shape[1] not in (1, len(self._signs)):
            raise rows.changed_form("F", ((len(self._signs),), False), rows.form(told["F"]))
        return rows.to_population(told, self._signs)

    @property
    def _exhausted(self) -> bool:
        return not self.problem.stochastic and self.log.distinct >= (self._points or np.inf)

    @property
    def _step(self) -> np.int32:
        return np.int32(self.run.generation * self.job.algorithm.steps + self.turn + 1)


def hosted_runs(job: Job, runs: list[Run], hardware: Hardware) -> list[HostedRun]:
    """They share one program, which is compiled once the number of objectives is known."""

    @functools.cache
    def program_for(n_obj: int) -> PlacedProgram:
        algorithm = trace_algorithm(job, n_obj, hardware)
        return PlacedProgram(job, algorithm, Inputs(algorithm.inputs, ()), hardware.local[0])

    if known := job.problem.n_obj or job.warm_start.n_obj:
        program_for(known)  # what is wrong with the settings is found before anything is paid
    return [HostedRun(run, hardware.local[0], program_for) for run in runs if not run.stopped]


def form_hosted(runs: Runs, hardware: Hardware) -> list[Batch]:
    in_python = [job for job in runs if not job.problem.traceable]
    return [hosted for job in in_python for hosted in hosted_runs(job, runs[job], hardware)]
