"""Pictures of results. Figures are built without pyplot, so they need no display."""

import io
import os
import sys
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, NamedTuple, ParamSpec

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from jaxsas.results.files.atomic import as_path, replacing

FOUND, OTHER_SEEDS, REFERENCE = "#1f5fa8", "#a9c8ea", "#555555"
MOST_LINES, MOST_POINTS, MOST_OPTIONS = 400, 3000, 12
ONE_KIND = 5  # how many times the median range a shared axis may be

Destination = str | os.PathLike[str] | None
GivenAxes = Axes | Sequence[Axes] | NDArray | None  # a user's `ax`: one Axes, or one per panel
Layer = tuple[str, str, NDArray]  # a label, a colour and points [point, objective]
P = ParamSpec("P")


class NotebookFigure(Figure):
    """A figure that a notebook can display without pyplot, and that notes when it has been."""

    _shown = False

    def _repr_mimebundle_(self, **options: object) -> dict[str, bytes]:
        """IPython calls this whenever it displays the figure, also as a cell's value."""
        self._shown = True
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return {"image/png": picture.getvalue()}


def show_after_cell(figure: NotebookFigure) -> None:
    """In a notebook, display the figure when the cell ends, unless that has happened by then."""
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython else None
    if ipython is None or shell is None or not hasattr(shell, "kernel"):
        return

    def show() -> None:
        shell.events.unregister("post_execute", show)
        if not figure._shown:
            ipython.display.display(figure)

    shell.events.register("post_execute", show)


def literal(label: str) -> str:
    """A user's label, so that matplotlib does not read it as mathematics."""
    return label.replace("$", r"\$")


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    """Draw in our style, and leave the user's matplotlib settings as they are."""

    @wraps(draw)
    def wrapper(*arguments: P.args, **options: P.kwargs) -> Figure:
        with matplotlib.rc_context(
            {"text.usetex": False, "axes.spines.top": False, "axes.spines.right": False}
        ):
            return draw(*arguments, **options)

    return wrapper


def panels_for(
    ax: GivenAxes,
    size: tuple[float, float],
    count: int = 1,
    columns: int = 1,
    projection: str | None = None,
) -> tuple[Figure, list[Axes]]:
    """The figure and the axes to draw in: the user's `ax`, or else those of a new figure."""
    if ax is None:
        figure, rows = NotebookFigure(size, layout="constrained"), -(-count // columns)
        places = range(1, count + 1)
        return figure, [
            figure.add_subplot(rows, columns, at, projection=projection) for at in places
        ]
    given = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(axes, Axes) for axes in given):
        raise TypeError(f"ax must be a matplotlib Axes or a list of them, got {ax!r}")
    if len(given) != count:
        raise ValueError(f"ax must hold {count} Axes, one for each panel, got {len(given)}")
    if any((axes.name == "3d") != (projection == "3d") for axes in given):
        raise ValueError(f"ax must have projection={projection!r}, got {given[0].name!r}")
    return given[0].get_figure(root=True), given


def finish(figure: Figure, path: Destination) -> Figure:
    """Write the figure to `path`, or without one show it if it is ours and this is a notebook."""
    if path is None and isinstance(figure, NotebookFigure):
        show_after_cell(figure)
    elif path is not None:
        target = as_path("path", path)
        with replacing(target) as file:
            figure.savefig(file, format=target.suffix[1:] or "png", dpi=130)
    return figure


@styled
def plot_fronts(
    fronts: Sequence[NDArray],
    first_seed: int,
    reference: NDArray | None,
    objectives: Sequence[str],
    title: str,
    path: Destination,
    ax: GivenAxes = None,
) -> Figure:
    """Draw one front [point, objective] per seed, the first in a stronger colour."""
    names = [literal(name) for name in objectives]
    layers = [
        ("other seeds", OTHER_SEEDS, np.concatenate([fronts[0][:0], *fronts[1:]])),
        (f"seed {first_seed}", FOUND, fronts[0]),
    ]
    if reference is not None:
        layers.insert(1, ("reference", REFERENCE, reference))
    layers = [layer for layer in layers if len(layer[2])]
    size, projection = (max(6.4, 0.6 * len(names)), 4.8), "3d" if len(names) == 3 else None
    figure, [axes] = panels_for(ax, size, projection=projection)
    if len(names) <= 3:
        _draw_points(axes, layers, names)
    else:
        limits = _axis_limits([F for *_, F in layers], names, alike=reference is None)
        # The lines of the other seeds would bury those of the first.
        layers = [layer for layer in layers if layer[1] != OTHER_SEEDS or not len(fronts[0])]
        _draw_parallel(axes, layers, names, *limits)
    found = any(map(len, fronts))
    axes.set_title(literal(title) + ": nothing feasible" * (not found))
    if layers and ax is None:
        figure.legend(loc="outside lower center", ncols=3, frameon=False, markerscale=2)
    elif layers:
        axes.legend(markerscale=2)
    return finish(figure, path)


def _at_most(rows: NDArray, count: int) -> NDArray:
    if len(rows) <= count:
        return rows
    return np.random.default_rng(0).choice(rows, count, replace=False)


