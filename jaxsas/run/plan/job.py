"""Checked work: a Job is one problem with one algorithm, and a Run is one seed of it."""

import bisect
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Final

import numpy as np

from jaxsas._backend import forms
from jaxsas.algorithms.base import Algorithm
from jaxsas.algorithms.sas_plus.algorithm import SASPlus
from jaxsas.core import checks
from jaxsas.core.rows import Rows
from jaxsas.operators import settings
from jaxsas.problems.problem import Problem
from jaxsas.results.result import Result
from jaxsas.run.evaluation.journal import Page
from jaxsas.run.evaluation.log import Log
from jaxsas.run.plan.hardware import Hardware
from jaxsas.run.plan.refinement import Refinement
from jaxsas.run.plan.stop_rules import Rule
from jaxsas.run.plan.warm_start import WarmStart, check_warm_start, members_wanted


class Job:
    """A user's arguments for one problem, checked. `evaluations` is None for no budget."""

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
        self.left_out: Final = [name for name, _, own in settings.walk(algorithm) if own is None]
        bred = None if refinement else self.budget  # a refinement's share is not the algorithm's
        algorithm, start = _sized(algorithm, problem, bred, initial, self.seeds, resumed)
        checks.whole(f"batch_size of {algorithm.name}", algorithm.batch_size, 1, algorithm.size)
        self.algorithm: Final[Algorithm] = algorithm
        self.warm_start: Final[WarmStart] = start
        self.dtype: Final = checks.float_dtype(dtype)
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
        problem.check_dtype(self.dtype)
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
            if algorithm.batch_size != algorithm.size:
                raise ValueError(
                    f"refinement needs an algorithm that takes a whole population at once, got "
                    f"{algorithm.name}; use refine() on its result"
                )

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
        size, n_var, n_obj = self.algorithm.size, self.problem.n_var, self.problem.n_obj or 2
        pairwise = min(2 * size * size, forms.BLOCK_ENTRIES)
        per_member = self.algorithm.populations_held * (n_var + n_obj) + 40 * n_obj + 600
        per_member += self.refinement.numbers_held(n_var) if self.refinement else 0
        return self.dtype.itemsize * (12 * pairwise + size * per_member)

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
    fitted = algorithm.for_problem(problem).for_budget(problem, budget, least, resumed or {})
    return fitted, check_warm_start(initial, problem, fitted.size, len(seeds))


@dataclass(frozen=True)
class Plan:
    """One call of `minimize`."""

    jobs: list[Job]
    hardware: Hardware
    time_limit: float
    callback: Callable[[Result], Any] | None
    callback_every: int
    checkpoint_every: float | None

    def __post_init__(self) -> None:
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function, got {self.callback!r}")
        if self.checkpoint_every is not None:
            checks.real("checkpoint_every", self.checkpoint_every, 0)
        for job in self.jobs:
            if job.problem.fn is None:
                raise TypeError("a problem's fn is None, so it can only be solved through AskTell")
            if self.hardware.distributed and not job.problem.traceable:
                raise ValueError(
                    "several processes need a traceable problem; use executor= instead"
                )
            job.runs_that_fit(self.hardware.memory_limit)


@dataclass(eq=False)
class Run:
    """What the host knows of a run, in the form of a result and a checkpoint."""

    job: Job
    position: int  # among the job's seeds
    generation: int = -1  # until its first population is evaluated
    evaluations: int = 0
    failures: int = 0
    stopped: str | None = None
    members: Rows = field(default_factory=dict)  # these two as of its batch's last `look`
    diagnostics: Rows = field(default_factory=dict)
    state: Rows = field(default_factory=dict)  # by field path, as of its batch's last `fetch`
    records: list[Rows] = field(default_factory=list)  # the history
    log: Log | None = None
    probe: Rows | None = None  # first points, by which a checkpoint knows its function again
    rule_state: Rows = field(default_factory=dict)
    checked: int = -1  # the last generation that the stop rules saw
    journal: Callable[[int], Page] | None = None  # by generation

    @property
    def seed(self) -> np.uint32:
        return np.uint32(self.job.seeds[self.position])

    def reach(self, generation: int, evaluations: int, failures: int) -> None:
        self.generation, self.evaluations = generation, evaluations
        self.failures += failures

    def opened_log(self) -> Log:
        """A new one begins with the rows whose values the user gave."""
        if self.log is None:
            job = self.job
            self.log = Log(job.keep_evaluations or job.problem.point_count is not None)
            given = job.warm_start.everything(self.position, job.problem, job.dtype)
            self.log.add_given(job.problem, given)
        return self.log


class Batch:
    """Runs that advance together."""

    runs: list[Run]
    device: Any = None  # set if whole chunks run there, evaluations included
    ready = True  # False while it waits for an executor
    busy = False  # whether some of the next generation has been evaluated

    @property
    def live(self) -> list[Run]:
        return [run for run in self.runs if not run.stopped]

    @property
    def generation(self) -> int:
        return min(run.generation for run in self.live or self.runs)

    def advance(self, until: int) -> None:
        """Towards that generation, and perhaps not all the way."""
        raise NotImplementedError

    def spent(self) -> str | None:
        """Why there can be no further generation, if so."""
        raise NotImplementedError

    def look(self) -> None:
        """Bring the live runs' members and diagnostics to the host."""
        raise NotImplementedError

    def fetch(self) -> None:
        """`look`, and bring the rest that a result and a checkpoint need."""
        raise NotImplementedError


Runs = dict[Job, list[Run]]


def runs_of(jobs: Iterable[Job]) -> Runs:
    return {job: [Run(job, position) for position in range(len(job.seeds))] for job in jobs}
