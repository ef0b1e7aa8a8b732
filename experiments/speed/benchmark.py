"""Speed beside genoxide, puggles, pygmo, pymoo and EvoMO. Run it on an idle machine.

python -m experiments.speed.benchmark [PART ...]

Peers get one process per core. "compile s" is a first call of two generations, and "run s" a second
call at the full budget. Peak memory is resident memory, summed over a peer's processes.
"""

import argparse
import compileall
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsas
from experiments.chunk import Chunk
from experiments.measuring import (
    ROOT,
    Row,
    markdown,
    measure,
    paper_case,
    parse_with_parts,
    time_script,
    write_rows,
)
from experiments.paper import settings as paper
from experiments.speed.contenders import CORES

STANDARD, TURNS = ("dtlz2", "zdt1"), 5  # taking turns spreads a busy spell of the machine over all
OURS: dict[str, tuple[str, dict[str, Any]]] = {
    "MOEA/D-SAS, cells": ("MOEADSAS", {"association": "cells"}),
    "MOEA/D-SAS, exact": ("MOEADSAS", {}),
    "SASPlus": ("SASPlus", {}),
}
# Ours, and each peer's counterpart with the share of the budget that it is timed on.
COUNTERPARTS: dict[str, list[tuple[str, str, float]]] = {
    "MOEAD": [("pymoo", "moead", 0.02)],
    "MOEADDE": [("genoxide", "moead", 1), ("pygmo", "moead", 1)],
    "NSGA2": [("pymoo", "nsga2", 0.2), ("pygmo", "nsga2", 1)],
    "NSGA3": [("pymoo", "nsga3", 0.2), ("pygmo", "nsga3", 1)],
}
FIRST_JAXSAS = """import jax.numpy as jnp, jaxsas
def zdt1(x):
    g = 1 + {slope} * x[1:].mean()
    return jnp.array([x[0], g * (1 - jnp.sqrt(x[0] / g))])
problem = jaxsas.Problem(zdt1, [0] * 30, [1] * 30)
jaxsas.minimize(problem, jaxsas.SASPlus(100), evaluations={budget})"""
SLOPES = {"empty": 9, "filled": 9, "after an edit": 9.01}  # in the order of their processes
FIRST_PEERS = {
    "pymoo": """from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem
minimize(get_problem("zdt1"), NSGA2(100), ("n_eval", {budget}), seed=0)""",
    "genoxide": """import genoxide as g
problem = g.problems.Zdt1(30)
search = g.Nsga2(problem.genome, objectives=problem.objectives, population_size=100, seed=0,
    crossover=g.SimulatedBinaryCrossover(15), mutation=g.PolynomialMutation(20, rate=1 / 30))
search.run(problem, generations={budget} // 100 - 1)""",
    "puggles": """import puggles as p
def zdt1(x):
    g = 1 + 9 * sum(x[1:]) / 29
    return [x[0], g * (1 - (x[0] / g) ** 0.5)]
problem = p.Problem(30, 2, [p.Real(0.0, 1.0)] * 30, zdt1, direction=[-1, -1])
p.NSGAII(problem, population_size=100, seed=0).run({budget})""",
}


def figures(run: Row) -> Row:
    return {
        "compile s": run["compile"], "run s": run["run"], "peak MB": round(run["memory"]),
        "IGD": float(run["igd"][0].mean()), "version": run["version"],
    }  # fmt: skip


