"""Runs whose points are evaluated on the host: by ordinary Python, or through `AskTell`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas.algorithms.hooks import takes_outcome
from jaxsas.core import rows
from jaxsas.core.rows import Rows
from jaxsas.core.traces import signature
from jaxsas.problems.objective_count import objective_count
from jaxsas.run.batches.base import Batch
from jaxsas.run.checkpoints.layout import restored_state, state_arrays
from jaxsas.run.evaluation.evaluator import Evaluator
from jaxsas.run.evaluation.journal import Page
from jaxsas.run.plan.hardware import Hardware
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.runs import Run
from jaxsas.run.programs import compiler
from jaxsas.run.programs.placed import PlacedProgram, placement_of
from jaxsas.run.programs.step import Inputs, Program, first_evaluation, sample
from jaxsas.run.programs.tracing import trace_algorithm

SEED_STRIDE = 0x9E3779B9  # odd and large, so that spare points repeat no neighbouring seed's
Pages = Callable[[int, int], Page]  # of a job's journal, by a seed's position and the generation


def hosted_runs(runs: list[Run], hardware: Hardware, pages: Pages | None) -> "list[HostedRun]":
    """A batch for each of a job's runs that is still going."""
    programs = _Programs(runs[0].job, hardware)
    return [HostedRun(run, programs, pages) for run in runs if not run.stopped]


class _Programs:
    """What a job's runs share. The algorithm is compiled once the values' shapes are known."""

    def __init__(self, job: Job, hardware: Hardware) -> None:
        self._job, self._hardware = job, hardware
        self._placement = placement_of(job, hardware.local[0], hardware.kernels)
        self._programs: dict[str, PlacedProgram] = {}
        self._samplers: dict[int, compiler.Executable] = {}
        self.space = job.problem.space(job.dtype)
        # What is wrong with the settings is found before anything is paid.
        known = job.problem.n_obj or job.warm_start.n_obj
        if known and not takes_outcome(job.algorithm):
            self.for_values(known, {})

    def for_values(self, n_obj: int, details: Rows) -> PlacedProgram:
        job, key = self._job, signature((np.empty(n_obj), details))
        if key not in self._programs:
            traced = trace_algorithm(job, n_obj, details, self._hardware, job.budget)
            program = Program(job.algorithm.size, job.algorithm.batch_size, job.algorithm.steps)
            self._programs[key] = PlacedProgram(
                program, Inputs(traced.search), self._placement, built_in=traced.rehearsal is None
            )
        return self._programs[key]

    def sample(self, count: int, seed: np.uint32, step: int) -> NDArray:
        arguments = self.space, seed, np.int32(step)
        if count not in self._samplers:
            draw, name = functools.partial(sample, count), f"sample {count}"
            self._samplers[count] = compiler.compile_for(draw, arguments, self._placement, name)
        return np.array(self._samplers[count](*arguments))


