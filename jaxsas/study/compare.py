"""Running a study."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsas import indicators
from jaxsas.algorithms.base import Algorithm
from jaxsas.core import checks
from jaxsas.problems.problem import Problem
from jaxsas.results.files.atomic import as_path
from jaxsas.results.files.naming import distinct_labels, file_stem
from jaxsas.results.result import Result
from jaxsas.run.minimize import minimize
from jaxsas.run.plan.job import Job
from jaxsas.study.comparison import Comparison
from jaxsas.study.references import check_widths, choose_reference
from jaxsas.study.scores import InfeasibleScore, Score

Contender = Algorithm | Callable[[Problem], Algorithm]


def compare(
    algorithms: Sequence[Algorithm] | Mapping[str, Contender],
    problems: Problem | Sequence[Problem] | Mapping[str, Problem],
    *,
    seeds: int | Sequence[int] = 30,
    evaluations: int = 30_000,
    indicator: str = "igd",
    references: Mapping[str, ArrayLike] | None = None,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Comparison:
    """Run every algorithm on every problem with the same seeds, and score the runs.

    Args:
        algorithms: A list, or a mapping from labels. A value may be a function from a problem to
            an algorithm, for per-problem settings. The first is the one the others are tested
            against.
        problems: A problem, a list, or a mapping from labels.
        indicator: "igd", "igd_plus" or "hypervolume".
        references: Reference sets, or points for hypervolume, by problem label. By default the
            known front, or else the front merged over the whole study, with objectives divided by
            their ranges on it; for hypervolume, the worst corner of that front moved out by a
            tenth of its range. To check widths before any run, a Python problem that does not
            declare its objectives is evaluated once, outside the budget.
        out: A folder with one checkpoint per cell. A repeated call runs only what is missing.
        options: Passed to `minimize`.

    >>> import jaxsas
    >>> rivals = [jaxsas.NSGA2(20), jaxsas.MOEADDE(20)]
    >>> study = compare(rivals, [jaxsas.get_problem("zdt1")], seeds=5, evaluations=1000)
    >>> study.values("zdt1", "NSGA-II").shape
    (5,)
    """
    checks.choice("indicator", indicator, indicators.INDICATORS)
    problems = [problems] if isinstance(problems, Problem) else problems
    suite = _labelled("problems", problems, Problem)
    rivals = _labelled("algorithms", algorithms, Algorithm)
    given = {}
    for label, values in (references or {}).items():
        problem = suite[checks.choice("problem in references", label, suite)]
        given[label] = checks.array("references", problem.objectives_by_name("references", values))
    settings = {
        name: [_algorithm_for(problem, rival) for problem in suite.values()]
        for name, rival in rivals.items()
    }

    # Mistakes must show before the first algorithm has spent its time.
    budget = checks.whole("evaluations", evaluations, 1, checks.MAX_EVALUATIONS)
    dtype = checks.float_dtype(options.get("dtype", np.float32))
    for position, (label, problem) in enumerate(suite.items()):
        column = [own[position] for own in settings.values()]
        for algorithm in column:
            Job(problem, algorithm, 1, budget, dtype)
        check_widths(label, problem, column, indicator, given.get(label))

    results: dict[tuple[str, str], Result] = {}
    for name, own in settings.items():
        paths = None
        if out is not None:
            cells = as_path("out", out) / "cells"
            paths = [cells / file_stem(label) / f"{file_stem(name)}.npz" for label in suite]
        row = minimize(
            list(suite.values()), own, seeds=seeds, evaluations=budget, checkpoint=paths, **options
        )
        results |= {(label, name): result for label, result in zip(suite, row, strict=True)}

    scores = []
    for label, problem in suite.items():
        found = [results[label, name] for name in rivals]
        reference = choose_reference(given.get(label), problem, found, indicator)
        reference.warn_if_ranges_differ(found[0])
        described = reference.describe()
        for name, result in zip(rivals, found, strict=True):
            values = reference.score(result, indicator)
            for at, seed in enumerate(result.seeds.tolist()):
                kind = Score if result.feasible[at].any() else InfeasibleScore
                used, value = int(result.evaluations[at]), float(values[at])
                scores.append(kind(label, name, seed, used, indicator, value, described))
    return Comparison(scores, results)


def _labelled(argument: str, given: object, kind: type) -> dict[str, Any]:
    """The items by their labels, which for a list are their names."""
    if isinstance(given, Mapping) and given and all(isinstance(label, str) for label in given):
        if kind is not Problem or all(isinstance(item, Problem) for item in given.values()):
            return dict(given)
    elif (
        isinstance(given, list | tuple) and given and all(isinstance(item, kind) for item in given)
    ):
        return dict(zip(distinct_labels([item.name for item in given]), given, strict=True))
    raise TypeError(
        f"{argument} must be a list of {kind.__name__}, or a mapping from labels, got {given!r}"
    )


def _algorithm_for(problem: Problem, rival: Contender) -> Algorithm:
    algorithm = rival(problem) if callable(rival) and not isinstance(rival, type) else rival
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithms must be instances such as MOEADSAS(), got {algorithm!r}")
    return algorithm
