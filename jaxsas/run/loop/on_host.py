"""The evaluator of a run whose values come through its table: from ordinary Python, or a lab."""

from collections.abc import Callable

import numpy as np

from jaxsas.algorithms.base import takes_outcome
from jaxsas.core import noise, rows
from jaxsas.core.rows import Rows
from jaxsas.core.shapes import AnyArray
from jaxsas.problems.objective_count import objective_count
from jaxsas.run.loop.batch import Asked
from jaxsas.run.loop.calls import Calls
from jaxsas.run.loop.interrupts import interrupts
from jaxsas.run.plan.runs import Run
from jaxsas.run.plan.table import Request, Table, places_of_points
from jaxsas.run.programs.objective import Evaluated
from jaxsas.run.programs.placed import Programs
from jaxsas.run.programs.tracing import Shapes


class OnHost:
    """An `Evaluator` for one run. A step takes waiting rows, and pays only for new points.

    It has the problem's function fill the table, unless the user does that by hand.
    """

    def __init__(self, run: Run, programs: Programs) -> None:
        assert run.table is not None
        self.table: Table = run.table
        self.calls: Calls | None = None  # those of the present step
        self._job, self._seed, self._programs = run.job, run.seed, programs
        problem = self._job.problem
        # Under noise a point is worth evaluating again, so no space is ever spent.
        self._space = np.inf if problem.stochastic else problem.point_count or np.inf
        self._void = 0
        self._request: tuple[Asked, Request] | None = None
        if self.n_obj and not takes_outcome(self._job.algorithm):
            programs.steps(self.n_obj, {})  # finds what is wrong with the settings before any call

    @property
    def ready(self) -> bool:
        return self.calls is None or self.calls.ready

    @property
    def busy(self) -> bool:
        return self.calls is not None

    @property
    def n_obj(self) -> int | None:
        return objective_count(self._job.problem) or self.table.n_obj

    def shapes(self) -> tuple[int, Shapes] | None:
        return (self.n_obj, {}) if self.n_obj and not self._job.needs_details else None

    def request(self, asked: Asked) -> Request:
        """The asked points, repaired, and which of them are new.

        If none is new and half of a finite space has been tried, random points are taken instead.
        """
        if self._request is None or self._request[0] is not asked:
            problem, X = self._job.problem, np.asarray(asked.proposal.X)
            with interrupts.allowed():
                request = self.table.request(problem.mended(X))
                if (
                    asked.step
                    and not len(request.new["X"])
                    and 2 * self.table.distinct >= self._space
                ):
                    X = self._programs.sample(self._job, len(X), self._seed, asked.step)
                    request = self.table.request(problem.mended(X))
            if problem.stochastic and not self._job.by_hand:
                first = asked.generation if problem.common_noise else asked.first
                request.new["key"] = noise.host_keys(
                    self._seed, first, len(X), problem.common_noise
                )
            self._request = asked, request
        return self._request[1]

    def record(self, fresh: Rows, change: Rows | None = None) -> None:
        """Put rows with values into the table, with the change that settles pending points.

        Without one, the very same points are settled, in case a lab has handed them out before.
        """
        if change is None and len(self.table.pending["X"]):
            places = places_of_points(self._job.problem, fresh["X"], self.table.pending)
            change = self.table.settling(places[places >= 0])
        self._job.initial.check_against(fresh, self._job.problem)
        if fresh["F"].shape[1] > 1:
            self._job.problem.check_objective_count(fresh["F"].shape[1])
        self.table.record(rows.prefixed("done/", fresh) | (change or {}))

    def first_rows(self, asked: Asked) -> list[Rows] | None:
        if not len(asked.proposal.X):  # `initial` gave the whole population
            return [{}]
        if (told := self._take(asked)) is None:
            return None
        if not self.n_obj:  # a search cannot begin, whatever the violations say
            return [told | {"violation": np.full_like(told["violation"], np.inf)}]
        return [told | {"F": rows.widened(told["F"], self.n_obj)}]

    def evaluate(self, asked: Asked) -> Evaluated | None:
        if (told := self._take(asked)) is None:
            return None
        job, void = self._job, np.asarray(asked.proposal.void) & ~rows.failed(told)
        details = rows.numeric(rows.details(told)) if job.needs_details else {}
        if void.any():
            told["F"][void], told["violation"][void] = np.nan, np.inf
        points = rows.to_population(told, job.problem.signs(self.n_obj or told["F"].shape[1]))
        details = {name: column.astype(job.dtype) for name, column in details.items()}
        return Evaluated(points, details, {}, np.array([rows.failed(told).sum(), void.sum()]))

    def count(self, failures: AnyArray, made: Evaluated | None) -> None:
        """Only the void points, since the table shows the other failures."""
        self._void += int(failures[1])

    def commit(self, runs: list[Run], generation: int) -> list[Run]:
        [run], void, self._void = runs, self._void, 0
        paid = self.table.of_generation(generation)
        failed = int(rows.failed(paid).sum()) if paid else 0
        return [run.at(generation, rows.count(paid), failed + void, void)]

    def horizon(self, run: Run) -> int:
        return run.generation + 1

    def spent(self, run: Run, upcoming: Callable[[], Asked]) -> str | None:
        algorithm, left = run.job.algorithm, (run.job.budget or np.inf) - run.evaluations
        if self._is_exhausted:
            return "exhausted"
        if left <= 0:
            return "budget"
        # A generation that seems too costly may yet fit, since repeated points are free.
        if left < max(algorithm.size, algorithm.batch_size):
            later_steps = algorithm.steps - 1 if (asked := upcoming()).step else 0
            if left < later_steps * algorithm.batch_size + len(self.request(asked).new["X"]):
                return "budget"
        return "repeating" if self.table.is_repeating(run.generation, algorithm.size) else None

    def described(self, run: Run, members: Rows) -> Rows:
        if self._is_exhausted:  # the true front is known, whatever was kept
            members = self.table.best(
                run.job.problem.signs(members["F"].shape[1]), len(members["X"])
            )
        return self.table.described(members)

    @property
    def _is_exhausted(self) -> bool:
        return self.table.distinct >= self._space

    def _take(self, asked: Asked) -> Rows | None:
        request = self.request(asked)
        if not self._job.by_hand:
            job = self._job
            if self.calls is None:
                missing = self.table.missing(request)
                self.calls = Calls(job.problem, missing, self.record, at_once=job.resumable)
            if not self.calls.ready:
                return None
            self.calls.finish()
            self.calls = None
        if rows.count(self.table.waiting) < len(request.new["X"]):
            return None
        return self.table.take(request, asked.generation)
