"""What each part of the default earns, on the problems that it is there for.

    python -m experiments.quality.ablation

A figure is the mean error without the part over the mean error with it, in geometric mean over the
problems. The error is IGD, or on a valley or knapsack the missing share of the exact hypervolume.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import jaxsas
from experiments.measuring import RESULTS, Row, geometric_mean, markdown, write_rows
from experiments.quality import generated
from jaxsas.algorithms.sas_plus.state import PlusState
from jaxsas.algorithms.setup import Setup
from jaxsas.operators import Population
from jaxsas.proposers import Breeding, Covariance, Proposer, Scouts


def named(*names: str, **size: int) -> Callable[[], list[jaxsas.Problem]]:
    return lambda: [jaxsas.get_problem(name, **size) for name in names]


# The problems, the budget and the number of seeds.
SUITES: dict[str, tuple[Callable[[], list[jaxsas.Problem]], int, int]] = {
    "UF1-7": (named(*(f"uf{number}" for number in range(1, 8))), 300_000, 10),
    "UF8-10": (named("uf8", "uf9", "uf10"), 300_000, 5),
    "MW2, 6, 10, 13 and ZDT4": (named("mw2", "mw6", "mw10", "mw13", "zdt4"), 30_000, 20),
    "DTLZ7 and MaF1": (named("dtlz7", "maf1", n_obj=3), 30_000, 5),
    "DTLZ5-6": (named("dtlz5", "dtlz6"), 30_000, 5),
    "ZDT1-3, briefly": (named("zdt1", "zdt2", "zdt3"), 1000, 5),
    "MaF4-5, 5 objectives": (named("maf4", "maf5", n_obj=5), 100_000, 5),
    "LIR-CMOP5-8": (named(*(f"lircmop{number}" for number in range(5, 9))), 100_000, 5),
    "MaF8-9": (named("maf8", "maf9"), 30_000, 5),
    "MaF1-13, 5 objectives": (named(*(f"maf{n}" for n in range(1, 14)), n_obj=5), 100_000, 5),
    "DTLZ1, 15 objectives": (named("dtlz1", n_obj=15), 100_000, 5),
    "MaF3, 10 objectives": (named("maf3", n_obj=10), 100_000, 5),
    "MaF9, 10 objectives": (named("maf9", n_obj=10), 100_000, 5),
    "MaF15, 5 objectives": (named("maf15", n_obj=5), 300_000, 5),
    "knapsack, 150 items": (lambda: [generated.knapsack(150, 3, 100)], 50_000, 5),
    "valley, 30 variables": (lambda: [generated.valley(30, 1e6, 100)], 100_000, 5),
    "two spheres, 1,000 variables": (lambda: [generated.valley(1000, 1, 100)], 60_000, 5),
}


@dataclass(frozen=True)
class PopulationAsResult(jaxsas.SASPlus):
    def population(self, setup: Setup, state: PlusState) -> Population:
        return state.population


@dataclass(frozen=True)
class FeasibleFirst(jaxsas.SASPlus):
    def setup(self, problem: jaxsas.Problem, **options: Any) -> Setup:
        return replace(super().setup(problem, **options), relaxed=False)


def with_parts(*parts: Proposer) -> jaxsas.SASPlus:
    return jaxsas.SASPlus(proposers=list(parts))


class Patch(NamedTuple):
    """A constant of `jaxsas`, and the value that switches its part off."""

    name: str
    value: float


CASES: list[tuple[str, jaxsas.SASPlus | Patch, str]] = [
    ("Covariance", with_parts(Breeding(), Scouts()), "valley, 30 variables"),
    ("Diagonal", with_parts(Breeding(), Scouts()), "two spheres, 1,000 variables"),
    ("Slopes", with_parts(Breeding()), "knapsack, 150 items"),
    ("Scouts", jaxsas.SASPlus(scouts=0), "UF1-7"),
    ("A batch above pop_size", jaxsas.SASPlus(batch=100), "UF8-10"),
    ("Screening", jaxsas.SASPlus(screening=0), "ZDT1-3, briefly"),
    ("The archive", PopulationAsResult(), "DTLZ5-6"),
    ("Normalisation", jaxsas.SASPlus(normalize=False), "MaF4-5, 5 objectives"),
    ("Relaxed constraints", FeasibleFirst(), "LIR-CMOP5-8"),
    (
        "The operator mix",
        with_parts(Breeding(mix=False), Scouts(), Covariance()),
        "MW2, 6, 10, 13 and ZDT4",
    ),
    ("Jumps", with_parts(Breeding(jump_rate=0), Scouts(), Covariance()), "MW2, 6, 10, 13 and ZDT4"),
    (
        "Corners limit the scale",
        Patch("operators.front_survey.CORNER_REACH", 1e6),
        "MaF15, 5 objectives",
    ),
    ("The least trade-off", Patch("operators.front_survey.TRADE_OFF", 0), "MaF9, 10 objectives"),
    ("Crowded picks give way", Patch("operators.representation.CROWDED", 0), "MaF8-9"),
    ("Medoids", Patch("operators.representation.SWEEPS", 0), "DTLZ7 and MaF1"),
    ("Swaps", Patch("operators.representation.SAMPLE", 0), "MaF1-13, 5 objectives"),
    (
        "A scale errs on the wide side",
        Patch("operators.front_survey.GREATEST_REACH", 1),
        "DTLZ1, 15 objectives",
    ),
    (
        "A scale shrinks slowly",
        Patch("algorithms.sas_plus.archive.NARROWEST", 0),
        "MaF3, 10 objectives",
    ),
]


def without(change: jaxsas.SASPlus | Patch, suite: str) -> np.ndarray:
    if not isinstance(change, Patch):
        return errors(suite, change)
    with mock.patch(f"jaxsas.{change.name}", change.value):
        return errors.__wrapped__(suite, jaxsas.SASPlus())


@functools.cache
def errors(suite: str, algorithm: jaxsas.SASPlus) -> np.ndarray:
    make, budget, count = SUITES[suite]
    problems = make()
    results = jaxsas.minimize(
        problems, algorithm, seeds=range(100, 100 + count), evaluations=budget
    )

    def error(problem: jaxsas.Problem, result: jaxsas.Result) -> float:
        if problem.name.startswith("valley"):
            return 1 - result.score([1, 1], "hypervolume").mean() / generated.EXACT_HYPERVOLUME
        if problem.name.startswith("knapsack"):
            return 1 - generated.share_of_front(result, problem.pareto_front()).mean()
        return result.score(problem.pareto_front()).mean()

    return np.array([error(*own) for own in zip(problems, results, strict=True)])


def main() -> None:
    rows: list[Row] = []
    for part, change, suite in CASES:
        ratios = without(change, suite) / errors(suite, jaxsas.SASPlus())
        _, budget, count = SUITES[suite]
        rows.append(
            {"part": part, "problems": suite, "evaluations": f"{budget:,}", "seeds": count}
            | {"error without it": geometric_mean(list(ratios))}
        )
        print(rows[-1], flush=True)
    write_rows(RESULTS / "plus-ablation.csv", rows)
    print(markdown(rows))


if __name__ == "__main__":
    main()