class HostedRun(Batch):
    """One run, a step at a time. Its `Run` moves on only when a whole generation is told.

    Until some evaluation succeeds there is no state, and each generation is a new random sample.
    """

    def __init__(self, run: Run, programs: _Programs, pages: Pages | None) -> None:
        run = run.with_log()
        assert run.log is not None
        self.runs, self.job, self._programs = [run], run.job, programs
        journal = pages and functools.partial(pages, run.position)
        self.evaluator = Evaluator(run.job.problem, run.log, journal)
        self._turn = 0  # the steps of this generation that have been told
        self._state = None
        if run.members and np.isfinite(run.members["violation"]).any():
            self._state = restored_state(self._init(run.members), run.state)
        self._working = self._state  # follows every step, and `_state` only whole generations

    @property
    def run(self) -> Run:
        return self.runs[0]

    @property
    def ready(self) -> bool:
        return self.evaluator.calls is None or self.evaluator.calls.ready

    @property
    def busy(self) -> bool:
        return self.evaluator.calls is not None or self._turn > 0

    @property
    def n_obj(self) -> int | None:
        return objective_count(self.job.problem) or self.evaluator.log.width("F")

    def advance(self, until: int) -> None:
        """To the end of this generation, or until an executor has to be waited for."""
        coming, algorithm = self.run.generation + 1, self.job.algorithm
        while self.run.generation < coming:
            X = self.ask()
            first = first_evaluation(algorithm.size, algorithm.batch_size, int(self._step))
            if not self.evaluator.call(coming, self.run.seed, first if coming else 0):
                return
            values = self.evaluator.values()
            self.tell(None if values is None else self.job.problem.assessed(X, values))

    def ask(self) -> NDArray:
        """This step's points that were never evaluated, if any. The same ones until `tell`."""
        run, evaluator, draw = self.run, self.evaluator, self._programs.sample
        if evaluator.asked is None and self._state is None:
            X = draw(self.job.algorithm.size, run.seed, run.generation + 1)
            if run.generation < 0:
                given = self.job.checked_start.points(run.position, self._programs.space)
                X = np.concatenate([given, X[len(given) :]])[self.job.warm_start.known :]
            evaluator.take(X)
        elif evaluator.asked is None:
            X, self._notes, void = self._program(Program.ask, self._working, run.seed, self._step)
            self._void = np.asarray(void)
            evaluator.take(np.asarray(X), lambda: draw(len(X), run.seed, int(self._step)))
        return evaluator.new

    def spares(self, number: int, *, at_random: bool) -> NDArray:
        """Further points that this step might have asked for, other ones for each `number`."""
        seed = np.uint32((int(self.run.seed) + number * SEED_STRIDE) % 2**32)
        if at_random or self._state is None:
            X = self._programs.sample(self.job.algorithm.size, seed, int(self.run.generation) + 1)
        else:
            X = np.asarray(self._program(Program.ask, self._working, seed, self._step)[0])
        request = self.evaluator.log.request(self.job.problem, self.job.problem.mended(X))
        return request.X[request.new]

    def tell(self, fresh: Rows | None) -> None:
        """A row for each asked point, or for another in its place. None if none was asked."""
        run, job = self.run, self.job
        job.warm_start.check_constraints(fresh or {})
        told = self.evaluator.answer(fresh, run.generation + 1)
        if run.generation < 0:
            run = run._replace(first=None if run.position else fresh)
            told = rows.joined([*job.checked_start.rows(run.position, self._programs.space), told])
        if self._state is not None:
            details = self._outcome(told)
            if (void := self._void & ~rows.failed(told)).any():
                F = np.where(void[:, None], np.nan, told["F"])
                told = told | {"F": F, "violation": np.where(void, np.inf, told["violation"])}
                run = run.at(run.generation, run.evaluations, *[int(void.sum())] * 2)
            children = rows.to_population(told, self._signs), details, self._notes
            arguments = self._working, run.seed, self._step, *children
            self._working, self._turn = self._program(Program.tell, *arguments), self._turn + 1
        elif self.n_obj and np.isfinite(told["violation"]).any():
            self._working = self._init(told)
            if job.recalled:
                earlier = job.recalled_rows(run.position, self._signs)
                self._working = self._program(Program.recall, self._working, earlier)
        else:
            run = run._replace(
                members=told | {"violation": np.full_like(told["violation"], np.inf)}
            )
        if self._turn % job.algorithm.steps == 0:
            self._state, self._turn, (paid, failures) = self._working, 0, self.evaluator.settle()
            run = run.at(run.generation + 1, run.evaluations + paid, failures)
        self.runs = [run]

    def spent(self) -> str | None:
        run, algorithm, budget = self.run, self.job.algorithm, self.job.budget or np.inf
        if run.generation < 0 or self.busy:
            return None
        if self.evaluator.exhausted:
            return "exhausted"
        # A generation that seems too costly may yet fit, since repeated points are free.
        if run.evaluations + max(algorithm.size, algorithm.batch_size) > budget:
            later_steps = algorithm.steps - 1 if self._state is not None else 0
            needed = later_steps * algorithm.batch_size + len(self.ask())
            if run.evaluations + max(needed, 1) > budget:
                return "budget"
        repeating = self.evaluator.log.is_repeating(run.generation, algorithm.size)
        return "repeating" if repeating else None

    def look(self, *, unfinished: bool = False) -> None:
        """With `unfinished`, at the steps of the present generation too."""
        if self._state is not None:
            report = self._program(Program.report, self._working if unfinished else self._state)
            population, diagnostics = jax.device_get(report)
            members = rows.from_population(population, self._signs)
            if self.evaluator.exhausted:  # the true front is known, whatever the algorithm kept
                members = self.evaluator.log.best(self._signs, self.job.algorithm.size)
            self.runs = [self.run._replace(members=members, diagnostics=diagnostics)]

    def fetch(self, *, unfinished: bool = False) -> None:
        self.look(unfinished=unfinished)
        members = self.run.members | self.evaluator.log.reported(self.job.problem, self.run.members)
        state = state_arrays(jax.device_get(self._state if self.job.resumable else None))
        self.runs = [self.run._replace(members=members, state=state)]

    def _init(self, members: Rows) -> Any:
        n_obj, details = self.n_obj or members["F"].shape[1], self._outcome(members)
        self._program = self._programs.for_values(n_obj, details)
        self._signs = self.job.problem.signs(n_obj)
        return self._program(Program.init, rows.to_population(members, self._signs), details)

    def _outcome(self, points: Rows) -> Rows:
        """The points' constraint values and numeric extras, if the steps read them."""
        if not self.job.needs_details:
            return {}
        details = rows.numeric(self.evaluator.log.details(self.job.problem, points))
        return {name: column.astype(self.job.dtype) for name, column in details.items()}

    @property
    def _step(self) -> np.int32:
        return np.int32(self.run.generation * self.job.algorithm.steps + self._turn + 1)
