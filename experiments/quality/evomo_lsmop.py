"""EvoMO's LMOCSO on LSMOP1-9, with 1,000 variables, 3 objectives and 100,000 evaluations.

    python -m experiments.quality.evomo_lsmop

It needs `pip install evomo`, which brings PyTorch. Runs that are already stored are not repeated.
"""

import moocore
import numpy as np
from numpy.typing import NDArray

import jaxsas
from experiments.measuring import RESULTS, Row, read_rows, write_rows

STORE = RESULTS / "lsmop-evomo.csv"
NAMES = [f"lsmop{number}" for number in range(1, 10)]
N_VAR, N_OBJ, EVALUATIONS, SEEDS = 1000, 3, 100_000, 5
SIZE = 105  # the lattice of directions that is nearest to 100 from above


def final_front(problem: jaxsas.Problem, seed: int) -> NDArray:
    """EvoMO's nondominated objectives, from its own LSMOP, which must agree with ours."""
    import torch
    from evomo.algorithms import LMOCSO
    from evomo.problems import numerical
    from evox.workflows import StdWorkflow

    torch.set_num_threads(1)
    torch.manual_seed(seed)
    theirs = getattr(numerical, problem.name.upper())(d=N_VAR, m=N_OBJ)
    lower, upper = (torch.tensor(b, dtype=torch.float32) for b in (problem.lower, problem.upper))
    generations = EVALUATIONS // SIZE - 1
    algorithm = LMOCSO(N_OBJ, SIZE, lower, upper, max_gen=generations)
    assert algorithm.pop.shape == (SIZE, problem.n_var)
    workflow = StdWorkflow(algorithm, theirs)
    with torch.no_grad():
        workflow.init_step()
        if seed == 0:
            ours = problem.evaluate(algorithm.pop.numpy())
            np.testing.assert_allclose(algorithm.fit.numpy(), ours, rtol=1e-4, atol=1e-4)
        for _ in range(generations):
            workflow.step()
    F = algorithm.fit.numpy()
    F = F[np.isfinite(F).all(axis=1)]  # an empty cell holds NaN
    return moocore.filter_dominated(F)


def main() -> None:
    rows: list[Row] = list(read_rows(STORE)) if STORE.exists() else []
    done = {(row["problem"], int(row["seed"])) for row in rows}
    for name in NAMES:
        problem = jaxsas.get_problem(name, n_obj=N_OBJ, n_var=N_VAR)
        for seed in (seed for seed in range(SEEDS) if (name, seed) not in done):
            igd = jaxsas.igd(final_front(problem, seed), problem.pareto_front())
            rows.append({"problem": name, "seed": seed, "igd": float(igd)})
            write_rows(STORE, rows)
            print(rows[-1], flush=True)


if __name__ == "__main__":
    main()
