"""IBEA and LMOCSO against EvoMO's, and MO-CMA-ES against DEAP's.

    python -m experiments.quality.other_peers [PART ...]

IBEA needs `pip install evomo`, and MOCMAES `pip install deap`. LMOCSO reads the runs that
`experiments.quality.evomo_lsmop` stored. Each part rewrites its own rows of the stored table.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import moocore
import numpy as np
from numpy.typing import NDArray
from scipy import stats

import jaxsas
from experiments.measuring import RESULTS, Row, markdown, parse_with_parts, read_rows, write_rows
from experiments.quality import evomo_lsmop
from experiments.quality.agreement import CASES
from experiments.verdict import judge

SEEDS = 10
STORE = RESULTS / "baselines-others.csv"


def compared(algorithm: Any, problem: jaxsas.Problem, budget: int, theirs: list[Any]) -> Row:
    """Median IGD and a rank-sum test, with as many seeds as the peer has."""
    result = jaxsas.minimize(
        problem, algorithm, seeds=len(theirs), evaluations=budget, progress=False
    )
    ours = [jaxsas.igd(result.front(i)[1], problem.pareto_front()) for i in range(len(theirs))]
    row = {"algorithm": type(algorithm).__name__, "problem": problem.name}
    return row | judge(ours, theirs).columns("our IGD", "peer's IGD")


def front_igd(F: NDArray, problem: jaxsas.Problem) -> Any:
    return jaxsas.igd(moocore.filter_dominated(F), problem.pareto_front())


def ibea() -> Iterator[Row]:
    import torch
    from evomo.algorithms import IBEA

    class OneScale(IBEA):
        """The paper divides all indicator values by the greatest. EvoMO takes each member's own."""

        def cal_fitness(self, F: Any, kappa: Any) -> tuple[Any, Any, Any]:
            _, indicator, scales = super().cal_fitness(F, kappa)
            scale = scales.max().expand(len(F))
            return 1 - torch.exp(-indicator / scale / kappa).sum(dim=0), indicator, scale

    torch.set_num_threads(1)
    for name, n_obj, n_var, _ in CASES:
        problem, theirs = jaxsas.get_problem(name, n_obj=n_obj, n_var=n_var), []
        fn = jax.jit(jax.vmap(problem.fn))  # type: ignore[arg-type, type-var]
        for seed in range(SEEDS):
            torch.manual_seed(seed)
            peer = OneScale(n_obj, 100, torch.zeros(n_var), torch.ones(n_var))
            peer.evaluate = lambda X, fn=fn: torch.tensor(np.array(fn(X.numpy())))
            with torch.no_grad():
                peer.init_step()
                for _ in range(99):
                    peer.step()
            theirs.append(front_igd(peer.fit.numpy(), problem))
        yield compared(jaxsas.IBEA(100), problem, 10_000, theirs)


def valley(n_var: int = 6) -> jaxsas.Problem:
    """The distances from two points, in a rotated metric whose axes differ a hundredfold."""
    rotation = stats.ortho_group.rvs(n_var, random_state=0)
    metric = 10 * np.logspace(0, 2, n_var)[:, None] * rotation
    ends = np.stack([np.zeros(n_var), np.eye(n_var)[0]])

    def fn(x: Any) -> Any:
        return jnp.linalg.norm((metric @ (x - 0.5))[None] - ends, axis=1)

    front = np.linspace([0, 1], [1, 0], 1000)
    return jaxsas.Problem(fn, [0] * n_var, [1] * n_var, front=front, name="valley")


def deap_front(problem: jaxsas.Problem, fn: Any, size: int, budget: int, seed: int) -> NDArray:
    """DEAP's strategy with our first step size, clipping and reference point."""
    from deap import base, cma

    fitness = type("Fitness", (base.Fitness,), {"weights": (-1.0,) * (problem.n_obj or 0)})
    individual = type("Individual", (list,), {})

    def evaluated(members: list[Any]) -> list[Any]:
        X = np.clip(members, 0, 1)
        for member, x, f in zip(members, X.tolist(), np.array(fn(X)).tolist(), strict=True):
            member[:], member.fitness = x, fitness(f)
        return members

    def least_contributor(front: list[Any], **_: Any) -> int:
        F = np.array([member.fitness.values for member in front])
        offset = np.maximum(np.ptp(F, axis=0), 1e-9) * (1e6 if F.shape[1] == 2 else 1)
        return int(moocore.hv_contributions(F, F.max(axis=0) + offset).argmin())

    np.random.seed(seed)
    first = evaluated([individual(x) for x in np.random.rand(size, problem.n_var)])
    peer = cma.StrategyMultiObjective(first, 0.3, lambda_=size, indicator=least_contributor)
    for _ in range(budget // size - 1):
        peer.update(evaluated(peer.generate(individual)))
    return np.array([member.fitness.values for member in peer.parents])


def mo_cma_es() -> Iterator[Row]:
    size, budget = 20, 15_000
    for problem in (jaxsas.get_problem("zdt1"), jaxsas.get_problem("dtlz2"), valley()):
        fn = jax.jit(jax.vmap(problem.fn))  # type: ignore[arg-type, type-var]
        fronts = (deap_front(problem, fn, size, budget, seed) for seed in range(SEEDS))
        theirs = [front_igd(F, problem) for F in fronts]
        yield compared(jaxsas.MOCMAES(size), problem, budget, theirs)


def lmocso() -> Iterator[Row]:
    stored = read_rows(evomo_lsmop.STORE)
    for name in evomo_lsmop.NAMES:
        problem = jaxsas.get_problem(name, n_obj=evomo_lsmop.N_OBJ, n_var=evomo_lsmop.N_VAR)
        theirs = [float(row["igd"]) for row in stored if row["problem"] == name]
        yield compared(jaxsas.LMOCSO(evomo_lsmop.SIZE), problem, evomo_lsmop.EVALUATIONS, theirs)


PARTS = {"IBEA": ibea, "MOCMAES": mo_cma_es, "LMOCSO": lmocso}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    for part in parse_with_parts(parser, PARTS).parts:
        new = list(PARTS[part]())
        old = read_rows(STORE) if STORE.exists() else []
        rows = [row for row in old if row["algorithm"] != part] + new
        write_rows(STORE, sorted(rows, key=lambda row: list(PARTS).index(row["algorithm"])))
        print(markdown(new), flush=True)


if __name__ == "__main__":
    main()
