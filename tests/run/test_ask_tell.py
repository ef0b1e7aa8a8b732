"""Asking for any number of points, and telling them in any order."""

import itertools

import numpy as np
import pytest

import jaxsas
from examples import SIZE, assert_same, in_python, line, solve
from jaxsas.run.plan import table

pytestmark = pytest.mark.xdist_group("NSGA2")
P = jaxsas.Problem(None, [0, 0], [1, 1])
BATCHED_AND_STEADY = [jaxsas.NSGA2, pytest.param(jaxsas.MOEADDE, marks=pytest.mark.slow)]


def f(X):
    X = np.asarray(X)
    return np.stack([X[..., 0], 1 - X[..., 0] + X[..., 1]], axis=-1)


def start(kind=jaxsas.NSGA2, problem=P, **options):
    return jaxsas.AskTell(problem, kind(SIZE), **options)


def lab(opened, rounds):
    """It keeps four points out, returns them singly and out of order, and adds some of its own."""
    rng, handed, told = np.random.default_rng(0), [], []
    for turn in range(rounds):
        run = opened()
        handed += run.ask(4 - len(run.pending)).tolist()
        run = opened()
        x = rng.random(2) if turn % 10 == 3 else rng.permutation(run.pending)[0]
        run.tell(f(x), X=x)
        told.append(x)
    return handed, np.float32(told)


@pytest.mark.parametrize("kind", BATCHED_AND_STEADY)
def test_a_lab_loses_nothing_and_gets_no_point_twice_though_it_restarts_at_every_call(
    kind, tmp_path
):
    options = dict(evaluations=100, keep_evaluations=True)
    steady = start(kind, **options)
    handed, told = lab(lambda: steady, 47)
    assert len({*map(tuple, handed)}) == len(handed) == 47 - 5 + 3
    assert lab(lambda: start(kind, checkpoint=tmp_path, **options), 47)[0] == handed
    again = start(kind, checkpoint=tmp_path, **options)
    assert_same(result := again.result(), steady.result())
    np.testing.assert_array_equal(again.pending, steady.pending)
    log = result.evaluated(0)
    assert (sorted(log.X.tolist()), result.evaluations[0]) == (sorted(told.tolist()), 47)
    np.testing.assert_allclose(log.F, f(log.X), atol=1e-6)


@pytest.mark.parametrize("kind", BATCHED_AND_STEADY)
def test_pending_points_do_not_spoil_the_search_and_the_whole_budget_is_used(kind):
    run, handed = start(kind, evaluations=410), 0
    while not run.done:
        handed += len(run.ask(30 - len(run.pending)))
        X = run.pending[:7]
        run.tell(f(X), X=X)
    result = run.result()
    assert (handed, result.evaluations[0], result.stop_reason) == (410, 410, ("budget",))
    assert result.score(line())[0] < 0.06
    assert not len(run.ask(1))


def test_a_batch_told_in_shuffled_parts_gives_the_run_of_minimize():
    run, rng = start(evaluations=5 * SIZE), np.random.default_rng(0)
    while not run.done:
        for part in np.split(rng.permutation(run.ask()), [1, 8]):
            run.tell(f(part), X=part)
    assert_same(run.result(), solve(in_python(), jaxsas.NSGA2, seeds=1, evaluations=5 * SIZE))


def test_a_result_holds_a_told_point_at_once():
    run = start(initial=([[0.5, 0.5]], [[0.5, 1.0]]))
    run.tell([0.25, 0.75], X=[0.25, 0], extras={"by": "hand"})
    run.tell(np.nan, X=run.ask(2)[1])
    result = run.result()
    assert (result.front(0)[0].tolist(), result.extras["by"].tolist()) == (
        [[0.25, 0]],
        [["", "hand", ""]],
    )
    assert (result.evaluations[0], result.failed_evaluations[0], len(run.pending)) == (2, 1, 1)


