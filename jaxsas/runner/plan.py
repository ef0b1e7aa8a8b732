"""Checked work: a Job is one problem with one algorithm, and a Run is one seed of it."""

import bisect
import collections
import functools
import itertools
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsas import checks
from jaxsas._kernels.population import Population
from jaxsas.algorithms.base import Algorithm
from jaxsas.algorithms.sas_plus import SASPlus
from jaxsas.problems.problem import Problem
from jaxsas.refinement import Refinement
from jaxsas.runner.stopping import Rule
from jaxsas.warm_start import WarmStart, check_warm_start


@dataclass(frozen=True, eq=False)
class Job:
    problem: Problem
    algorithm: Algorithm
    seeds: tuple[int, ...]
    budget: int | None
    warm_start: WarmStart
    dtype: np.dtype
    history: int | None
    refinement: Refinement | None
    rules: tuple[Rule, ...]

    def gradients(self, generation: int) -> int:
        """Gradient evaluations made by the end of a generation."""
        if self.refinement is None:
            return 0
        return generation // self.refinement.every * self.refinement.gradients(self.algorithm.size)

    def evaluations(self, generation: int) -> int:
        """Evaluations charged by the end of a generation."""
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


class Report(NamedTuple):
    """What a run shows of itself, with minimised objectives."""

    population: Population
    diagnostics: dict[str, Any]


@dataclass(eq=False)
class Run:
    """What the host knows of a run. `report` and `state` are as of its batch's last `fetch`."""

    job: Job
    position: int  # among the job's seeds
    generation: int = -1  # until its first population is evaluated
    failures: int = 0
    stopped: str | None = None
    report: Report | None = None
    state: Any = None
    records: list[Report] = field(default_factory=list)  # the history, without X
    probe: Population | None = None  # evaluated points that tell this problem from others
    rule_state: dict[str, NDArray] = field(default_factory=dict)
    checked: int = -1  # the last generation that the stop rules saw

    @property
    def seed(self) -> np.uint32:
        return np.uint32(self.job.seeds[self.position])


class Batch:
    """Runs that advance together."""

    runs: list[Run]
    compiled = False  # whether whole chunks run on `device`, evaluations included
    device: Any = None

    @property
    def live(self) -> list[Run]:
        return [run for run in self.runs if not run.stopped]

    @property
    def generation(self) -> int:
        return min(run.generation for run in self.live or self.runs)

    def start(self) -> None:
        """Evaluate the first populations, which makes generation 0."""
        self.advance(0)

    def advance(self, until: int) -> None:
        raise NotImplementedError

    def fetch(self, *, states: bool) -> None:
        """Bring the live runs' reports to the host, and their states if asked."""
        raise NotImplementedError

    def working_bytes(self) -> int:
        """What its device needs for one chunk."""
        raise NotImplementedError


Runs = dict[Job, list[Run]]


def runs_of(jobs: Iterable[Job]) -> Runs:
    return {job: [Run(job, position) for position in range(len(job.seeds))] for job in jobs}


def check_job(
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
) -> Job:
    """A user's arguments as a Job. `evaluations` is None for no budget."""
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
    seeds = check_seeds(seeds)
    job = Job(
        problem,
        algorithm.for_problem(problem),
        seeds,
        None if evaluations is None else checks.whole("evaluations", evaluations, 1),
        check_warm_start(initial, problem, algorithm.size, len(seeds)),
        checks.float_dtype(dtype),
        None if history is None else checks.whole("history", history, 1),
        refinement,
        tuple(rule.for_problem(problem) for rule in rules),
    )
    if job.budget is not None and job.budget < job.evaluations(0):
        raise ValueError(
            f"evaluations must be at least {job.evaluations(0):,}, for a first population of "
            f"pop_size = {algorithm.size:,}, got {job.budget:,}"
        )
    problem.check_dtype(job.dtype)
    if refinement is not None:
        refinement.check(problem)
        if job.budget is not None and job.budget < (needed := job.evaluations(refinement.every)):
            raise ValueError(
                f"evaluations must be at least {needed:,} to reach the first refinement, got "
                f"{job.budget:,}; or lower its steps"
            )
        if algorithm.steps != 1:
            raise ValueError(
                f"refinement needs an algorithm that takes a whole population at once, got "
                f"{algorithm.name}; use refine() on its result"
            )
    return job


def check_seeds(seeds: Any) -> tuple[int, ...]:
    if isinstance(seeds, numbers.Number):
        return tuple(range(checks.whole("seeds", seeds, 1, checks.MAX_SEEDS)))
    if not isinstance(seeds, Iterable) or isinstance(seeds, str):
        raise TypeError(f"seeds must be a count or a sequence of whole numbers, got {seeds!r}")
    listed = list(
        itertools.islice(
            seeds.tolist() if hasattr(seeds, "tolist") else seeds, checks.MAX_SEEDS + 1
        )
    )
    checks.whole("the number of seeds", len(listed), 1, checks.MAX_SEEDS)
    checked = [checks.whole(f"seeds[{i}]", seed, 0, 2**32 - 1) for i, seed in enumerate(listed)]
    if len(set(checked)) < len(checked):
        repeated = collections.Counter(checked).most_common(1)[0][0]
        raise ValueError(
            f"seeds must all differ, or runs would be copies; got {repeated} more than once"
        )
    return tuple(checked)
