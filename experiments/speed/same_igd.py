"""The benchmark's part `target`: the time that each library needs to reach the same IGD.

The peers alone set a problem's target. Each makes its best of a long run, and the target is a
tenth above the worst of those, so that every peer can reach it and we may fail to. A contender
then gets the least budget on a ladder at which its median seed reaches the target. That seed is
timed as a script of its own, from start to exit, which holds no scoring and no stop rule.
"""

import argparse
import bisect
import compileall
import functools
import multiprocessing
import statistics
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import moocore
import numpy as np

import jaxsas
from experiments.measuring import ROOT, Row, time_script
from experiments.speed.contenders import CORES

SLACK, SEEDS, TURNS = 1.1, 3, 3
LADDER = (20, 25, 32, 40, 50, 63, 80, 100, 125, 160, 200, 250)  # budgets, in populations
OURS = "jaxsas SASPlus"


class Case(NamedTuple):
    kind: str
    family: str
    number: int
    n_obj: int
    n_var: int
    size: int  # of a lattice, and a multiple of four, as pygmo needs
    divisions: int

    @property
    def name(self) -> str:
        return f"{self.family}{self.number}"


# genoxide evaluates these in Rust, pygmo in C++ and pymoo in NumPy.
CASES = (
    Case("concave", "dtlz", 2, 3, 12, 120, 14),
    Case("multimodal", "dtlz", 1, 3, 7, 120, 14),
    Case("disconnected", "zdt", 3, 2, 30, 100, 99),
    Case("biased", "zdt", 6, 2, 10, 100, 99),
)


class Need(NamedTuple):
    populations: int
    seed: int
    igd: float


def scripts(case: Case, populations: int, seed: int) -> dict[str, str]:
    """What a user of each contender would write. Each leaves its objectives in `F`.

    A peer runs NSGA-II on a curve and NSGA-III on a surface, and also MOEA/D-DE if it has a quick
    one. Operators are the library's defaults, or those of the algorithm's paper where it has none.
    """
    name, (_, family, number, m, n, size, divisions) = case.name, case
    generations, sizes = populations - 1, f"n_var={n}" + f", n_obj={m}" * (m > 2)
    nsga = "NSGA-II" if m == 2 else "NSGA-III"
    lattice = f"g.das_dennis({m}, {divisions})"

    def genoxide(kind: str, own: str, crossover: str) -> str:
        return f"""import genoxide as g
p = g.problems.{name.capitalize()}({f"{m}, " * (m > 2)}{n})
a = g.{kind}(p.genome, objectives=p.objectives, {own}, crossover=g.{crossover},
    mutation=g.PolynomialMutation(20, rate=1 / {n}), seed={seed})
F = a.run(p, generations={generations}).front_objectives"""

    def pygmo(kind: str, own: str) -> str:
        return f"""import pygmo as g
start = g.population(g.{family}({number}, {n}{f", {m}" * (m > 2)}), {size}, seed={seed})
F = g.algorithm(g.{kind}({own}, seed={seed})).evolve(start).get_f()"""

    def pymoo(imports: str, algorithm: str) -> str:
        return f"""from pymoo.optimize import minimize
from pymoo.problems import get_problem
{imports}
problem = get_problem({name!r}, {sizes})
F = minimize(problem, {algorithm}, ("n_gen", {populations}), seed={seed}).F"""

    if m == 2:
        in_genoxide = "Nsga2", f"population_size={size}", "SimulatedBinaryCrossover(20)"
        in_pygmo = "nsga2", f"{generations}, 0.9, 20, 1 / {n}, 20"
        in_pymoo = "from pymoo.algorithms.moo.nsga2 import NSGA2", f"NSGA2({size})"
    else:
        in_genoxide = "Nsga3", f"reference_directions={lattice}", "SimulatedBinaryCrossover(30)"
        in_pygmo = "nsga3", f"{generations}, mut=1 / {n}, divisions={divisions}"
        in_pymoo = (
            "from pymoo.algorithms.moo.nsga3 import NSGA3\n"
            "from pymoo.util.ref_dirs import get_reference_directions as directions",
            f"NSGA3(directions('das-dennis', {m}, n_partitions={divisions}))",
        )
    differential = "Moead", f"weights={lattice}", "DifferentialEvolutionCrossover()"
    return {
        f"genoxide {nsga}": genoxide(*in_genoxide),
        "genoxide MOEA/D-DE": genoxide(*differential),
        f"pygmo {nsga}": pygmo(*in_pygmo),
        "pygmo MOEA/D-DE": pygmo("moead", str(generations)),
        f"pymoo {nsga}": pymoo(*in_pymoo),
        OURS: f"""import jaxsas
problem, algorithm = jaxsas.get_problem({name!r}, {sizes}), jaxsas.SASPlus({size})
F = jaxsas.minimize(problem, algorithm, seeds=[{seed}], evaluations={populations * size}).F[0]""",
    }


