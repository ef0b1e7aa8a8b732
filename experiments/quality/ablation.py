"""What each part of the default earns, on the problems that it is there for.

    python -m experiments.quality.ablation

A figure is the mean error without the part over the mean error with it, in geometric mean over the
problems. The error is IGD, or on a valley or knapsack the missing share of the exact hypervolume.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxsas
from experiments.measuring import RESULTS, Row, geometric_mean, markdown, write_rows
from experiments.quality import generated
from jaxsas.proposers import Breeding, Scouts


def named(*names: str, **size: int) -> Callable[[], list[jaxsas.Problem]]:
    return lambda: [jaxsas.get_problem(name, **size) for name in names]


# The problems, the budget and the number of seeds.
SUITES: dict[str, tuple[Callable[[], list[jaxsas.Problem]], int, int]] = {
    "UF1-7": (named(*(f"uf{number}" for number in range(1, 8))), 300_000, 10),
    "UF8-10": (named("uf8", "uf9", "uf10"), 300_000, 5),
    "MW2, 6, 10, 13 and ZDT4": (named("mw2", "mw6", "mw10", "mw13", "zdt4"), 30_000, 20),
    "ZDT1-3": (named("zdt1", "zdt2", "zdt3"), 30_000, 10),
    "DTLZ5-6": (named("dtlz5", "dtlz6"), 30_000, 5),
    "DTLZ7, 8 objectives": (named("dtlz7", n_obj=8), 100_000, 10),
    "LIR-CMOP5-8": (named(*(f"lircmop{number}" for number in range(5, 9))), 100_000, 5),
    "MaF9, 5 objectives": (named("maf9", n_obj=5), 100_000, 5),
    "knapsack, 150 items": (lambda: [generated.knapsack(150, 3, 100)], 50_000, 5),
    "valley, 30 variables": (lambda: [generated.valley(30, 1e6, 100)], 100_000, 5),
    "two spheres, 1,000 variables": (lambda: [generated.valley(1000, 1, 100)], 60_000, 5),
}
NO_STRATEGY = {"proposers": [Breeding(), Scouts()]}
CASES: list[tuple[str, dict[str, Any], str]] = [
    ("Covariance", NO_STRATEGY, "valley, 30 variables"),
    ("Diagonal", NO_STRATEGY, "two spheres, 1,000 variables"),
    ("Slopes", {"proposers": [Breeding()]}, "knapsack, 150 items"),
    ("Scouts", {"scouts": 0}, "UF1-7"),
    ("A batch above pop_size", {"batch": 100}, "UF8-10"),
    ("archive", {"archive": False}, "DTLZ5-6"),
    ("normalize", {"normalize": False}, "DTLZ7, 8 objectives"),
    ("relax", {"relax": False}, "LIR-CMOP5-8"),
    ("trade_off", {"trade_off": 0}, "MaF9, 5 objectives"),
    ("mix", {"mix": False}, "ZDT1-3"),
    ("jump_rate", {"jump_rate": 0}, "MW2, 6, 10, 13 and ZDT4"),
]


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
    for part, settings, suite in CASES:
        ratios = errors(suite, jaxsas.SASPlus(**settings)) / errors(suite, jaxsas.SASPlus())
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
