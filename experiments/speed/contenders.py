"""One timed measurement of one library, as a process of its own: JSON in, JSON out.

Each library is imported only here, so EvoMO can run under another interpreter. Peers get one
process per core, and share out the seeds.
"""

import contextlib
import json
import math
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from typing import Any

import numpy as np

Spec = dict[str, Any]  # library, algorithm, settings, cases [name, n_obj, n_var, N], seeds, ...
Case = list[Any]
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e6 / 1024
    )


def time_jaxsas(spec: Spec) -> dict[str, Any]:
    import jax

    import jaxsas
    from experiments.paper.settings import sas

    problems = [jaxsas.get_problem(name, n_obj=m, n_var=n) for name, m, n, _ in spec["cases"]]
    kind, settings = getattr(jaxsas, spec["algorithm"]), spec["settings"]
    algorithms = [
        sas(problem, pop_size=case[3], **settings)
        if kind is jaxsas.MOEADSAS
        else kind(case[3], **settings)
        for problem, case in zip(problems, spec["cases"], strict=True)
    ]
    # The short warm-up must compile the program that the full budget chooses.
    algorithms = [
        algorithm.for_run(problem.n_var, spec["evaluations"], problem)
        for algorithm, problem in zip(algorithms, problems, strict=True)
    ]

    def timed(seeds: int, evaluations: int) -> tuple[float, Any]:
        started = time.perf_counter()
        results = jaxsas.minimize(
            problems, algorithms, seeds=seeds, evaluations=evaluations, progress=False
        )
        return time.perf_counter() - started, results

    # A batch on an accelerator is compiled for its size, so the warm-up needs every seed.
    size, cold = spec["cases"][0][3], spec.get("cold")
    with contextlib.nullcontext() if cold else _in_the_form_of(spec, algorithms):
        warm_up = 0.0 if cold else timed(spec["seeds"], 2 * size)[0]
        seconds, results = timed(spec["seeds"], spec["evaluations"])
    version = f"JAX {jax.__version__} on {jax.default_backend()}"
    return {
        "compile": warm_up,
        "run": seconds,
        "memory": peak_megabytes(),
        "version": version,
        "F": [r.F for r in results],
    }


