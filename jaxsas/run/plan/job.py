"""A job: one problem with one algorithm, its seeds and its budget."""

import bisect
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Final

from numpy.typing import NDArray

from jaxsas._backend import forms
from jaxsas.algorithms.base import Algorithm
from jaxsas.algorithms.hooks import recalls, takes_outcome
from jaxsas.algorithms.sas_plus.algorithm import SASPlus
from jaxsas.core import checks, rows, settings
from jaxsas.core.population import Population
from jaxsas.core.watch import Mark
from jaxsas.problems.problem import Problem
from jaxsas.results.evaluated import Evaluated
from jaxsas.run.plan.earlier_values import rechecked, with_table_read
from jaxsas.run.plan.refinement import Refinement
from jaxsas.run.plan.stop_rules import Rule
from jaxsas.run.plan.warm_start import WarmStart, check_warm_start, members_wanted


class Job:
    """A user's arguments for one problem, checked. `evaluations` is None for no budget.

    `resumable` says that the job has a checkpoint. If that exists already, `resumed` holds the
    defaults that its first call filled in.
    """

    def __init__(
        self,
        problem: Any,
        algorithm: Any,
        seeds: Any,
        evaluations: Any,
        dtype: Any,
        *,
        initial: Any = None,
        history: Any = None,
        refinement: Any = None,
        rules: Sequence[Rule] = (),
        keep_evaluations: Any = False,
        resumable: bool = False,
        resumed: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            hint = "; use get_problem(name)" if isinstance(problem, str) else ""
            hint += "; use Problem.from_pymoo" * hasattr(problem, "n_ieq_constr")
            raise TypeError(f"problem must be a Problem or a list of them, got {problem!r}{hint}")
        algorithm = SASPlus() if algorithm is None else algorithm
        if not isinstance(algorithm, Algorithm):
            raise TypeError(f"algorithm must be an instance such as MOEADSAS(), got {algorithm!r}")
        if not isinstance(refinement, Refinement | None):
            raise TypeError(
                "refinement must be a Refinement, such as Refinement(optax.adam(0.01)), "
                f"got {type(refinement).__name__}"
            )
        self.problem: Final = problem
        self.seeds: Final = checks.seed_list(seeds)
        self.budget: Final = (
            None if evaluations is None else checks.whole("evaluations", evaluations, 1)
        )
        self.dtype: Final = checks.float_dtype(dtype)
        problem.check_dtype(self.dtype)
        self.left_out: Final = [name for name, _, own in settings.walk(algorithm) if own is None]
        own_budget = None if refinement else self.budget  # a refinement takes an unknown share
        # A checkpoint that names no earlier rows began by evaluating a table's points again.
        resumed = dict(resumed or {})
        initial = with_table_read(initial, problem, resumed.pop("with earlier rows", True))
        algorithm, start = _sized(algorithm, problem, own_budget, initial, self.seeds, resumed)
        checks.whole(
            f"batch_size of {algorithm.name}", algorithm.batch_size, 1, checks.MAX_POPULATION
        )
        self.algorithm: Final[Algorithm] = algorithm
        self.warm_start: Final[WarmStart] = start  # as it was given
        self._initial = initial
        self.recalled: Final = start.left_over if recalls(algorithm) else 0
        # Whether its steps read the points' constraint values and extras.
        self.needs_details: Final = takes_outcome(algorithm) or problem.stochastic
        compared = resumable or keep_evaluations or isinstance(initial, Evaluated)
        # Fingerprints of fn and the constraints, if they will be compared with another call's.
        self.watches: Final = problem.functions.watches(problem.data) if compared else {}
        self.history: Final = None if history is None else checks.whole("history", history, 1)
        self.refinement: Final = refinement
        self.rules: Final = tuple(rule.for_problem(problem) for rule in rules)
        self.keep_evaluations: Final = checks.flag("keep_evaluations", keep_evaluations)
        self.resumable: Final = resumable  # whether a checkpoint wants its runs' states
        if self.budget is not None and self.budget < self.evaluations(0):
            raise ValueError(
                f"evaluations must be at least {self.evaluations(0):,}, for a first population of "
                f"pop_size = {algorithm.size:,}, got {self.budget:,}"
            )
        if refinement is not None:
            refinement.check(problem)
            if self.budget is not None and self.budget < (
                needed := self.evaluations(refinement.every)
            ):
                raise ValueError(
                    f"evaluations must be at least {needed:,} to reach the first refinement, got "
                    f"{self.budget:,}; or lower its steps"
                )
            if keep_evaluations:
                raise ValueError(
                    "keep_evaluations cannot record a refinement's steps; use refine()"
                )
            if algorithm.batch_size != algorithm.size or takes_outcome(algorithm):
                raise ValueError(
                    "refinement needs an algorithm that takes a whole population at once and no "
                    "outcome, got "
                    f"{algorithm.name}; use refine() on its result"
                )

    @functools.cached_property
    def checked_start(self) -> WarmStart:
        """The warm start with values that hold for the problem now. A resumed run needs none."""
        initial = rechecked(self._initial, self.problem, self.dtype, self.watches)
        if initial is self._initial:
            return self.warm_start
        return check_warm_start(initial, self.problem, self.algorithm.size, len(self.seeds))

    def recalled_rows(self, position: int, signs: NDArray) -> Population:
        """What one seed's algorithm gets to `recall`."""
        return rows.to_population(
            self.checked_start.rest(position, self.problem, self.dtype), signs
        )

    def end_watches(self) -> dict[str, Mark]:
        """Its functions' fingerprints for a file. "pure" says that the calls changed no state."""
        return {role: watch.mark() | {"pure": watch.end()} for role, watch in self.watches.items()}

    def gradients(self, generation: int) -> int:
        """Gradient evaluations made by the end of a generation."""
        if self.refinement is None:
            return 0
        return generation // self.refinement.every * self.refinement.gradients(self.algorithm.size)

    def evaluations(self, generation: int) -> int:
        """Evaluations charged by the end of a generation, if no point is a repeat."""
        algorithm = self.algorithm
        evolved, refining = generation, 0
        if self.refinement is not None:
            evolved -= generation // self.refinement.every
            refining = self.gradients(generation) * self.refinement.gradient_cost
        first = algorithm.size - self.warm_start.known
        return first + evolved * algorithm.steps * algorithm.batch_size + refining

    @functools.cached_property
    def last_generation(self) -> int:
        """The last that fits in the budget."""
        budget = self.budget or checks.MAX_EVALUATIONS
        return bisect.bisect_right(range(budget + 1), budget, key=self.evaluations) - 1

    @functools.cached_property
    def settings(self) -> dict[str, Any]:
        """As plain data, for results and checkpoints."""
        own = settings.plain(self.algorithm) | {"pop_size": self.algorithm.size}
        own = {path: own[path] for path in own if path not in self.algorithm.unused_settings}
        return own | ({"refinement": self.refinement.describe()} if self.refinement else {})

    def estimated_bytes(self) -> int:
        """An upper estimate for one run's compiled code, leaving out the objective's own needs."""
        size = max(self.algorithm.size, self.algorithm.batch_size)
        n_var, n_obj = self.problem.n_var, self.problem.n_obj or 2
        pairwise = min(2 * size * size, forms.BLOCK_ENTRIES)
        per_member = self.algorithm.populations_held * (n_var + n_obj) + 40 * n_obj + 600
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


def _sized(
    algorithm: Algorithm, problem: Problem, budget: Any, initial: Any, seeds: Any, resumed: Any
) -> tuple[Algorithm, WarmStart]:
    """The size may depend on the given rows, and which of them are taken depends on the size."""
    least = members_wanted(initial, problem, algorithm.size, len(seeds), budget)
    fitted = algorithm.for_problem(problem).for_budget(problem, budget, least, resumed)
    return fitted, check_warm_start(initial, problem, fitted.size, len(seeds))
