"""A function gets the precision that was asked for, or the call says what to do."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsas
from examples import SIZE, solve

pytestmark = pytest.mark.xdist_group("MOEADDE")


def first(problem, **options):
    return solve(problem, jaxsas.MOEADDE, seeds=1, evaluations=SIZE, **options)


@pytest.mark.parametrize(("start", "width"), [(1e9, 1), (1.7e9, 600), (-1e4, 0.01)])
@pytest.mark.parametrize("named", [False, True])
def test_bounds_that_float32_cannot_resolve_are_refused(start, width, named):
    def fn(x):
        share = ((x["t"] if named else x[0]) - start) / width
        return [share, 1 - share]

    box = {"variables": {"t": jaxsas.Real(start, start + width)}}
    box = box if named else {"lower": [start], "upper": [start + width]}
    problem = jaxsas.Problem(fn, **box, traceable=False)
    with pytest.raises(ValueError, match="dtype='float64'"):
        first(problem)
    assert len(np.unique(first(problem, dtype="float64").F[0, :, 0])) == SIZE


@pytest.mark.parametrize("size", [30, pytest.param(150, marks=pytest.mark.slow)])
def test_a_numpy_global_serves_in_either_precision_in_any_order(size):
    A = np.random.default_rng(size).random((size, size))
    problem = jaxsas.Problem(
        lambda x: jnp.array([x @ A @ x, -size * size * x[0]]), np.zeros(size), np.ones(size)
    )
    for dtype, error in (("float32", 1e-5), ("float64", 1e-12), ("float32", 1e-5)):
        result = first(problem, dtype=dtype)
        X = result.X[0].astype(float)
        expected = np.einsum("pi,ij,pj->p", X, A, X)
        np.testing.assert_allclose(result.F[0, :, 0], expected, rtol=error)
        np.testing.assert_allclose(problem.evaluate(X)[:, 0], expected, rtol=1e-12)


def test_a_float64_callback_needs_float64_in_the_whole_process():
    def fn(x):
        return jax.pure_callback(lambda x: np.asarray(x) / 3, x, x, vmap_method="expand_dims")

    problem = jaxsas.Problem(fn, [0, 0], [1, 1])
    np.testing.assert_allclose(problem.evaluate([0.3, 0.6]), [0.1, 0.2], rtol=1e-6)
    with pytest.raises(ValueError, match="jax_enable_x64.*traceable=False"):
        first(problem, dtype="float64")
    jax.config.update("jax_enable_x64", True)
    try:
        result = solve(problem, jaxsas.MOEADDE, evaluations=2 * SIZE, dtype="float64")
    finally:
        jax.config.update("jax_enable_x64", False)
    np.testing.assert_array_equal(result.F, result.X / 3)


@pytest.mark.parametrize("way", ["timeout", "executor"])
def test_another_thread_computes_in_the_callers_precision(way):
    with ThreadPoolExecutor(1) as pool, jax.enable_x64(True):
        options = {"timeout": 60} if way == "timeout" else {"executor": pool}
        problem = jaxsas.Problem(jnp.asarray, [0, 0], [1, 1], traceable=False, **options)
        result = first(problem, dtype="float64")
    np.testing.assert_array_equal(result.F, result.X)


@pytest.mark.optimised
@pytest.mark.parametrize(
    "mean", [lambda terms: terms.mean(axis=0), lambda terms: jnp.ones(len(terms)) @ terms / 4e6]
)
@pytest.mark.slow
def test_a_long_sum_is_as_accurate_as_under_plain_jit(mean):
    table = np.random.default_rng(0).random((4_000_000, 2), np.float32)

    def objectives(x, table):
        return mean((table - x[None]) ** 2)

    problem = jaxsas.Problem(objectives, [0, 0], [1, 1], data=table)
    result = jaxsas.minimize(problem, jaxsas.GDE3(4), seeds=1, evaluations=16)
    exact = np.array([((table.astype(float) - x) ** 2).mean(axis=0) for x in result.X[0]])
    plain = jax.jit(jax.vmap(objectives, (0, None)))(result.X[0], table)
    ours, theirs = (np.abs(F / exact - 1).max() for F in (result.F[0], np.asarray(plain)))
    assert ours <= max(2 * theirs, 1e-6)
