"""Getting the values of the points that one run asks for, while paying only for the new ones."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import noise, rows
from jaxsas.core.rows import Rows, Values
from jaxsas.run.evaluation.calls import Calls
from jaxsas.run.evaluation.interrupts import interrupts
from jaxsas.run.evaluation.journal import Page
from jaxsas.run.evaluation.log import Log, Request


class Evaluator:
    """For each step: `take` the asked points, get the values of the `new` ones, and `answer`."""

    def __init__(self, problem: Any, log: Log, journal: Callable[[int], Page] | None) -> None:
        self.problem, self.log, self._journal = problem, log, journal
        # Under noise a point is worth evaluating again, so no space is ever spent.
        self._space = np.inf if problem.stochastic else problem.point_count or np.inf
        self.request: Request | None = None
        self.calls: Calls | None = None
        self.paid = self.failures = 0  # since they were last settled

    @property
    def exhausted(self) -> bool:
        return self.log.distinct >= self._space

    @property
    def new(self) -> NDArray:
        assert self.request is not None
        return self.request.X[self.request.new]

    def take(self, X: NDArray, at_random: Callable[[], NDArray] | None = None) -> None:
        """Mend the points, and find which are new. If none is, in a half-spent space, draw some."""
        with interrupts.allowed():
            self.request = self.log.request(self.problem, self.problem.mended(X))
        if at_random and not len(self.request.new) and 2 * self.log.distinct >= self._space:
            self.take(at_random()[: len(X)])

    def call(self, generation: int, seed: np.uint32, first: int) -> bool:
        """Set the new points' calls going, unless they are. Gives whether `values` is ready.

        `first` is the number of the first of these evaluations.
        """
        if self.calls is None:
            problem, X = self.problem, self.problem.exact(self.new)
            keys = noise.keys(seed, first, len(X)) if problem.stochastic else None
            page = self._journal(generation) if self._journal else None
            self.calls = problem.functions.calls(X, problem.data, problem.executor, keys, page)
        return self.calls.ready

    def values(self) -> Values | None:
        assert self.calls is not None
        outputs = self.calls.outputs()
        return self.problem.functions.gathered(outputs, len(self.new)) if outputs else None

    def answer(self, fresh: Rows | None, generation: int) -> Rows:
        """From the rows of the new points, if there were any, a row for each asked point."""
        assert self.request is not None
        told = self.log.answer(self.problem, self.request, fresh, generation)
        if fresh is not None:
            self.paid += len(fresh["X"])
            self.failures += int(rows.failed(fresh).sum())
        self.request = self.calls = None
        return told

    def settle(self) -> tuple[int, int]:
        """The evaluations and the failures since the last time."""
        counts, self.paid, self.failures = (self.paid, self.failures), 0, 0
        return counts
