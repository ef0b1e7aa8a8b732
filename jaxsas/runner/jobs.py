"""Checked work: a Job is one problem with one algorithm, and a Run is one seed of it."""

import bisect
import collections
import dataclasses
import hashlib
import itertools
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas import checks
from jaxsas.algorithms.base import Algorithm
from jaxsas.algorithms.settings import WeightTable
from jaxsas.parts.population import Population
from jaxsas.problems.problem import Problem
from jaxsas.refinement import Refinement
from jaxsas.runner.program import Program, Task
from jaxsas.runner.warm_start import WarmStart, check_warm_start


class Record(NamedTuple):
    """One entry of a run's history, with minimised objectives."""

    F: NDArray
    violation: NDArray
    diagnostics: dict[str, NDArray]


@dataclass(frozen=True)
class Progress:
    """Replaced whole, so that an interruption never finds a run half updated."""

    state: Any
    generation: int = 0
    failures: int = 0
    records: tuple[Record, ...] = ()


@dataclass(eq=False)
class Run:
    seed: int
    progress: Progress = field(default_factory=lambda: Progress(None))
    stopped: str | None = None
    memory: dict[str, NDArray] = field(default_factory=dict)  # for stop rules
    checked: int = -1  # the last generation that the stop rules saw
    report: tuple[Progress, Population, dict[str, NDArray]] | None = None  # kept while current

    @property
    def generation(self) -> int:
        return self.progress.generation


@dataclass(eq=False)
class Job:
    problem: Problem
    algorithm: Algorithm
    runs: list[Run]
    budget: int | None
    warm_start: WarmStart
    dtype: np.dtype
    history: int | None = None
    refinement: Refinement | None = None
    # Known once the number of objectives is, which for ordinary Python takes an evaluation.
    task: Task = field(init=False)
    program: Program = field(init=False)
    group: "Job" = field(init=False, repr=False)  # the first of the jobs that share compiled code
    branch: int = 0  # which of the program's problems this is
    probe: Population | None = None  # evaluated points that tell this problem from others

    @classmethod
    def check(
        cls,
        problem: Any,
        algorithm: Any,
        seeds: list[int],
        budget: int | None,
        initial: Any,
        dtype: np.dtype,
        history: int | None = None,
        refinement: Any = None,
    ) -> "Job":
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
        warm_start = check_warm_start(initial, problem, algorithm.size, len(seeds))
        job = cls(
            problem,
            algorithm,
            [Run(s) for s in seeds],
            budget,
            warm_start,
            dtype,
            history,
            refinement,
        )
        if budget is not None and budget < job.evaluations(0):
            raise ValueError(
                f"evaluations must be at least {job.evaluations(0):,}, for a first population of "
                f"pop_size = {algorithm.size:,}, got {budget:,}"
            )
        problem.space(dtype)
        if problem.traceable and dtype == np.float64:
            with jax.enable_x64(True):
                problem.functions.trace(problem.n_var, problem.data_as(dtype), dtype)
        weights = getattr(algorithm, "weights", None)
        if weights is not None:
            checks.matrix("weights", weights, problem.n_obj)
        if refinement is not None:
            refinement.check(problem)
            if budget is not None and budget < (needed := job.evaluations(refinement.every)):
                raise ValueError(
                    f"evaluations must be at least {needed:,} to reach the first refinement, got "
                    f"{budget:,}; or lower its steps"
                )
            if algorithm.steps != 1:
                raise ValueError(
                    f"refinement needs an algorithm that takes a whole population at once, got "
                    f"{algorithm.name}; use refine() on its result"
                )
        return job

    @property
    def n_obj(self) -> int | None:
        """None until the job is prepared."""
        return len(self.task.signs) if hasattr(self, "task") else None

    def prepare(self, n_obj: int, kernels: str) -> None:
        """Build the arrays that compiled code takes."""
        problem, dtype = self.problem, self.dtype
        problem.check_objective_count(n_obj)
        setup = self.algorithm.setup(problem, dtype=dtype, kernels=kernels, n_obj=n_obj)
        algorithm = self.algorithm.for_run(problem.n_var, self.budget)
        if getattr(algorithm, "weights", None) is not None:
            algorithm = dataclasses.replace(algorithm, weights=None)  # type: ignore[call-arg]
        self.task = Task(
            jax.tree.map(lambda rate: np.asarray(rate, dtype), algorithm),
            jax.device_get(setup),
            problem.signs(n_obj).astype(dtype),
            np.asarray(problem.tolerance, dtype),
            problem.data_as(dtype) if problem.traceable else None,
        )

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

    def last_generation(self) -> int:
        """The last that fits in the budget."""
        budget = self.budget or checks.MAX_EVALUATIONS
        return bisect.bisect_right(range(budget + 1), budget, key=self.evaluations) - 1

    def settings(self) -> dict[str, Any]:
        """The algorithm's settings as plain data, with weights reduced to a digest."""

        def plain(value: Any) -> Any:
            if isinstance(value, WeightTable | np.ndarray | jax.Array):
                return digest(value)
            return value if isinstance(value, bool | int | float | str | None) else repr(value)

        settings = {
            f.name: plain(getattr(self.algorithm, f.name))
            for f in dataclasses.fields(self.algorithm)
        }
        settings["pop_size"] = self.algorithm.size
        if self.refinement is not None:
            settings["refinement"] = self.refinement.describe()
        return settings


def digest(*arrays: Any) -> str:
    hashed = hashlib.sha256()
    for array in map(np.asarray, arrays):
        hashed.update(str(array.shape).encode() + array.astype("<f8").tobytes())
    return hashed.hexdigest()[:16]


def check_seeds(seeds: Any) -> list[int]:
    if isinstance(seeds, numbers.Number):
        return list(range(checks.whole("seeds", seeds, 1, checks.MAX_SEEDS)))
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
    return checked
