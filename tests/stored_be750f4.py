"""The calls behind the files in data/be750f4, which must never be written again.

Run with the package of commit be750f4 on the path, this file wrote them.
"""

import contextlib
from pathlib import Path

import jax
import numpy as np
import releases
from releases import BOX, BROKE_AT, CONSTRAINED, STORED_BUDGET, Simulator, line, noisy_line

import jaxsas
from jaxsas import proposers

FOLDER = Path(__file__).parent / "data" / "be750f4"
ALGORITHMS = [*releases.ALGORITHMS, "IBEA", "SPEA2", "MOCMAES", "LMOCSO"]
PROPOSERS = ["Breeding", "Scouts", "Covariance", "Diagonal", "Retrials"]
NOISY = jaxsas.Problem(
    noisy_line,
    **BOX,
    stochastic=True,
    constraints=lambda x, key: 0.1 - x[0] + 0.01 * jax.random.normal(key),
)
TOLD = 23  # a first population, and three points of the next batch


def with_proposer(name):
    parts = [getattr(proposers, own)() for own in dict.fromkeys(["Breeding", name])]
    return NOISY if name == "Retrials" else CONSTRAINED, jaxsas.SASPlus(40, proposers=parts)


CALLS = {
    **{name: (CONSTRAINED, getattr(jaxsas, name)(20)) for name in ALGORITHMS},
    **{name: with_proposer(name) for name in PROPOSERS},
    "screening": (CONSTRAINED, None),
    "noisy": (NOISY, jaxsas.NSGA2(20)),
    "own": (CONSTRAINED, releases.Own(20)),
}


def call(name, evaluations, checkpoint, **options):
    options |= {"seeds": [3, 7], "evaluations": evaluations, "checkpoint": checkpoint}
    return jaxsas.minimize(*CALLS[name], **options)


def lab(checkpoint):
    problem = jaxsas.Problem(None, **BOX, objective_names=["cost", "risk"])
    return jaxsas.AskTell(problem, jaxsas.NSGA2(20), evaluations=100, checkpoint=checkpoint)


def measure(X):
    return np.column_stack([X[:, 0], 1 - X[:, 0] + X[:, 1]])


def study(out, seeds=3):
    problems = [jaxsas.get_problem("zdt1", n_var=3), jaxsas.Problem(line, **BOX, name="P")]
    options = dict(seeds=seeds, evaluations=200, indicator=["igd", "hypervolume"], history=3)
    references = {"P": measure(np.linspace([0, 0], [1, 0], 21))}
    algorithms = [jaxsas.NSGA2(20), jaxsas.RVEA(20)]
    return jaxsas.compare(algorithms, problems, references=references, out=out, **options)


if __name__ == "__main__":
    FOLDER.mkdir()
    for name in CALLS:
        call(name, STORED_BUDGET, FOLDER / f"{name}.npz")
    for name in releases.JOURNALS:
        with contextlib.suppress(ZeroDivisionError):
            releases.simulate(name, Simulator(BROKE_AT), FOLDER / f"{name}.npz")
    run = lab(FOLDER / "lab.npz")
    run.tell(measure(X := run.ask(20)), X=X)
    run.tell(measure(X := run.ask(7)[: TOLD - 20]), X=X)
    study(FOLDER / "study")
