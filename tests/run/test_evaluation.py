"""Outcomes, noise, repair and the log of evaluations, for JAX and for ordinary Python."""

import contextlib
import csv

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import jaxsas
from examples import SIZE, assert_same, in_python, line, solve, variant
from jaxsas import Outcome
from jaxsas.core import noise

pytestmark = pytest.mark.xdist_group("MOEADDE")
BOX = dict(lower=[0, 0], upper=[1, 1])
FAST = jaxsas.MOEADDE
OTHERS = (jaxsas.SASPlus, jaxsas.NSGA2)
THREE = [FAST, *(pytest.param(k, marks=pytest.mark.slow) for k in OTHERS)]
three_algorithms = pytest.mark.parametrize("kind", THREE)
# Each compiled problem is a program of its own, so only some tests compile all three algorithms.
three_in_python = pytest.mark.parametrize(
    ("kind", "traceable"),
    [
        (FAST, True),
        (FAST, False),
        *(pytest.param(k, False, marks=pytest.mark.slow) for k in OTHERS),
    ],
)
both_ways = pytest.mark.parametrize("traceable", [True, False], ids=["compiled", "python"])


def simulate(x):
    a, b = x
    extras = {"heat": 300 + a, "pair": [a, b], "hot": a > 0.5}
    return Outcome([a, 1 - a + b], [0.2 - a, b - 0.9], extras=extras)


def assert_details_belong(to):
    a, b = np.moveaxis(to.X, -1, 0)
    np.testing.assert_allclose(to.constraints, np.stack([0.2 - a, b - 0.9], -1), atol=1e-6)
    np.testing.assert_allclose(to.violation, np.maximum(to.constraints, 0).sum(-1), atol=1e-6)
    np.testing.assert_allclose(to.extras["heat"], 300 + a, rtol=1e-6)
    np.testing.assert_array_equal(to.extras["pair"], to.X)
    assert (to.extras["hot"].dtype, to.extras["hot"].tolist()) == (bool, (a > 0.5).tolist())


def counting(function, calls):
    def counted(x, *more):
        calls.append(tuple(x))
        return function(x, *more)

    return counted


@three_in_python
def test_one_call_gives_objectives_constraints_and_extras(kind, traceable, tmp_path):
    calls = []
    fn = simulate if traceable else counting(simulate, calls)
    problem = jaxsas.Problem(fn, **BOX, traceable=traceable)
    result = solve(problem, kind, evaluations=400)
    assert traceable or len(calls) == result.evaluations.sum() <= 800
    assert result.front()[0][:, 0].min() >= 0.2
    assert_details_belong(result)
    result.save(tmp_path / "result.npz")
    assert_details_belong(jaxsas.load(tmp_path / "result.npz"))
    table = result.to_pandas()
    assert list(table)[5:] == ["g1", "g2", "heat", "hot", "pair[0]", "pair[1]"]
    np.testing.assert_allclose(table["g1"], 0.2 - table["x1"], atol=1e-6)


def test_separate_constraints_are_in_the_result_too():
    result = solve(variant(least_a=0.5), FAST, evaluations=100)
    np.testing.assert_allclose(result.constraints[..., 0], 0.5 - result.X[..., 0], atol=1e-6)
    assert (result.equalities.shape, result.extras) == ((2, SIZE, 0), {})


def test_text_stays_text_and_a_failed_call_may_give_nothing(tmp_path):
    def fn(x):
        extras = {"x1": "=SUM(A1)" if x[0] < 0.4 else "plain", "steps": 7}
        return np.nan if x[0] > 0.7 else Outcome(x, equalities=x[0] - x[1], extras=extras)

    problem = jaxsas.Problem(fn, **BOX, traceable=False, tolerance=0.5)
    result = solve(problem, FAST, evaluations=SIZE, checkpoint=tmp_path)
    result, a = jaxsas.load(tmp_path / "checkpoint.npz"), result.X[..., 0]
    assert (result.extras["x1"] == np.select([a < 0.4, a > 0.7], ["=SUM(A1)", ""], "plain")).all()
    np.testing.assert_array_equal(result.extras["steps"], np.where(a > 0.7, np.nan, 7))
    assert (result.feasible == (abs(result.equalities[..., 0]) <= 0.5)).all()
    result.to_csv(tmp_path / "all.csv", "all")
    cells = {row["x1_"] for row in csv.DictReader((tmp_path / "all.csv").read_text().splitlines())}
    assert cells == {"'=SUM(A1)", "plain", ""}


