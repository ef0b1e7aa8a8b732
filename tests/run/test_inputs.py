"""Inputs that are easy to misread: changed globals, integers, noise, labels, edits and NaN."""

import dataclasses
import random

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxsas
from examples import SIZE, assert_same, in_python, line, solve, variant

pytestmark = pytest.mark.xdist_group("inputs")
BOX = dict(lower=[0, 0], upper=[1, 1])
NAMES = dict(variable_names=["a", "b"], objective_names=["cost", "loss"])
FAST = jaxsas.MOEADDE


def p(x):
    return jnp.array([x[0], 1 - x[0] + x[1]])


def first(problem, **options):
    """The first population alone, which is quick to compile for with this algorithm."""
    return solve(problem, Walk(SIZE), **{"seeds": 1, "evaluations": SIZE, **options})


@dataclasses.dataclass(frozen=True)
class Walk(jaxsas.Algorithm):
    def init(self, setup, population):
        return population

    def ask(self, setup, state, key):
        return state.X

    def tell(self, setup, state, children, key):
        return children

    def population(self, setup, state):
        return state


@pytest.mark.parametrize("place", ["rebound", "in place", "in a loop"])
def test_a_large_global_is_read_afresh_and_its_old_checkpoint_refused(place, tmp_path):
    table = np.ones(257, np.float32)

    def fn(x):
        if place == "in a loop":
            return jax.lax.fori_loop(0, 1, lambda i, f: f + (x[0] * 0 + table).mean(), p(x))
        return p(x) + (x[0] * 0 + table).mean()

    problem = jaxsas.Problem(fn, **BOX)
    before = first(problem, checkpoint=tmp_path)
    if place == "in place":
        table[:] = 100
    else:
        table = np.full(257, 100, np.float32)
    np.testing.assert_allclose(first(problem).F, before.F + 99, rtol=1e-6)
    with pytest.raises(jaxsas.CheckpointMismatchError, match="gives other values"):
        first(problem, checkpoint=tmp_path)


def test_integers_in_data_neither_wrap_nor_stop_serving_as_indices():
    def fn(x, d):
        return jnp.array([d["E"] / 1e9, d["length"] ** 3 / 1e9 + 0 * x[d["at"]]])

    problem = jaxsas.Problem(fn, **BOX, data={"E": 210_000_000_000, "length": 2000, "at": 1})
    np.testing.assert_allclose(first(problem).F[0], [[210, 8]] * SIZE, rtol=1e-6)


@pytest.mark.parametrize("value", [1e50, 1e-50])
def test_data_that_float32_cannot_hold_is_named(value):
    problem = jaxsas.Problem(lambda x, d: x * d["k"][0], **BOX, data={"k": [value]})
    with pytest.raises(ValueError, match=r"data\['k'\]\[0\] must fit in float32.*float64"):
        first(problem)


@pytest.mark.parametrize(
    "draw", [np.random.normal, random.random, lambda: np.random.rand(999).sum()]
)
def test_noise_that_tracing_would_freeze_is_refused(draw):
    with pytest.raises(ValueError, match="freeze one draw.*traceable=False"):
        jaxsas.Problem(lambda x: p(x) + draw(), **BOX)
    assert jaxsas.Problem(lambda x: p(x) + np.random.default_rng(0).normal(), **BOX).n_obj == 2


@pytest.mark.parametrize("table", [jnp.arange(5.0), np.arange(5.0), [0.0, 1, 2, 3, 4]], ids=type)
def test_indexing_with_an_integer_variable_says_that_it_is_a_float(table):
    with pytest.raises(TypeError, match="arrives as a float.*astype") as caught:
        jaxsas.Problem(lambda x: [x[0], table[x[1]]], [0, 0], [1, 4], integer=[False, True])
    assert isinstance(table, np.ndarray) or "traceable" not in str(caught.value)


