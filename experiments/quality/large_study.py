"""What a larger population buys the default, and when: IGD+ against CPU time.

python -m experiments.quality.large_study [--out FOLDER] [--quick]

Each finished run is written at once, and a later call makes only those that are missing.
"""

import argparse
import itertools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import jaxsas
from experiments.measuring import ROOT, Row, markdown, read_rows, write_rows

PROBLEMS, OBJECTIVES = ("dtlz1", "dtlz2", "dtlz7"), (5, 10)
GENERATIONS = {100: 4000, 1000: 600, 10_000: 200}  # by population size
REFERENCE_POINTS = 30_000
PARTS, SCORED_PARTS = 20, (1, 2, 3, 5, 7, 10, 14, 20)  # a run is scored after so many twentieths


def curve(problem: jaxsas.Problem, size: int, generations: int) -> Iterator[Row]:
    """One run. The clock is this process's CPU time on all cores, with compilation left out."""
    algorithm, seen = jaxsas.SASPlus(size), []
    jaxsas.minimize(problem, algorithm, evaluations=2 * size, progress=False)
    started = time.process_time()
    jaxsas.minimize(
        problem,
        algorithm,
        evaluations=size * (generations + 1),
        callback=lambda result: seen.append((time.process_time() - started, result)),
        callback_every=generations // PARTS,
        progress=False,
    )
    reference = problem.pareto_front()
    for seconds, result in (seen[part - 1] for part in SCORED_PARTS):
        score = result.score(reference, "igd_plus", normalize=True)[0]
        yield {"generation": result.generations[0], "CPU s": seconds, "IGD+": float(score)}


def _select(rows: list[Row], *case: Any) -> list[Row]:
    return [r for r in rows if (r["problem"], int(r["objectives"]), int(r["N"])) == case]


def final_scores(rows: list[Row], sizes: list[int]) -> Iterator[Row]:
    for n_obj, name in itertools.product(OBJECTIVES, PROBLEMS):
        ends = {size: own[-1] for size in sizes if (own := _select(rows, name, n_obj, size))}
        if ends:
            yield {"problem": name.upper(), "objectives": n_obj} | {
                f"N = {size:,}": f"{float(end['IGD+']):#.3g} in {float(end['CPU s']):.3g} s"
                for size, end in ends.items()
            }


def plot(rows: list[Row], sizes: list[int], path: Path) -> None:
    figure = Figure((11, 6), layout="constrained")
    cases = itertools.product(OBJECTIVES, PROBLEMS)
    for axes, (n_obj, name) in zip(figure.subplots(2, 3, sharex=True).flat, cases, strict=True):
        for size in sizes:
            own = _select(rows, name, n_obj, size)
            points = ([float(row[key]) for row in own] for key in ("CPU s", "IGD+"))
            axes.plot(*points, "o-", markersize=4, label=f"N = {size:,}")
        axes.set_title(f"{name.upper()}, {n_obj} objectives")
        if any(_select(rows, name, n_obj, size) for size in sizes):
            axes.set(xscale="log", yscale="log")
            axes.set_ylim(
                0.85 * axes.dataLim.ymin, 1.2 * min(axes.dataLim.ymax, max(1, axes.dataLim.ymin))
            )
            for formatter in (axes.yaxis.set_major_formatter, axes.yaxis.set_minor_formatter):
                formatter(lambda y, _: f"{y:g}" * (f"{y:e}"[0] in "1235"))
    figure.supxlabel("CPU seconds")
    figure.supylabel("normalised IGD+")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=len(sizes))
    figure.savefig(path, dpi=100)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=ROOT / "results" / "large")
    parser.add_argument("--quick", action="store_true", help="one tiny run, to check that it runs")
    options = parser.parse_args(arguments)
    generations = {20: PARTS} if options.quick else GENERATIONS
    cases = list(itertools.product(generations, OBJECTIVES, PROBLEMS))
    path = options.out / "large-curves.csv"
    rows: list[Row] = [*read_rows(path)] if path.exists() else []
    for size, n_obj, name in cases[1:2] if options.quick else cases:
        if not _select(rows, name, n_obj, size):
            points = 500 if options.quick else REFERENCE_POINTS
            problem = jaxsas.get_problem(name, n_obj=n_obj, front_size=points)
            case = {"problem": name, "objectives": n_obj, "N": size}
            rows += [case | row for row in curve(problem, size, generations[size])]
            write_rows(path, rows)
    table = list(final_scores(rows, list(generations)))
    write_rows(options.out / "large-scores.csv", table)
    plot(rows, list(generations), options.out / "large-populations.png")
    print(markdown(table))


if __name__ == "__main__":
    main()
