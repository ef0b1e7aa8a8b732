"""What a study returns: its scores, with their tables, pictures and files."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import checks
from jaxsas.results.files.atomic import as_path, write_text
from jaxsas.results.files.naming import file_stem
from jaxsas.results.result import Result, thinned_history
from jaxsas.study import tables
from jaxsas.study.attainment import sections
from jaxsas.study.indicator import MAXIMIZED
from jaxsas.study.names import Names, names_of
from jaxsas.study.references import Scorer
from jaxsas.study.scores import Score, Scores, read_scores, write_scores

if TYPE_CHECKING:  # matplotlib is slow to import
    from matplotlib.figure import Figure

    from jaxsas.results.plots import GivenAxes

SAVED_FILES = ("scores.csv", "table.csv", "table.md", "table.tex", "scores.png", "ranks.png")
PLOTTED_RECORDS = 25

Destination = str | os.PathLike[str] | None
ProblemLabels = str | Sequence[str] | None  # None stands for all
Name = TypeVar("Name")


class Comparison(Scores):
    """Scores by problem, algorithm and seed. The first algorithm is the baseline of the tests.

    Values, tests, tables and plots are those of the first of `indicators`, and
    `study["hypervolume"]` is the comparison by another. `results` maps (problem, algorithm) to a
    Result; it is empty when scores come from a file.

    Each plot is written to `path` if that is given, and returns its figure. `ax` is a matplotlib
    Axes to draw in, or a list with one for each panel.
    """

    def __init__(
        self, scores: Iterable[Score], results: Mapping[tuple[str, str], Result] | None = None
    ) -> None:
        scores = list(scores)
        self.indicators = list(dict.fromkeys(score.indicator for score in scores))
        groups = [[s for s in scores if s.indicator == label] for label in self.indicators]
        if len({frozenset(score[:3] for score in group) for group in groups}) > 1:
            raise ValueError(
                "the scores differ in indicator or reference set: "
                f"each of {', '.join(self.indicators)} must score the same runs"
            )
        super().__init__(groups[0] if groups else [])
        self.scores, self.results = scores, dict(results or {})
        self.names = names_of(self.problems, self.algorithms, self.results)
        self._scorers: Mapping[tuple[str, str], Scorer] = {}  # by problem and indicator

    @classmethod
    def from_csv(cls, *paths: str | os.PathLike[str]) -> "Comparison":
        """Read the `scores.csv` of one or more studies."""
        scores, read = read_scores(paths)
        study = cls(scores)
        problems, algorithms = study.names
        study.names = Names(_if_distinct(problems, read[0]), _if_distinct(algorithms, read[1]))
        return study

    def __getitem__(self, indicator: str) -> "Comparison":
        """The same runs, compared by one of the indicators."""
        labels = {label.removesuffix(MAXIMIZED): label for label in self.indicators}
        labels |= {label: label for label in self.indicators}
        label = labels[checks.choice("indicator", indicator, labels)]
        study = Comparison((s for s in self.scores if s.indicator == label), self.results)
        study.names, study._scorers = self.names, self._scorers
        return study

    def table(
        self,
        style: str = "text",
        *,
        level: float = 0.05,
        holm: bool = False,
        number_format: str | Sequence[str] = tables.NUMBER_FORMAT,
    ) -> str:
        """Means, deviations, marks, counts and ranks as "text", "csv", "markdown" or "latex".

        `number_format` is such as ".4f", or a pair for the mean and the deviation. CSV keeps
        every digit.
        """
        write = tables.STYLES[checks.choice("style", style, tables.STYLES)]
        formats = tables.checked_formats(number_format)
        return write(self, tables.Options(self.names, level, holm, formats))

    def plot(
        self, path: Destination = None, *, problem: ProblemLabels = None, ax: "GivenAxes" = None
    ) -> "Figure":
        """Box plots of the scores, in a panel for each problem, or for those in `problem`."""
        from jaxsas.study.pictures import plot_scores

        return plot_scores(self, self.names, self._chosen(problem), path, ax)

    def plot_ranks(self, path: Destination = None, *, ax: "GivenAxes" = None) -> "Figure":
        """A bar chart of the algorithms' mean ranks."""
        from jaxsas.study.pictures import plot_ranks

        return plot_ranks(self, self.names, path, ax)

    def plot_critical_difference(
        self, path: Destination = None, *, level: float = 0.05, ax: "GivenAxes" = None
    ) -> "Figure":
        """The mean ranks on a line. Bars join the algorithms that the tests cannot tell apart.

        The tests are Friedman's, and if that finds a difference, those of `nemenyi`.
        """
        from jaxsas.study.pictures import plot_critical_difference

        return plot_critical_difference(self, self.names, level, path, ax)

    def plot_convergence(
        self, path: Destination = None, *, problem: ProblemLabels = None, ax: "GivenAxes" = None
    ) -> "Figure":
        """Each algorithm's median score over the evaluations, with a band between the quartiles.

        It needs `history=` in `compare`.
        """
        from jaxsas.study.pictures import plot_convergence

        def curve(label: str, algorithm: str) -> tuple[NDArray, NDArray]:
            result = self.results[label, algorithm]
            if result.history is None:
                raise ValueError("plot_convergence needs a history; pass history= to compare")
            history = thinned_history(result.history, PLOTTED_RECORDS)
            scorer = self._scorers[label, self.indicator]
            values = scorer.score(replace(result, history=history), over_time=True)
            return np.median(history.evaluations, axis=0), values

        if not self._scorers:
            raise ValueError("plot_convergence needs a study from compare, with history=")
        return plot_convergence(self, self.names, self._chosen(problem), curve, path, ax)

    def plot_attainment(
        self,
        path: Destination = None,
        *,
        problem: ProblemLabels = None,
        share: float = 0.5,
        objective: int = 0,
        ax: "GivenAxes" = None,
    ) -> "Figure":
        """For each algorithm, the boundary of the goals that at least `share` of its runs attain.

        The objective at position `objective` lies along the x axis. With more than two, the y
        axis is the goal that all the others must meet, as a share of each one's range on the front.
        """
        from jaxsas.study.pictures import plot_attainment

        if not self.results:
            raise ValueError("plot_attainment needs a study's results, which scores.csv lacks")
        share, drawn = checks.real("share", share, 0, 1), {}
        for label in self._chosen(problem):
            references = (
                scorer.reference for (p, _), scorer in self._scorers.items() if p == label
            )
            front = next(
                (reference.values for reference in references if reference.values.ndim == 2), None
            )
            results = [self.results[label, name] for name in self.algorithms]
            drawn[label] = sections(results, front, objective, share)
        return plot_attainment(self, self.names, drawn, share, path, ax)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """One row for each run and indicator."""
        write_scores(path, self.scores, self.names)

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        level: float = 0.05,
        holm: bool = False,
        number_format: str | Sequence[str] = tables.NUMBER_FORMAT,
    ) -> None:
        """Write the scores, the table in every style, the box plots and the ranks.

        With several indicators, each has its own tables and plots, as in `table-igd.tex`.
        """
        scores, *files = (as_path("folder", folder) / name for name in SAVED_FILES)
        self.to_csv(scores)
        for label in self.indicators:
            study, ending = self[label], file_stem(label.removesuffix(MAXIMIZED))
            ending = f"-{ending}" * (len(self.indicators) > 1)
            *texts, boxes, ranks = (file.with_stem(file.stem + ending) for file in files)
            for path, style in zip(texts, ("csv", "markdown", "latex"), strict=True):
                text = study.table(style, level=level, holm=holm, number_format=number_format)
                write_text(path, text)
            study.plot(boxes)
            study.plot_ranks(ranks)

    def __repr__(self) -> str:
        return "\n\n".join(self[label].table() for label in self.indicators)

    def _chosen(self, problem: ProblemLabels) -> list[str]:
        """The labels of the problems to draw."""
        given = self.problems if problem is None else problem
        listed = given if isinstance(given, list | tuple) and given else [given]
        return [checks.choice("problem", label, self.problems) for label in listed]


def _if_distinct(labels: dict[str, Name], names: dict[str, Name]) -> dict[str, Name]:
    """The names from files, unless two things share one, as they may in separate studies.

    Then it gives the labels, which always differ.
    """
    merged = labels | names
    return merged if len(set(merged.values())) == len(merged) else labels
