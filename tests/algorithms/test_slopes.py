"""The proposer for bits: its linear model, and the fronts that it finds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from proposing import context_of, feedback_of

import jaxsas
from experiments.quality import generated
from jaxsas.operators import Population
from jaxsas.proposers import Slopes


def test_the_model_finds_the_slopes_of_sums_and_of_a_limit_despite_penalties():
    random, count, n_var = np.random.default_rng(0), 60, 200
    slopes = random.uniform(1, 300, (3, n_var))
    problem = jaxsas.Problem(lambda x: slopes[:2] @ x, [0] * n_var, [1] * n_var)
    context = context_of(problem, jaxsas.SASPlus(count))

    @jax.jit
    def told(model, X, sums):
        children = Population.from_values(X, sums[:, :2], sums[:, 2:] - 1000)
        return Slopes().tell(context, model, feedback_of(children), jax.random.key(0))

    model = jnp.zeros((3, n_var + 1))
    for X in (random.random((100, count, n_var)) < 0.04).astype(np.float32):
        sums = (X @ slopes.T).astype(np.float32)
        sums[0, 0] = sums[1, 2] = 1e30
        model = told(model, X, sums)
    np.testing.assert_allclose(2 * model[:, :-1], slopes, atol=3)  # a bit goes from -1 to 1


@pytest.mark.parametrize(
    ("variables", "used"),
    [
        ({"a": jaxsas.Binary(5), "b": jaxsas.Binary(2)}, True),
        ({"a": jaxsas.Binary(5), "b": jaxsas.Real(0, 1)}, False),
    ],
)
def test_the_default_has_it_if_every_variable_is_a_bit(variables, used):
    problem = jaxsas.Problem(lambda design: 1.0 * design["a"][:2], variables=variables)
    algorithm = jaxsas.SASPlus(40)
    assert (Slopes() in algorithm._parts(algorithm.setup(problem))) == used


@pytest.mark.slow
def test_the_default_finds_most_of_a_knapsacks_exact_front():
    problem = generated.knapsack(150, 3)
    result = jaxsas.minimize(problem, seeds=3, evaluations=30_000)
    assert generated.share_of_front(result, problem.pareto_front()).min() > 0.92  # breeding: 0.82
