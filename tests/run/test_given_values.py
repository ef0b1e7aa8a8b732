"""Values that come with `initial`, or in a result to refine, are held against the problem."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsas
from examples import solve

pytestmark = pytest.mark.xdist_group("MOEADDE")
both_kinds = pytest.mark.parametrize("traceable", [True, False])


def problem(traceable, slope=1, **options):
    def fn(x):
        return [x[0], 1 - x[0] + slope * x[1]]

    return jaxsas.Problem(fn, [0, 0], [1, 1], traceable=traceable, **options)


def run(problem, evaluations=40, **options):
    return solve(problem, jaxsas.MOEADDE, seeds=1, evaluations=evaluations, **options)


def log_of(problem):
    return run(problem, 400, keep_evaluations=True).evaluated(0)


@both_kinds
@pytest.mark.parametrize("old_limit", [None, 0.1])
@pytest.mark.parametrize("form", ["log", "arrays"])
def test_a_new_constraint_is_computed_for_the_old_points(traceable, old_limit, form):
    log = log_of(problem(traceable, constraints=old_limit and (lambda x: old_limit - x[0])))
    initial = log if form == "log" else (log.X, log.F, log.violation)
    result = run(problem(traceable, constraints=lambda x: 0.5 - x[0]), initial=initial)
    assert result.front(0)[0][:, 0].min() >= 0.5
    np.testing.assert_allclose(result.violation, np.maximum(0.5 - result.X[..., 0], 0), atol=1e-6)


@both_kinds
def test_a_constraint_that_was_dropped_no_longer_counts(traceable):
    log = log_of(problem(traceable, constraints=lambda x: 0.9 - x[0]))
    result = run(problem(traceable), 20, initial=log)
    assert (result.feasible.all(), result.X[..., 0].min() < 0.5) == (True, True)


def test_other_objectives_are_refused_if_they_can_be_checked_for_free(tmp_path):
    with pytest.raises(ValueError, match="objectives that problem 'fn' no longer gives"):
        run(problem(True, slope=2), initial=log_of(problem(True)))
    run(problem(False, version="1")).save(tmp_path / "old.npz")
    log = jaxsas.load(tmp_path / "old.npz").evaluated(0)
    assert run(problem(False, version="1"), 1, initial=log).evaluations[0] == 0
    with pytest.raises(ValueError, match="values of version '1', not of '2'"):
        run(problem(False, slope=2, version="2"), initial=log)


def test_a_constraint_in_the_outcome_of_a_jax_function_is_computed_again():
    def limited(limit):
        return jaxsas.Problem(
            lambda x: jaxsas.Outcome(jnp.array([x[0], 1 - x[0]]), limit - x[0]), [0, 0], [1, 1]
        )

    assert run(limited(0.5), initial=log_of(limited(0.1))).front(0)[0][:, 0].min() >= 0.5


def test_a_result_of_an_edited_function_is_not_refined():
    with pytest.raises(ValueError, match="no longer gives"):
        jaxsas.refine(problem(True, 2), run(problem(True)), jaxsas.Refinement(optax.sgd(0.1), 1))


class Model:
    """Its constraint is a method too. With `remembers`, that reads what the last `fn` left."""

    def __init__(self, limit, remembers):
        self.limit, self.remembers, self.last = limit, remembers, None

    def fn(self, x):
        self.last = float(x[0]) if self.remembers else None
        return [x[0], 1 - x[0] + x[1]]

    def constraints(self, x):
        return self.limit - (self.last if self.remembers else x[0])

    def problem(self, traceable=False):
        options = dict(constraints=self.constraints, traceable=traceable)
        return jaxsas.Problem(self.fn, [0, 0], [1, 1], **options)


@both_kinds
def test_a_new_method_of_the_same_object_is_computed(traceable):
    model = Model(0.5, remembers=False)
    log = log_of(jaxsas.Problem(model.fn, [0, 0], [1, 1], traceable=traceable))
    assert run(model.problem(traceable), initial=log).front(0)[0][:, 0].min() >= 0.5


@pytest.mark.parametrize("fresh_model", [True, False])
def test_a_constraint_that_reads_the_last_call_of_fn_keeps_its_given_values(fresh_model):
    log = log_of((model := Model(0.5, remembers=True)).problem())
    for initial in (log, (log.X, log.F, log.constraints)):
        model = Model(0.5, remembers=True) if fresh_model else model
        with pytest.warns(jaxsas.ResultWarning, match="cannot be computed without fn"):
            result = run(model.problem(), initial=initial)
        np.testing.assert_allclose(result.constraints[..., 0], 0.5 - result.X[..., 0], atol=1e-6)


def test_a_constraint_is_computed_for_the_given_rows_once(tmp_path):
    calls = []
    costly = problem(False, constraints=lambda x: calls.append(1) or 0.5 - x[0], version="1")
    log = log_of(costly)
    for _ in range(2):
        result = run(costly, initial=log, checkpoint=tmp_path)
        assert len(calls) == 2 * len(log) + result.evaluations[0]


def test_ask_tell_applies_a_new_constraint_too():
    limited = jaxsas.Problem(None, [0, 0], [1, 1], constraints=lambda x: 0.5 - x[0], name="fn")
    result = jaxsas.AskTell(limited, jaxsas.MOEADDE(20), initial=log_of(problem(False))).result()
    assert result.front(0)[0][:, 0].min() >= 0.5
