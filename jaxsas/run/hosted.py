"""Runs whose points are evaluated on the host: by ordinary Python, or through `AskTell`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas.core import rows
from jaxsas.core.rows import Values
from jaxsas.problems.objective_count import objective_count
from jaxsas.run.checkpoints.layout import restored_state, state_arrays
from jaxsas.run.evaluation.evaluator import Evaluator
from jaxsas.run.plan.hardware import Hardware
from jaxsas.run.plan.job import Batch, Job, Run, Runs
from jaxsas.run.programs.placed import PlacedProgram, sample
from jaxsas.run.programs.step import Inputs, Program, first_evaluation
from jaxsas.run.programs.tracing import trace_algorithm


class HostedRun(Batch):
    """One run, a step at a time. The `Run` moves on only when a whole generation is told.

    Until some evaluation succeeds there is no state, and each generation is a new random sample.
    """

    def __init__(self, run: Run, device: Any, program_for: Callable[[int], PlacedProgram]) -> None:
        self.runs, self.run, self.job = [run], run, run.job
        self._sample, self._program_for = functools.partial(sample, run, device), program_for
        self.evaluator = Evaluator(run.job.problem, run.opened_log(), run.journal)
        self._turn = 0  # the steps of this generation that have been told
        self._state = None
        if run.members and np.isfinite(run.members["violation"]).any():
            self._state = restored_state(self._init(run.members), run.state)
        self._working = self._state  # follows every step, and `_state` only whole generations

    @property
    def ready(self) -> bool:  # type: ignore[override]
        return self.evaluator.calls is None or self.evaluator.calls.ready

    @property
    def busy(self) -> bool:  # type: ignore[override]
        return self.evaluator.calls is not None or self._turn > 0

    @property
    def n_obj(self) -> int | None:
        return objective_count(self.job.problem) or self.evaluator.log.width("F")

    def advance(self, until: int) -> None:
        """To the end of this generation, or until an executor has to be waited for."""
        coming = self.run.generation + 1
        while self.run.generation < coming:
            X, first = self.ask(), first_evaluation(self.job.algorithm, int(self._step))
            if not self.evaluator.call(coming, self.run.seed, first if coming else 0):
                return
            self.tell(X, self.evaluator.values())

    def ask(self) -> NDArray:
        """This step's points that were never evaluated, if any. The same ones until `tell`."""
        run, evaluator = self.run, self.evaluator
        if evaluator.request is None and self._state is None:
            self._points = self._sample(run.generation + 1)
            evaluator.take(self._points[self.job.warm_start.known * (run.generation < 0) :])
        elif evaluator.request is None:
            X, self._notes = self._program(Program.ask, self._working, run.seed, self._step)
            evaluator.take(np.asarray(X), lambda: self._sample(int(self._step)))
        return evaluator.new

    def tell(self, X: NDArray, values: Values | None) -> None:
        """`values` is None where there was nothing to evaluate."""
        run, job = self.run, self.job
        fresh = None if values is None else rows.assessed(X, values, job.problem.tolerance)
        job.warm_start.check_constraints(fresh or {})
        told = self.evaluator.answer(fresh, run.generation + 1)
        if run.generation < 0:
            run.probe = None if run.position else fresh
            told = rows.joined([*job.warm_start.rows(run.position, self._points), told])
        if self._state is not None:
            children = rows.to_population(told, self._signs)
            arguments = self._working, run.seed, self._step, children, self._notes
            self._working, self._turn = self._program(Program.tell, *arguments), self._turn + 1
        elif self.n_obj and np.isfinite(told["violation"]).any():
            self._working = self._init(told)
        else:
            run.members = told | {"violation": np.full_like(told["violation"], np.inf)}
        if self._turn % job.algorithm.steps == 0:
            self._state, self._turn, (paid, failures) = self._working, 0, self.evaluator.settle()
            run.reach(run.generation + 1, run.evaluations + paid, failures)

    def spent(self) -> str | None:
        run, algorithm, budget = self.run, self.job.algorithm, self.job.budget or np.inf
        if run.generation < 0 or self.busy:
            return None
        if self.evaluator.exhausted:
            return "exhausted"
        if run.evaluations + algorithm.size > budget:  # with repeats, it may yet fit
            later_steps = algorithm.steps - 1 if self._state is not None else 0
            needed = later_steps * algorithm.batch_size + len(self.ask())
            if run.evaluations + max(needed, 1) > budget:
                return "budget"
        return (
            "repeating" if run.opened_log().is_repeating(run.generation, algorithm.size) else None
        )

    def look(self, *, unfinished: bool = False) -> None:
        """With `unfinished`, at the steps of the present generation too."""
        if self._state is not None:
            report = self._program(Program.report, self._working if unfinished else self._state)
            population, self.run.diagnostics = jax.device_get(report)
            self.run.members = rows.from_population(population, self._signs)
            if self.evaluator.exhausted:  # the true front is known, whatever the algorithm kept
                self.run.members = self.evaluator.log.best(self._signs, self.job.algorithm.size)

    def fetch(self, *, unfinished: bool = False) -> None:
        self.look(unfinished=unfinished)
        self.run.members |= self.evaluator.log.details(self.job.problem, self.run.members)
        if self.job.resumable:
            self.run.state = state_arrays(jax.device_get(self._state))

    def _init(self, members: rows.Rows) -> Any:
        n_obj = self.n_obj or members["F"].shape[1]
        self._program, self._signs = self._program_for(n_obj), self.job.problem.signs(n_obj)
        return self._program(Program.init, rows.to_population(members, self._signs))

    @property
    def _step(self) -> np.int32:
        return np.int32(self.run.generation * self.job.algorithm.steps + self._turn + 1)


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