def test_a_rounded_point_settles_its_original_and_a_withdrawn_one_frees_the_budget():
    run = start(evaluations=SIZE)
    X = run.ask(SIZE + 5)
    assert len(X) == SIZE
    run.tell(f(rounded := X[:1:-1].round(2)), X=rounded)
    np.testing.assert_array_equal(run.pending, X[:2])
    with pytest.raises(ValueError, match="2 are pending; tell their values, or withdraw"):
        run.tell(f(run.ask(4)))
    with pytest.raises(ValueError, match="must hold pending points"):
        run.withdraw(X[1:3])
    run.withdraw(X[:2])
    others = run.ask(4)
    assert len(others) == 2
    assert not {*map(tuple, others)} & {*map(tuple, X)}
    run.tell(f(others))
    assert run.done


def test_a_small_space_is_handed_out_once_and_then_done():
    variables = {"a": jaxsas.Integer(0, 4), "b": jaxsas.Choice(list("vwxyz"))}
    run = start(problem=jaxsas.Problem(None, variables=variables))
    designs = run.ask(3) + run.ask(100)
    pairs = sorted((own["a"], own["b"]) for own in designs)
    assert pairs == list(itertools.product(range(5), "vwxyz"))
    for design in designs[::-1]:
        run.tell([design["a"], ord(design["b"]) - design["a"]], X=design)
    assert (run.done, run.ask(1), run.result().stop_reason) == (True, [], ("exhausted",))
    assert run.result().designs() == [{"a": a, "b": "v"} for a in range(5)]


def test_a_wrong_tell_is_refused_at_once_and_changes_nothing(tmp_path):
    problem = jaxsas.Problem(None, [0, 0], [1, 1], constraint_names=["heat", "mass"])
    run = start(problem=problem, checkpoint=tmp_path)
    a, b = run.ask(2), run.ask(2)
    G = {"mass": -1, "heat": -2}
    with pytest.raises(ValueError, match="several asks are pending"):
        run.tell(f(a))
    run.tell(f(a[0]), X=a[0], constraints=G, extras={"t": 1})
    for F, more, cause in [
        ([1, 2, 3], {"constraints": G}, r"F must have shape \(1, 2\)"),
        ([1, 2], {}, "tell needs the constraints"),
        ([1, 2], {"constraints": [0]}, r"one value for each of \['heat', 'mass'\], got 1"),
        ([1, 2], {"constraints": G, "extras": {"t": "hot"}}, "same shape and type"),
    ]:
        with pytest.raises(ValueError, match=cause):
            run.tell(F, X=b[0], **more)
    with pytest.raises(TypeError, match="n must be a whole number"):
        run.ask(1.5)
    run.tell([np.nan, np.nan], X=b[1])
    again = start(problem=problem, checkpoint=tmp_path)
    np.testing.assert_array_equal(again.pending, [a[1], b[0]])
    assert again.result().to_pandas()[["heat", "mass"]].values.tolist() == [[-2, -1]]


def test_pending_points_belong_to_their_checkpoint(tmp_path):
    start(checkpoint=tmp_path).ask(2)
    with pytest.raises(jaxsas.CheckpointMismatchError, match="seeds"):
        start(checkpoint=tmp_path, seed=1)
    assert len(start(checkpoint=tmp_path).pending) == 2
    (tmp_path / "checkpoint.npz").unlink()
    assert not len(start(checkpoint=tmp_path, seed=1).pending)


def test_nearness_is_on_the_scale_of_the_variable():
    problem = jaxsas.Problem(None, variables={"rate": jaxsas.Real(1e-6, 1, log=True)})
    run = start(problem=problem, initial=[{"rate": 1.8e-6}])
    [asked] = run.ask(1)
    run.tell([1, 2], X={"rate": 0.005})
    assert run.pending == [asked]
    run.tell([2, 1], X={"rate": 1.85e-6})
    assert run.pending == []


def test_the_work_of_a_large_ask_is_in_proportion(monkeypatch):
    hashed, blake2b = itertools.count(), table.blake2b
    monkeypatch.setattr(table, "blake2b", lambda *a, **k: (next(hashed), blake2b(*a, **k))[1])
    assert len(np.unique(start().ask(4000), axis=0)) == 4000
    assert next(hashed) < 3 * 4000