def median_runs(rounds: list[dict[Any, Row]], clock: str = "run") -> dict[Any, Row]:
    """For each contender, its run of median time."""
    return {
        name: sorted((own[name] for own in rounds), key=lambda run: run[clock])[len(rounds) // 2]
        for name in rounds[0]
    }


def beside_genoxide(
    label: str, names: list[str], options: argparse.Namespace, *, cold: bool
) -> dict[str, Row]:
    """The median runs of genoxide's MOEA/D-DE, which is the fastest peer, and of ours."""
    size = [paper_case(label)], options.seeds, options.budget
    turns = [
        {"genoxide MOEA/D-DE": measure("genoxide", "moead", *size, cold=cold)}
        | {n: measure("jaxsas", OURS[n][0], *size, cold=cold, **OURS[n][1]) for n in names}
        for _ in range(1 if options.quick else TURNS)
    ]
    return median_runs(turns, "process" if cold else "run")


def standard(options: argparse.Namespace) -> Iterator[Row]:
    """The paper's settings, once compiled. The speed-up is over genoxide."""
    count = 1 if options.quick else None
    for label in STANDARD[:count]:
        runs = beside_genoxide(label, list(OURS)[:count], options, cold=False)
        for name, run in runs.items():
            ratio = runs["genoxide MOEA/D-DE"]["run"] / run["run"]
            yield {"problem": label, "algorithm": name, "speed-up": ratio} | figures(run)


def cold(options: argparse.Namespace) -> Iterator[Row]:
    """DTLZ2 as whole processes, from start to exit, with nothing cached."""
    runs = beside_genoxide("dtlz2", ["MOEA/D-SAS, cells", "SASPlus"], options, cold=True)
    for name, run in runs.items():
        yield {
            "algorithm": name,
            "process s": run["process"],
            "times genoxide's": run["process"] / runs["genoxide MOEA/D-DE"]["process"],
            "peak MB": round(run["memory"]),
            "version": run["version"],
        }


def first(options: argparse.Namespace) -> Iterator[Row]:
    """One run on ZDT1 with N = 100 as a whole process: 30,000 evaluations, the median of 5."""
    repeats, budget = (1, 300) if options.quick else (5, 30_000)
    compileall.compile_dir(ROOT / "jaxsas", quiet=1)  # as pip did when it installed pymoo
    theirs: dict[str, list[float]] = {library: [] for library in FIRST_PEERS}
    ours: dict[tuple[str, str], list[float]] = {
        (python, cache): [] for python in options.pythons for cache in SLOPES
    }
    for _turn in range(repeats):
        for library, seconds in theirs.items():
            seconds.append(time_script(FIRST_PEERS[library].format(budget=budget)))
        with tempfile.TemporaryDirectory() as folder:
            for (python, cache), seconds in ours.items():
                code = FIRST_JAXSAS.format(budget=budget, slope=SLOPES[cache])
                seconds.append(time_script(code, python, JAXSAS_CACHE=folder))
    found = [(f"{n} NSGA-II", "", own, _version(sys.executable, n)) for n, own in theirs.items()]
    found += [("SASPlus", cache, own, _version(py, "JAX")) for (py, cache), own in ours.items()]
    for name, cache, seconds, version in found:
        yield {
            "algorithm": name,
            "cache": cache,
            "process s": statistics.median(seconds),
            "least s": min(seconds),
            "most s": max(seconds),
            "times pymoo's": statistics.median(seconds) / statistics.median(theirs["pymoo"]),
            "version": version,
        }


def _version(python: str, package: str) -> str:
    code = f"from importlib.metadata import version; print(version({package!r}))"
    return f"{package} {subprocess.check_output([python, '-c', code], text=True).strip()}"


def peers(options: argparse.Namespace) -> Iterator[Row]:
    """DTLZ2. Slow peers make one run per core, some of part of the budget, and are scaled up."""
    cases = [paper_case("dtlz2")]
    evomo = [("evomo", mode, 1.0) for mode in ("eager", "compiled") if options.evomo]
    for kind, counterparts in {**COUNTERPARTS, "MOEADSAS": evomo}.items():
        ours = measure("jaxsas", kind, cases, options.seeds, options.budget)
        yield {
            "algorithm": f"jaxsas {kind}",
            "measured on": "all",
            "times ours": 1.0,
            **figures(ours),
        }
        for library, name, share in counterparts:
            seeds = options.seeds if kind == "MOEADDE" else min(CORES, options.seeds)
            budget = max(round(share * options.budget), 2 * cases[0][3])
            python = {"python": options.evomo} if library == "evomo" else {}
            run = measure(library, name, cases, seeds, budget, **python)
            run["run"] *= options.seeds / seeds * options.budget / budget
            whole = (seeds, budget) == (options.seeds, options.budget)
            extent = "all" if whole else f"extrapolated from {seeds} seeds of {budget:,}"
            yield {
                "algorithm": f"{library} {name}",
                "measured on": extent,
                "times ours": run["run"] / ours["run"],
                **figures(run),
            }


def dense_pass() -> float:
    """Seconds for a BLAS product of 20,000 x 10 by 10 x 10,000, with each row's maximum.

    It is the best of three tries at each of several block sizes.
    """
    rng = np.random.default_rng(0)
    rows, columns = rng.random((20_000, 10), np.float32), rng.random((10, 10_000), np.float32)

    def timed(block: int) -> float:
        product, started = np.empty((block, 10_000), np.float32), time.perf_counter()
        for part in np.split(rows, len(rows) // block):
            np.matmul(part, columns, out=product).max(axis=1)
        return time.perf_counter() - started

    return min(timed(block) for block in (50, 100, 500, 20_000) * 3)


def generation_timer(kind: str, size: int, n_obj: int, generations: int) -> Callable[[], float]:
    """Seconds a generation of one run on DTLZ2, over its first generations, once compiled."""
    problem = jaxsas.get_problem("dtlz2", n_obj=n_obj)
    ours = paper.sas(problem, pop_size=size) if kind == "MOEADSAS" else jaxsas.SASPlus(size)
    chunk = Chunk.of(ours, problem, 1, "cpu")
    state = chunk.first_state()
    code, arguments = (
        chunk.compiled(state),
        jax.device_put(chunk.through(state, range(generations))),
    )
    code.working_bytes()  # which waits for the compiler

    def timed() -> float:
        started = time.perf_counter()
        jax.block_until_ready(code(*arguments))
        return (time.perf_counter() - started) / generations

    return timed


def large(options: argparse.Namespace) -> Iterator[Row]:
    """The first 20 generations with N = 10,000 and 10 objectives, over the quickest dense pass."""
    kinds = ("MOEADSAS", "SASPlus")
    timers = [*(generation_timer(kind, 10_000, 10, 20) for kind in kinds), dense_pass]
    *turns, passes = np.transpose([[timed() for timed in timers] for _ in range(TURNS)])
    for kind, seconds in zip(kinds, np.median(turns, axis=1).tolist(), strict=True):
        cost = {"ms per generation": 1000 * seconds, "dense passes": seconds / passes.min()}
        yield {"algorithm": kind} | cost | {"ms per pass": 1000 * passes.min()}


def growth(options: argparse.Namespace) -> Iterator[Row]:
    """The default's first ten generations with three objectives, and the power of N between."""
    sizes = (50_000, 200_000)
    timers = [generation_timer("SASPlus", size, 3, 10) for size in sizes]
    small, big = np.median([[timed() for timed in timers] for _ in range(TURNS)], axis=0).tolist()
    yield {"N": sizes[0], "ms per generation": 1000 * small, "power": ""}
    power = float(np.log(big / small) / np.log(sizes[1] / sizes[0]))
    yield {"N": sizes[1], "ms per generation": 1000 * big, "power": power}


PARTS = {part.__name__: part for part in (standard, cold, first, peers, large, growth)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "--pythons",
        nargs="+",
        default=[sys.executable],
        help="interpreters with the JAX versions to time in `first`",
    )
    parser.add_argument("--evomo", metavar="PYTHON", help="an interpreter with evomo and torch")
    parser.add_argument("--out", type=Path, default=ROOT / "results" / "benchmark")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    options = parse_with_parts(parser, PARTS)
    options.seeds, options.budget = (2, 3000) if options.quick else (paper.SEEDS, paper.BUDGET)
    for name in options.parts:
        rows = []
        for row in PARTS[name](options):
            rows.append(row)
            write_rows(options.out / f"speed-{name}.csv", rows)
        print(f"{name}: {PARTS[name].__doc__} {CORES} cores.\n\n{markdown(rows)}", flush=True)


if __name__ == "__main__":
    main()
