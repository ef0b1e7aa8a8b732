"""Running a study."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxsas.algorithms.base import Algorithm
from jaxsas.core import checks
from jaxsas.indicators.volume import checked_samples
from jaxsas.problems.problem import Problem
from jaxsas.results.concerns import ResultWarning, held_concerns
from jaxsas.results.files.atomic import WriterLock, as_path, require_writable
from jaxsas.results.files.naming import distinct_labels, file_stem
from jaxsas.results.result import Result
from jaxsas.run.minimize import minimize
from jaxsas.run.plan.job import Job
from jaxsas.study.comparison import Comparison
from jaxsas.study.indicator import Indicator, checked_indicators
from jaxsas.study.references import Reference, Scorer, check_widths, choose_reference
from jaxsas.study.scores import InfeasibleScore, Score

Contender = Algorithm | Callable[[Problem], Algorithm]
Measure = str | Indicator | Callable[[NDArray, NDArray], Any]
TRIAL_POINTS = 20


def compare(
    algorithms: Sequence[Algorithm] | Mapping[str, Contender],
    problems: Problem | Sequence[Problem] | Mapping[str, Problem],
    *,
    seeds: int | Sequence[int] = 30,
    evaluations: int | Sequence[int] | Mapping[str, int] | Callable[[Problem], int] = 30_000,
    indicator: Measure | Sequence[Measure] = "igd",
    references: Mapping[str, ArrayLike] | None = None,
    normalize: bool | None = None,
    samples: int | None = None,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Comparison:
    """Run every algorithm on every problem with the same seeds, and score the runs.

    A user's indicator is tried on a known reference set before any run. If it fails later, the
    exception's `partial_result` holds every cell's `Result`.

    Args:
        algorithms: A list, or a mapping from labels. A value may be a function from a problem to
            an algorithm, for per-problem settings. The first is the one the others are tested
            against.
        problems: A problem, a list, or a mapping from labels.
        evaluations: Each run's budget. For one per problem, give a list, a mapping from labels or
            a function of the problem.
        indicator: "igd", "igd_plus", "hypervolume", an `Indicator`, a function of (F, reference)
            for which less is better, or a list of these.
        references: Reference sets by problem label. By default the known front, or else the front
            merged over the whole study, with objectives divided by their ranges on it for IGD.
            Hypervolume takes that set's worst corner moved out by a tenth of its range, unless
            you give it a point. To check widths before any run, a Python problem that does not
            declare its objectives may be evaluated once, outside the budget.
        normalize: Divide the objectives by their ranges on the reference set, as in `Result.score`.
            By default that is done for hypervolume, unless you give it a point.
        samples: Estimate hypervolume from so many samples. By default it is exact where that is
            quick. Tables and plots say when it is an estimate.
        out: A folder with one checkpoint per cell. A repeated call runs only what is missing: new
            algorithms, problems, evaluations, and seeds that follow the earlier ones.
        options: Passed to `minimize`.

    >>> import jaxsas
    >>> rivals = [jaxsas.NSGA2(20), jaxsas.MOEADDE(20)]
    >>> study = compare(rivals, [jaxsas.get_problem("zdt1")], seeds=5, evaluations=1000)
    >>> study.values("zdt1", "NSGA-II").shape
    (5,)
    """
    measures = checked_indicators(indicator)
    normalize = None if normalize is None else checks.flag("normalize", normalize)
    by_volume = "hypervolume" in measures
    if samples is not None:
        samples = checked_samples(samples)
        if not by_volume:
            raise ValueError("samples applies to hypervolume only, which is not in indicator")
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
    budgets = _budgets(evaluations, suite)
    dtype = checks.float_dtype(options.get("dtype", np.float32))
    for position, (label, problem) in enumerate(suite.items()):
        column = [row[position] for row in settings.values()]
        for algorithm in column:
            Job(problem, algorithm, 1, budgets[position], dtype)
        check_widths(
            label, problem, column, "hypervolume" if by_volume else "igd", given.get(label)
        )
        _check_scoring(label, problem, measures, given.get(label), bool(normalize))

    options |= {"seeds": seeds, "evaluations": budgets}
    results = _run_cells(suite, settings, None if out is None else as_path("out", out), options)

    try:
        scorers = {}
        for label, problem in suite.items():
            found = [results[label, name] for name in rivals]
            references_used = _references(problem, measures, given.get(label), found)
            for measure, reference in zip(measures, references_used, strict=True):
                scorer = Scorer.fitted(measure, reference, found, normalize, samples)
                scorers[label, scorer.label] = scorer
                if measure in ("igd", "igd_plus") and not normalize:
                    reference.warn_if_ranges_differ(found[0])
        scores = [
            score
            for (label, _), scorer in scorers.items()
            for name in rivals
            for score in _scores(scorer, label, name, results[label, name])
        ]
    except (Exception, KeyboardInterrupt) as error:  # a user's indicator may fail
        error.partial_result = results  # type: ignore[union-attr]
        error.add_note("jaxsas: this exception's partial_result holds the Result of every cell.")
        raise
    study = Comparison(scores, results)
    study._scorers = scorers
    return study


def _run_cells(
    suite: dict[str, Problem],
    settings: dict[str, list[Algorithm]],
    folder: Path | None,
    options: dict[str, Any],
) -> dict[tuple[str, str], Result]:
    """Each algorithm on all the problems in one call. Only one study at a time may use a folder."""
    results: dict[tuple[str, str], Result] = {}
    if folder:
        require_writable(folder)
    with WriterLock(folder).held() if folder and _leads() else nullcontext():
        for name, algorithms in settings.items():
            file = f"{file_stem(name)}.npz"
            paths = folder and [folder / "cells" / file_stem(label) / file for label in suite]
            with held_concerns() as concerns:
                row = minimize([*suite.values()], algorithms, checkpoint=paths, **options)
            results |= {(label, name): result for label, result in zip(suite, row, strict=True)}
            places = {id(result): f"{name} on {label}" for (label, name), result in results.items()}
            for result, text in concerns:  # an objective may have made runs of its own
                place = places.get(id(result), result.problem)
                warnings.warn(f"{place}: {text}", ResultWarning, stacklevel=3)
    return results


def _leads() -> bool:
    """Of several processes, the first writes. Asking JAX would start a GPU for a lone one."""
    return not jax.distributed.is_initialized() or jax.process_index() == 0


def _budgets(given: Any, suite: dict[str, Problem]) -> list[int]:
    if isinstance(given, Mapping):
        for label in given:
            checks.choice("problem in evaluations", label, suite)
        if missing := [label for label in suite if label not in given]:
            raise ValueError(f"evaluations must have a budget for {missing[0]!r} too")
        listed = [given[label] for label in suite]
    elif isinstance(given, list | tuple):
        if len(listed := list(given)) != len(suite):
            raise ValueError(
                f"evaluations must have one entry per problem ({len(suite)}), got {len(listed)}"
            )
    else:
        listed = [given(problem) if callable(given) else given for problem in suite.values()]
    return [checks.whole("evaluations", n, 1, checks.MAX_EVALUATIONS) for n in listed]


def _check_scoring(
    label: str, problem: Problem, measures: list[Any], given: NDArray | None, normalize: bool
) -> None:
    """Refuse to normalise by a point, and try the user's indicators on some of the front."""
    front = given if given is not None and given.ndim == 2 else None
    if normalize and given is not None and front is None:
        raise ValueError(f"normalize needs a reference set, but references[{label!r}] is a point")
    for measure in measures:
        if isinstance(measure, Indicator) and (front is not None or problem.has_front):
            front = problem.pareto_front() if front is None else front
            with np.errstate(all="ignore"):
                measure.value(front[:: -(-len(front) // TRIAL_POINTS)], front)


def _references(
    problem: Problem, measures: list[Any], given: NDArray | None, results: list[Result]
) -> list[Reference]:
    """One for each indicator. A given point serves hypervolume alone."""
    if given is None or given.ndim == 2 or measures == ["hypervolume"]:
        return [choose_reference(given, problem, results)] * len(measures)
    point, front = (choose_reference(each, problem, results) for each in (given, None))
    return [point if measure == "hypervolume" else front for measure in measures]


def _scores(scorer: Scorer, problem: str, algorithm: str, result: Result) -> Iterator[Score]:
    values, described = scorer.score(result), scorer.describe()
    for at, seed in enumerate(result.seeds.tolist()):
        kind = Score if result.feasible[at].any() else InfeasibleScore
        used, value = int(result.evaluations[at]), float(values[at])
        yield kind(problem, algorithm, seed, used, scorer.label, value, described)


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
