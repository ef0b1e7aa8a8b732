"""What a noisy run reports is true in the mean, whatever its algorithm.

P has noise of 0.05 here, and the constraint b >= 0.3 has noise of 0.1.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsas
from examples import EVERY_ALGORITHM

BOX = {"lower": [0, 0], "upper": [1, 1], "stochastic": True}


def true_objectives(X):
    return np.stack([X[..., 0], 1 - X[..., 0] + X[..., 1]], axis=-1)


def noisy(x, key):
    draws = jax.random.normal(key, (3,))
    f = jnp.array([x[0], 1 - x[0] + x[1]])
    return jaxsas.Outcome(f + 0.05 * draws[:2], 0.3 - x[1] + 0.1 * draws[2])


def noisy_in_python(x, key):
    draws = np.random.default_rng(key).normal(size=3)
    return jaxsas.Outcome(true_objectives(x) + 0.05 * draws[:2], 0.3 - x[1] + 0.1 * draws[2])


def true_hypervolume(result):
    """Of the points of each front that are truly feasible. The true front has 0.71."""
    fronts = [result.front(seed)[0] for seed in range(len(result.seeds))]
    return [jaxsas.hypervolume(true_objectives(X[X[:, 1] >= 0.3]), [1.1, 1.4]) for X in fronts]


def assert_honest(result, budget):
    assert result.evaluations.max() <= budget
    assert abs((result.F - true_objectives(result.X)).mean()) < 0.01
    np.testing.assert_array_equal(result.feasible, result.constraints[..., 0] <= 0)
    assert (result.X[result.feasible][:, 1] >= 0.28).mean() > 0.9


@pytest.mark.slow
def test_the_default_follows_a_noisy_limit_more_closely_with_more_evaluations():
    scores = {}
    for budget in (6000, 60_000):
        result = jaxsas.minimize(jaxsas.Problem(noisy, **BOX), seeds=6, evaluations=budget)
        assert_honest(result, budget)
        scores[budget] = true_hypervolume(result)
    assert min(scores[60_000]) > max(0.6, np.median(scores[6000]))
    assert np.median(result.X[..., 1]) == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=() if kind is jaxsas.NSGA2 else pytest.mark.slow)
        for kind in EVERY_ALGORITHM
        if kind.__name__ in ("NSGA2", "MOEADSAS", "MOEAD", "MOEADAWA", "RVEA", "SMSEMOA", "CCMO")
    ],
)
def test_other_algorithms_report_fresh_draws_and_stay_within_a_noisy_limit(kind):
    result = jaxsas.minimize(jaxsas.Problem(noisy, **BOX), kind(40), seeds=6, evaluations=8000)
    assert_honest(result, 8000)
    assert np.median(true_hypervolume(result)) > 0.45


def test_ordinary_python_is_measured_again_within_its_budget():
    calls = []
    problem = jaxsas.Problem(
        lambda x, key: calls.append(0) or noisy_in_python(x, key), **BOX, traceable=False
    )
    result = jaxsas.minimize(problem, jaxsas.NSGA2(40), seeds=2, evaluations=4000)
    assert len(calls) == 8000
    assert_honest(result, 4000)


def test_a_run_that_stops_early_reports_fresh_draws_too():
    result = jaxsas.minimize(
        jaxsas.Problem(noisy, **BOX),
        jaxsas.NSGA2(40),
        seeds=6,
        evaluations=8000,
        callback=lambda result: result.generations.min() >= 63,
    )
    assert result.generations.max() == 63
    assert abs((result.F - true_objectives(result.X)).mean()) < 0.01
    np.testing.assert_array_equal(result.feasible, result.constraints[..., 0] <= 0)
