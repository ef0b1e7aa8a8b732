"""The scores of a study, the statistics on them, and their CSV file."""

import csv
import itertools
import os
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import checks
from jaxsas.results.files.atomic import as_path, write_text
from jaxsas.results.files.export import csv_text, unguarded
from jaxsas.study import statistics
from jaxsas.study.indicator import TITLES, more_is_better
from jaxsas.study.names import Names, ProblemName

# A score's `reference` says with these how it was made.
ESTIMATED, NORMALISED = ", estimated from ", "normalised "


class Score(NamedTuple):
    """The indicator value of one run, and what it was measured against."""

    problem: str
    algorithm: str
    seed: int
    evaluations: int
    indicator: str
    value: float
    reference: str  # where the reference set came from, its size and a digest

    @property
    def feasible(self) -> bool:
        """Whether the run ended with a feasible point."""
        return self.value != np.inf


class InfeasibleScore(Score):
    """The score of a run that found nothing feasible. A feasible run can also have volume 0."""

    feasible = False


class Scores:
    """Scores by problem, algorithm and seed. The first algorithm is the baseline of the tests."""

    def __init__(self, scores: Iterable[Score]) -> None:
        self.scores = list(scores)
        self.problems = list(dict.fromkeys(score.problem for score in self.scores))
        self.algorithms = list(dict.fromkeys(score.algorithm for score in self.scores))
        self.references = {score.problem: score.reference for score in self.scores}
        self._cells: dict[tuple[str, str], dict[int, Score]] = {}
        if not self.scores:
            raise ValueError("a comparison needs at least one score, got none")
        self.indicator = self.scores[0].indicator
        for score in self.scores:
            problem, run = score.problem, f"seed {score.seed} of {score.algorithm}"
            if (score.indicator, score.reference) != (self.indicator, self.references[problem]):
                raise ValueError(f"the scores of {problem} differ in indicator or reference set")
            by_seed = self._cells.setdefault((problem, score.algorithm), {})
            if score.seed in by_seed:
                raise ValueError(f"{run} on {problem} is scored twice")
            if np.isnan(score.value):
                raise ValueError(
                    f"{run} on {problem} has a NaN score; "
                    "a run with nothing feasible has an IGD of inf and a hypervolume of 0"
                )
            by_seed[score.seed] = score
        for problem, algorithm in itertools.product(self.problems, self.algorithms):
            if (problem, algorithm) not in self._cells:
                raise ValueError(f"there are no scores of {algorithm} on {problem}")

    def _cell(self, problem: str, algorithm: str) -> Iterable[Score]:
        return self._cells[
            checks.choice("problem", problem, self.problems),
            checks.choice("algorithm", algorithm, self.algorithms),
        ].values()

    def title(self, problem: str | None = None) -> str:
        """The indicator's name, which says if it is an estimate on this problem, or on any."""
        references = self.references.values() if problem is None else [self.references[problem]]
        estimated = any(ESTIMATED in reference for reference in references)
        return TITLES.get(self.indicator, self.indicator) + " (estimated)" * estimated

    def values(self, problem: str, algorithm: str) -> NDArray:
        """One score per seed."""
        return np.array([score.value for score in self._cell(problem, algorithm)])

    def feasible(self, problem: str, algorithm: str) -> NDArray:
        """For each seed, whether its run ended with a feasible point."""
        return np.array([score.feasible for score in self._cell(problem, algorithm)])

    def costs(self, problem: str, algorithm: str) -> NDArray:
        """The scores, signed so that less is better, and infinite where nothing was feasible."""
        signed = self.values(problem, algorithm) * (-1 if more_is_better(self.indicator) else 1)
        return np.where(self.feasible(problem, algorithm), signed, np.inf)

    def outside_box(self, problem: str, algorithm: str) -> bool:
        """Whether the hypervolume is 0 in all runs, as their points lie beyond the reference."""
        by_volume = self.indicator == "hypervolume" and self.feasible(problem, algorithm).all()
        return bool(by_volume and not self.values(problem, algorithm).any())

    @property
    def ranked_problems(self) -> list[str]:
        """The problems on which some algorithm reaches the reference box. Only they are ranked."""
        return [
            p for p in self.problems if not all(self.outside_box(p, a) for a in self.algorithms)
        ]

    def places(self, problem: str) -> list[int]:
        """How many algorithms are ahead of each one on this problem.

        The smaller share of runs with nothing feasible leads, and then the better mean of the rest.
        """
        standings = []
        for algorithm in self.algorithms:
            costs, found = self.costs(problem, algorithm), self.feasible(problem, algorithm)
            standings.append((-found.mean(), costs[found].mean() if found.any() else np.inf))
        return [sum(bool(other < standing) for other in standings) for standing in standings]

    def marks(
        self, *, level: float = 0.05, holm: bool = False
    ) -> dict[tuple[str, str], tuple[str, float]]:
        """For each (problem, rival): "+", "=" or "-" as it beats, ties or loses to the baseline.

        The second value is p of the two-sided Wilcoxon rank-sum test. `holm` corrects it for the
        rivals on that problem. If neither has a point within the reference box of a hypervolume,
        nothing can be tested, and the pair is ("?", nan).
        """
        checks.real("level", level, 0, 1)
        baseline, *rivals = self.algorithms
        marks: dict[tuple[str, str], tuple[str, float]] = {}
        for problem in self.problems:
            marks |= {(problem, rival): ("?", np.nan) for rival in rivals}
            unseen = self.outside_box(problem, baseline)
            tested = [r for r in rivals if not (unseen and self.outside_box(problem, r))]
            tests = [
                statistics.rank_sum(self.costs(problem, r), self.costs(problem, baseline))
                for r in tested
            ]
            p_values = [p for _, p in tests]
            p_values = statistics.holm(p_values) if holm else p_values
            for rival, (better, _), p in zip(tested, tests, p_values, strict=True):
                marks[problem, rival] = ("=" if p >= level else "+" if better else "-", p)
        return marks

    def counts(self, *, level: float = 0.05, holm: bool = False) -> dict[str, tuple[int, ...]]:
        """Each rival's wins, ties and losses against the baseline."""
        marks = self.marks(level=level, holm=holm)
        return {
            rival: tuple(sum(marks[p, rival][0] == mark for p in self.problems) for mark in "+=-")
            for rival in self.algorithms[1:]
        }

    def friedman(self) -> tuple[dict[str, float], float]:
        """Each algorithm's mean rank over `ranked_problems`, as in `places`, and Friedman's p."""
        if not self.ranked_problems:
            return dict.fromkeys(self.algorithms, np.nan), np.nan
        ranks, p = statistics.friedman(np.array([self.places(p) for p in self.ranked_problems]))
        return dict(zip(self.algorithms, ranks.tolist(), strict=True)), p

    def nemenyi(self, *, level: float = 0.05) -> tuple[float, dict[tuple[str, str], float]]:
        """The post-hoc test of `friedman`: the critical difference, and p for each pair.

        Two algorithms differ at this level if their mean ranks differ by the critical difference.
        """
        if not 0 < checks.real("level", level, 0, 1) < 1:
            raise ValueError(f"level must be above 0 and below 1, got {level}")
        checks.whole("the number of algorithms", len(self.algorithms), 2)
        count = checks.whole("the number of ranked problems", len(self.ranked_problems), 1)
        ranks = np.array(list(self.friedman()[0].values()))
        difference, p_values = statistics.nemenyi(ranks, count, level)
        pairs = itertools.combinations(self.algorithms, 2)
        return difference, dict(zip(pairs, p_values, strict=True))


