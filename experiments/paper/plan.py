"""Which algorithm runs on which problems in the paper's study, and running one such column."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jaxsas
from experiments.paper import settings as paper
from experiments.paper.settings import MAIN_PROBLEMS, many_objective, pop_size, sas

HISTORY = 25


class Column(NamedTuple):
    file: str
    algorithm: Callable[[jaxsas.Problem], jaxsas.Algorithm]
    problems: list[str]


def sized(kind: Any, **settings: Any) -> Callable[[jaxsas.Problem], jaxsas.Algorithm]:
    return lambda problem: kind(pop_size(problem), **settings)


DEGENERATE = ["dtlz5", "dtlz6", *many_objective((5, 6), (5, 8, 10))]
COLUMNS = {
    "MOEA/D-SAS": Column("sas", sas, MAIN_PROBLEMS + many_objective()),
    "NSGA-III": Column("nsga3", sized(jaxsas.NSGA3), many_objective()),
    "MOEA/D": Column("moead", sized(jaxsas.MOEAD), MAIN_PROBLEMS),
    "MOEA/D-DE": Column("moead-de", sized(jaxsas.MOEADDE), MAIN_PROBLEMS),
    "MOEA/D-DE(dividing)": Column(
        "moead-de-dividing", sized(jaxsas.MOEADDE, decomposition="tchebycheff"), MAIN_PROBLEMS[10:]
    ),
    "NSGA-II": Column("nsga2", sized(jaxsas.NSGA2), MAIN_PROBLEMS),
    "MOEA/D-STM": Column("moead-stm", sized(jaxsas.MOEADSTM, allocate=False), MAIN_PROBLEMS),
    "MOEA/D-SAS(a)": Column("sas-a", lambda p: sas(p, fill="random"), MAIN_PROBLEMS),
    "MOEA/D-SAS(n)": Column("sas-n", lambda p: sas(p, fill="niche"), MAIN_PROBLEMS),
    "MOEA/D-SAS(L=2N)": Column("sas-2n", lambda p: sas(p, list_size=2 * pop_size(p)), DEGENERATE),
    "MSOPS-II": Column("msops2", sized(jaxsas.MSOPS2), MAIN_PROBLEMS),
    "MOEA/D-AWA": Column(
        "moead-awa", sized(jaxsas.MOEADAWA), many_objective((5, 6, 7), (5, 8, 10))
    ),
}


def run_column(
    name: str,
    problems: list[str],
    work: Path,
    seeds: int = paper.SEEDS,
    budget: int = paper.BUDGET,
    **options: Any,
) -> jaxsas.Comparison:
    """Run, or resume, one algorithm on some problems."""
    suite = {label: paper.problem(label) for label in problems}
    algorithms = {name: COLUMNS[name].algorithm}
    return jaxsas.compare(
        algorithms, suite, seeds=seeds, evaluations=budget, out=work, history=HISTORY, **options
    )
