"""One run whose evaluations are made elsewhere."""

import dataclasses
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from jaxsas import labels
from jaxsas.algorithms.base import Algorithm
from jaxsas.concerns import warn_about
from jaxsas.problems.functions import Values, as_table, refuse_booleans
from jaxsas.problems.problem import Problem
from jaxsas.result import Result
from jaxsas.runner.checkpoint import open_checkpoints
from jaxsas.runner.collect import collect
from jaxsas.runner.hardware import check_hardware
from jaxsas.runner.hosted import HostedJob, HostedRun
from jaxsas.runner.plan import check_job, runs_of
from jaxsas.warm_start import check_points


class AskTell:
    """Ask for points, evaluate them anywhere, and tell their values.

    The problem's functions are never called, and `fn` may be None. With the same seed and
    values, the run is the one that `minimize` makes. `evaluations` is an optional budget, which
    `done` reports on. With a `checkpoint`, each finished generation is saved, and a new object
    with the same arguments carries on from there.

    >>> import jaxsas
    >>> run = AskTell(jaxsas.Problem(None, [0, 0], [1, 1]), jaxsas.NSGA2(20), evaluations=100)
    >>> while not run.done:
    ...     X = run.ask()
    ...     run.tell([[a, 1 - a + b] for a, b in X])
    >>> run.result().evaluations.tolist()
    [100]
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
    ) -> None:
        job = self._job = check_job(problem, algorithm, [seed], evaluations, dtype, initial=initial)
        runs, hardware = runs_of([job]), check_hardware(jax.local_devices()[:1])
        hosted = HostedJob(job, hardware)
        self._checkpoints = open_checkpoints(checkpoint, runs, hardware)
        for saved in self._checkpoints:
            saved.resume({job: hosted}, probe=False)
        self._run = runs[job][0]
        self._hosted_run = HostedRun(hosted, self._run)
        if self._run.generation < 0 and job.evaluations(0) == 0:
            self._hosted_run.tell(self._hosted_run.ask(), None)
        self._asked: NDArray | None = None
        self._handed: list[Any] = []  # the points that the user got, and may have edited
        self._told: set[str] = set()  # kinds of constraint that every tell must then bring

    @property
    def done(self) -> bool:
        """Whether another generation would exceed the budget."""
        return self._run.generation >= self._job.last_generation

    def ask(self) -> Any:
        """The points to evaluate next: [point, variable], or a list of dicts for named variables.

        Until `tell`, it gives the same ones.
        """
        if self.done:
            raise ValueError(f"the budget of {self._job.budget:,} evaluations is spent")
        self._asked = self._hosted_run.ask()
        problem, named = self._job.problem, self._job.problem.variables
        self._handed.append(named.designs(self._asked) if named else problem.exact(self._asked))
        return self._handed[-1]

    def tell(
        self,
        F: ArrayLike,
        *,
        X: Any = None,
        constraints: ArrayLike | None = None,
        equalities: ArrayLike | None = None,
    ) -> None:
        """Give the values of the asked points, row for row. NaN marks a failed evaluation.

        If you rounded or otherwise changed the points, give those that you evaluated as `X`.
        """
        if self._asked is None:
            raise OutOfTurnError(
                "tell needs an ask before it: no points are waiting for values. After a restart, "
                "ask gives the points of the unfinished generation again"
            )
        points = self._evaluated_points(self._asked, X, (F, constraints, equalities))
        G = self._constraint_rows("constraints", constraints, len(points))
        H = self._constraint_rows("equalities", equalities, len(points))
        self._hosted_run.tell(points, Values(self._objective_rows(F, len(points)), G, H))
        self._asked, self._handed = None, []
        if self._checkpoints and not self._hosted_run.turn:
            self._hosted_run.fetch(states=True)
            self._checkpoints[0].write()

    def result(self) -> Result:
        """The run so far."""
        self._run.stopped = "budget" if self.done else None
        self._hosted_run.fetch(states=False)
        result = collect([self._run])
        if result is None:
            raise OutOfTurnError("there is no result before the first tell")
        if self.done:
            warn_about(result, self._job.algorithm, self._run.probe)
        begun = self._hosted_run.turn * self._job.algorithm.batch_size
        return dataclasses.replace(result, evaluations=result.evaluations + begun)

    def _evaluated_points(self, asked: NDArray, X: Any, values: tuple[Any, ...]) -> NDArray:
        job, space = self._job, self._job.problem.space(self._job.dtype)
        if X is not None:
            X = check_points("X", X, job.problem)
            if X.shape != asked.shape:
                raise ValueError(f"X must have the asked shape {asked.shape}, got {X.shape}")
            return np.clip(X.astype(job.dtype), space.lower, space.upper)
        exact = job.problem.exact(asked)
        if any(not np.array_equal(job.problem.rows("X", own), exact) for own in self._handed):
            raise ValueError(
                "what ask gave was changed in place, so these values may belong to other "
                "points; pass the points that you evaluated, as in tell(F, X=X)"
            )
        if any(labels.rows_are_shuffled(given) for given in values):
            raise ValueError(
                "the rows of the table are not in the asked order; use sort_index(), or pass "
                "their points as X="
            )
        return asked

    def _objective_rows(self, F: Any, count: int) -> NDArray:
        problem, n_obj = self._job.problem, self._hosted_run.hosted.n_obj
        if isinstance(F, list | tuple):
            F = [problem.objectives_by_name("F", row) for row in F]
        try:
            rows = as_table("fn", problem.objectives_by_name("F", F), count)
            if rows.shape[1] in (1, n_obj or rows.shape[1]):
                return rows
            cause = f"got {rows.shape}"
        except ValueError as error:
            cause = f"but {error}".replace("fn", "F")
        raise ValueError(
            f"F must have shape ({count}, {n_obj or 'two or more objectives'}), one row per "
            f"asked point, {cause}"
        )

    def _constraint_rows(self, name: str, given: ArrayLike | None, count: int) -> NDArray:
        if given is not None:
            refuse_booleans(name, given)
            self._told.add(name)
            return as_table(name, given, count)
        if name in self._told or getattr(self._job.problem, name) is not None:
            raise ValueError(f"tell needs {name}= for this problem, got None")
        return np.zeros((count, 0))


class OutOfTurnError(ValueError, RuntimeError):
    """`tell` or `result` came before the call it depends on."""
