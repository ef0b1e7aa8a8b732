"""Problems whose structure the user knows, with their exact fronts."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import LinearConstraint

import jaxsas
from experiments.quality.variable_problems import Case

EVALUATIONS = 30_000


def dispatch(hours: int = 24, generators: int = 3, *, traced: bool = True) -> Case:
    """Generators of 0 to 120 each meet every hour's demand. Convex cost against emissions."""
    demand = 150 + 50 * np.sin(2 * np.pi * np.arange(hours) / hours)
    rank = np.linspace(0, 1, generators)
    slope = np.stack([10 + 20 * rank, 1.2 - rank])  # [objective, generator]
    curve = np.stack([0.05 + 0.03 * rank, 0.004 - 0.002 * rank])

    def cost_and_emissions(x: Any) -> Any:
        power = x.reshape(hours, generators)
        return (power @ slope.T + power**2 @ curve.T).sum(axis=0)

    def best(weights: NDArray) -> NDArray:
        """Every generator that is not at a bound runs at its hour's marginal price."""
        low, high = np.zeros((hours, 1)), np.full((hours, 1), 100.0)
        for _ in range(60):
            price = (low + high) / 2
            power = np.clip((price - weights @ slope) / (2 * weights @ curve), 0, 120)
            short = (power.sum(axis=1) < demand)[:, None]
            low, high = np.where(short, price, low), np.where(short, high, price)
        return cost_and_emissions(power.ravel())

    balances = LinearConstraint(np.kron(np.eye(hours), np.ones(generators)), demand, demand)
    problem = jaxsas.Problem(
        cost_and_emissions,
        np.zeros(hours * generators),
        np.full(hours * generators, 120),
        equalities=(lambda x: x.reshape(hours, -1).sum(axis=1) - demand) if traced else None,
        linear=None if traced else balances,
        name="dispatch",
    )
    return _case(problem, [best(np.array([w / 20, 1 - w])) for w in np.linspace(0, 1, 201)])


def allocation(*, traced: bool = False, least: float = 60) -> Case:
    """200 amounts in [0, 1] with a sum from `least` to 60, and two linear values to maximise."""
    values = np.random.default_rng(0).random((2, 200))
    problem = jaxsas.Problem(
        lambda x: values @ x,
        np.zeros(200),
        np.ones(200),
        equalities=(lambda x: x.sum() - 60) if traced else None,
        linear=None if traced else LinearConstraint(np.ones(200), least, 60),
        maximize=[True, True],
        name="allocation",
    )
    chosen = (np.argsort([w, 1 - w] @ values)[-60:] for w in np.linspace(0, 1, 1001))
    corners = np.unique([values[:, np.sort(own)].sum(axis=1) for own in chosen], axis=0)
    edges = np.linspace(corners[:-1], corners[1:], 10)
    return _case(problem, edges.reshape(-1, 2))


def _case(problem: jaxsas.Problem, front: Any) -> Case:
    """Hypervolume is measured from a tenth of the front's range beyond its worst values."""
    signs = problem.signs(2)
    costs = np.array(front) * signs
    point = costs.max(axis=0) + 0.1 * np.ptp(costs, axis=0)
    return Case(problem, EVALUATIONS, point * signs, costs * signs)