def test_labelled_bounds_and_flags_are_matched_by_name():
    lower, upper = pd.Series({"a": 1, "b": 10}), pd.Series({"b": 20, "a": 2, "unused": 0})
    for names in (NAMES, {}):
        problem = jaxsas.Problem(
            p,
            lower,
            upper if names else upper[["b", "a"]],
            integer=pd.Series({"b": True, "a": False}),
            **names,
        )
        assert (problem.upper.tolist(), problem.integer.tolist()) == ([2, 20], [False, True])
        assert problem.evaluate(pd.Series({"b": 10, "a": 1})).tolist() == [1, 10]
    maximize = pd.Series({"loss": True, "cost": False})
    assert jaxsas.Problem(p, **BOX, **NAMES, maximize=maximize).maximize.tolist() == [False, True]
    with pytest.raises(ValueError, match=r"upper must have each of the labels \['a', 'b'\] once"):
        jaxsas.Problem(p, lower, pd.Series({"b": 20, "c": 2}), **NAMES)


def test_labelled_rows_values_and_references_are_matched_by_name():
    def simulate(x):
        return pd.Series({"note": 7, "loss": 1 - x[0] + x[1], "cost": x[0]})

    problem = jaxsas.Problem(simulate, **BOX, **NAMES, traceable=False)
    table = pd.DataFrame({"loss": [1.25], "b": [0.5], "note": ["x"], "a": [0.25], "cost": [0.25]})
    for initial in (table, (table, table), table.iloc[0]):
        result = first(problem, initial=initial)
        assert (result.X[0, 0].tolist(), result.F[0, 0].tolist()) == ([0.25, 0.5], [0.25, 1.25])
    np.testing.assert_allclose(result.F[0, :, 0], result.X[0, :, 0])
    assert result.score(table) == result.score({"loss": [1.25, 1.25], "cost": [0.25, 0.25]}) == 0
    assert jaxsas.igd(table[["loss", "cost"]], table[["cost", "loss"]]) == 0
    weights = pd.DataFrame({"loss": [1, 0.9, 0.8, 0], "cost": [0, 0.1, 0.2, 1]})
    labelled, plain = (
        solve(problem, FAST(weights=W), evaluations=40)
        for W in (weights, weights[["cost", "loss"]].values)
    )
    assert_same(labelled, plain)


def test_a_results_table_starts_another_run():
    result = solve(variant(), FAST, seeds=3)
    again = solve(variant(), FAST, initial=result.to_pandas(), evaluations=1)
    assert len(result.to_pandas()) > SIZE
    assert {*map(tuple, again.X[0])} < {*map(tuple, result.X.reshape(-1, 2))}
    assert again.score(line()).max() < 0.06


def test_tell_matches_labels_and_stores_the_points_evaluated():
    run = jaxsas.AskTell(jaxsas.Problem(None, **BOX, **NAMES), jaxsas.NSGA2(SIZE))
    for _ in range(3):
        X = run.ask()
        X[:] = X.round(1)
        table = pd.DataFrame(
            {"loss": 1 - X[:, 0] + X[:, 1], "b": X[:, 1], "cost": X[:, 0], "a": X[:, 0]}
        )
        with pytest.raises(ValueError, match=r"changed in place.*tell\(F, X=X\)"):
            run.tell(table)
        with pytest.raises(ValueError, match=r"X\[0, 0\] must be within the bounds"):
            run.tell(table, X=X + 2)
        run.tell(table[::-1], X=table[::-1])
    result = run.result()
    np.testing.assert_allclose(result.X, result.X.round(1), atol=1e-6)
    np.testing.assert_allclose(result.F[0], variant().evaluate(result.X[0]), atol=1e-6)
    with pytest.raises(ValueError, match="not in the asked order"):
        run.tell(pd.DataFrame(run.ask())[::-1])


@pytest.mark.parametrize("kind", [jaxsas.NSGA2, FAST])
@pytest.mark.slow
def test_a_run_goes_on_after_a_generation_of_lone_nans(kind, tmp_path):
    def problem(calls):
        def fn(x):
            calls.append(x)
            return [x[0], 1 - x[0] + x[1], 0] if x[1] < 0.01 else np.nan

        return jaxsas.Problem(fn, **BOX, traceable=False)

    calls, options = [], dict(seeds=4, history=2)
    result = solve(problem(calls), kind, evaluations=1000, **options)
    assert np.isnan(result.history.F[:, 0]).all(axis=(1, 2)).any()
    assert (result.status, result.F.shape[2]) == (("ok",) * 4, 3)
    assert 4 * (1000 - SIZE) < len(calls) == result.evaluations.sum()
    with pytest.warns(jaxsas.ResultWarning, match="Every evaluation failed"):
        solve(problem([]), kind, evaluations=2 * SIZE, checkpoint=tmp_path, **options)
    resumed = solve(problem([]), kind, evaluations=1000, checkpoint=tmp_path, **options)
    assert_same(resumed, result)
    np.testing.assert_array_equal(resumed.history.F, result.history.F)


