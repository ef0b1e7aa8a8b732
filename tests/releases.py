"""The calls behind the files in data/586e12c, which must never be written again.

Run with the package of commit 586e12c on the path, this file wrote them.
"""

import contextlib
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsas
from jaxsas import operators as ops

FOLDER = Path(__file__).parent / "data" / "586e12c"
ALGORITHMS = [
    "SASPlus", "MOEADSAS", "MOEAD", "MOEADDE", "MOEADSTM", "MOEADAWA", "NSGA2", "NSGA3", "MSOPS2",
    "RVEA", "AGEMOEA", "GDE3", "SMSEMOA", "CCMO",
]  # fmt: skip
BOX = {"lower": [0, 0], "upper": [1, 1]}
STORED_BUDGET = 500


def line(x):
    return jnp.array([x[0], 1 - x[0] + x[1]])


def noisy_line(x, key):
    return line(x) + 0.01 * jax.random.normal(key, (2,))


def named_line(design):
    a, extra = design["a"], design["size"]["k"] + (design["metal"] != "zinc")
    return jaxsas.Outcome([a, 1 - a + extra], 0.1 - a, extras={"metal": design["metal"]})


class Simulator:
    """Ordinary Python that counts its calls, and breaks at one of them."""

    def __init__(self, breaks_at=None):
        self.calls, self.breaks_at = 0, breaks_at

    def __call__(self, x, key=None):
        self.calls += 1
        if self.calls == self.breaks_at:
            raise ZeroDivisionError
        noise = 0 if key is None else 0.01 * np.random.default_rng(key).normal()
        return jaxsas.Outcome([x[0], 1 - x[0] + x[1] + noise], 0.1 - x[0])


class State(NamedTuple):
    population: ops.Population


@dataclass(frozen=True)
class Own(jaxsas.Algorithm):
    def init(self, setup, population):
        return State(population)

    def ask(self, setup, state, key):
        return self.breed(setup, key, state.population.X)

    def tell(self, setup, state, children, key):
        pool = state.population.join(children)
        eligible, _ = ops.contenders(pool.violation, self.size)
        kept, last = ops.split_fronts(ops.pareto_ranks(pool.F, eligible, self.size))
        kept |= ops.drop_crowded(pool.F, last, self.size - kept.sum(dtype=jnp.int32))
        return State(pool.pick(ops.compact(kept, self.size)))


CONSTRAINED = jaxsas.Problem(line, **BOX, constraints=lambda x: 0.1 - x[0])
VARIABLES = {
    "a": jaxsas.Real(0, 1),
    "size": {"k": jaxsas.Integer(0, 3)},
    "metal": jaxsas.Choice(["tin", "zinc"]),
}
CALLS = {
    **{name: (CONSTRAINED, getattr(jaxsas, name)(20), {}) for name in ALGORITHMS},
    "screening": (CONSTRAINED, None, {"history": 5}),
    "scouts": (jaxsas.Problem(line, **BOX), jaxsas.SASPlus(20, scouts=4), {}),
    "searches": (CONSTRAINED, jaxsas.SASPlus(40), {}),  # large enough for the later proposers
    "refined": (
        CONSTRAINED,
        jaxsas.NSGA2(20),
        {"refinement": jaxsas.Refinement(optax.adam(0.01), 2)},
    ),
    "own": (CONSTRAINED, Own(20), {}),
    "noisy": (jaxsas.Problem(noisy_line, **BOX, stochastic=True), jaxsas.NSGA2(20), {}),
    "named": (
        jaxsas.Problem(named_line, variables=VARIABLES, traceable=False),
        jaxsas.NSGA2(20),
        {"keep_evaluations": True},
    ),
}
JOURNALS = {"journal": False, "noisy-journal": True}  # whether the problem is stochastic
BROKE_AT = 75


def call(name, evaluations, checkpoint, **options):
    problem, algorithm, own = CALLS[name]
    options |= own | {"seeds": [3, 7], "evaluations": evaluations, "checkpoint": checkpoint}
    return jaxsas.minimize(problem, algorithm, **options)


def simulate(name, simulator, checkpoint):
    problem = jaxsas.Problem(simulator, **BOX, traceable=False, stochastic=JOURNALS[name])
    return jaxsas.minimize(problem, jaxsas.NSGA2(20), evaluations=200, checkpoint=checkpoint)


if __name__ == "__main__":
    for name in CALLS:
        result = call(name, STORED_BUDGET, FOLDER / f"{name}.npz")
    result.save(FOLDER / "named-result.npz")
    for name in JOURNALS:
        with contextlib.suppress(ZeroDivisionError):
            simulate(name, Simulator(BROKE_AT), FOLDER / f"{name}.npz")
