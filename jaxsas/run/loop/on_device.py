"""The evaluator of JAX problems. Their values stay on the device, unless they are logged."""

from collections.abc import Callable

import jax
import numpy as np

from jaxsas.core import noise, rows
from jaxsas.core.population import Population
from jaxsas.core.rows import Rows
from jaxsas.core.shapes import AnyArray
from jaxsas.run.loop.batch import Asked, Stacking
from jaxsas.run.plan.runs import Run
from jaxsas.run.programs.objective import Evaluated
from jaxsas.run.programs.placed import Programs
from jaxsas.run.programs.tracing import Shapes


class OnDevice:
    """An `Evaluator` that calls the compiled objective. Every point is evaluated, and charged."""

    ready, busy = True, False

    def __init__(self, runs: list[Run], programs: Programs, stacking: Stacking) -> None:
        self._runs, self._programs, self._stacking = runs, programs, stacking
        self._seeds = stacking.stack([run.seed for run in runs])
        job, generation = runs[0].job, runs[0].generation
        self._last = job.last_generation(generation, runs[0].evaluations)
        self._failures, self._logged = list[AnyArray](), list[Evaluated]()  # until `commit`
        if generation < 0 and (count := job.evaluations(0)):
            self._prepare(count)
        if generation < self._last > 0 and not programs.is_fused:
            self._prepare(job.algorithm.batch_size)

    def shapes(self) -> tuple[int, Shapes]:
        job = self._runs[0].job
        return job.problem.n_obj or 0, self._programs.workshop.tracer.detail_shapes(job)

    def first_rows(self, asked: Asked) -> list[Rows]:
        if not asked.proposal.X.size:  # `initial` gave the whole population
            return [{} for _ in self._runs]
        made = self.evaluate(asked)
        self.count(made.failures, made)
        each = self._stacking.unstack(made)
        return [
            _as_rows(run, part.points, part.told | part.kept)
            for run, part in zip(self._runs, each, strict=True)
        ]

    def evaluate(self, asked: Asked) -> Evaluated:
        X, void, _ = asked.proposal
        numbers = np.int32(asked.first), np.int32(asked.generation)
        return self._programs.evaluate(X.shape[-2])(X, void, self._seeds, *numbers)

    def count(self, failures: AnyArray, made: Evaluated | None) -> None:
        self._failures.append(failures)
        if made and self._programs.keeps_table:
            self._logged.append(made)

    def commit(self, runs: list[Run], generation: int) -> list[Run]:
        none = np.zeros((*self._stacking.shape, 2), int)
        counts = sum(jax.device_get(self._failures), none).reshape(-1, 2).tolist()
        parts = jax.device_get([(made.points, made.kept) for made in self._logged])
        self._failures, self._logged = [], []
        if parts:
            axis = len(self._stacking.shape)
            together = jax.tree.map(lambda *columns: np.concatenate(columns, axis), *parts)
            for run, part in zip(runs, self._stacking.unstack(together), strict=True):
                if run.table and not run.stopped:
                    run.table.add(_as_rows(run, *part), generation)

        def committed(run: Run, failed: list[int]) -> Run:
            cost = run.job.evaluations(generation) - run.job.evaluations(run.generation)
            if run.generation < 0 and run.first and run.job.problem.stochastic:  # for a probe
                keys = noise.host_keys(run.seed, 0, cost, run.job.problem.common_noise)
                run = run._replace(first=run.first | {"key": keys})
            return run if run.stopped else run.at(generation, cost, *failed)

        return list(map(committed, runs, counts))

    def horizon(self, run: Run) -> int:
        """A first population, and each generation that goes into a table, is committed alone."""
        alone = self._programs.keeps_table or run.generation < 0
        return min(run.generation + 1, self._last) if alone else self._last

    def spent(self, run: Run, upcoming: Callable[[], Asked]) -> str | None:
        return "budget" if run.generation >= self._last else None

    def described(self, run: Run, members: Rows) -> Rows:
        if run.table and self._programs.keeps_table:
            return run.table.described(members)
        if not run.job.problem.has_details or rows.details(members):
            return members
        workshop, device = self._programs.workshop, self._programs.placement.device
        return members | workshop.values(run.job.problem, members["X"], None, device).details

    def _prepare(self, count: int) -> None:
        job, shape, zero = self._runs[0].job, (*self._stacking.shape, count), np.int32(0)
        X = jax.ShapeDtypeStruct((*shape, job.problem.n_var), job.dtype)
        void = jax.ShapeDtypeStruct(shape, bool)
        self._programs.evaluate(count).prepare(X, void, self._seeds, zero, zero)


def _as_rows(run: Run, points: Population, details: Rows) -> Rows:
    return rows.from_population(points, run.job.problem.signs(points.F.shape[1])) | details