def target_of(finals: dict[str, float]) -> float:
    """From each peer contender's IGD after the longest run. A name begins with its library."""
    libraries: dict[str, list[float]] = {}
    for name, igd in finals.items():
        libraries.setdefault(name.split()[0], []).append(igd)
    return SLACK * max(min(own) for own in libraries.values())


def needs(case: Case, quick: bool) -> tuple[float, dict[str, Need | None]]:
    """The target, and what each contender needs to reach it, if it does."""
    front = jaxsas.get_problem(case.name, n_obj=case.n_obj, n_var=case.n_var).pareto_front()
    ladder = LADDER[:2] if quick else LADDER

    @functools.cache
    def median_run(name: str, populations: int) -> Need:
        runs = []
        for seed in range(1, 2 if quick else SEEDS + 1):
            found: dict[str, Any] = {}
            exec(scripts(case, populations, seed)[name], found)
            F = moocore.filter_dominated(np.asarray(found["F"], float))
            runs.append(Need(populations, seed, float(jaxsas.igd(F, front))))
        return sorted(runs, key=lambda run: run.igd)[len(runs) // 2]

    def least(name: str) -> Need | None:
        at = bisect.bisect_left(ladder, True, key=lambda own: median_run(name, own).igd <= goal)
        return median_run(name, ladder[at]) if at < len(ladder) else None

    names = list(scripts(case, 1, 1))
    goal = target_of({name: median_run(name, ladder[-1]).igd for name in names if name != OURS})
    return goal, {name: least(name) for name in names}


def median_seconds(
    case: Case, needed: dict[str, Need | None], turns: int
) -> dict[tuple[str, str], float]:
    """By contender and state of the cache. Taking turns spreads a busy spell over all."""
    seconds: dict[tuple[str, str], list[float]] = {}
    reaching = {name: need for name, need in needed.items() if need}
    for _turn in range(turns):
        with tempfile.TemporaryDirectory() as folder:
            for name, need in reaching.items():
                code = scripts(case, need.populations, need.seed)[name]
                for cache in _caches(name):
                    own = time_script(code, JAXSAS_CACHE=folder)
                    seconds.setdefault((name, cache), []).append(own)
    return {key: statistics.median(own) for key, own in seconds.items()}


def _caches(name: str) -> tuple[str, ...]:
    return ("empty", "filled") if name == OURS else ("",)


def target(options: argparse.Namespace) -> Iterator[Row]:
    """Whole processes that reach one IGD, which the peers set: one run, the median of 3 turns."""
    cases, turns = (CASES[-1:], 1) if options.quick else (CASES, TURNS)
    compileall.compile_dir(ROOT / "jaxsas", quiet=1)  # as pip did when it installed the peers
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        found = list(pool.map(functools.partial(needs, quick=options.quick), cases))
    for case, (goal, needed) in zip(cases, found, strict=True):
        seconds = median_seconds(case, needed, turns)
        fastest = min(own for (name, _), own in seconds.items() if name != OURS)
        for name, need in needed.items():
            for cache in _caches(name):
                yield {
                    "problem": case.name,
                    "kind": case.kind,
                    "target IGD": goal,
                    "algorithm": name,
                    "cache": cache,
                    "evaluations": need.populations * case.size if need else "not reached",
                    "IGD": need.igd if need else "",
                    "process s": seconds[name, cache] if need else "",
                    "times the fastest peer's": seconds[name, cache] / fastest if need else "",
                }
