"""Pictures of the algorithms' mean ranks over all problems."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxsas.results.plots import FOUND, Destination, finish, literal, panels_for, styled
from jaxsas.study.names import Names
from jaxsas.study.scores import Scores


@styled
def plot_ranks(study: Scores, names: Names, path: Destination, ax: Any) -> Figure:
    labels, ranks = _best_first(study, names)
    figure, [axes] = panels_for(ax, (6, 1 + 0.35 * len(labels)))
    bars = axes.barh(range(len(ranks)), ranks[::-1], color=FOUND, tick_label=labels[::-1])
    axes.bar_label(bars, fmt="%.2f", padding=3)
    axes.set_xlabel(f"mean rank by {literal(study.title())} (1 is best)")
    return finish(figure, path)


@styled
def plot_critical_difference(
    study: Scores, names: Names, level: float, path: Destination, ax: Any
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
        place = {"ha": "right" if side < 0 else "left", "va": "center", "annotation_clip": False}
        text = f"{label} ({rank:.2f})"
        axes.annotate(text, (end, y), (3 * side, 0), textcoords="offset points", **place)
    for at, span in enumerate(groups):
        bar = {"color": FOUND, "linewidth": 4, "solid_capstyle": "round", "clip_on": False}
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