@pytest.mark.parametrize("style", ["each", "together", "keywords"])
def test_ask_tell_takes_outcomes(style):
    run = jaxsas.AskTell(jaxsas.Problem(None, **BOX), jaxsas.NSGA2(SIZE), evaluations=100)
    while not run.done:
        each = [simulate(x) for x in run.ask()]
        extras = {name: [own.extras[name] for own in each] for name in each[0].extras}
        F, G = [own.objectives for own in each], [own.constraints for own in each]
        with pytest.raises(ValueError, match=r"extras\['heat'\] must have one entry per point"):
            run.tell(F, constraints=G, extras={"heat": [1, 2]})
        if style == "keywords":
            run.tell(F, constraints=G, extras=extras)
        else:
            run.tell(each if style == "each" else Outcome(F, G, extras=extras))
    assert_details_belong(run.result())
    problem = jaxsas.Problem(simulate, **BOX, traceable=False)
    assert_same(run.result(), solve(problem, jaxsas.NSGA2, seeds=1, evaluations=100))


@both_ways
@pytest.mark.parametrize(
    ("fn", "options", "message"),
    [
        (lambda x: Outcome(x, extras=[1]), {}, "extras must be a dict"),
        (lambda x: Outcome(x, extras={3: 1}), {}, "names in extras"),
        (lambda x: Outcome(x, extras={"mesh": object()}), {}, r"extras\['mesh'\]"),
        (lambda x: Outcome(x, x[0] > 0), {}, "True or False"),
        (lambda x: Outcome(x[0]), {}, "two or more objectives"),
        (lambda x: Outcome(x, x), {"constraints": lambda x: x}, "got both"),
        (lambda x: x, {"repair": lambda x: None}, "repair must return"),
        (lambda x: x, {"repair": lambda x: x[:1]}, "repair must return the shape"),
        (lambda x: x, {"repair": 3}, "repair must be a function"),
        (lambda x: x, {"timeout": 0}, "timeout"),
        (lambda x: x, {"stochastic": "yes"}, "stochastic must be True or False"),
    ],
)
def test_bad_outcomes_and_arguments_are_named(fn, options, message, traceable):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(jaxsas.Problem(fn, **BOX, traceable=traceable, **options), FAST)


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda x: Outcome(x, x if x[0] > 0.5 else None), "constraints must be given for every"),
        (lambda x: Outcome(x, extras={"t": x[: 1 + (x[0] > 0.5)]}), "t must have the same shape"),
    ],
)
def test_outcomes_that_change_their_form_are_refused(fn, message):
    with pytest.raises(ValueError, match=message):
        solve(jaxsas.Problem(fn, **BOX, traceable=False), FAST)


@three_in_python
def test_everything_evaluated_and_the_front_of_it_all(kind, traceable, tmp_path):
    calls = []
    fn = simulate if traceable else counting(simulate, calls)
    problem = jaxsas.Problem(fn, **BOX, traceable=traceable, version="1")
    options = dict(seeds=[5], keep_evaluations=True, checkpoint=tmp_path)
    solve(problem, kind, evaluations=300, **options)
    result = solve(problem, kind, evaluations=1000, **options)
    result.save(tmp_path / "result.npz")
    everything = jaxsas.load(tmp_path / "result.npz").evaluated(0)
    assert len(everything.X) == len(everything.F) == result.evaluations[0]
    assert traceable or calls == list(map(tuple, everything.X))
    assert_details_belong(everything)
    assert_details_belong(result)
    feasible = everything.F[everything.violation == 0]
    expected = np.unique(moocore.filter_dominated(feasible), axis=0)
    np.testing.assert_array_equal(everything.front()[1], expected)
    assert len(expected) > 2 * SIZE
    assert len(everything.to_pandas()) == len(everything)
    plain = solve(problem, kind, seeds=[5], evaluations=1000)
    assert_same(result, plain)
    refusal = pytest.raises(ValueError, match="keep_evaluations=True")
    with refusal if traceable else contextlib.nullcontext():
        np.testing.assert_array_equal(plain.evaluated(0).X, everything.X)


