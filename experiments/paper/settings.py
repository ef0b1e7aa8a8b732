"""The problems and settings of Cai et al. (2017), and the figures that they published."""

import csv
from pathlib import Path
from typing import Any

import jaxsas

DATA = Path(__file__).parents[1] / "data"
BUDGET = 300_000
SEEDS = 30
MAIN_PROBLEMS = [f"uf{i}" for i in range(1, 11)] + [f"dtlz{i}" for i in range(1, 8)]
MANY_OBJECTIVE_SIZES = {5: 210, 8: 156, 10: 275, 15: 135}


def label(name: str, n_obj: int) -> str:
    return name if n_obj <= 3 else f"{name}-m{n_obj}"


def problem(label: str) -> jaxsas.Problem:
    name, _, n_obj = label.partition("-m")
    if n_obj:
        return jaxsas.get_problem(name, n_obj=int(n_obj))
    return jaxsas.get_problem(name, n_var=10 if name.startswith("dtlz") else 30)


def many_objective(numbers: Any = range(1, 8), sizes: Any = MANY_OBJECTIVE_SIZES) -> list[str]:
    return [label(f"dtlz{number}", n_obj) for n_obj in sizes for number in numbers]


def pop_size(problem: jaxsas.Problem) -> int:
    three_objective_uf = problem.name.startswith("uf") and problem.n_obj == 3
    return MANY_OBJECTIVE_SIZES.get(problem.n_obj or 0, 600 if three_objective_uf else 300)


def sas(problem: jaxsas.Problem, **changes: Any) -> jaxsas.MOEADSAS:
    """Tables I, II and VI, and section VI-E."""
    settings: dict[str, Any] = {
        "neighbors": 20 if problem.n_obj == 3 or problem.name == "uf3" else 10
    }
    if (problem.n_obj or 0) > 3:
        settings |= {"decomposition": "pbi", "penalty": 3 if problem.name == "dtlz3" else 10}
    return jaxsas.MOEADSAS(**{"pop_size": pop_size(problem), **settings, **changes})


def published() -> dict[tuple[str, str, str], tuple[float, float]]:
    """Mean and deviation of IGD by table, problem label and algorithm."""
    with open(DATA / "paper_tables.csv", newline="") as file:
        return {
            (row["table"], label(row["problem"].lower(), int(row["n_obj"])), row["algorithm"]): (
                float(row["mean_igd"]),
                float(row["std_igd"]),
            )
            for row in csv.DictReader(file)
        }
