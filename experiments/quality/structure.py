"""What linear constraints gain, and what they cost.

python -m experiments.quality.structure [quality] [cost]
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

import jaxsas
from experiments.measuring import RESULTS, Row, parse_with_parts, write_rows
from experiments.quality.structure_problems import allocation, dispatch
from experiments.quality.variable_problems import Case

SEEDS, TURNS, GENERATIONS, SIZE = 10, 3, 300, 100
CASES: dict[str, Callable[[], Case]] = {
    "dispatch, as `equalities`": dispatch,
    "allocation, as `equalities`": partial(allocation, traced=True),
    "allocation, as `linear`": allocation,
    "allocation of at most 60, as `linear`": partial(allocation, least=-np.inf),
}


def quality() -> None:
    """Hypervolume with the default algorithm, over that of the exact front."""
    rows: list[Row] = []
    for name, make in CASES.items():
        case = make()
        assert case.yardstick is not None
        result = jaxsas.minimize(case.problem, seeds=SEEDS, evaluations=case.evaluations)
        volumes = [case.hypervolume(result.front(i)[1]) for i in range(SEEDS)]
        worst, median = np.percentile(volumes, [0, 50]) / case.hypervolume(case.yardstick)
        rows.append({"problem": name, "median": median, "worst": worst})
    write_rows(RESULTS / "linear-quality.csv", rows)


def cost() -> None:
    """CPU time of a generation of the default with 200 variables and 24 equalities, and without."""
    rng = np.random.default_rng(0)
    matrices = {
        "none": None,
        "24 sums of 8 or 9 variables": np.arange(200) % 24 == np.arange(24)[:, None],
        "24 dense rows": rng.normal(size=(24, 200)),
    }
    inside, targets = rng.random(200), rng.random((2, 200))

    def distances(x: Any) -> Any:
        return ((x[None] - targets) ** 2).sum(axis=1)

    def milliseconds(A: Any) -> float:
        linear = None if A is None else LinearConstraint(A, A @ inside, A @ inside)
        problem = jaxsas.Problem(distances, np.zeros(200), np.ones(200), linear=linear)
        times = []
        for generations in (1, 1, GENERATIONS + 1):  # the first call may compile
            started = time.process_time()
            jaxsas.minimize(problem, algorithm, evaluations=SIZE * (generations + 1))
            times.append(time.process_time() - started)
        return 1000 * (times[2] - times[1]) / GENERATIONS

    algorithm = jaxsas.SASPlus(SIZE)
    medians = np.median([list(map(milliseconds, matrices.values())) for _ in range(TURNS)], axis=0)
    rows = [
        {"equalities": name, "generation (ms)": own, "ratio": own / medians[0]}
        for name, own in zip(matrices, medians, strict=True)
    ]
    write_rows(RESULTS / "linear-cost.csv", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (quality, cost)}
    for part in parse_with_parts(argparse.ArgumentParser(description=__doc__), parts).parts:
        parts[part]()
