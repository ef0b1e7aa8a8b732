import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest

import jaxsas
from jaxsas._backend.pairs.pareto import unbeaten
from jaxsas.algorithms.sas_plus import archive, effort, portfolio
from jaxsas.algorithms.sas_plus.archive import drifted_scale
from jaxsas.algorithms.sas_plus.context import Feedback
from jaxsas.algorithms.sas_plus.selection import child_gains
from jaxsas.core.population import Population
from jaxsas.core.space import Space


def test_dominance_by_sign_bits_equals_comparisons():
    F = np.random.default_rng(0).choice(
        np.array([-3e38, -1, -0.0, 0, 1e-20, 3e38], np.float32), (40, 4)
    )
    expected = [not any(plain.dominates(q, p) for q in F[10:]) for p in F[10:]]
    assert unbeaten(jnp.asarray(F.T), jnp.arange(40) >= 10).tolist() == [False] * 10 + expected


def test_children_that_the_archive_lacks_are_collected_and_the_oldest_give_way():
    algorithm, problem = jaxsas.SASPlus(4), jaxsas.get_problem("zdt1", n_var=2)
    first = jnp.array([[0, 3], [1, 2], [2, 1], [3, 0]], float)
    F = jnp.array([[1, 2], [2, 2], [0.5, 2.5], [-1, 9], [0, 0]])
    children = Population.from_values(F, F, jnp.array([[0], [0], [0], [0], [1.0]]))

    @jax.jit
    def collected(cursor):
        state = algorithm.init(algorithm.setup(problem), Population.from_values(first, first))
        state = state._replace(collected=state.collected._replace(cursor=cursor))
        return archive.collect(state, children, jnp.array([-1.0, 0]))

    (ring, cursor, ends), new = collected(39)
    assert new.tolist() == [False, False, True, True, False]
    assert (cursor, ring.feasible.sum()) == (1, 2)
    assert ring.F[jnp.array([39, 0])].tolist() == [[0.5, 2.5], [-1, 9]]
    assert ends.F.tolist() == [[-1, 9], [3, 0]]


def test_gains_and_credit():
    g, cell = jnp.array([4.0, 2, 1, 1, 1.5, 0.5]), jnp.array([0, 0, 1, 0, 0, 2])
    gains = child_gains(g, cell, jnp.array([True, True, True]))
    assert gains.tolist() == [0.5, 0.25, 0]
    space = Space(jnp.zeros((1, 1)), jnp.full((1, 1), 2.0))
    changes = jnp.array([[-1, 0], [-1, -1], [-1, -1]])
    rewards = portfolio.rewards(gains, jnp.full((3, 1), 0.5), changes, space)
    assert rewards.tolist() == [0.25, 0.125, 0]
    sideways = portfolio.rewards(gains, jnp.full((3, 1), 0.5), changes.at[0, 1].set(1), space)
    np.testing.assert_allclose(sideways, [0.01, 0.125, 0], rtol=1e-6)
    credit = portfolio.updated_credit(jnp.zeros(4), jnp.array([3, 1, 1]), rewards)
    np.testing.assert_allclose(credit, [0, 0.001875, 0, 0.0075], atol=1e-9)
    key = jax.random.key(0)
    chosen = np.bincount(portfolio.choose_operators(key, credit, 20_000)) / 20_000
    np.testing.assert_allclose(
        chosen, portfolio.LEAST_SHARES + 0.7 * np.array([0, 1, 0, 16]) / 17, atol=0.01
    )


def test_effort_goes_to_the_cells_that_improve():
    gain, cell, archived = jnp.array([0.5, 0.25, 0.5]), jnp.array([0, 0, 2]), jnp.arange(3) < 1
    feedback = Feedback(None, None, None, cell, archived, gain)
    utility = effort.updated_utility(jnp.zeros(3), feedback)
    np.testing.assert_allclose(utility, 0.03 * np.array([0.25, 0, 0.05]), rtol=1e-6)
    for active, mean in ((True, 0.4 * 0.5 + 0.6 * 0.8), (False, 0.5)):
        bases = effort.favoured_members(jax.random.key(0), jnp.arange(5000.0), jnp.bool_(active))
        assert bases.mean() / 5000 == pytest.approx(mean, abs=0.01)


def test_the_scale_takes_the_level_of_the_extent_and_a_tenth_of_its_ratios():
    scale = drifted_scale(jnp.array([1.0, 2.0]), jnp.array([1e-4, 1e6]))
    np.testing.assert_allclose(scale, [10**0.5, 2 * 10**1.5], rtol=1e-5)


@pytest.mark.slow
def test_the_default_covers_a_degenerate_front_almost_evenly():
    problem = jaxsas.get_problem("dtlz5")
    result = jaxsas.minimize(problem, seeds=4)
    assert (result.algorithm, result.F.shape) == ("SASPlus", (4, 100, 3))
    even = problem.pareto_front()[5::10]  # greedy spreading is within a factor 2 of this
    assert result.score(problem.pareto_front()).max() < 2 * jaxsas.igd(even, problem.pareto_front())