@pytest.mark.slow
def test_a_stacked_batch_logs_each_run_as_if_it_were_alone():
    problem = jaxsas.Problem(noisy, **BOX, stochastic=True)
    options = dict(evaluations=60, keep_evaluations=True, kernels="accelerator")
    _, batch = solve([problem, problem], FAST, seeds=[3, 7], **options)
    alone = solve(problem, FAST, seeds=[7], **options)
    np.testing.assert_array_equal(batch.evaluated(1).F, alone.evaluated(0).F)
    np.testing.assert_array_equal(batch.extras["noise"][1], alone.extras["noise"][0])


@three_algorithms
def test_earlier_experiments_may_outnumber_the_population(kind):
    calls = []
    problem = jaxsas.Problem(counting(simulate, calls), **BOX, traceable=False)
    earlier = solve(problem, kind, seeds=1, evaluations=600, keep_evaluations=True).evaluated(0)
    for initial in (earlier, (earlier.X, earlier.F, earlier.constraints)):
        calls.clear()
        start = solve(problem, kind, initial=initial, evaluations=1)
        assert len(calls) == start.evaluations.sum() <= 2
        assert start.score(line(0.2)).max() < 0.06
        later = solve(problem, kind, seeds=1, initial=initial, evaluations=100)
        assert not set(calls) & set(map(tuple, earlier.X))
        np.testing.assert_allclose(later.constraints[0, :, 0], 0.2 - later.X[0, :, 0], atol=1e-6)
    assert_details_belong(solve(problem, kind, initial=earlier, evaluations=100))
    with pytest.raises(ValueError, match=r"\(X, F, G\)"):  # else they would count as feasible
        solve(problem, kind, initial=(earlier.X, earlier.F))


def test_the_best_of_many_given_rows_start_a_compiled_run():
    X = np.random.default_rng(0).random((300, 2)).astype("float32")
    X[::15, 1] = 0
    initial = X, variant().evaluate(X), np.zeros(300)
    result = solve(variant(), FAST, initial=initial, callback=lambda _: True, history=1)
    front = moocore.filter_dominated(initial[1].astype("float32"))
    assert {*map(tuple, result.history.F[0, 0])} <= {*map(tuple, front)}
    assert result.evaluations.tolist() == [SIZE, SIZE]
    larger = solve(in_python(), FAST(2 * SIZE), evaluations=2 * SIZE)
    best = solve(variant(), FAST, initial=larger, evaluations=SIZE)
    assert {*map(tuple, larger.front(1)[0])} <= {*map(tuple, best.X[1])}


def noisy(x, key):
    if isinstance(x, np.ndarray):
        draw = 0.1 * np.random.default_rng(key).normal(size=2)
        return Outcome(np.array([x[0], 1 - x[0] + x[1]]) + draw, extras={"noise": draw})
    draw = 0.1 * jax.random.normal(key, (2,))
    return Outcome(jnp.array([x[0], 1 - x[0] + x[1]]) + draw, extras={"noise": draw})


