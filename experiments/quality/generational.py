"""The generational forms of the MOEA/D family against the published steady-state ones.

python -m experiments.quality.generational [--out FOLDER]
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import jaxsas
from experiments.measuring import RESULTS, Row, markdown, write_rows
from experiments.verdict import judge

KINDS = (jaxsas.MOEAD, jaxsas.MOEADDE, jaxsas.MOEADAWA)
PROBLEMS = {"zdt1": 2, "uf1": 2, "dtlz1": 3, "dtlz2": 3, "dtlz7": 3}  # and their objectives
SIZE, SEEDS, BUDGET = 105, 15, 50_000
N_VAR = {2: 30, 3: 12}  # problems of one shape share their compiled code


def comparisons() -> Iterator[Row]:
    """Median IGD, and the generational form's verdict."""
    suite = [jaxsas.get_problem(name, n_obj=m, n_var=N_VAR[m]) for name, m in PROBLEMS.items()]
    for kind in KINDS:
        forms = (
            jaxsas.minimize(suite, kind(SIZE, generational=own), seeds=SEEDS, evaluations=BUDGET)
            for own in (False, True)
        )
        for problem, *results in zip(suite, *forms, strict=True):
            steady, at_once = (result.score(problem.pareto_front()) for result in results)
            verdict = judge(at_once, steady)
            yield {
                "algorithm": kind.__name__,
                "problem": problem.name,
                "steady-state IGD": verdict.theirs,
                "generational IGD": verdict.ours,
                "p": verdict.p,
                "verdict": verdict.word,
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
