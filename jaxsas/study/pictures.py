"""Pictures of a comparison: a panel for each problem, or the mean ranks over all problems."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from numpy.typing import NDArray

from jaxsas.indicators.volume import ranges
from jaxsas.results.plots import (
    FOUND,
    REFERENCE,
    Destination,
    GivenAxes,
    finish,
    literal,
    panels_for,
    styled,
)
from jaxsas.study.attainment import Sections
from jaxsas.study.indicator import more_is_better
from jaxsas.study.names import Names
from jaxsas.study.scores import Scores

COLUMNS = 4
DASHES = ("-", "--", "-.", ":")  # so that curves differ in print too
WIDE_RANGE = 100  # values that differ by more get a logarithmic axis, which then has two labels

Style = dict[str, Any]  # keywords for matplotlib


@styled
def plot_scores(
    study: Scores, names: Names, problems: Sequence[str], path: Destination, ax: GivenAxes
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
    ax: GivenAxes,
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
    ax: GivenAxes,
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
    knees = [((corners - low) / unit).max(axis=1).min() for corners in surfaces if len(corners)]
    ends = np.stack(
        [every.min(axis=0), np.minimum(every.max(axis=0), low + 2 * max([1, *knees]) * unit)]
    )
    return ends[0] - 0.05 * ranges(ends), ends[1] + 0.05 * ranges(ends)


def _panels(
    ax: GivenAxes, names: Names, problems: Sequence[str], height: float
) -> tuple[Figure, list[Axes]]:
    columns = min(COLUMNS, len(problems))
    size = 1.6 + 3 * columns, height * -(-len(problems) // columns)
    figure, panels = panels_for(ax, size, len(problems), columns)
    for axes, problem in zip(panels, problems, strict=True):
        axes.set_title(literal(names.title(problem)))
    return figure, panels


def _algorithms(study: Scores, names: Names) -> list[str]:
    return [literal(names.algorithms[label]) for label in study.algorithms]


def _style(position: int) -> Style:
    return {"color": f"C{position}", "linestyle": DASHES[position % len(DASHES)], "linewidth": 1.4}


def _legend(
    owner: Figure | Axes, lines: Sequence[Artist], entries: list[str], title: str | None = None
) -> None:
    """Add a legend, under our own figure or inside the user's axes."""
    if isinstance(owner, Figure):
        columns = max(1, int(owner.get_figwidth() / (0.8 + 0.09 * max(map(len, entries)))))
        place: Style = {"loc": "outside lower center", "ncols": columns, "frameon": False}
    else:
        place = {"fontsize": "small", "title_fontsize": "small"}
    owner.legend(lines, entries, title=title, markerscale=2, **place)


def _is_wide(values: NDArray) -> bool:
    return bool(len(values) and values.max() > WIDE_RANGE * values.min() > 0)


def _count_infeasible(axes: Axes, feasible: list[NDArray]) -> None:
    """Write over each box how many runs found nothing feasible, as the axis cannot show them."""
    for row, found in enumerate(feasible, 1):
        if not found.all():
            label = f" {(~found).sum()} of {len(found)} infeasible"
            axes.text(0, row - 0.25, label, transform=axes.get_yaxis_transform(), size=8)


@styled
def plot_ranks(study: Scores, names: Names, path: Destination, ax: GivenAxes) -> Figure:
    labels, ranks = _best_first(study, names)
    figure, [axes] = panels_for(ax, (6, 1 + 0.35 * len(labels)))
    bars = axes.barh(range(len(ranks)), ranks[::-1], color=FOUND, tick_label=labels[::-1])
    axes.bar_label(bars, fmt="%.2f", padding=3)
    axes.set_xlabel(f"mean rank by {literal(study.title())} (1 is best)")
    return finish(figure, path)


@styled
def plot_critical_difference(
    study: Scores, names: Names, level: float, path: Destination, ax: GivenAxes
) -> Figure:
    """Demšar's diagram. Its y axis counts lines of text, downwards from the axis of ranks."""
    difference, p = study.nemenyi(level=level)[0], study.friedman()[1]
    labels, ranks = _best_first(study, names)
    count, left = len(ranks), -(-len(ranks) // 2)
    groups = _groups(ranks, np.inf if p >= level else difference)
    top = 0.8 + 0.4 * len(groups)
    size = 4.6 + 0.16 * max(map(len, labels)), 1.5 + 0.25 * (top + left)
    figure, [axes] = panels_for(ax, size)
    for at, (label, rank) in enumerate(zip(labels, ranks, strict=True)):
        side, edge, y = (-1, 1, top + at) if at < left else (1, count, top + count - 1 - at)
        end = edge + side * 0.03 * count
        axes.plot([rank, rank, end], [0, y, y], color="black", linewidth=0.8, clip_on=False)
        place: Style = {
            "ha": "right" if side < 0 else "left",
            "va": "center",
            "annotation_clip": False,
        }
        text = f"{label} ({rank:.2f})"
        axes.annotate(text, (end, y), (3 * side, 0), textcoords="offset points", **place)
    for at, span in enumerate(groups):
        bar: Style = {"color": FOUND, "linewidth": 4, "solid_capstyle": "round", "clip_on": False}
        axes.plot(np.add(span, [-0.01, 0.01]), [0.5 + 0.4 * at] * 2, gid="group", **bar)
    ruler = top + left - 0.1
    axes.plot([1, min(1 + difference, count)], [ruler] * 2, "k|-", linewidth=1, clip_on=False)
    beyond = ", more than the whole axis" * (1 + difference > count)
    caption = f"critical difference {difference:.2f}{beyond}\nNemenyi test at {level:g}"
    caption += "" if np.isnan(p) else f", Friedman p = {p:.2g}"
    axes.text(1, ruler + 0.3, caption, va="top", size="small")
    axes.set(xlim=(1, count), ylim=(ruler + 1.6, 0), xticks=range(1, count + 1), yticks=[])
    axes.xaxis.tick_top()
    axes.spines[:].set_visible(False)
    axes.spines["top"].set_visible(True)
    axes.set_title(f"mean rank by {literal(study.title())}", size="medium")
    return finish(figure, path)


def _best_first(study: Scores, names: Names) -> tuple[list[str], list[float]]:
    ranked = study.friedman()[0].items() if study.ranked_problems else ()
    ranks = dict(sorted(ranked, key=lambda item: item[1]))
    return [literal(names.algorithms[label]) for label in ranks], list(ranks.values())


def _groups(ranks: Sequence[float], difference: float) -> list[tuple[float, float]]:
    """The ends of each longest run of two or more sorted ranks that lie within the difference."""
    groups, reached = [], 0
    for first, rank in enumerate(ranks):
        last = int(np.searchsorted(ranks, rank + difference)) - 1
        if last > max(first, reached):
            groups.append((rank, ranks[last]))
            reached = last
    return groups