@three_algorithms
@both_ways
@pytest.mark.slow
def test_noise_is_fresh_fixed_by_the_seed_and_can_be_averaged_out(kind, traceable, tmp_path):
    problem = jaxsas.Problem(noisy, **BOX, stochastic=True, traceable=traceable)
    if kind is jaxsas.SASPlus:  # without its retrials, it is measured again like any other
        kind = jaxsas.SASPlus(SIZE, proposers=[jaxsas.proposers.Breeding()])
    options = dict(seeds=[3, 7], initial=np.full((SIZE, 2), 0.5), keep_evaluations=True)
    stop = {"callback": lambda result: result.generations.min() >= 9}
    solve(problem, kind, evaluations=600, checkpoint=tmp_path, **options, **stop)
    result = solve(problem, kind, evaluations=600, checkpoint=tmp_path, **options)
    draws = np.concatenate([result.evaluated(i).extras["noise"] for i in range(2)])
    assert len(np.unique(draws, axis=0)) == 1200
    np.testing.assert_allclose([draws.mean(), draws.std()], [0, 0.1], atol=0.01)
    truth = variant().evaluate(result.X.reshape(-1, 2)).reshape(result.F.shape)
    np.testing.assert_allclose(result.F - result.extras["noise"], truth, atol=1e-6)
    alone = solve(problem, kind, evaluations=600, seeds=[7], initial=options["initial"])
    assert_same(alone, result, slice(1, 2))
    np.testing.assert_array_equal(alone.extras["noise"], result.extras["noise"][1:])

    honest = jaxsas.reevaluate(problem, result, repeats=100)
    assert abs((result.F - truth).mean()) < 0.025  # the draws that selected them are off by 0.1
    np.testing.assert_allclose(honest.F, truth, atol=0.045)
    assert 0.007 < (honest.F - truth).std() < 0.013
    assert honest.evaluations.tolist() == [600 + 100 * SIZE] * 2


@pytest.mark.slow
@both_ways
def test_the_default_reports_means_that_do_not_flatter(traceable):
    problem = jaxsas.Problem(noisy, **BOX, stochastic=True, traceable=traceable)
    result = solve(problem, jaxsas.SASPlus, seeds=[3, 7])
    truth = variant().evaluate(result.X.reshape(-1, 2)).reshape(result.F.shape)
    assert np.abs(result.F - truth).mean() < 0.03  # one draw is off by 0.08
    assert np.abs(result.extras["noise"] - (result.F - truth)).mean() < 0.01


def test_keys_differ_in_either_word_and_are_folded_in_by_number():
    keys = np.stack([noise.host_keys(seed, 5, 1000) for seed in (0, 1, 2**32 - 1)])
    assert [len(np.unique(keys[..., word])) for word in (0, 1)] == [3000, 3000]
    np.testing.assert_array_equal(noise.host_keys(1, 7, 2), keys[1, 2:4])
    key = jax.random.wrap_key_data(np.array([1, 2**32 - 1], np.uint32))
    np.testing.assert_array_equal(jax.random.key_data(jax.random.fold_in(key, 7)), keys[1, 2])


def test_a_stochastic_problem_has_data_and_constraints_that_need_no_key():
    def fn(X, scale, keys):
        return X + scale * jax.vmap(lambda key: jax.random.uniform(key, (2,)))(keys)

    problem = jaxsas.Problem(
        fn, **BOX, stochastic=True, vectorized=True, data=0.5, constraints=lambda X, d: X - d
    )
    draws = problem.evaluate(np.zeros((50, 2)))
    assert (len(np.unique(draws)), 0.4 < draws.max() < 0.5) == (100, True)


@three_algorithms
@both_ways
def test_the_mended_point_is_evaluated_and_stored(kind, traceable, tmp_path):
    def repair(x):  # which moves a point again each time that it is applied
        return [x[0], 0.25 + x[1] / 2]

    problem = jaxsas.Problem(simulate, **BOX, traceable=traceable, repair=repair)
    for budget in (100, 400):
        result = solve(problem, kind, evaluations=budget, checkpoint=tmp_path, history=1)
    assert 0.25 <= result.X[..., 1].min() <= result.X[..., 1].max() <= 0.75
    assert result.history.F.sum(axis=-1).min() >= 1.25 - 1e-6
    np.testing.assert_allclose(result.F[0], variant().evaluate(result.X[0]), atol=1e-6)
    assert_details_belong(result)


@both_ways
def test_repair_takes_and_gives_named_variables_and_stays_in_the_space(traceable):
    variables = {"n": jaxsas.Integer(0, 9), "t": jaxsas.Real(0, 1)}
    options = dict(variables=variables, repair=lambda d: d | {"n": 2 * d["n"] + 0 * d["t"] // 1})
    problem = jaxsas.Problem(lambda d: [d["n"], d["t"]], traceable=traceable, **options)
    asked = jaxsas.AskTell(problem, FAST(SIZE)).ask()
    assert {design["n"] for design in asked} == {0, 2, 4, 6, 8, 9}
