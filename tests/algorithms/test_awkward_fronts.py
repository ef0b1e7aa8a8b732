"""Rounding errors in a user's function must not decide what is nondominated."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsas
from jaxsas import operators as ops


def curve(x):
    """A degenerate front. In float32 the first objective is -4e-8 g where x[0] is 1."""
    share, angle = jnp.linspace(0, 1, 5), x[0] * jnp.pi / 2
    g = 1 + ((x[1:] - 0.3) ** 2).sum()
    return g * ((1 - share) * jnp.cos(angle) + share * jnp.sin(angle))


CURVE = jaxsas.Problem(curve, np.zeros(9), np.ones(9))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["NSGA3", "NSGA2", "AGEMOEA", "GDE3", "SPEA2", "MOCMAES"])
def test_a_degenerate_front_is_reached_in_float32(name):
    result = jaxsas.minimize(CURVE, getattr(jaxsas, name)(30), seeds=4, evaluations=15_000)
    distance = ((result.X[:, :, 1:] - 0.3) ** 2).sum(axis=2)
    assert np.quantile(distance, 0.8, axis=1).max() < 0.1  # a random point has 1


def test_points_that_only_rounding_favours_are_dominated():
    X = np.array([[1] + [b] * 8 for b in (0.3, 0.6, 1)] + [[0] + [0.3] * 8], np.float32)
    F = np.array([curve(x) for x in X])
    assert ops.nondominated(F).all()
    assert ops.nondominated(ops.clear_rounding(F)).tolist() == [True, False, False, True]


@pytest.mark.parametrize(
    "F",
    [
        [[1e8, -0.5], [2e8, -0.9], [1e30, 1e30]],  # small beside another objective, and a penalty
        [[1, 1e6], [11, -0.9], [200, -0.99]],  # small beside its own range
        [[1, 1], [2500, 1e-9], [np.inf, np.inf]],  # positive
    ],
)
def test_small_values_that_mean_something_are_kept(F):
    np.testing.assert_array_equal(ops.clear_rounding(np.float32(F)), np.float32(F))