@pytest.mark.parametrize("vectorized", [False, True])
def test_nothing_but_lone_nans_is_a_failed_run(vectorized):
    problem = jaxsas.Problem(lambda x: np.nan, **BOX, traceable=False, vectorized=vectorized)
    with pytest.warns(jaxsas.ResultWarning, match="2 of 2 runs: Every evaluation failed"):
        result = solve(
            problem, None, stop=[jaxsas.Stagnation(2), jaxsas.Target(0.1, "igd", line(), 1)]
        )
    assert (result.status, result.failed_evaluations.tolist()) == (("failed",) * 2, [300] * 2)


def test_the_longest_periods_do_not_stall_a_run():
    most = 2**31 - 1
    result = solve(
        variant(),
        FAST,
        history=most,
        stop=jaxsas.Stagnation(most),
        callback=print,
        callback_every=most,
    )
    assert_same(result, solve(variant(), FAST))
    assert result.history.generations.tolist() == [0, 99]


@pytest.mark.slow
def test_a_checkpoint_knows_its_optimizers_whole_schedule(tmp_path):
    def refined(rate, evaluations):
        refinement = jaxsas.Refinement(optax.adam(rate), steps=8, every=2)
        return solve(
            variant(),
            jaxsas.NSGA2(6),
            refinement=refinement,
            evaluations=evaluations,
            checkpoint=tmp_path,
        )

    refined(0.01, 200)
    with pytest.raises(jaxsas.CheckpointMismatchError, match="optimizer"):
        refined(optax.piecewise_constant_schedule(0.01, {5: 0.5}), 400)


def test_large_integers_keep_their_differences_or_are_refused():
    def problem(start):
        return jaxsas.Problem(
            lambda x, t: 0 * x + (t[1] - t[0]), **BOX, data=start + np.array([0, 60])
        )

    assert (first(problem(1_700_000_000)).F == 60).all()
    with pytest.raises(ValueError, match="data holds integers that float32 would round"):
        first(problem(1_700_000_000_000))


def test_a_long_table_gives_its_feasible_nondominated_rows_first():
    a = np.linspace(0, 1, 30)
    table = pd.DataFrame(
        {"x1": a, "x2": 0, "f1": a, "f2": 1 - a + (a > 0.5), "violation": 1.0 * (a < 0.1)}
    )
    chosen = first(variant(least_a=0.1), initial=table).X[0, :, 0]
    assert (chosen.min() > 0.1, (chosen < 0.5).sum()) == (True, 12)
    with pytest.raises(ValueError, match=r"initial must have shape \(rows, 2\)"):
        first(variant(), initial=first(jaxsas.Problem(p, [0] * 3, [1] * 3)))


def test_a_checkpoint_knows_its_function_when_the_first_values_were_given(tmp_path):
    X = np.random.default_rng(0).random((SIZE, 2))
    options = dict(initial=(X, in_python().evaluate(X)), checkpoint=tmp_path, evaluations=100)
    for _ in range(2):
        solve(jaxsas.Problem(lambda x: p(x), **BOX), FAST, **options)
    with pytest.raises(jaxsas.CheckpointMismatchError, match="gives other values"):
        solve(jaxsas.Problem(lambda x: p(x) + 100, **BOX), FAST, **options)


def test_a_callback_that_raises_inside_compiled_code_keeps_the_work():
    simulate = in_python(fail_at=56).fn

    def fn(x):
        return jax.pure_callback(lambda x: np.float32(simulate(x)), x, x, vmap_method="sequential")

    with pytest.raises(Exception, match="the simulator broke") as caught:
        solve(jaxsas.Problem(fn, **BOX), Walk(SIZE), seeds=1)
    assert caught.value.partial_result.evaluations.tolist() == [40]
