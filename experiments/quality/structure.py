"""Fronts under linear constraints: `python -m experiments.quality.structure`."""

from collections.abc import Callable
from functools import partial

import numpy as np

import jaxsas
from experiments.measuring import RESULTS, Row, write_rows
from experiments.quality.structure_problems import allocation, dispatch
from experiments.quality.variable_problems import Case

SEEDS = 10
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


if __name__ == "__main__":
    quality()
