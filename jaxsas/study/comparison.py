"""What a study returns: its scores, with their tables, pictures and files."""

import csv
import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from jaxsas.core import checks
from jaxsas.results.files.atomic import as_path, write_text
from jaxsas.results.files.export import csv_text, unguarded
from jaxsas.results.result import Result
from jaxsas.study import tables
from jaxsas.study.scores import InfeasibleScore, Score, Scores

if TYPE_CHECKING:  # matplotlib is slow to import
    from matplotlib.figure import Figure

SAVED_FILES = ("scores.csv", "table.csv", "table.md", "table.tex", "scores.png", "ranks.png")
COLUMNS = [*Score._fields, "feasible"]


class Comparison(Scores):
    """Scores by problem, algorithm and seed. The first algorithm is the baseline of the tests.

    `results` maps (problem, algorithm) to a Result; it is empty when scores come from a file.
    """

    def __init__(
        self, scores: Iterable[Score], results: Mapping[tuple[str, str], Result] | None = None
    ) -> None:
        super().__init__(scores)
        self.results = dict(results or {})

    @classmethod
    def from_csv(cls, *paths: str | os.PathLike[str]) -> "Comparison":
        """Read the `scores.csv` of one or more studies."""
        return cls(score for path in paths for score in read_scores(path))

    def table(self, style: str = "text", *, level: float = 0.05, holm: bool = False) -> str:
        """Means, deviations, marks, counts and ranks as "text", "csv", "markdown" or "latex"."""
        return tables.STYLES[checks.choice("style", style, tables.STYLES)](self, level, holm)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Box plots of the scores, one panel per problem."""
        from jaxsas.study.pictures import plot_scores

        return plot_scores(self, path)

    def plot_ranks(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """A bar chart of the algorithms' mean ranks."""
        from jaxsas.study.pictures import plot_ranks

        return plot_ranks(self, path)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """One row per run."""
        rows = [(*score, "yes" if score.feasible else "no") for score in self.scores]
        write_text(as_path("path", path), csv_text([COLUMNS, *rows]))

    def save(
        self, folder: str | os.PathLike[str], *, level: float = 0.05, holm: bool = False
    ) -> None:
        """Write the scores, the table in every style, and the plots."""
        scores, *texts, boxes, ranks = (as_path("folder", folder) / name for name in SAVED_FILES)
        self.to_csv(scores)
        for path, style in zip(texts, ("csv", "markdown", "latex"), strict=True):
            write_text(path, self.table(style, level=level, holm=holm))
        self.plot(boxes)
        self.plot_ranks(ranks)

    def __repr__(self) -> str:
        return self.table()


def _score(cells: list[str]) -> Score:
    problem, algorithm, seed, used, indicator, value, reference, feasible = cells
    kind = Score if checks.choice("feasible", feasible, ("yes", "no")) == "yes" else InfeasibleScore
    labels = unguarded(problem), unguarded(algorithm)
    return kind(*labels, int(seed), int(used), indicator, float(value), reference)


def read_scores(path: str | os.PathLike[str]) -> list[Score]:
    with open(as_path("path", path), newline="", encoding="utf-8-sig") as file:
        rows = csv.reader(file)
        try:
            header = next(rows, None)
            if header not in (COLUMNS, COLUMNS[:-1]):
                raise ValueError(f"the header must be {','.join(COLUMNS)}")
            return [_score(row if header == COLUMNS else [*row, "yes"]) for row in rows if row]
        except (ValueError, csv.Error) as error:
            raise ValueError(
                f"{path}, line {rows.line_num}: not a row of scores: {error}"
            ) from None
