"""A study's scores as CSV, with one row for each run and indicator."""

import csv
import os
from collections.abc import Iterable

from jaxsas.core import checks
from jaxsas.results.files.atomic import as_path, write_text
from jaxsas.results.files.export import csv_text, unguarded
from jaxsas.study.names import Names, ProblemName
from jaxsas.study.scores import InfeasibleScore, Score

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
