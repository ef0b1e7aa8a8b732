"""The default under constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsas
from experiments import variable_problems
from jaxsas.operators import Population, relaxation


def test_a_penalty_moves_a_row_along_its_direction():
    F = jnp.array([[1.0, 9], [4, 1], [7, 17], [jnp.nan, 0]])
    pool = Population.from_values(F, F, jnp.array([[0], [0], [5.0], [2]]))
    f, violation = relaxation.penalised(pool, jnp.array([1.0, 1]), jnp.array([1.0, 2]), 4.0)
    np.testing.assert_allclose(f[:3], [[0, 4], [3, 0], [18, 24]], rtol=1e-5)
    assert violation.tolist() == [0, 0, 0, 2]
    np.testing.assert_allclose(relaxation.first_weight(pool), 0.1 / 5)
    weights = [
        relaxation.updated_weight(jnp.float32(1), pool.pick(jnp.array(rows)))
        for rows in ([0, 1, 2, 2], [2, 2, 2, 2])
    ]
    np.testing.assert_allclose(weights, np.exp([-0.06, 0.06]), rtol=1e-6)


def test_a_secant_step_lands_on_a_linear_equality_about_half_the_time():
    base, mate = np.random.default_rng(0).normal(size=(2, 5000)).astype(np.float32)
    share = np.asarray(relaxation.secants(jax.random.key(0), np.abs(base), np.abs(mate)))
    landed = np.abs(base + share * (mate - base))[share != 0]
    assert 0.25 < np.mean(share != 0) < 0.4
    assert 0.45 < np.mean(landed < 1e-5) < 0.6
    unusable = jnp.array([0.0, 1, jnp.inf, 1] * 50), jnp.array([1.0, 0, 1, jnp.inf] * 50)
    assert not relaxation.secants(jax.random.key(0), *unusable).any()


@pytest.mark.slow
def test_the_default_crosses_infeasible_regions_that_stop_feasible_first():
    problem = jaxsas.get_problem("lircmop5")
    front = problem.pareto_front()
    crossing, stopped = (
        jaxsas.minimize(problem, jaxsas.SASPlus(relax=relax), seeds=3, evaluations=100_000)
        for relax in (True, False)
    )
    assert crossing.feasible.all()
    assert crossing.score(front).max() < 0.02 < 0.2 < np.median(stopped.score(front))


@pytest.mark.slow
def test_shares_that_sum_to_one_by_an_equality():
    case = variable_problems.portfolio(equality=True)
    result = jaxsas.minimize(case.problem, seeds=5, evaluations=50_000)
    best = case.hypervolume(case.yardstick)
    assert np.median(result.score(case.point, "hypervolume")) > 0.97 * best
