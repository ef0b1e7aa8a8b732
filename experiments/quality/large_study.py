"""The default against NSGA-III and RVEA with 10,000 members, after 50 generations.

python -m experiments.quality.large_study [--out FOLDER] [--quick]

Each finished run is written at once, and a later call makes only those that are missing.
"""

import argparse
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxsas
from experiments.measuring import ROOT, Row, markdown, read_rows, write_rows
from jaxsas.indicators.volume import MARGIN, ranges, reference_point

REFERENCE_POINTS = 30_000
RIVALS = (jaxsas.SASPlus, jaxsas.NSGA3, jaxsas.RVEA)
# One front has the shape of the rivals' directions, and one is inverted.
RIVAL_PROBLEMS, RIVAL_OBJECTIVES = ("dtlz2", "maf1"), (5, 10, 15)
RIVAL_SIZE, RIVAL_GENERATIONS, VOLUME_SAMPLES = 10_000, 50, 2**15


def _select(rows: list[Row], *case: Any) -> list[Row]:
    return [r for r in rows if (r["problem"], int(r["objectives"]), int(r["N"])) == case]


def scores(problem: jaxsas.Problem, algorithm: jaxsas.Algorithm, generations: int) -> Row:
    """One run. The hypervolume is a share of the box from the true front's best corner.

    It is an estimate, for which every algorithm has the same samples.
    """
    budget = algorithm.size * (generations + 1)
    result = jaxsas.minimize(problem, algorithm, evaluations=budget, progress=False)
    front = problem.pareto_front()
    point = reference_point(front, np.ones(front.shape[1]))
    volume = jaxsas.hypervolume(result.F[0], point, samples=VOLUME_SAMPLES)
    return {
        "hypervolume": float(volume / np.prod((1 + MARGIN) * ranges(front))),
        "IGD+": float(result.score(front, "igd_plus", normalize=True)[0]),
    }


def standings(rows: list[Row]) -> Iterator[Row]:
    """For each problem and indicator, the three scores. Single runs allow no verdict."""
    cases = dict.fromkeys((row["problem"], int(row["objectives"]), int(row["N"])) for row in rows)
    for indicator in ("hypervolume", "IGD+"):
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


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=ROOT / "results" / "large")
    parser.add_argument("--quick", action="store_true", help="one tiny case, to check that it runs")
    options = parser.parse_args(arguments)
    print(markdown(against_rivals(options.out, options.quick)))


if __name__ == "__main__":
    main()
