"""Running a study."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import moocore
import numpy as np
from numpy.typing import NDArray

from jaxsas import indicators
from jaxsas.algorithms.base import Algorithm
from jaxsas.algorithms.directed import DirectedAlgorithm
from jaxsas.core import checks
from jaxsas.problems.objective_count import counted, objective_count
from jaxsas.problems.problem import Problem
from jaxsas.results.concerns import UNEQUAL_RANGES, ResultWarning
from jaxsas.results.files.atomic import as_path
from jaxsas.results.files.naming import distinct_labels, file_stem
from jaxsas.results.result import Result
from jaxsas.run.minimize import minimize
from jaxsas.run.plan.job import Job
from jaxsas.study.comparison import Comparison
from jaxsas.study.scores import InfeasibleScore, Score

HYPERVOLUME_MARGIN = 0.1
MERGED = "normalised merged front"  # no published figure uses it, so its scale is ours to choose

Contender = Algorithm | Callable[[Problem], Algorithm]


def compare(
    algorithms: Sequence[Algorithm] | Mapping[str, Contender],
    problems: Problem | Sequence[Problem] | Mapping[str, Problem],
    *,
    seeds: int | Sequence[int] = 30,
    evaluations: int = 30_000,
    indicator: str = "igd",
    references: Mapping[str, Any] | None = None,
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
    given = dict(references or {})
    for label in given:
        problem = suite[checks.choice("problem in references", label, suite)]
        given[label] = problem.objectives_by_name("references", given[label])
    settings = {
        name: [_for(problem, rival) for problem in suite.values()] for name, rival in rivals.items()
    }

    # Mistakes must show before the first algorithm has spent its time.
    budget = checks.whole("evaluations", evaluations, 1, checks.MAX_EVALUATIONS)
    dtype = checks.float_dtype(options.get("dtype", np.float32))
    chosen = {label: (checks.array("references", given[label]), "given") for label in given}
    for position, (label, problem) in enumerate(suite.items()):
        column = [own[position] for own in settings.values()]
        for algorithm in column:
            Job(problem, algorithm, 1, budget, dtype)  # a mistake is found before any run
        check_widths(label, problem, column, indicator, given.get(label))

    results: dict[tuple[str, str], Result] = {}
    for name, own in settings.items():
        paths = (
            None
            if out is None
            else [
                as_path("out", out) / "cells" / file_stem(label) / f"{file_stem(name)}.npz"
                for label in suite
            ]
        )
        row = minimize(
            list(suite.values()),
            own,
            seeds=seeds,
            evaluations=evaluations,
            checkpoint=paths,
            **options,
        )
        results |= {(label, name): result for label, result in zip(suite, row, strict=True)}

    scores = []
    for label, problem in suite.items():
        cells = [results[label, name] for name in rivals]
        reference, source = chosen.get(label) or _default_reference(problem, cells, indicator)
        described = describe_reference(reference, source)
        warn_if_lopsided(cells[0], reference, source)
        for name, result in zip(rivals, cells, strict=True):
            if reference.size:
                values = result.score(reference, indicator, normalize=source == MERGED)
            else:
                values = np.full(len(result.seeds), 0.0 if indicator == "hypervolume" else np.inf)
            for at, seed in enumerate(result.seeds.tolist()):
                kind = Score if result.feasible[at].any() else InfeasibleScore
                used, value = int(result.evaluations[at]), float(values[at])
                scores.append(kind(label, name, seed, used, indicator, value, described))
    return Comparison(scores, results)


def check_widths(
    label: str, problem: Problem, algorithms: list[Algorithm], indicator: str, reference: Any
) -> None:
    """Hold the reference, the weights and the indicator against the number of objectives."""
    name = f"references[{label!r}]"
    weights = [a.weights for a in algorithms if isinstance(a, DirectedAlgorithm) and a.weights]
    by_volume = indicator == "hypervolume"
    front = problem.pareto_front() if reference is None and problem.has_front else None
    if reference is None and front is None and not weights and not by_volume:
        return
    n_obj = objective_count(counted(problem))
    if n_obj:
        indicators.check_objectives(indicator, n_obj)
    for table in weights:
        checks.matrix("weights", table, n_obj)
    if front is not None:
        checks.matrix("front", front, n_obj)
    elif reference is not None and by_volume:
        point = checks.finite(name, checks.array(name, reference))
        if point.shape != (n_obj or point.size,):
            raise ValueError(
                f"{name} must be a point of {n_obj or 'all'} objectives for hypervolume, "
                f"got shape {point.shape}"
            )
    elif reference is not None:
        checks.matrix(name, reference, n_obj)


def describe_reference(reference: NDArray, source: str) -> str:
    if reference.ndim == 1:
        return f"point ({' '.join(f'{v:.8g}' for v in reference)}) {source}"
    return f"{source} {len(reference)} points #{checks.digest(reference.round(8) + 0.0)[:8]}"


def warn_if_lopsided(result: Result, reference: NDArray, source: str) -> None:
    """IGD in the objectives' own units sees only those with a large range."""
    if reference.ndim == 1 or source == MERGED:
        return
    span = np.ptp(reference, axis=0)
    narrow = np.where(span > 0, span, np.inf).argmin()
    if 0 < UNEQUAL_RANGES * span[narrow] < span.max():
        warnings.warn(
            f"{result.problem}: IGD hardly sees {result.objective_names[narrow]}, whose range on "
            f"the reference set is {span.max() / span[narrow]:,.0f} times less than the largest; "
            "use hypervolume, or Result.score with normalize=True",
            ResultWarning,
            stacklevel=3,
        )


def _labelled(argument: str, given: Any, kind: type) -> dict[str, Any]:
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


def _for(problem: Problem, rival: Any) -> Algorithm:
    algorithm = rival(problem) if callable(rival) and not isinstance(rival, type) else rival
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithms must be instances such as MOEADSAS(), got {algorithm!r}")
    return algorithm


def _default_reference(
    problem: Problem, cells: list[Result], indicator: str
) -> tuple[NDArray, str]:
    signs = problem.signs(cells[0].F.shape[2])
    if problem.has_front:
        front, source = problem.pareto_front(), "known front"
    else:
        front, source = np.concatenate([cell.front()[1] for cell in cells]).astype(float), MERGED
        front = front[moocore.is_nondominated(front * signs)] if len(front) else front
    if indicator != "hypervolume" or not len(front):
        return front, source
    return reference_point(front, signs), f"beyond {'merged front' if source == MERGED else source}"


def reference_point(front: NDArray, signs: NDArray) -> NDArray:
    """For hypervolume: the front's worst corner, moved out by a share of its range."""
    span = np.ptp(front, axis=0)
    return signs * ((front * signs).max(axis=0) + HYPERVOLUME_MARGIN * np.where(span > 0, span, 1))
