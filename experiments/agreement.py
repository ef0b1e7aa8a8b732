"""Whole runs against other implementations.

    python -m experiments.agreement peers
    python -m experiments.agreement reference --jmetal FOLDER

FOLDER holds jMetal's `W3D_600.dat`, and its reference fronts as `fronts/DTLZ1.csv` and so on.
The independent runs in data/reference_runs.csv were scored with those.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import stats

import jaxsas
from experiments import paper_settings as paper
from experiments.default_algorithm import best_published, run_plus
from experiments.measuring import RESULTS, ROOT, Row, markdown, measure, read_rows, write_rows

CASES = [["zdt1", 2, 30, 100], ["zdt3", 2, 30, 100], ["dtlz1", 3, 7, 91], ["dtlz2", 3, 12, 91]]
PYGMO_CASES = [["uf1", 2, 30, 100], ["uf4", 2, 30, 100], *CASES[2:]]
PAIRS = [
    ("NSGA2", "pymoo", "nsga2"),
    ("NSGA3", "pymoo", "nsga3"),
    ("MOEAD", "pymoo", "moead"),
    ("MOEADDE", "pygmo", "moead"),
]
SHARED_FRONTS = {"dtlz3": "dtlz2", "dtlz4": "dtlz2", "dtlz6": "dtlz5"}


def peers(options: argparse.Namespace) -> Iterator[Row]:
    """Median IGD of 10 seeds at 15,000 evaluations with matched settings, and a rank-sum test."""
    for kind, library, name in PAIRS:
        cases = PYGMO_CASES if library == "pygmo" else CASES
        settings = {"repair": "between"} if library == "pygmo" else {}  # as pygmo repairs
        ours = measure("jaxsas", kind, cases, 10, 15_000, cold=True, **settings)["igd"]
        theirs = measure(library, name, cases, 10, 15_000, cold=True)["igd"]
        for case, own, other in zip(cases, ours, theirs, strict=True):
            p = stats.mannwhitneyu(own, other).pvalue
            verdict = (
                "level" if p >= 0.05 else "better" if np.median(own) < np.median(other) else "worse"
            )
            yield {
                "algorithm": kind,
                "peer": library,
                "problem": case[0],
                "ours": np.median(own),
                "theirs": np.median(other),
                "p": p,
                "verdict": verdict,
            }


def jmetal_front(folder: Path, label: str) -> np.ndarray:
    return np.loadtxt(
        folder / "fronts" / f"{SHARED_FRONTS.get(label, label).upper()}.csv", delimiter=","
    )


def reference(options: argparse.Namespace) -> Iterator[Row]:
    """Mean IGD of 30 float32 seeds; z is ours less theirs, in standard errors of the difference."""
    expected = {
        (r["problem"].lower(), r["association"]): r
        for r in read_rows(paper.DATA / "reference_runs.csv")
    }
    suite = [paper.problem(label) for label in paper.MAIN_PROBLEMS]
    weights = np.loadtxt(options.jmetal / "W3D_600.dat")
    rows: list[Row] = [{"problem": problem.name} for problem in suite]
    for association in ("exact", "cells"):
        algorithms = [
            paper.sas(
                p, association=association, weights=weights if paper.pop_size(p) == 600 else None
            )
            for p in suite
        ]
        saved = options.work / f"reference-{association}.npz"
        results = jaxsas.minimize(
            suite, algorithms, seeds=paper.SEEDS, evaluations=paper.BUDGET, checkpoint=saved
        )
        for row, result in zip(rows, results, strict=True):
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


def plus_jmetal(options: argparse.Namespace) -> Iterator[Row]:
    """SASPlus on DTLZ against jMetal's fronts, over the best published mean."""
    for (label, _), result in run_plus(paper.MAIN_PROBLEMS[10:], options).results.items():
        mean = result.score(jmetal_front(options.jmetal, label)).mean()
        yield {"problem": label, "SASPlus": mean, "ratio": mean / best_published(label)[0]}


def main() -> None:
    parts = {"peers": peers, "reference": reference, "plus": plus_jmetal}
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
    if options.part != "peers" and not options.jmetal:
        parser.error(f"{options.part} needs --jmetal")
    rows = list(parts[options.part](options))
    write_rows(options.out / f"agreement-{options.part}.csv", rows)
    print(f"{parts[options.part].__doc__}\n\n{markdown(rows)}")


if __name__ == "__main__":
    main()
