"""Figures 3 to 6 of Cai et al. (2017), from whichever cells of the study are given."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import jaxsas
from experiments.paper import settings as paper

Results = dict[tuple[str, str], jaxsas.Result]
SAS = "MOEA/D-SAS"


def convergence(results: Results) -> Figure:
    figure = Figure((12, 6.5), layout="constrained")
    names = (SAS, "MOEA/D", "MOEA/D-DE", "MSOPS-II", "NSGA-II", "MOEA/D-STM")
    for axes, label in zip(
        figure.subplots(2, 3).flat, ("uf1", "uf5", "uf8", "dtlz1", "dtlz2", "dtlz7"), strict=True
    ):
        for color, name in enumerate(names):
            if (result := results.get((label, name))) and result.history:
                igd = jaxsas.igd(
                    result.history.F[:, ::2], paper.problem(label).pareto_front()
                ).mean(axis=0)
                axes.semilogy(
                    result.history.evaluations[0, ::2] / 1000, igd, f"C{color}", label=name
                )
        axes.set(title=label.upper(), xlabel="thousands of evaluations", ylabel="mean IGD")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure


def populations(results: Results) -> Figure:
    figure = Figure((10, 12), layout="constrained")
    cells = [
        (p, a) for p in ("uf2", "uf8", "dtlz1", "dtlz7") for a in (SAS, "MOEA/D-STM", "MOEA/D-DE")
    ]
    for place, (label, name) in enumerate(cells, 1):
        if (label, name) in results:
            F = np.concatenate(results[label, name].F)
            axes: Any = figure.add_subplot(
                4, 3, place, projection="3d" if F.shape[1] == 3 else None
            )
            axes.plot(*F.T, ".", markersize=1)
            axes.set_title(f"{name} on {label.upper()}")
            if F.shape[1] == 3:
                axes.view_init(25, 45)
    return figure


def selected_fronts(results: Results) -> Figure:
    """Alpha falls within a few generations, so these short runs record every one."""
    figure = Figure((12, 3.8), layout="constrained")
    labels = [label for label in paper.MAIN_PROBLEMS if (label, SAS) in results]
    suite = [paper.problem(label) for label in labels]
    budgets = [101 * paper.pop_size(problem) for problem in suite]
    runs = jaxsas.minimize(
        suite, [paper.sas(p) for p in suite], seeds=5, evaluations=budgets, history=1
    )
    panels = figure.subplots(1, 3, sharey=True)
    for problem, run in zip(suite, runs, strict=True):
        axes = panels[2 if problem.name.startswith("dtlz") else (problem.n_obj or 2) - 2]
        axes.loglog(
            run.history.generations[1:],
            run.history.alpha.mean(axis=0)[1:],
            label=problem.name.upper(),
        )
        axes.set(xlabel="generation", ylabel="alpha, mean of 5 seeds")
        axes.legend(ncols=2)
    return figure


def best_runs(results: Results) -> Figure:
    figure = Figure((11, 10), layout="constrained")
    for panels, label in zip(
        figure.subplots(4, 3, sharey="row"), paper.many_objective((1, 2, 5, 6), [10]), strict=True
    ):
        front = paper.problem(label).pareto_front()
        for axes, name in zip(panels, (SAS, "true front", "NSGA-III"), strict=True):
            F = np.random.default_rng(0).choice(front, 250, replace=False)
            if result := results.get((label, name)):
                F = result.front(int(result.score(front).argmin()))[1]
            elif name != "true front":
                continue
            axes.add_collection(
                LineCollection([np.column_stack([np.arange(1, 11), f]) for f in F], linewidth=0.4)
            )
            axes.autoscale_view()
            axes.set(title=f"{name}, {label.partition('-')[0].upper()}", xlabel="objective")
    return figure


def draw_all(results: Results, out: Path) -> None:
    for number, draw in enumerate((convergence, populations, selected_fronts, best_runs), 3):
        draw(results).savefig(out / f"figure-{number}.png", dpi=80)