COLUMNS = [*Score._fields, "feasible", "problem_name", "n_obj", "n_var", "algorithm_name"]
HEADERS = [COLUMNS[:7], COLUMNS[:8], COLUMNS]  # earlier releases wrote the shorter ones


def write_scores(path: str | os.PathLike[str], scores: Iterable[Score], names: Names) -> None:
    def row(score: Score) -> tuple[object, ...]:
        named = *names.problems[score.problem], names.algorithms[score.algorithm]
        return *score, "yes" if score.feasible else "no", *named

    write_text(as_path("path", path), csv_text([COLUMNS, *map(row, scores)]))


def read_scores(paths: Iterable[str | os.PathLike[str]]) -> tuple[list[Score], Names]:
    """The scores in some files, and the names that those give."""
    scores, names = [], Names({}, {})
    for path in paths:
        with open(as_path("path", path), newline="", encoding="utf-8-sig") as file:
            rows = csv.reader(file)
            try:
                if (header := next(rows, [])) not in HEADERS:
                    raise ValueError(f"the header must be {','.join(COLUMNS)}")
                for row in filter(None, rows):
                    if len(row) != len(header):
                        raise ValueError(f"it must have {len(header)} cells, got {len(row)}")
                    scores.append(
                        _score(dict(zip(header, map(unguarded, row), strict=True)), names)
                    )
            except (ValueError, csv.Error) as error:
                raise ValueError(
                    f"{path}, line {rows.line_num}: not a row of scores: {error}"
                ) from None
    return scores, names


def _score(cells: dict[str, str], names: Names) -> Score:
    """One row's score. Its names are added to `names`."""
    problem, algorithm, seed, used, indicator, value, reference = map(cells.__getitem__, HEADERS[0])
    if "problem_name" in cells:
        sizes = (int(cells[size]) if cells[size] else None for size in ("n_obj", "n_var"))
        names.problems[problem] = ProblemName(cells["problem_name"], *sizes)
        names.algorithms[algorithm] = cells["algorithm_name"]
    feasible = checks.choice("feasible", cells.get("feasible", "yes"), ("yes", "no")) == "yes"
    kind = Score if feasible else InfeasibleScore
    return kind(problem, algorithm, int(seed), int(used), indicator, float(value), reference)
