"""Pictures of a comparison."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from jaxsas.results.notebook import NotebookFigure
from jaxsas.results.plots import FOUND, Destination, finish, literal, styled
from jaxsas.study.scores import Scores
from jaxsas.study.tables import TITLES

COLUMNS = 4


def _count_infeasible(axes: Axes, feasible: list[NDArray]) -> None:
    """Runs with nothing feasible have no place on the axis, so their number stands over the box."""
    for row, found in enumerate(feasible, 1):
        if not found.all():
            label = f" {(~found).sum()} of {len(found)} infeasible"
            axes.text(0, row - 0.25, label, transform=axes.get_yaxis_transform(), size=8)


@styled
def plot_scores(study: Scores, path: Destination) -> Figure:
    columns = min(COLUMNS, len(study.problems))
    rows = -(-len(study.problems) // columns)
    pitch = 0.3 if all(score.feasible for score in study.scores) else 0.45  # room for the counts
    figure = NotebookFigure(
        (1.6 + 3 * columns, rows * (1.1 + pitch * len(study.algorithms))), layout="constrained"
    )
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for axes, problem in zip(panels, study.problems, strict=False):
        samples = [study.values(problem, a)[study.feasible(problem, a)] for a in study.algorithms]
        _count_infeasible(axes, [study.feasible(problem, a) for a in study.algorithms])
        axes.boxplot(
            samples,
            orientation="horizontal",
            widths=0.18 / pitch,
            medianprops={"color": FOUND},
            flierprops={"markersize": 3},
        )
        every = np.concatenate(samples)
        if len(every) and every.max() > 20 * every.min() > 0:
            axes.set_xscale("log")
            axes.tick_params("x", which="minor", labelbottom=False)
        elif len(every):
            axes.locator_params("x", nbins=4)
        else:
            axes.set_xticks([])
        axes.set(title=literal(problem), xlabel=TITLES[study.indicator])
    for axes in panels[len(study.problems) :]:
        axes.set_visible(False)
    panels[0].set_yticks(
        range(1, len(study.algorithms) + 1), [literal(a) for a in study.algorithms]
    )
    panels[0].invert_yaxis()
    return finish(figure, path)


@styled
def plot_ranks(study: Scores, path: Destination) -> Figure:
    names, ranks = zip(*sorted(study.friedman()[0].items(), key=lambda item: -item[1]), strict=True)
    figure = NotebookFigure((6, 1 + 0.35 * len(names)), layout="constrained")
    axes = figure.add_subplot()
    axes.bar_label(
        axes.barh([literal(name) for name in names], ranks, color=FOUND), fmt="%.2f", padding=3
    )
    axes.set_xlabel(f"mean rank by {TITLES[study.indicator]} (1 is best)")
    return finish(figure, path)
