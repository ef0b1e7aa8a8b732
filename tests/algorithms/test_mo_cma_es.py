"""What MO-CMA-ES learns, and the spaces that a step from a normal distribution does not suit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsas
from jaxsas import Choice, Permutation, Real
from jaxsas.algorithms import mo_cma_es


@pytest.mark.parametrize("success", [0.2, 0.6])
def test_the_factor_follows_the_update_of_the_covariance_matrix(success):
    rng = np.random.default_rng(0)
    A, path = np.eye(4) + 0.3 * rng.normal(size=(4, 4)), rng.normal(size=4)
    step, c, rate = A @ [1, -1, 0.5, 0], 2 / 6, 2 / 22
    own = mo_cma_es.Strategy(0.1, success, path, A, np.linalg.inv(A))
    new = jax.device_get(jax.jit(mo_cma_es._reshaped)(own, step))
    path, C = (1 - c) * path + (success < 0.44) * np.sqrt(c * (2 - c)) * step, A @ A.T
    C = (1 - rate) * C + rate * (np.outer(path, path) + (success > 0.44) * c * (2 - c) * C)
    np.testing.assert_allclose(new.factor @ new.factor.T, C, atol=1e-5)
    np.testing.assert_allclose(new.factor @ new.inverse, np.eye(4), atol=1e-5)


def test_a_direction_that_never_moves_overflows_nothing():
    def update(own, sign):
        return mo_cma_es._reshaped(own, sign * own.factor[:, 0] * jnp.array([1.0, 0])), None

    start = mo_cma_es._round(jnp.float32(0.1), jnp.zeros(2))
    end = jax.lax.scan(update, start, np.resize(np.float32([2, 2, -2]), 3000))[0]
    np.testing.assert_allclose(end.factor @ end.inverse, np.eye(2), atol=1e-3)


def test_too_many_variables_are_refused():
    with pytest.raises(ValueError, match=r"pop_size x n_var\^2 must be at most.*100 x 1000\^2"):
        jaxsas.minimize(jaxsas.get_problem("zdt1", n_var=1000), jaxsas.MOCMAES())


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jaxsas.MOCMAES, jaxsas.LMOCSO])
def test_mixed_variables_with_four_objectives(kind):
    def fn(d):
        waste = (d["metal"] != 5) + (jnp.log10(d["rate"]) + 4) ** 2
        waste += jnp.abs(d["order"] - jnp.array([2, 0, 3, 1])).sum()
        return jnp.append(d["a"], 3 - d["a"].sum()) + 3 * waste

    variables = {"metal": Choice(list("ABCDEFGH")), "rate": Real(1e-5, 1, log=True)}
    variables |= {"order": Permutation(4), "a": Real(0, 1, shape=3)}
    problem = jaxsas.Problem(fn, variables=variables)
    designs = jaxsas.minimize(problem, kind(20), evaluations=10_000).designs(0)
    best = [d["rate"] for d in designs if (d["metal"], *d["order"]) == ("F", 2, 0, 3, 1)]
    assert len(best) > 0.75 * len(designs) > 3
    assert np.median(best) == pytest.approx(1e-4, rel=0.5)
