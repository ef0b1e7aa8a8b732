"""A job: one problem with one algorithm, its seeds and its budget."""

import bisect
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Final

import numpy as np
from numpy.typing import DTypeLike

from jaxsas._backend import forms
from jaxsas.algorithms.base import Algorithm, replaced_settings, takes_outcome
from jaxsas.algorithms.sas_plus.algorithm import SASPlus
from jaxsas.core import checks, noise, rows, settings
from jaxsas.core.rows import Rows
from jaxsas.problems.problem import Problem
from jaxsas.run.plan.initial import Initial, Start, read_initial, with_constraints_computed
from jaxsas.run.plan.refinement import Refinement
from jaxsas.run.plan.stop_rules import Rule


class Job:
    """A user's arguments for one problem, checked. `evaluations` is None for no budget.

    `stored_defaults` is None without a checkpoint. With one, it holds the settings that the call
    which began it left out, with the values that they got. `by_hand` says that the user evaluates.
    """

    def __init__(
        self,
        problem: Problem,
        algorithm: Algorithm | None,
        seeds: int | Sequence[int],
        evaluations: int | None,
        dtype: DTypeLike,
        *,
        initial: object = None,
        history: int | None = None,
        refinement: Refinement | None = None,
        rules: Sequence[Rule] = (),
        keep_evaluations: bool = False,
        stored_defaults: Mapping[str, object] | None = None,
        by_hand: bool = False,
    ) -> None:
        algorithm = SASPlus() if algorithm is None else algorithm
        _check_types(problem, algorithm, refinement)
        self.problem: Final = problem
        self.by_hand: Final = by_hand
        self.on_host: Final = by_hand or not problem.traceable  # whether values come from a table
        self.seeds: Final = checks.seed_list(seeds)
        self.budget: Final = (
            None if evaluations is None else checks.whole("evaluations", evaluations, 1)
        )
        self.dtype: Final = checks.float_dtype(dtype)
        problem.check_dtype(self.dtype)
        self.refinement: Final = refinement
        self.initial: Final = read_initial(initial, problem, len(self.seeds), self.dtype)
        self._given_algorithm: Final = algorithm
        self.left_out: Final = [
            name for name, _, value in settings.walk(algorithm) if value is None
        ]
        self.algorithm: Final = self._fitted(algorithm, stored_defaults or {})
        self.known: Final = self.initial.known(self.algorithm.size)  # members that cost nothing
        # How many rows of `initial` go to the algorithm's `recall`, for want of a place.
        recalls = type(algorithm).recall is not Algorithm.recall
        self.recalled: Final = self.initial.left_over(self.algorithm.size) if recalls else 0
        # Whether its steps read the points' constraint values and extras.
        self.needs_details: Final = takes_outcome(algorithm) or problem.stochastic
        self.history: Final = None if history is None else checks.whole("history", history, 1)
        self.rules: Final = tuple(rule.for_problem(problem) for rule in rules)
        keeps = checks.flag("keep_evaluations", keep_evaluations)
        self.keep_evaluations: Final = keeps or self.on_host
        self.resumable: Final = (
            stored_defaults is not None
        )  # whether a checkpoint wants its runs' states
        self._check_sizes()
        if refinement is not None:
            self._check_refinement(refinement)

    def start(self, position: int) -> Start:
        """What the seed at that position gets of `initial`. A resumed run never asks."""
        return self._starts[position if len(self._starts) > 1 else 0]

    def starting_rows(self, position: int) -> Rows:
        """The members of its first population that came with their values."""
        return rows.picked((start := self.start(position)).given, start.starting)

    def recalled_rows(self, position: int) -> Rows:
        """The other rows that came with values, the best first."""
        _, given, starting = self.start(position)
        F = given["F"] * self.problem.signs(given["F"].shape[1])
        order = np.argsort(rows.ranks(F, given["violation"]), kind="stable")
        return rows.picked(given, order[~np.isin(order, starting)])

    def refines(self, generation: int) -> bool:
        return self.refinement is not None and generation % self.refinement.every == 0

    def gradients(self, generation: int) -> int:
        """Gradient evaluations made by the end of a generation."""
        if self.refinement is None:
            return 0
        return generation // self.refinement.every * self.refinement.gradients(self.algorithm.size)

    def evaluations(self, generation: int) -> int:
        """Evaluations charged by the end of a generation, if no point is a repeat."""
        if generation < 0:
            return 0
        algorithm, evolved, refining = self.algorithm, generation, 0
        if self.refinement is not None:
            evolved -= generation // self.refinement.every
            refining = self.gradients(generation) * self.refinement.gradient_cost
        first = algorithm.size - self.known
        return first + evolved * algorithm.steps * algorithm.batch_size + refining

    def last_generation(self, generation: int = -1, used: int = 0) -> int:
        """The last that fits in the budget, for a run that has used so much by `generation`."""
        most = (self.budget or checks.MAX_EVALUATIONS) - used + self.evaluations(generation)
        return bisect.bisect_right(range(most + 1), most, key=self.evaluations) - 1

    @functools.cached_property
    def settings(self) -> dict[str, Any]:
        """As plain data, for results and checkpoints. A rate that was left out stays None."""
        plain, void = settings.plain(self.algorithm), replaced_settings(self.algorithm)
        for path, field, value in settings.walk(self._given_algorithm):
            if value is None and field.metadata.get("traced"):
                plain[path] = None
        plain = {path: value for path, value in plain.items() if path not in void}
        return plain | ({"refinement": self.refinement.describe()} if self.refinement else {})

    def estimated_bytes(self) -> int:
        """An upper estimate for one run's compiled code, leaving out the objective's own needs."""
        size = max(self.algorithm.size, self.algorithm.batch_size)
        n_var, n_obj = self.problem.n_var, self.problem.n_obj or 2
        pairwise = min(2 * size * size, forms.BLOCK_ENTRIES)
        per_member = self.algorithm.traits.populations_held * (n_var + n_obj) + 40 * n_obj + 600
        per_member += self.refinement.numbers_held(n_var) if self.refinement else 0
        return self.dtype.itemsize * (12 * pairwise + size * per_member)

    def result_bytes(self) -> int:
        """The size of the members of all its runs."""
        per_member = self.problem.n_var + (self.problem.n_obj or 2) + 1
        return len(self.seeds) * self.algorithm.size * per_member * self.dtype.itemsize

    def runs_that_fit(self, limit: int, needed: float | None = None) -> int:
        """`needed` is one run's bytes, by default as estimated. It is an error if none fits."""
        needed = needed or self.estimated_bytes()
        if needed > limit:
            raise ValueError(
                f"one run needs about {needed / 1e6:,.1f} MB, "
                f"but memory_limit is {limit / 1e6:,.1f} MB; "
                f"raise memory_limit or lower pop_size ({self.algorithm.size:,})"
            )
        return int(limit // needed)

    @functools.cached_property
    def _starts(self) -> list[Start]:
        initial: Initial = with_constraints_computed(self.initial, self.problem)
        return [initial.start(table, self.problem, self.algorithm.size) for table in initial.tables]

    def _fitted(self, algorithm: Algorithm, stored_defaults: Mapping[str, object]) -> Algorithm:
        """A resumed run keeps the counts that it began with, whatever its budget is now."""
        counts: dict[str, Any] = {
            name: value
            for name, value in stored_defaults.items()
            if isinstance(value, int) and name in self.left_out and "." not in name
        }
        if self.refinement is not None:  # it takes a share of the budget that depends on the size
            counts.setdefault("pop_size", algorithm.size)
        algorithm, budget = dataclasses.replace(algorithm, **counts), self.budget
        least = self.initial.members_wanted(algorithm.size, budget)
        if budget and self.problem.stochastic and not algorithm.traits.averages_noise:
            budget = max(round(noise.SEARCHING_SHARE * budget), 1)
        return algorithm.for_run(self.problem.n_var, budget, self.problem, least)

    def _check_sizes(self) -> None:
        algorithm = self.algorithm
        checks.whole(
            f"batch_size of {algorithm.name}", algorithm.batch_size, 1, checks.MAX_POPULATION
        )
        if self.initial.bare_count > algorithm.size:
            raise ValueError(
                f"initial must have at most pop_size = {algorithm.size} rows, got "
                f"{self.initial.bare_count}; with their values, as (X, F), it may have more, and "
                "the best are taken"
            )
        if self.budget is not None and self.budget < self.evaluations(0):
            raise ValueError(
                f"evaluations must be at least {self.evaluations(0):,}, for a first population of "
                f"pop_size = {algorithm.size:,}, got {self.budget:,}"
            )

    def _check_refinement(self, refinement: Refinement) -> None:
        refinement.check(self.problem)
        if self.budget is not None and self.budget < (needed := self.evaluations(refinement.every)):
            raise ValueError(
                f"evaluations must be at least {needed:,} to reach the first refinement, got "
                f"{self.budget:,}; or lower its steps"
            )
        if self.keep_evaluations:
            raise ValueError("keep_evaluations cannot record a refinement's steps; use refine()")
        if self.algorithm.batch_size != self.algorithm.size or takes_outcome(self.algorithm):
            raise ValueError(
                "refinement needs an algorithm that takes a whole population at once and no "
                f"outcome, got {self.algorithm.name}; use refine() on its result"
            )


def _check_types(problem: object, algorithm: object, refinement: object) -> None:
    if not isinstance(problem, Problem):
        hint = "; use get_problem(name)" if isinstance(problem, str) else ""
        hint += "; use Problem.from_pymoo" * hasattr(problem, "n_ieq_constr")
        raise TypeError(f"problem must be a Problem or a list of them, got {problem!r}{hint}")
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithm must be an instance such as MOEADSAS(), got {algorithm!r}")
    if not isinstance(refinement, Refinement | None):
        raise TypeError(
            "refinement must be a Refinement, such as Refinement(optax.adam(0.01)), "
            f"got {type(refinement).__name__}"
        )
