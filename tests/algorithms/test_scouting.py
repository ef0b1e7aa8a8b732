"""The default's scouts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from proposing import context_of, feedback_of

import jaxsas
from jaxsas.operators import Population
from jaxsas.proposers import Scouts

BOX = jaxsas.Problem(lambda x: x[:2], [-1] * 5, [3] * 5)
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def context():
    return context_of(BOX, jaxsas.SASPlus(16, scouts=4))


def test_each_trial_changes_the_next_variable_of_its_scout(context):
    state = Scouts().init(context)
    for turns, columns in ((0, [0, 1, 2]), (1, [3, 4, 0])):
        X = Scouts().ask(context, state._replace(turns=jnp.int32(turns)), KEY)
        expected = np.concatenate([np.zeros((1, 5)), np.eye(5)[columns]])[:, None].repeat(4, 1)
        np.testing.assert_array_equal(np.array(X).reshape(4, 4, 5) != np.asarray(state.X), expected)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.slow
def test_a_scout_makes_every_change_that_dominates(context, seed):
    rng, state, key = np.random.default_rng(seed), Scouts().init(context), jax.random.key(seed)
    X, expected = np.asarray(Scouts().ask(context, state, key)), np.array(state.X)
    F, violation = rng.integers(0, 3, (16, 2)), rng.choice([0, 0, 0, 1, np.inf], 16)
    for row in range(4, 16):
        scout, column = row % 4, row // 4 - 1
        dominates = (F[row] <= F[scout]).all() and (F[row] < F[scout]).any()
        if violation[row] < violation[scout] or (violation[row] == violation[scout] and dominates):
            expected[scout, column] = X[row, column]
    told = Population(*(jnp.asarray(own, jnp.float32) for own in (X, F, violation)))
    np.testing.assert_array_equal(Scouts().tell(context, state, feedback_of(told), key).X, expected)


def test_a_step_that_fails_is_reversed_and_halved(context):
    state = Scouts().init(context)
    X = Scouts().ask(context, state, KEY)
    stepped = np.isclose(np.array(X).reshape(4, 4, 5) - np.asarray(state.X), 0.4, atol=1e-6).any(
        axis=0
    )
    told = feedback_of(Population.from_values(X, jnp.zeros((16, 2))))
    assert 0 < stepped.sum() < 12
    np.testing.assert_allclose(
        Scouts().tell(context, state, told, KEY).step, np.where(stepped, -0.05, 0.1)
    )


def test_trials_that_a_repair_moved_alike_leave_a_scout_where_one_of_them_was(context):
    state = Scouts().init(context)
    X = context.space.snap(Scouts().ask(context, state, KEY)).at[4:, 1].set(2.5)
    told = feedback_of(Population.from_values(X, jnp.zeros((16, 2)).at[:4].set(1)))
    assert Scouts().tell(context, state, told, KEY).X[:, 1].tolist() == [2.5] * 4


def test_there_cannot_be_more_scouts_than_trials():
    with pytest.raises(ValueError, match="scouts"):
        jaxsas.minimize(BOX, jaxsas.SASPlus(10, scouts=6))


@pytest.mark.slow
def test_scouts_keep_the_middle_of_a_front_that_the_population_loses():
    problem = jaxsas.get_problem("uf8")
    scouted, alone = (
        jaxsas.minimize(problem, jaxsas.SASPlus(600, scouts=count), seeds=4, evaluations=300_000)
        for count in (None, 0)
    )
    front = problem.pareto_front()
    assert scouted.score(front).max() < 0.0336 < alone.score(front).min()  # the best published
