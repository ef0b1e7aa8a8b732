"""The generational forms of the MOEA/D family against the published steady-state ones.

python -m experiments.quality.generational [--out FOLDER]
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxsas
from experiments.measuring import RESULTS, Row, markdown, write_rows
from jaxsas.study.statistics import rank_sum

KINDS = (jaxsas.MOEAD, jaxsas.MOEADDE, jaxsas.MOEADAWA)
PROBLEMS = {"zdt1": 2, "uf1": 2, "dtlz1": 3, "dtlz2": 3, "dtlz7": 3}  # and their objectives
SIZE, SEEDS, BUDGET = 105, 15, 50_000
N_VAR = {2: 30, 3: 12}  # problems of one shape share their compiled code


def comparisons() -> Iterator[Row]:
    """Median IGD, and the generational form's verdict by a rank-sum test at 0.05."""
    suite = [jaxsas.get_problem(name, n_obj=m, n_var=N_VAR[m]) for name, m in PROBLEMS.items()]
    for kind in KINDS:
        forms = (
            jaxsas.minimize(suite, kind(SIZE, generational=own), seeds=SEEDS, evaluations=BUDGET)
            for own in (False, True)
        )
        for problem, *results in zip(suite, *forms, strict=True):
            steady, at_once = (result.score(problem.pareto_front()) for result in results)
            ahead, p = rank_sum(at_once, steady)
            yield {
                "algorithm": kind.__name__,
                "problem": problem.name,
                "steady-state IGD": float(np.median(steady)),
                "generational IGD": float(np.median(at_once)),
                "p": p,
                "verdict": "level" if p >= 0.05 else "better" if ahead else "worse",
            }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=RESULTS)
    out, rows = parser.parse_args().out, list(comparisons())
    write_rows(out / "moead-generational.csv", rows)
    print(markdown(rows))


if __name__ == "__main__":
    main()
