"""Pictures of a comparison that have a panel for each problem."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from numpy.typing import NDArray

from jaxsas.indicators.volume import ranges
from jaxsas.results.plots import FOUND, REFERENCE, Destination, finish, literal, panels_for, styled
from jaxsas.study.attainment import Sections
from jaxsas.study.indicator import more_is_better
from jaxsas.study.names import Names
from jaxsas.study.scores import Scores

COLUMNS = 4
DASHES = ("-", "--", "-.", ":")  # so that curves differ in print too
WIDE_RANGE = 20  # values that differ by more than this factor get a logarithmic axis


@styled
def plot_scores(
    study: Scores, names: Names, problems: Sequence[str], path: Destination, ax: Any
) -> Figure:
    sound = all(study.feasible(p, a).all() for p in problems for a in study.algorithms)
    pitch = 0.3 if sound else 0.45  # room for the counts
    figure, panels = _panels(ax, names, problems, 1.1 + pitch * len(study.algorithms))
    for at, (axes, problem) in enumerate(zip(panels, problems, strict=True)):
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
        if _is_wide(every):
            axes.set_xscale("log")
            axes.tick_params("x", which="minor", labelbottom=False)
        elif len(every):
            axes.locator_params("x", nbins=4)
        else:
            axes.set_xticks([])
        axes.set(xlabel=literal(study.title(problem)), ylim=(len(samples) + 0.5, 0.5))
        axes.set_yticks(range(1, len(samples) + 1), _algorithms(study, names))
        axes.tick_params("y", labelleft=ax is not None or at % COLUMNS == 0)
    return finish(figure, path)


@styled
def plot_convergence(
    study: Scores,
    names: Names,
    problems: Sequence[str],
    curve: Callable[[str, str], tuple[NDArray, NDArray]],
    path: Destination,
    ax: Any,
) -> Figure:
    """`curve(problem, algorithm)` gives evaluations [record] and scores [seed, record]."""
    figure, panels = _panels(ax, names, problems, 3.1)
    for axes, problem in zip(panels, problems, strict=True):
        lines, medians = [], []
        for at, algorithm in enumerate(study.algorithms):
            evaluations, values = curve(problem, algorithm)
            # Infeasible runs count, so there is a gap wherever they are the middle ones.
            low = np.quantile(values, 0.25, axis=0, method="lower")
            high = np.quantile(values, 0.75, axis=0, method="higher")
            low, median, high = np.ma.masked_invalid([low, np.median(values, axis=0), high])
            lines += axes.plot(evaluations, median, **_style(at))
            axes.fill_between(evaluations, low, high, color=f"C{at}", alpha=0.2, linewidth=0)
            medians += median.compressed().tolist()
        if _is_wide(np.array(medians)) and not more_is_better(study.indicator):
            axes.set_yscale("log")
        axes.locator_params("x", nbins=5)
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.set(xlabel="evaluations", ylabel=literal(study.title(problem)))
    _legend(figure if ax is None else panels[0], lines, _algorithms(study, names))
    return finish(figure, path)


@styled
def plot_attainment(
    study: Scores,
    names: Names,
    drawn: Mapping[str, Sections],
    share: float,
    path: Destination,
    ax: Any,
) -> Figure:
    figure, panels = _panels(ax, names, list(drawn), 3.5)
    for axes, (surfaces, front, signs, labels) in zip(panels, drawn.values(), strict=True):
        (near, far), lines = _view(front, surfaces), []
        for at, corners in enumerate(surfaces):
            if len(corners):  # what is attained reaches to the edges of the plot
                right, top = np.maximum(far, corners.max(axis=0))
                corners = np.vstack([[corners[0, 0], top], corners, [right, corners[-1, 1]]])
            lines += axes.plot(*(corners * signs).T, drawstyle="steps-post", **_style(at))
        lines += axes.plot(*(front * signs).T, ".", color=REFERENCE, markersize=2, zorder=1)
        xlim, ylim = np.sort([near * signs, far * signs], axis=0).T
        axes.set(xlabel=literal(labels[0]), ylabel=literal(labels[1]), xlim=xlim, ylim=ylim)
    entries = [*_algorithms(study, names), "reference front"]
    heading = f"attained by at least {100 * share:.3g}% of runs" if share else "attained by any run"
    _legend(figure if ax is None else panels[0], lines, entries, heading)
    return finish(figure, path)


def _view(front: NDArray, surfaces: Sequence[NDArray]) -> tuple[NDArray, NDArray]:
    """The corners of a box around the front and each surface's knee. Long tails are cut off."""
    if not len(front):
        return np.zeros(2), np.ones(2)
    every, low, unit = np.concatenate([front, *surfaces]), front.min(axis=0), ranges(front)
    knees = [((own - low) / unit).max(axis=1).min() for own in surfaces if len(own)]
    ends = np.stack(
        [every.min(axis=0), np.minimum(every.max(axis=0), low + 2 * max([1, *knees]) * unit)]
    )
    return ends[0] - 0.05 * ranges(ends), ends[1] + 0.05 * ranges(ends)


def _panels(
    ax: Any, names: Names, problems: Sequence[str], height: float
) -> tuple[Figure, list[Axes]]:
    columns = min(COLUMNS, len(problems))
    size = 1.6 + 3 * columns, height * -(-len(problems) // columns)
    figure, panels = panels_for(ax, size, len(problems), columns)
    for axes, problem in zip(panels, problems, strict=True):
        axes.set_title(literal(names.title(problem)))
    return figure, panels


def _algorithms(study: Scores, names: Names) -> list[str]:
    return [literal(names.algorithms[label]) for label in study.algorithms]


def _style(position: int) -> dict[str, Any]:
    return {"color": f"C{position}", "linestyle": DASHES[position % len(DASHES)], "linewidth": 1.4}


def _legend(owner: Figure | Axes, lines: list[Any], entries: list[str], title: Any = None) -> None:
    """Under our own figure, or inside the user's axes."""
    if isinstance(owner, Figure):
        columns = max(1, int(owner.get_figwidth() / (0.8 + 0.09 * max(map(len, entries)))))
        place: dict[str, Any] = {"loc": "outside lower center", "ncols": columns, "frameon": False}
    else:
        place = {"fontsize": "small", "title_fontsize": "small"}
    owner.legend(lines, entries, title=title, markerscale=2, **place)


def _is_wide(values: NDArray) -> bool:
    return bool(len(values) and values.max() > WIDE_RANGE * values.min() > 0)


def _count_infeasible(axes: Axes, feasible: list[NDArray]) -> None:
    """Runs with nothing feasible have no place on the axis, so their number stands over the box."""
    for row, found in enumerate(feasible, 1):
        if not found.all():
            label = f" {(~found).sum()} of {len(found)} infeasible"
            axes.text(0, row - 0.25, label, transform=axes.get_yaxis_transform(), size=8)