def _draw_points(axes: Any, layers: Sequence[Layer], names: list[str]) -> None:
    spatial = {"depthshade": False} if len(names) == 3 else {}
    for label, color, F in layers:
        size = 1 if color == REFERENCE else 9
        axes.scatter(
            *_at_most(F, MOST_POINTS).T, s=size, color=color, linewidths=0, label=label, **spatial
        )
    axes.set(**dict(zip(("xlabel", "ylabel", "zlabel"), names, strict=False)))
    if spatial:
        axes.computed_zorder = False
        axes.view_init(25, 45)
        axes.set_box_aspect(None, zoom=0.92)


def _axis_limits(sets: list[NDArray], names: list[str], *, alike: bool) -> tuple[NDArray, NDArray]:
    """The range of each objective over all the sets.

    An axis that is stretched to what was found hides a missing corner. So objectives that have no
    names of their own, and look like one kind of quantity, share their limits if they are `alike`.
    """
    every = np.concatenate(sets or [np.zeros((1, len(names)))])
    low, high = every.min(axis=0), every.max(axis=0)
    unnamed = names == [f"f{number + 1}" for number in range(len(names))]
    if alike and unnamed and np.ptp(every) <= ONE_KIND * np.median(high - low):
        return np.full_like(low, low.min()), np.full_like(high, high.max())
    return low, high


def _draw_parallel(
    axes: Axes, layers: Sequence[Layer], names: list[str], low: NDArray, high: NDArray
) -> None:
    """An axis for each objective, with its ends written on it."""
    places = np.arange(len(names))
    for label, color, F in layers:
        shares = (_at_most(F, MOST_LINES) - low) / np.where(high > low, high - low, 1)
        lines = [np.column_stack([places, row]) for row in shares]
        opacity = 0.1 if color == REFERENCE else 0.8
        axes.add_collection(
            LineCollection(lines, color=color, linewidth=0.6, alpha=opacity, label=label)
        )
    for place in range(len(names)):
        axes.axvline(place, 0.07, 0.93, color="black", linewidth=0.6)
        axes.text(place, -0.02, f"{low[place]:.3g}", ha="center", va="top", fontsize=8)
        axes.text(place, 1.02, f"{high[place]:.3g}", ha="center", va="bottom", fontsize=8)
    axes.set(xlim=(-0.3, len(names) - 0.7), ylim=(-0.08, 1.08), yticks=[])
    axes.set_xticks(places, names)
    axes.spines[["left", "bottom"]].set_visible(False)


class Panel(NamedTuple):
    """One variable's values along a front. For a choice they are positions in `options`."""

    name: str
    values: NDArray
    log: bool = False
    options: Sequence[object] | None = None


@styled
def plot_variables(
    panels: Sequence[Panel],
    objective: str,
    f: NDArray,
    title: str,
    path: Destination,
    ax: GivenAxes = None,
) -> Figure:
    """Each variable over one objective, along a front."""
    columns = min(len(panels), 3)
    rows = -(-len(panels) // columns)
    size = max(4.8, 3.3 * columns), 0.9 + 2.1 * rows
    figure, places = panels_for(ax, size, len(panels), columns)
    for axes, (name, values, log, options) in zip(places, panels, strict=True):
        if options is not None:  # of many options, only those on the front
            shown = np.unique(values) if len(options) > MOST_OPTIONS else np.arange(len(options))
            values = np.searchsorted(shown, values)
            axes.set_yticks(range(len(shown)), [literal(str(options[int(i)])[:30]) for i in shown])
            axes.set_ylim(-0.5, max(len(shown), 1) - 0.5)
        elif log:
            axes.set_yscale("log")
        elif (values == np.round(values)).all():
            axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axes.scatter(f, values, s=9, color=FOUND, linewidths=0)
        axes.set_title(literal(name), fontsize=10)
        if ax is not None:  # the rest of the figure is the user's
            axes.set_xlabel(literal(objective))
    if ax is None:
        figure.supxlabel(literal(objective), fontsize=10)
        figure.suptitle(literal(title) + ": nothing feasible" * (not len(f)))
    return finish(figure, path)


@styled
def plot_convergence(
    evaluations: NDArray,
    values: NDArray,
    label: str,
    title: str,
    path: Destination,
    ax: GivenAxes = None,
) -> Figure:
    """The median and the range of `values` [seed, record] over `evaluations` [record]."""
    values = np.ma.masked_invalid(values)
    figure, [axes] = panels_for(ax, (6.4, 4.2))
    axes.plot(evaluations, np.ma.median(values, axis=0), color=FOUND, label="median")
    if len(values) > 1:
        axes.fill_between(
            evaluations,
            values.min(axis=0),
            values.max(axis=0),
            color=OTHER_SEEDS,
            label="best to worst seed",
        )
        axes.legend(frameon=False)
    if (values > 0).any():
        axes.set_yscale("log", nonpositive="mask")
    axes.set(xlabel="evaluations", ylabel=label, title=literal(title))
    return finish(figure, path)
