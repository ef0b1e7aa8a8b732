"""pymoo's NSGA-II on the problems with named variables, with its own operators for each kind."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core import mixed, variable
from pymoo.core.problem import ElementwiseProblem, Problem
from pymoo.operators.crossover.ox import OrderCrossover
from pymoo.operators.crossover.pntx import TwoPointCrossover
from pymoo.operators.crossover.ux import UniformCrossover
from pymoo.operators.mutation.bitflip import BitflipMutation
from pymoo.operators.mutation.inversion import InversionMutation
from pymoo.operators.sampling.rnd import BinaryRandomSampling, PermutationRandomSampling
from pymoo.optimize import minimize

from experiments.quality.variable_problems import Case

POP_SIZE = 100
OPERATORS: dict[str, dict[str, tuple[Any, ...]]] = {
    "tour": {"order crossover": (PermutationRandomSampling, OrderCrossover, InversionMutation)},
    "knapsack": {
        "uniform crossover": (BinaryRandomSampling, UniformCrossover, BitflipMutation),
        "two-point crossover": (BinaryRandomSampling, TwoPointCrossover, BitflipMutation),
    },
    "laminate": {"mixed-variable mating": ()},
}


class OneArray(Problem):
    """A problem whose only variable is an array, evaluated a population at a time."""

    def __init__(self, ours: Any) -> None:
        self.ours, constrained = ours, int(ours.constraints is not None)
        super().__init__(ours.n_var, 2, constrained, xl=ours.lower, xu=ours.upper)

    def _evaluate(self, X: NDArray, out: dict[str, Any]) -> None:
        ours = self.ours
        design = {ours.variables.leaves[0].name: X}
        out["F"] = ours.fn(design, ours.data) * ours.signs(2)
        if ours.constraints:
            out["G"] = ours.constraints(design, ours.data)


class Laminate(ElementwiseProblem):
    """pymoo has no steps or log scales, so it gets a count of steps and an exponent."""

    def __init__(self, ours: Any) -> None:
        self.ours = ours
        layer = {
            "material": variable.Choice(options=list(range(12))),
            "quarters": variable.Integer(bounds=(1, 20)),
            "plies": variable.Integer(bounds=(1, 8)),
            "exponent": variable.Real(bounds=(-5, 0)),
            "coated": variable.Binary(),
        }
        layers = range(len(ours.data))
        super().__init__(vars={f"{n}{i}": v for i in layers for n, v in layer.items()}, n_obj=2)

    def _evaluate(self, x: dict[str, Any], out: dict[str, Any]) -> None:
        design = {
            i: {name: x[f"{name}{i}"] for name in ("material", "plies", "coated")}
            | {"thickness": x[f"quarters{i}"] / 4, "rate": 10 ** x[f"exponent{i}"]}
            for i in range(len(self.ours.data))
        }
        out["F"] = self.ours.fn(design, self.ours.data)


def front(case: Case, operators: str, seed: int) -> NDArray:
    """The feasible members of a run, with the problem's signs. pymoo redraws repeated children."""
    ours, options = case.problem, {}
    if kinds := OPERATORS[ours.name][operators]:
        theirs = OneArray(ours)
        options = dict(
            zip(("sampling", "crossover", "mutation"), (k() for k in kinds), strict=True)
        )
    else:
        theirs, repeats = Laminate(ours), mixed.MixedVariableDuplicateElimination()
        options = {
            "sampling": mixed.MixedVariableSampling(),
            "mating": mixed.MixedVariableMating(eliminate_duplicates=repeats),
            "eliminate_duplicates": repeats,
        }
    run = minimize(theirs, NSGA2(POP_SIZE, **options), ("n_eval", case.evaluations), seed=seed)
    return run.pop.get("F")[np.asarray(run.pop.get("CV"))[:, 0] <= 0] * ours.signs(2)
