"""The default under constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsas
from experiments.quality import variable_problems
from experiments.quality.ablation import FeasibleFirst
from jaxsas.algorithms.sas_plus import relaxation
from jaxsas.operators import Population


def test_a_penalty_moves_a_row_along_its_direction():
    F = jnp.array([[1.0, 9], [4, 1], [7, 17], [jnp.nan, 0]])
    pool = Population.from_values(F, F, jnp.array([[0], [0], [5.0], [2]]))
    penalty = relaxation.Penalty(jnp.float32(8), jnp.float32(2))
    f, violation = relaxation.penalised(pool, jnp.array([1.0, 1]), jnp.array([1.0, 2]), penalty)
    np.testing.assert_allclose(f[:3], [[0, 4], [3, 0], [18, 24]], rtol=1e-5)
    assert violation.tolist() == [0, 0, 0, 2]
    updated = [
        relaxation.updated_penalty(penalty, pool.pick(jnp.array(rows)), pool)
        for rows in ([0, 1, 2, 2], [2, 2, 2, 2])
    ]
    np.testing.assert_allclose(updated, [[8 * np.exp(s), 2] for s in (-0.06, 0.06)], rtol=1e-6)


def test_the_unit_is_the_mean_of_the_first_real_violations():
    def members(*G):
        F = jnp.ones((len(G), 2))
        return Population.from_values(F, F, jnp.array(G)[:, None])

    unmet = relaxation.first_penalty(members(0.0, jnp.nan, 1e30))
    np.testing.assert_allclose(unmet, [0.1, 0])
    met = members(0.0, 2, 4, 1e12, jnp.nan)
    assert relaxation.updated_penalty(unmet, met, met).unit == 3


@pytest.mark.slow
def test_the_units_of_the_constraints_do_not_matter():
    def problem(unit):
        def limit(x, unit):
            return unit * (1 - x[0] - x[1])

        data = np.float32(unit)
        return jaxsas.Problem(lambda x, _: x[:2], [0] * 5, [1] * 5, constraints=limit, data=data)

    usual, *others = jaxsas.minimize([problem(2.0**power) for power in (0, -30, 30)], seeds=2)
    assert usual.F.sum(axis=2).mean() < 1.002
    for other in others:
        np.testing.assert_array_equal(other.X, usual.X)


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
    # The other proposers can leap over the infeasible regions by themselves.
    plain = FeasibleFirst(proposers=[jaxsas.proposers.Breeding()])
    crossing, stopped = (
        jaxsas.minimize(problem, algorithm, seeds=3, evaluations=100_000)
        for algorithm in (None, plain)
    )
    assert crossing.feasible.all()
    assert crossing.score(front).max() < 0.02 < 0.2 < np.median(stopped.score(front))


@pytest.mark.slow
def test_shares_that_sum_to_one_by_an_equality():
    case = variable_problems.portfolio(equality=True)
    result = jaxsas.minimize(case.problem, seeds=5, evaluations=50_000)
    best = case.hypervolume(case.yardstick)
    assert np.median(result.score(case.point, "hypervolume")) > 0.97 * best
