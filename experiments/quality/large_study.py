"""What a larger population buys the default, and when: IGD+ against CPU time.

python -m experiments.quality.large_study [--rivals] [--out FOLDER] [--quick]

With `--rivals`, it compares the default with NSGA-III and RVEA at N = 10,000 instead.
Each finished run is written at once, and a later call makes only those that are missing.
"""

import argparse
import itertools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxsas
from experiments.measuring import ROOT, Row, markdown, read_rows, write_rows
from jaxsas.indicators.volume import MARGIN, ranges, reference_point

PROBLEMS, OBJECTIVES = ("dtlz1", "dtlz2", "dtlz7"), (5, 10)
GENERATIONS = {100: 4000, 1000: 600, 10_000: 200}  # by population size
REFERENCE_POINTS = 30_000
PARTS, SCORED_PARTS = 20, (1, 2, 3, 5, 7, 10, 14, 20)  # a run is scored after so many twentieths

RIVALS = (jaxsas.SASPlus, jaxsas.NSGA3, jaxsas.RVEA)
# One front has the shape of the rivals' directions, and one is inverted.
RIVAL_PROBLEMS, RIVAL_OBJECTIVES = ("dtlz2", "maf1"), (5, 10, 15)
RIVAL_SIZE, RIVAL_GENERATIONS, VOLUME_SAMPLES = 10_000, 50, 2**15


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


def scores(problem: jaxsas.Problem, algorithm: jaxsas.Algorithm, generations: int) -> Row:
    """One run. The clock starts after its first generation, and so leaves out compilation.

    The hypervolume is an estimate, as a share of the box from the true front's best corner to
    the reference point. Every algorithm's has the same samples.
    """
    marks: list[float] = []
    result = jaxsas.minimize(
        problem,
        algorithm,
        evaluations=algorithm.size * (generations + 1),
        callback=lambda _: marks.append(time.process_time()),
        progress=False,
    )
    front = problem.pareto_front()
    point = reference_point(front, np.ones(front.shape[1]))
    volume = jaxsas.hypervolume(result.F[0], point, samples=VOLUME_SAMPLES)
    return {
        "hypervolume": float(volume / np.prod((1 + MARGIN) * ranges(front))),
        "IGD+": float(result.score(front, "igd_plus", normalize=True)[0]),
        "CPU s a generation": (marks[-1] - marks[0]) / (len(marks) - 1),
    }


def standings(rows: list[Row]) -> Iterator[Row]:
    """For each problem and indicator, the three scores. Single runs allow no verdict."""
    cases = dict.fromkeys((row["problem"], int(row["objectives"]), int(row["N"])) for row in rows)
    for indicator in ("hypervolume", "IGD+", "CPU s a generation"):
        for case in cases:
            own = {row["algorithm"]: float(row[indicator]) for row in _select(rows, *case)}
            names = {"indicator": indicator, "problem": case[0].upper(), "objectives": case[1]}
            yield names | own


def against_rivals(out: Path, quick: bool) -> list[Row]:
    size, generations = (20, 3) if quick else (RIVAL_SIZE, RIVAL_GENERATIONS)
    cases = list(itertools.product(RIVAL_OBJECTIVES, RIVAL_PROBLEMS))
    path = out / "large-rival-runs.csv"
    stored: list[Row] = [*read_rows(path)] if path.exists() else []
    rows = [
        row for row in stored if (int(row["N"]), int(row["generations"])) == (size, generations)
    ]
    for n_obj, name in cases[-1:] if quick else cases:
        points = 500 if quick else REFERENCE_POINTS
        problem = jaxsas.get_problem(name, n_obj=n_obj, front_size=points)
        done = {row["algorithm"] for row in _select(rows, name, n_obj, size)}
        for kind in (kind for kind in RIVALS if kind.__name__ not in done):
            case = {"problem": name, "objectives": n_obj, "N": size, "generations": generations}
            row = case | {"algorithm": kind.__name__} | scores(problem, kind(size), generations)
            rows.append(row)
            stored.append(row)
            write_rows(path, stored)
    table = list(standings(rows))
    write_rows(out / "large-rivals.csv", table)
    return table


def by_size(out: Path, quick: bool) -> list[Row]:
    generations = {20: PARTS} if quick else GENERATIONS
    cases = list(itertools.product(generations, OBJECTIVES, PROBLEMS))
    path = out / "large-curves.csv"
    rows: list[Row] = [*read_rows(path)] if path.exists() else []
    for size, n_obj, name in cases[1:2] if quick else cases:
        if not _select(rows, name, n_obj, size):
            points = 500 if quick else REFERENCE_POINTS
            problem = jaxsas.get_problem(name, n_obj=n_obj, front_size=points)
            case = {"problem": name, "objectives": n_obj, "N": size}
            rows += [case | row for row in curve(problem, size, generations[size])]
            write_rows(path, rows)
    table = list(final_scores(rows, list(generations)))
    write_rows(out / "large-scores.csv", table)
    plot(rows, list(generations), out / "large-populations.png")
    return table


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=ROOT / "results" / "large")
    parser.add_argument("--quick", action="store_true", help="one tiny case, to check that it runs")
    parser.add_argument("--rivals", action="store_true", help="compare with NSGA-III and RVEA")
    options = parser.parse_args(arguments)
    study = against_rivals if options.rivals else by_size
    print(markdown(study(options.out, options.quick)))


if __name__ == "__main__":
    main()
