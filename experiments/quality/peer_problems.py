"""The default beside pymoo's and Optuna's optimizers, on pymoo's problems, by hypervolume."""

import multiprocessing
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat
from pathlib import Path
from typing import Any

import moocore
import numpy as np
from numpy.typing import NDArray

import jaxsas
from jaxsas.run.plan.resources import cores

POP_SIZE, SEEDS = 100, 10
SMALL = (
    "bnh",
    "tnk",
    "osy",
    "welded_beam",
    "truss2d",
    "carside",
    "kursawe",
    "zdt1",
    "zdt3",
    "dtlz2",
)
# Never used in tuning, with any number of objectives.
UNSEEN = ("wfg3", "wfg4", "wfg6", "c2dtlz2", "c3dtlz1", "dascmop7", "dascmop8", "dascmop9")
TPE = "Optuna TPE"


def pymoo_problem(name: str) -> Any:
    from pymoo.problems import get_problem

    if name.startswith("dascmop"):
        return get_problem(name, (0.5, 0.5, 0.5))
    sizes = {"wfg": (24, 3), "dtlz": (7, 3), "zdt": (10,)}
    size = next((size for family, size in sizes.items() if family in name), ())
    return get_problem(name, **dict(zip(("n_var", "n_obj"), size, strict=False)))


def pymoo_front(name: str, rival: str, budget: int, seed: int) -> NDArray:
    """With pymoo's own default settings."""
    from pymoo.algorithms.moo import nsga2, nsga3
    from pymoo.optimize import minimize

    problem = pymoo_problem(name)
    method = {
        "pymoo NSGA-II": nsga2.NSGA2(POP_SIZE),
        "pymoo NSGA-III": nsga3.NSGA3(jaxsas.weight_vectors(POP_SIZE, problem.n_obj)),
    }[rival]
    population = minimize(problem, method, ("n_eval", budget), seed=seed).pop
    return population.get("F")[population.get("CV")[:, 0] <= 0]


def tpe_front(name: str, _: str, budget: int, seed: int) -> NDArray:
    """Every feasible trial of Optuna's sampler, which is told the constraints' values."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    problem, broken = pymoo_problem(name), {}

    def objective(trial: Any) -> list[float]:
        bounds = enumerate(zip(problem.xl, problem.xu, strict=True))
        x = [trial.suggest_float(f"x{i}", low, high) for i, (low, high) in bounds]
        F, G = problem.evaluate(np.array(x), return_values_of=["F", "G"])
        broken[trial.number] = G.tolist()
        return F.tolist()

    told = (lambda trial: broken[trial.number]) if problem.n_ieq_constr else None
    sampler = optuna.samplers.TPESampler(seed=seed, constraints_func=told)
    study = optuna.create_study(directions=["minimize"] * problem.n_obj, sampler=sampler)
    study.optimize(objective, budget)
    feasible = [t.values for t in study.trials if max(broken[t.number], default=0) <= 0]
    return np.reshape(feasible, (-1, problem.n_obj))


def rival_fronts(name: str, rival: str, budget: int, work: Path) -> list[NDArray]:
    path = work / f"{name}-{rival}-{budget}.npz"
    if not path.exists():
        run = tpe_front if rival == TPE else pymoo_front
        with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as pool:
            np.savez(path, *pool.map(run, *map(repeat, (name, rival, budget)), range(SEEDS)))
    with np.load(path) as arrays:
        return list(arrays.values())


def hypervolumes(
    names: Sequence[str], rivals: Sequence[str], budget: int, work: Path, algorithm: Any = None
) -> jaxsas.Comparison:
    """The reference point is a tenth of the range beyond the front merged over all runs."""
    work.mkdir(parents=True, exist_ok=True)
    scores = []
    for name in names:
        problem = jaxsas.Problem.from_pymoo(pymoo_problem(name))
        ours = jaxsas.minimize(problem, algorithm, seeds=SEEDS, evaluations=budget)
        fronts = {"SASPlus": [ours.front(i)[1] for i in range(SEEDS)]}
        fronts |= {rival: rival_fronts(name, rival, budget, work) for rival in rivals}
        merged = moocore.filter_dominated(
            np.concatenate([F for own in fronts.values() for F in own])
        )
        point = merged.max(axis=0) + 0.1 * np.ptp(merged, axis=0)
        volumes = {a: [jaxsas.hypervolume(F, point) for F in own] for a, own in fronts.items()}
        best = np.max(list(volumes.values()))
        scores += [
            jaxsas.Score(name, a, seed, budget, "hypervolume", volume / best, f"point {point}")
            for a, own in volumes.items()
            for seed, volume in enumerate(own)
        ]
    return jaxsas.Comparison(scores)
