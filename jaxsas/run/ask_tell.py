"""One run whose evaluations are made elsewhere."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxsas.algorithms.base import Algorithm
from jaxsas.problems.problem import Problem
from jaxsas.results.concerns import warn_about
from jaxsas.results.result import Result
from jaxsas.run.batches.hosted import hosted_runs
from jaxsas.run.checkpoints.checkpoint import open_checkpoints
from jaxsas.run.checkpoints.header import filled_in_settings
from jaxsas.run.evaluation import told
from jaxsas.run.plan.hardware import check_hardware
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.runs import collect, runs_of


class AskTell:
    """Ask for points, evaluate them anywhere, and tell their values.

    Of the problem's functions only `repair` is called, and `fn` may be None. With the same seed
    and values, the run is the one that `minimize` makes. `evaluations` is an optional budget,
    which `done` reports on. With a `checkpoint`, each finished generation is saved, and a new
    object with the same arguments carries on from there.

    >>> import jaxsas
    >>> run = AskTell(jaxsas.Problem(None, [0, 0], [1, 1]), jaxsas.NSGA2(20), evaluations=100)
    >>> while not run.done:
    ...     X = run.ask()
    ...     run.tell([[a, 1 - a + b] for a, b in X])
    >>> run.result().generations.tolist()
    [4]
    """

    def __init__(
        self,
        problem: Problem,
        algorithm: Algorithm | None = None,
        *,
        seed: int = 0,
        evaluations: int | None = None,
        initial: Any = None,
        checkpoint: Any = None,
        dtype: DTypeLike = np.float32,
        keep_evaluations: bool = False,
        memory_limit: int | str | None = None,
    ) -> None:
        options: dict[str, Any] = {"initial": initial, "keep_evaluations": keep_evaluations}
        options["resumable"] = checkpoint is not None
        [options["resumed"]] = filled_in_settings(checkpoint, 1)
        job = self._job = Job(problem, algorithm, [seed], evaluations, dtype, **options)
        hardware = check_hardware(jax.local_devices()[:1], None, memory_limit)
        self._checkpoints = open_checkpoints(checkpoint, [job], None, hardware)
        runs = self._checkpoints[0].resume() if self._checkpoints else runs_of([job])
        [self._hosted] = hosted_runs(runs[job], hardware, None)
        self._handed: list[Any] = []  # the points that the user got, and may have edited
        self._pass_known_points()

    @property
    def done(self) -> bool:
        """Whether another generation would exceed the budget, or there is nothing new to ask."""
        return self._hosted.spent() is not None

    def ask(self) -> Any:
        """The points to evaluate next: [point, variable], or a list of dicts for named variables.

        Until `tell`, it gives the same ones. Points that were told before are left out, unless
        the problem is stochastic, and there are none once the search has nothing new.
        """
        if self._hosted.spent() == "budget":
            raise ValueError(f"the budget of {self._job.budget:,} evaluations is spent")
        self._asked = self._hosted.ask()[: 0 if self.done else None]
        problem, named = self._job.problem, self._job.problem.variables
        self._handed.append(named.designs(self._asked) if named else problem.exact(self._asked))
        return self._handed[-1]

    def tell(
        self,
        F: Any,
        *,
        X: Any = None,
        constraints: ArrayLike | None = None,
        equalities: ArrayLike | None = None,
        extras: Mapping[str, Any] | None = None,
    ) -> None:
        """Give the values of the asked points, row for row. NaN marks a failed evaluation.

        `F` may be an `Outcome` for each point, or one whose parts hold all the points.
        If you rounded or otherwise changed the points, give those that you evaluated as `X`.
        """
        if not self._handed:
            raise OutOfTurnError(
                "tell needs an ask before it: no points are waiting for values. After a restart, "
                "ask gives the points of the unfinished generation again"
            )
        problem, before = self._job.problem, self._hosted.run.generation
        if len(self._asked):
            more = {"constraints": constraints, "equalities": equalities, "extras": extras}
            points = told.points(problem, self._asked, self._handed, X, (F, *more.values()))
            values = told.values(problem, F, more, len(points), self._hosted.n_obj)
            self._hosted.tell(points, values)
        self._handed = []
        self._pass_known_points()
        if self._checkpoints and self._hosted.run.generation > before:
            self._hosted.fetch()
            self._checkpoints[0].write({self._job: self._hosted.runs})

    def result(self) -> Result:
        """The run so far."""
        if self._hosted.run.generation >= 0:
            self._hosted.fetch(unfinished=True)
        result = collect([self._hosted.run._replace(stopped=self._hosted.spent())])
        if result is None:
            raise OutOfTurnError("there is no result before the first tell")
        if self.done:
            warn_about(result, self._job.problem, self._job.algorithm, self._hosted.run.first)
        return dataclasses.replace(
            result, evaluations=result.evaluations + self._hosted.evaluator.paid
        )

    def _pass_known_points(self) -> None:
        while not self.done and not len(nothing := self._hosted.ask()):
            self._hosted.tell(nothing, None)


class OutOfTurnError(ValueError, RuntimeError):
    """`tell` or `result` came before the call it depends on."""
