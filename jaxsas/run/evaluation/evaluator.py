"""Getting the values of the points that one run asks for, while paying only for the new ones."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import noise, rows
from jaxsas.core.rows import Rows, Values
from jaxsas.problems.problem import Problem
from jaxsas.run.evaluation.calls import Calls
from jaxsas.run.evaluation.interrupts import interrupts
from jaxsas.run.evaluation.journal import Page
from jaxsas.run.evaluation.log import Asked, Log


class Evaluator:
    """For each step: `take` the asked points, get the values of the `new` ones, and `answer`."""

    def __init__(self, problem: Problem, log: Log, journal: Callable[[int], Page] | None) -> None:
        self.problem, self.log, self._journal = problem, log, journal
        # Under noise a point is worth evaluating again, so no space is ever spent.
        self._space = np.inf if problem.stochastic else problem.point_count or np.inf
        self.asked: Asked | None = None
        self.calls: Calls | None = None
        self.paid = self.failures = 0  # since they were last settled

    @property
    def exhausted(self) -> bool:
        return self.log.distinct >= self._space

    @property
    def new(self) -> NDArray:
        assert self.asked is not None
        return self.asked.X[self.asked.new]

    def take(self, X: NDArray, at_random: Callable[[], NDArray] | None = None) -> None:
        """Repair the points, and find which are new.

        If none is new and half of a finite space has been tried, random points are taken instead.
        """
        with interrupts.allowed():
            self.asked = self.log.request(self.problem, self.problem.mended(X))
        if at_random and not len(self.asked.new) and 2 * self.log.distinct >= self._space:
            self.take(at_random())

    def call(self, generation: int, seed: np.uint32, first: int) -> bool:
        """Start evaluating the new points, and say whether `values` is ready. It may be repeated.

        `first` is the number of the first of these evaluations, which decides their random keys.
        """
        if self.calls is None:
            problem, X = self.problem, self.problem.exact(self.new)
            keys = noise.host_keys(seed, first, len(X)) if problem.stochastic else None
            if problem.common_noise:
                keys = noise.host_keys(seed, generation, len(X), common=True)
            page = self._journal(generation) if self._journal else None
            self.calls = Calls(
                *problem.functions.calls(X, problem.data, keys), problem.executor, page
            )
        return self.calls.ready

    def values(self) -> Values | None:
        assert self.calls is not None
        outputs = self.calls.outputs()
        return self.problem.functions.gathered(outputs, len(self.new)) if outputs else None

    def answer(self, fresh: Rows | None, generation: int) -> Rows:
        """Log the rows of the new points, and return a row for every asked point."""
        assert self.asked is not None
        told = self.log.answer(self.problem, self.asked, fresh, generation)
        if fresh is not None:
            self.paid += len(fresh["X"])
            self.failures += int(rows.failed(fresh).sum())
        self.asked = self.calls = None
        return told

    def settle(self) -> tuple[int, int]:
        """The evaluations and the failures since the last time."""
        counts, self.paid, self.failures = (self.paid, self.failures), 0, 0
        return counts
