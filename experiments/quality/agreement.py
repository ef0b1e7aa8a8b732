"""Whole runs against other implementations.

    python -m experiments.quality.agreement peers
    python -m experiments.quality.agreement dtlz1
    python -m experiments.quality.agreement reference --jmetal FOLDER

FOLDER holds jMetal's `W3D_600.dat`, and its reference fronts as `fronts/DTLZ1.csv` and so on.
The independent runs in data/reference_runs.csv were scored with those.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import jaxsas
from experiments.measuring import RESULTS, ROOT, Row, markdown, measure, read_rows, write_rows
from experiments.paper import settings as paper
from experiments.paper.plan import run_column
from experiments.verdict import judge

CASES: list[list[Any]] = [
    ["zdt1", 2, 30, 100],
    ["zdt3", 2, 30, 100],
    ["dtlz1", 3, 7, 91],
    ["dtlz2", 3, 12, 91],
]
PYGMO_CASES = [["uf1", 2, 30, 100], ["uf4", 2, 30, 100], *CASES[2:]]
PAIRS = [
    ("NSGA2", "pymoo", "nsga2"),
    ("NSGA3", "pymoo", "nsga3"),
    ("MOEAD", "pymoo", "moead"),
    ("MOEADDE", "pygmo", "moead"),
]
SHARED_FRONTS = {"dtlz3": "dtlz2", "dtlz4": "dtlz2", "dtlz6": "dtlz5"}


def peers(options: argparse.Namespace) -> Iterator[Row]:
    """Median IGD of 10 seeds at 10,000 evaluations with the same operators, and a rank-sum test."""
    for kind, library, name in PAIRS:
        cases = PYGMO_CASES if library == "pygmo" else CASES
        settings = {"repair": "between"} if library == "pygmo" else {}  # as pygmo repairs
        ours = measure("jaxsas", kind, cases, 10, 10_000, cold=True, **settings)["igd"]
        theirs = measure(library, name, cases, 10, 10_000, cold=True)["igd"]
        for case, own, other in zip(cases, ours, theirs, strict=True):
            row = {"algorithm": kind, "peer": library, "problem": case[0]}
            yield row | judge(own, other).columns("ours", "theirs")


def dtlz1(options: argparse.Namespace) -> Iterator[Row]:
    """NSGA-II on DTLZ1: quartiles of IGD over 50 seeds, and a rank-sum test against ours."""
    work = CASES[2:3], 50, 10_000
    ours = measure("jaxsas", "NSGA2", *work, cold=True)["igd"][0]
    forms = [
        ("jaxsas", "clipped", "rank", "kept"),
        ("pymoo", "clipped", "rank", "kept"),
        ("pymoo", "clipped", "dominance", "kept"),
        ("pymoo", "bounded", "rank", "kept"),
        ("pymoo", "bounded", "dominance", "kept"),
        ("pymoo", "bounded", "dominance", "redrawn"),
    ]
    for library, *choices in forms:
        form: Row = dict(zip(("sbx", "tournament", "duplicates"), choices, strict=True))
        own = library == "jaxsas"
        settings: Row = form | {"shuffled": True}
        igd = ours if own else measure(library, "nsga2", *work, cold=True, **settings)["igd"][0]
        quartiles = np.percentile(igd, [25, 50, 75])
        yield {
            "library": library,
            **form,
            **dict(zip(("lower quartile", "median", "upper quartile"), quartiles, strict=True)),
            "p": "" if own else stats.mannwhitneyu(ours, igd).pvalue,
        }


def jmetal_front(folder: Path, label: str) -> np.ndarray:
    return np.loadtxt(
        folder / "fronts" / f"{SHARED_FRONTS.get(label, label).upper()}.csv", delimiter=","
    )


def _sas_runs(association: str, weights: np.ndarray, work: Path) -> dict[str, jaxsas.Result]:
    """The study's own runs serve wherever the settings are the same."""
    suite = [paper.problem(label) for label in paper.MAIN_PROBLEMS]
    same = [p.name for p in suite if association == "exact" and paper.pop_size(p) != len(weights)]
    suite = [p for p in suite if p.name not in same]

    def algorithm(problem: jaxsas.Problem) -> jaxsas.Algorithm:
        own = weights if paper.pop_size(problem) == len(weights) else None
        return paper.sas(problem, association=association, weights=own)

    studies = [run_column("MOEA/D-SAS", same, work)] if same else []
    studies.append(
        jaxsas.compare(
            {association: algorithm},
            suite,
            seeds=paper.SEEDS,
            evaluations=paper.BUDGET,
            out=work / "reference",
        )
    )
    return {label: result for study in studies for (label, _), result in study.results.items()}


def reference(options: argparse.Namespace) -> Iterator[Row]:
    """Mean IGD of 30 float32 seeds; z is ours less theirs, in standard errors of the difference."""
    expected = {
        (r["problem"].lower(), r["association"]): r
        for r in read_rows(paper.DATA / "reference_runs.csv")
    }
    weights = np.loadtxt(options.jmetal / "W3D_600.dat")
    rows: list[Row] = [{"problem": label} for label in paper.MAIN_PROBLEMS]
    for association in ("exact", "cells"):
        results = _sas_runs(association, weights, options.work)
        for row in rows:
            result = results[row["problem"]]
            values, other = (
                result.score(jmetal_front(options.jmetal, result.problem)),
                expected[result.problem, association],
            )
            error = np.sqrt((values.var(ddof=1) + float(other["std_igd"]) ** 2) / paper.SEEDS)
            z = round((values.mean() - float(other["mean_igd"])) / error, 1)
            row |= {
                association: values.mean(),
                f"{association}, independent": float(other["mean_igd"]),
                f"{association}, z": z,
            }
    yield from rows


def main() -> None:
    parts = {"peers": peers, "dtlz1": dtlz1, "reference": reference}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("--jmetal", type=Path)
    parser.add_argument(
        "--work", type=Path, default=ROOT / "results" / "study", help="for checkpoints"
    )
    parser.add_argument("--out", type=Path, default=RESULTS)
    options = parser.parse_args()
    if options.part == "reference" and not options.jmetal:
        parser.error(f"{options.part} needs --jmetal")
    rows = list(parts[options.part](options))
    write_rows(options.out / f"agreement-{options.part}.csv", rows)
    print(f"{parts[options.part].__doc__}\n\n{markdown(rows)}")


if __name__ == "__main__":
    main()
