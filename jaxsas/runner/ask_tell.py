"""One run whose evaluations are made elsewhere."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from jaxsas import checks
from jaxsas.algorithms.base import Algorithm
from jaxsas.algorithms.sas_plus import SASPlus
from jaxsas.problems.functions import Values, as_rows, refuse_booleans
from jaxsas.problems.problem import Problem
from jaxsas.result import Result
from jaxsas.runner.backends import local_backend
from jaxsas.runner.checkpoint import Checkpoint
from jaxsas.runner.collect import collect, warn_about
from jaxsas.runner.engine import Engine, user_points
from jaxsas.runner.jobs import Job, Progress, check_seeds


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
        budget = (
            None
            if evaluations is None
            else checks.whole("evaluations", evaluations, 1, checks.MAX_EVALUATIONS)
        )
        algorithm = SASPlus() if algorithm is None else algorithm
        job = Job.check(
            problem, algorithm, check_seeds([seed]), budget, initial, checks.float_dtype(dtype)
        )
        self._job, self._run, self._engine = job, job.runs[0], Engine(local_backend())
        if problem.n_obj:
            self._engine.prepare_python(job, problem.n_obj)
        self._asked: NDArray | None = None
        self._told: set[str] = set()  # kinds of constraint that every tell must then bring
        self._checkpoint = (
            None if checkpoint is None else Checkpoint(checkpoint, self._engine, {job: []})
        )
        if self._checkpoint:
            self._checkpoint.resume(probe=False)
        if self._run.progress.state is None:
            self._first = self._engine.first_points(job, [0])[0]
            if job.warm_start.known == algorithm.size:
                self._engine.begin(job, [0], [self._first], [None])
        self._turn = 0  # steps made in this generation

    @property
    def done(self) -> bool:
        """Whether another generation would exceed the budget."""
        return (
            self._run.progress.state is not None
            and self._run.generation >= self._job.last_generation()
        )

    def ask(self) -> NDArray[np.float64]:
        """The points to evaluate next, [point, variable]. Until `tell`, it gives the same ones."""
        if self.done:
            raise ValueError(f"the budget of {self._job.budget:,} evaluations is spent")
        if self._run.progress.state is None:
            self._asked = self._first[self._job.warm_start.known :]
        else:
            self._asked = self._engine.call(self._job, "ask", *self._position())
        assert self._asked is not None
        return user_points(self._job, self._asked)

    def tell(
        self,
        F: ArrayLike,
        *,
        constraints: ArrayLike | None = None,
        equalities: ArrayLike | None = None,
    ) -> None:
        """Give the values of the asked points, row for row. NaN marks a failed evaluation."""
        job, run, engine, X = self._job, self._run, self._engine, self._asked
        if X is None:
            raise OutOfTurnError(
                "tell needs an ask before it: no points are waiting for values. After a restart, "
                "ask gives the points of the unfinished generation again"
            )
        G = self._constraint_rows("constraints", constraints, len(X))
        H = self._constraint_rows("equalities", equalities, len(X))
        objectives = checks.array("F", F)
        n_obj = job.n_obj
        if objectives.ndim != 2 or objectives.shape != (
            len(X),
            n_obj or max(2, objectives.shape[1]),
        ):
            raise ValueError(
                f"F must have shape ({len(X)}, {n_obj or 'two or more objectives'}), one row per "
                f"asked point, got {objectives.shape}"
            )
        checks.whole("the number of objectives", objectives.shape[1], 2, checks.MAX_OBJECTIVES)
        values = engine.checked_values(job, Values(objectives, G, H))
        if run.progress.state is None:
            engine.begin(job, [0], [self._first], [engine.call(job, "assess", X, values)])
        else:
            state, failed = engine.call(job, "tell", *self._position(), X, values)
            finished, self._turn = divmod(self._turn + 1, job.algorithm.steps)
            run.progress = Progress(
                state, run.generation + finished, run.progress.failures + int(failed)
            )
        self._asked = None
        if self._checkpoint and not self._turn:
            self._checkpoint.write()

    def result(self) -> Result:
        """The run so far."""
        self._run.stopped = "budget" if self.done else None
        result = collect(self._engine, self._job)
        if result is None:
            raise OutOfTurnError("there is no result before the first tell")
        if self.done:
            warn_about(self._job, result, stacklevel=2)
        return dataclasses.replace(
            result, evaluations=result.evaluations + self._turn * self._job.algorithm.batch_size
        )

    def _position(self) -> tuple[Any, ...]:
        step = self._run.generation * self._job.algorithm.steps + self._turn + 1
        return self._run.progress.state, np.uint32(self._run.seed), np.int32(step)

    def _constraint_rows(self, name: str, given: ArrayLike | None, count: int) -> NDArray:
        if given is not None:
            refuse_booleans(name, given)
            self._told.add(name)
            return as_rows(name, checks.array(name, given), count)
        if name in self._told or getattr(self._job.problem, name) is not None:
            raise ValueError(f"tell needs {name}= for this problem, got None")
        return np.zeros((count, 0))


class OutOfTurnError(ValueError, RuntimeError):
    """`tell` or `result` came before the call it depends on."""
