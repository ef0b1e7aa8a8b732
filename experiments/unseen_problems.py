"""SASPlus beside pymoo's NSGA-II and NSGA-III, on pymoo problems that played no part in tuning."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import moocore
import numpy as np
from numpy.typing import NDArray

import jaxsas

POP_SIZE, BUDGET, SEEDS = 100, 30_000, 10
WFG = {"n_var": 24, "n_obj": 3}
PROBLEMS: dict[str, dict[str, int]] = {
    **dict.fromkeys(("wfg1", "wfg2", "wfg4", "wfg6"), WFG),
    **{name: {"n_var": 7, "n_obj": 3} for name in ("dtlz1^-1", "sdtlz1", "c2dtlz2")},
    **{name: {} for name in ("tnk", "osy", "welded_beam", "truss2d", "carside")},
}


def pymoo_problem(name: str) -> Any:
    from pymoo.problems import get_problem

    return get_problem(name, **PROBLEMS[name])


def pymoo_front(name: str, algorithm: str, seed: int) -> NDArray:
    """With pymoo's own default settings."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.algorithms.moo.nsga3 import NSGA3
    from pymoo.optimize import minimize

    problem = pymoo_problem(name)
    method = (
        NSGA2(POP_SIZE)
        if algorithm == "NSGA-II"
        else NSGA3(jaxsas.weight_vectors(POP_SIZE, problem.n_obj))
    )
    population = minimize(problem, method, ("n_eval", BUDGET), seed=seed).pop
    return population.get("F")[population.get("CV")[:, 0] <= 0]


def rival_fronts(name: str, algorithm: str, work: Path, pool: ProcessPoolExecutor) -> list[NDArray]:
    path = work / f"{name}-{algorithm}.npz"
    if not path.exists():
        np.savez(path, *pool.map(pymoo_front, [name] * SEEDS, [algorithm] * SEEDS, range(SEEDS)))
    with np.load(path) as arrays:
        return list(arrays.values())


def unseen(work: Path) -> jaxsas.Comparison:
    """The reference point is a tenth of the range beyond the front merged over all runs."""
    work.mkdir(parents=True, exist_ok=True)
    scores = []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name in PROBLEMS:
            problem = jaxsas.Problem.from_pymoo(pymoo_problem(name))
            ours = jaxsas.minimize(
                problem,
                jaxsas.SASPlus(POP_SIZE),
                seeds=SEEDS,
                evaluations=BUDGET,
                checkpoint=work / f"{name}.npz",
            )
            fronts = {"SASPlus": [ours.front(i)[1] for i in range(SEEDS)]}
            fronts |= {
                f"pymoo {a}": rival_fronts(name, a, work, pool) for a in ("NSGA-II", "NSGA-III")
            }
            merged = moocore.filter_dominated(
                np.concatenate([F for own in fronts.values() for F in own])
            )
            point = merged.max(axis=0) + 0.1 * np.ptp(merged, axis=0)
            volumes = {a: [jaxsas.hypervolume(F, point) for F in own] for a, own in fronts.items()}
            best = np.max(list(volumes.values()))
            scores += [
                jaxsas.Score(name, a, seed, BUDGET, "hypervolume", volume / best, f"point {point}")
                for a, own in volumes.items()
                for seed, volume in enumerate(own)
            ]
    return jaxsas.Comparison(scores)
