"""Problems with permutations, bits, shares and mixed variables, with what to score them by.

Each function takes NumPy or JAX values, so that pymoo and jaxsas solve the very same problem.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import jaxsas
from jaxsas import Binary, Choice, Integer, Permutation, Real, Simplex


class Case(NamedTuple):
    problem: jaxsas.Problem
    evaluations: int
    point: Any  # the reference point of the hypervolume
    yardstick: NDArray | None = None  # a front from another method

    def hypervolume(self, F: NDArray) -> float:
        signs = self.problem.signs(2)
        return jaxsas.hypervolume(F * signs, self.point * signs)


def tour(stops: int = 30, instance: int = 0) -> Case:
    """A round trip with two costs: its lengths on two random maps."""
    places = np.random.default_rng(instance).random((2, stops, 1, 2))
    distance = np.linalg.norm(places - places.swapaxes(1, 2), axis=-1).transpose(1, 2, 0)

    def lengths(design: Any, distance: Any) -> Any:
        order = design["order"]
        return distance[order, order[..., np.roll(np.arange(stops), 1)]].sum(axis=-2)

    variables = {"order": Permutation(stops)}
    problem = jaxsas.Problem(lengths, variables=variables, data=distance, name="tour")
    return Case(problem, 20_000, distance.sum(axis=(0, 1)) / (stops - 1))  # a random tour's mean


def knapsack(items: int = 1000, instance: int = 0) -> Case:
    """Two values to maximise, with room for 30% of the weight. The yardstick is greedy filling."""
    table = np.random.default_rng(instance).integers(10, 101, (items, 3)).astype(float)

    def values(design: Any, table: Any) -> Any:
        return design["packed"].astype(table.dtype) @ table[:, :2]

    def overweight(design: Any, table: Any) -> Any:
        return design["packed"].astype(table.dtype) @ table[:, 2] - 0.3 * table[:, 2].sum()

    greedy = []
    for share in np.linspace(0, 1, 101):
        rows = table[np.argsort(-(table[:, :2] @ [share, 1 - share]) / table[:, 2])]
        greedy.append(rows[rows[:, 2].cumsum() <= 0.3 * table[:, 2].sum(), :2].sum(axis=0))
    problem = jaxsas.Problem(
        values,
        variables={"packed": Binary(items)},
        constraints=overweight,
        maximize=[True, True],
        data=table,
        name="knapsack",
    )
    return Case(problem, 20_000, np.zeros(2), np.array(greedy))


def laminate(layers: int = 4, instance: int = 0) -> Case:
    """Cost against compliance. A layer has a material, a thickness, plies, a rate and a coating.

    Each material cures best at a rate of its own, so the choices and the numbers interact.
    """
    rng = np.random.default_rng(instance)
    stiffness = rng.uniform(1, 10, (layers, 12))
    price, best_rate = (
        stiffness * rng.uniform(0.5, 2, (layers, 12)),
        rng.uniform(-4, -1, (layers, 12)),
    )
    layer = {
        "material": Choice([f"M{i}" for i in range(12)]),
        "thickness": Real(0.25, 5, step=0.25),
        "plies": Integer(1, 8),
        "rate": Real(1e-5, 1, log=True),
        "coated": Binary(),
    }

    def cost_and_compliance(design: Any, table: Any) -> Any:
        xp, cost, compliance = table.__array_namespace__(), 0.0, 0.0
        for own, rows in zip(design.values(), table, strict=True):
            stiff, dear, rate = rows[own["material"]]
            cure = 1 + 0.3 * (xp.log10(own["rate"]) - rate) ** 2
            cost += dear * own["thickness"] * own["plies"] + 2 * own["plies"] + 6 * own["coated"]
            rigidity = stiff * own["thickness"] ** 0.7 * own["plies"] * (1 + 0.3 * own["coated"])
            compliance += cure / rigidity
        return xp.log(xp.asarray([cost, compliance]))

    problem = jaxsas.Problem(
        cost_and_compliance,
        variables={f"layer{i}": layer for i in range(layers)},
        data=np.stack([stiffness, price, best_rate], axis=-1),
        name="laminate",
    )
    return Case(problem, 10_000, np.log([500.0 * layers, 2.0 * layers]))


def portfolio(assets: int = 10, instance: int = 0, *, equality: bool = False) -> Case:
    """Return against variance. The yardstick is the exact front, from quadratic programs."""
    from scipy.optimize import minimize

    rng = np.random.default_rng(instance)
    mean = rng.uniform(0.02, 0.15, assets)
    loadings = rng.normal(0, 0.6, (assets, 3)) * mean[:, None]
    covariance = loadings @ loadings.T + np.diag((mean * rng.uniform(0.8, 1.6, assets)) ** 2)

    def return_and_variance(design: Any) -> Any:
        shares = design["shares"]
        return shares @ mean, shares @ covariance @ shares

    def best(appetite: float) -> Any:
        shares = minimize(
            lambda w: w @ covariance @ w - appetite * w @ mean,
            np.full(assets, 1 / assets),
            bounds=[(0, 1)] * assets,
            constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
            tol=1e-12,
        ).x
        return return_and_variance({"shares": shares})

    front = np.array([best(appetite) for appetite in (0, *np.geomspace(1e-3, 100, 400))])
    problem = jaxsas.Problem(
        return_and_variance,
        variables={"shares": Real(0, 1, shape=assets) if equality else Simplex(assets)},
        equalities=(lambda design: design["shares"].sum() - 1) if equality else None,
        maximize=[True, False],
        name="portfolio",
    )
    worst = np.array([front[:, 0].min(), front[:, 1].max()])
    return Case(problem, 20_000, worst + np.array([-0.1, 0.1]) * np.ptp(front, axis=0), front)


CASES = {make.__name__: make for make in (tour, knapsack, laminate, portfolio)}
