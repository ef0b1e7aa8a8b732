"""Whole runs on tours, knapsacks, shares and mixed variables."""

import numpy as np
import pytest

import jaxsas
from experiments.quality.variable_problems import CASES
from experiments.quality.variables import best_peer
from jaxsas import Choice, Permutation, Real

THREE = [jaxsas.SASPlus(), jaxsas.NSGA2(), jaxsas.MOEADSAS(normalize=True)]
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("algorithm", THREE, ids=lambda algorithm: algorithm.name)
@pytest.mark.parametrize("name", CASES)
def test_fronts_are_valid_and_level_with_pymoo_or_the_exact_one(name, algorithm):
    case = CASES[name]()
    result = jaxsas.minimize(case.problem, algorithm, seeds=5, evaluations=case.evaluations)
    case.problem.variables.check("X", result.X.astype(float))
    volumes = [case.hypervolume(result.front(i)[1]) for i in range(5)]
    if name == "portfolio":
        assert min(volumes) > 0.99 * case.hypervolume(case.yardstick)
        np.testing.assert_allclose(result.X.sum(axis=2), 1, atol=1e-6)
    else:  # level means within the middle half of pymoo's stored runs, or above
        assert np.median(volumes) > np.percentile(best_peer(name)[0], 25)


def test_one_child_at_a_time_finds_the_best_material_step_rate_and_order():
    penalty = np.array([3.0, 9, 4, 8, 5, 7, 6, 9, 2, 8, 9, 0])

    def fn(d, penalty):
        xp = penalty.__array_namespace__()
        waste = penalty[d["material"]] + xp.abs(d["thickness"] - 1.75)
        waste += (xp.log10(d["rate"]) + 4) ** 2 + xp.abs(d["order"] - np.array([2, 0, 3, 1])).sum()
        return d["a"] + waste, 1 - d["a"] + waste

    variables = {"material": Choice(list("ABCDEFGHIJKL")), "thickness": Real(0.25, 3, step=0.25)}
    variables |= {"rate": Real(1e-5, 1, log=True), "order": Permutation(4), "a": Real(0, 1)}
    problem = jaxsas.Problem(fn, variables=variables, data=penalty)
    designs = jaxsas.minimize(problem, jaxsas.MOEADDE(20), evaluations=6000).designs(0)
    assert {(d["material"], d["thickness"], *d["order"]) for d in designs} == {
        ("L", 1.75, 2, 0, 3, 1)
    }
    assert np.median([d["rate"] for d in designs]) == pytest.approx(1e-4, rel=0.3)