def _in_the_form_of(spec: dict[str, Any], algorithms: list[Any]) -> Any:
    """Meanwhile a short call uses the form of the loop that the whole one chooses."""
    from experiments.chunk import always_fused
    from jaxsas.run.loop.grouping import FUSED_STEPS

    steps = sum(spec["seeds"] * spec["evaluations"] // each.batch_size for each in algorithms)
    return always_fused() if steps >= FUSED_STEPS else contextlib.nullcontext()


def run_pygmo(spec: Spec, case: Case, seed: int, evaluations: int) -> Any:
    import pygmo

    name, n_obj, n_var, size = case
    family = name.rstrip("0123456789")
    number = int(name.removeprefix(family))
    if family == "uf":
        problem = pygmo.cec2009(number, False, n_var)
    else:
        problem = pygmo.zdt(number, n_var) if family == "zdt" else pygmo.dtlz(number, n_var, n_obj)
    generations = evaluations // size - 1
    divisions = _divisions(size, n_obj)
    if spec["algorithm"] == "moead":
        algorithm = pygmo.moead(generations, "grid" if divisions else "low discrepancy", seed=seed)
    elif spec["algorithm"] == "nsga2":
        algorithm = pygmo.nsga2(generations, 0.9, 20, 1 / n_var, 20, seed=seed)
    else:
        algorithm = pygmo.nsga3(generations, mut=1 / n_var, divisions=divisions, seed=seed)
    return pygmo.algorithm(algorithm).evolve(pygmo.population(problem, size, seed=seed)).get_f()


def run_genoxide(spec: Spec, case: Case, seed: int, evaluations: int) -> Any:
    """MOEA/D-DE with no Python in the loop. Its result is the nondominated members."""
    import genoxide

    name, n_obj, n_var, size = case
    kind = getattr(genoxide.problems, name.capitalize())
    problem = kind(n_var) if name.startswith("zdt") else kind(n_obj, n_var)
    algorithm = genoxide.Moead(
        problem.genome,
        objectives=problem.objectives,
        weights=genoxide.das_dennis(n_obj, _divisions(size, n_obj)),
        crossover=genoxide.DifferentialEvolutionCrossover(),
        mutation=genoxide.PolynomialMutation(20, rate=1 / n_var),
        seed=seed,
    )
    # Counted in generations, as ours is: it does not charge for a child that copies its parent.
    F = algorithm.run(problem, generations=evaluations // size - 1).front_objectives
    return np.resize(F, (size, n_obj))  # repeated rows change no IGD, and let the seeds stack


def run_pymoo(spec: Spec, case: Case, seed: int, evaluations: int) -> Any:
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem

    from experiments import pymoo_setup

    name, n_obj, n_var, size = case
    problem = get_problem(name, n_var=n_var, **({} if name.startswith("zdt") else {"n_obj": n_obj}))
    divisions = _divisions(size, n_obj)
    algorithm = pymoo_setup.algorithm(spec["algorithm"], size, n_obj, divisions, **spec["settings"])
    return minimize(problem, algorithm, ("n_gen", evaluations // size), seed=seed).pop.get("F")


_evomo_workflows: dict[str, Any] = {}


def run_evomo(spec: Spec, case: Case, seed: int, evaluations: int) -> Any:
    import torch
    from evomo.algorithms import TensorMOEAD
    from evomo.problems import numerical
    from evomo.workflows import UnifiedWorkflow

    name, n_obj, n_var, size = case
    torch.set_num_threads(max(1, CORES // spec["seeds"]))
    torch.set_default_device("cuda" if torch.cuda.is_available() else "cpu")
    torch.manual_seed(seed)
    if not _evomo_workflows:  # kept between seeds, so that it compiles once
        algorithm = TensorMOEAD(size, n_obj, torch.zeros(n_var), torch.ones(n_var))
        workflow = UnifiedWorkflow(algorithm, getattr(numerical, name.upper())(n_var, n_obj))
        step = torch.compile(workflow.step) if spec["algorithm"] == "compiled" else workflow.step
        _evomo_workflows.update(workflow=workflow, step=step)
    workflow = _evomo_workflows["workflow"]
    workflow.algorithm.pop = torch.rand_like(workflow.algorithm.pop)
    workflow.init_step()
    for _ in range(evaluations // size - 1):
        _evomo_workflows["step"]()
    return workflow.algorithm.fit.cpu().numpy()


PEERS: dict[str, Callable[..., Any]] = {
    "genoxide": run_genoxide,
    "pygmo": run_pygmo,
    "pymoo": run_pymoo,
    "evomo": run_evomo,
}


def _divisions(size: int, n_obj: int) -> int:
    """Of the lattice with exactly `size` points, or 0."""
    return next((h for h in range(1, size) if math.comb(h + n_obj - 1, h) == size), 0)


def _warm_up(spec: Spec, ready: Any) -> None:
    if not spec.get("cold"):
        case = spec["cases"][0]
        PEERS[spec["library"]](spec, case, 0, 3 * case[3])
    ready.wait()


def _one_run(spec: Spec, case: Case, seed: int) -> tuple[Any, int, float]:
    return (
        PEERS[spec["library"]](spec, case, seed, spec["evaluations"]),
        os.getpid(),
        peak_megabytes(),
    )


def time_peer(spec: Spec) -> dict[str, Any]:
    tasks = [(spec, case, seed) for case in spec["cases"] for seed in range(spec["seeds"])]
    workers = min(CORES, len(tasks))
    started, ready = time.perf_counter(), multiprocessing.Barrier(workers + 1)
    with ProcessPoolExecutor(workers, initializer=_warm_up, initargs=(spec, ready)) as pool:
        runs = pool.map(_one_run, *zip(*tasks, strict=True))
        ready.wait(timeout=1200)
        warm = time.perf_counter()
        fronts, processes, peaks = zip(*runs, strict=True)
        seconds = time.perf_counter() - warm
    return {
        "compile": warm - started,
        "run": seconds,
        "memory": sum(dict(zip(processes, peaks, strict=True)).values()),
        "version": f"{spec['library']} {metadata.version(spec['library'])}",
        "F": [
            np.array(fronts[i : i + spec["seeds"]]) for i in range(0, len(fronts), spec["seeds"])
        ],
    }


if __name__ == "__main__":
    request = json.loads(sys.argv[1])
    measured = time_jaxsas(request) if request["library"] == "jaxsas" else time_peer(request)
    np.savez(sys.argv[2], *measured.pop("F"))
    print(json.dumps(measured))
