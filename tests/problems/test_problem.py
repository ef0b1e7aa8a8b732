"""Describing a problem, and the ways that its functions can be evaluated."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pymoo.problems
import pytest

import jaxsas
from examples import SIZE, assert_same, in_python, line, solve, variant

BOX = dict(lower=[0, 0], upper=[1, 1])


def p(x):
    return jnp.array([x[0], 1 - x[0] + x[1]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lower": [0, None]}, r"lower\[1\] must be finite, got None"),
        ({"upper": [np.inf, 1]}, r"upper\[0\] must be finite, got inf"),
        ({"lower": None}, "lower must hold one bound per variable"),
        ({"lower": [0, 2]}, r"lower\[1\] must not exceed upper\[1\]"),
        ({"upper": [1, 1, 1]}, "lower has 2 bounds and upper has 3, so index 2"),
        (
            {"fn": lambda x: x[0]},
            r"fn must give a vector of two or more objectives, got shape \(\)",
        ),
        ({"fn": lambda x: x[:1]}, r"fn must give .* got shape \(1,\)"),
        ({"fn": lambda x: jnp.outer(x, x)}, r"fn must give .* got shape \(2, 2\)"),
        ({"fn": lambda x: jnp.zeros(65)}, "objectives from fn must be at most 64"),
        ({"fn": "p"}, "fn must be a function"),
        ({"fn": lambda x: np.array([x[0], x[1]])}, "traceable=False"),
        ({"fn": lambda x: [float(x[0]), 1]}, "traceable=False"),
        ({"fn": lambda x: x if x[0] > 0 else -x}, "traceable=False"),
        ({"constraints": lambda x: jnp.outer(x, x)}, "constraints must give a vector"),
        ({"constraints": lambda x: x[0] >= 0.5}, "constraints must give numbers .* True or False"),
        ({"equalities": lambda x: [x[1], x[0] == 0]}, "equalities must give numbers"),
        ({"maximize": [True]}, r"maximize must have one entry per objective \(2\)"),
        ({"integer": [0, 1]}, "integer must be a sequence of True and False"),
        (
            {"integer": [False, True], "lower": [0, 0.2], "upper": [1, 0.8]},
            r"integer\[1\] needs a whole number",
        ),
        ({"variable_names": ["a", "a"]}, "variable_names must all differ"),
        ({"executor": ThreadPoolExecutor()}, "executor needs traceable=False"),
        ({"bounds": 3}, "bounds"),
    ],
)
def test_a_bad_problem_names_the_argument(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxsas.Problem(**{"fn": p, **BOX, **change})


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda x: x[0], "two or more objectives"),
        (lambda x: None, "got None"),
        (lambda x: [1, 2, 3][: 2 + (x[0] > 0.5)], "same shape"),
        (lambda x: ["a", "b"], "output of fn"),
    ],
)
def test_bad_python_output_is_explained(fn, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(jaxsas.Problem(fn, **BOX, traceable=False), jaxsas.NSGA2)


def test_a_comparison_is_no_constraint_in_python_either():
    problem = jaxsas.Problem(np.square, **BOX, traceable=False, constraints=lambda x: x[0] >= 0.5)
    with pytest.raises(TypeError, match="True or False"):
        solve(problem, jaxsas.NSGA2)
    run = jaxsas.AskTell(jaxsas.Problem(None, **BOX), jaxsas.NSGA2(SIZE), evaluations=SIZE)
    X = run.ask()
    with pytest.raises(TypeError, match="True or False"):
        run.tell(X, constraints=X[:, 0] >= 0.5)
    run.tell(X, constraints=2 - X[:, 0])
    with pytest.warns(jaxsas.ResultWarning, match="Nothing feasible"):
        run.result()


def test_an_index_past_the_last_variable_is_an_error():
    with pytest.raises(IndexError, match="2"):
        jaxsas.Problem(lambda x: jnp.array([x[0], x[2]]), **BOX)
    assert jnp.arange(2)[2] == 1  # JAX's own setting is left as it was


def test_a_changed_global_is_seen(tmp_path):
    factors = np.array([1.0, 1.0])
    problem = jaxsas.Problem(lambda x: p(x) * factors, **BOX)
    options = dict(evaluations=SIZE, checkpoint=tmp_path / "run.npz")
    first = solve(problem, jaxsas.NSGA2, **options)
    factors = np.array([1.0, 4.0])
    np.testing.assert_allclose(solve(problem, jaxsas.NSGA2, evaluations=SIZE).F, first.F * factors)
    with pytest.raises(jaxsas.CheckpointMismatchError, match="gives other values"):
        solve(problem, jaxsas.NSGA2, **options)


def test_float64_is_never_silently_float32():
    with pytest.raises(TypeError, match="must return float64"):
        solve(
            jaxsas.Problem(lambda x: p(x).astype("float32"), **BOX), jaxsas.NSGA2, dtype="float64"
        )
    with pytest.raises(
        ValueError, match=r"upper\[1\] is too large for float32; use dtype='float64'"
    ):
        solve(variant(upper=(1, 1e9), integer=[False, True]), jaxsas.NSGA2)


def test_float32_bounds_are_rounded_inwards():
    space = jaxsas.Problem(p, [0.7, 0.1], [0.8, 0.3]).space()
    assert (space.lower.astype(float) >= [0.7, 0.1]).all()
    assert (space.upper.astype(float) <= [0.8, 0.3]).all()


def test_python_evaluation_styles_give_one_result():
    batches = []

    def vectorized(X):
        batches.append(len(X))
        F = np.column_stack([X[:, 0], 1 - X[:, 0] + X[:, 1]])
        X[:] = -1  # must not reach the population
        return F

    expected = solve(in_python(), jaxsas.NSGA2, evaluations=200)
    problem = jaxsas.Problem(vectorized, **BOX, traceable=False, vectorized=True)
    assert_same(solve(problem, jaxsas.NSGA2, evaluations=200), expected)
    assert (len(batches), sum(batches)) == (
        (expected.generations + 1).sum(),
        expected.evaluations.sum(),
    )
    with ThreadPoolExecutor(3) as pool:
        assert_same(solve(in_python(executor=pool), jaxsas.NSGA2, evaluations=200), expected)


def test_a_lone_nan_is_a_failure():
    problem = jaxsas.Problem(
        lambda x: np.nan if x[0] > 0.5 else [x[0], -x[0]], **BOX, traceable=False
    )
    result = solve(problem, jaxsas.MOEADDE, evaluations=400)
    assert result.failed_evaluations.min() > 0
    assert result.front()[0][:, 0].max() <= 0.5


def test_a_process_pool_evaluates():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result = solve(
            jaxsas.Problem(np.square, **BOX, traceable=False, executor=pool),
            jaxsas.NSGA2,
            evaluations=60,
        )
    np.testing.assert_allclose(result.F, result.X**2, rtol=1e-6)


def test_equalities_hold_within_the_tolerance():
    problem = jaxsas.Problem(p, **BOX, equalities=lambda x: x[1] - x[0] ** 2, tolerance=0.01)
    X = solve(problem, jaxsas.MOEADDE, evaluations=4000).front()[0]
    assert np.abs(X[:, 1] - X[:, 0] ** 2).max() <= 0.01 + 1e-6
    assert np.ptp(X[:, 0]) > 0.3


def test_a_family_of_instances_is_traced_as_one():
    traces = []

    def shifted(x, centre):
        traces.append(x)
        return jnp.array([x[0], 1 - x[0] + jnp.abs(x[1] - centre)])

    first = jaxsas.Problem(shifted, **BOX, data=0.2)
    family = [first, *(first.with_data(centre) for centre in (0.4, 0.6, 0.8))]
    traces.clear()
    results = solve(family, jaxsas.MOEADDE)
    assert len(traces) == 2  # for the first population, and for one child at a time
    np.testing.assert_allclose(
        [np.median(r.X[:, :, 1]) for r in results], [0.2, 0.4, 0.6, 0.8], atol=0.01
    )


def test_pymoo_problems_keep_their_constraints_and_are_evaluated_once():
    theirs, counts = pymoo.problems.get_problem("tnk"), []
    theirs.callback = lambda X, out: counts.append(len(X))
    result = solve(jaxsas.Problem.from_pymoo(theirs), jaxsas.NSGA2, seeds=1, evaluations=600)
    assert 600 - SIZE < sum(counts) == result.evaluations[0] <= 600
    X, F = result.front(0)
    expected, G = theirs.evaluate(X.astype(float))
    np.testing.assert_allclose(F, expected)
    assert len(X) > 5
    assert G.max() <= 0
    assert (
        jaxsas.Problem.from_pymoo(pymoo.problems.get_problem("zdt1")).pareto_front().shape[1] == 2
    )


def test_a_known_front_can_be_given():
    assert jaxsas.Problem(p, **BOX, front=line()).pareto_front().shape == (101, 2)
    with pytest.raises(ValueError, match="no known front"):
        variant().pareto_front()
