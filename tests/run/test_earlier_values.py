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


def test_other_objectives_are_refused_if_they_can_be_checked_and_else_warned_of(tmp_path):
    with pytest.raises(ValueError, match="objectives that problem 'fn' no longer gives"):
        run(problem(True, slope=2), initial=log_of(problem(True)))
    run(problem(False), keep_evaluations=True).save(tmp_path / "old.npz")
    log = jaxsas.load(tmp_path / "old.npz").evaluated(0)
    run(problem(False), initial=log)
    with pytest.warns(jaxsas.ResultWarning, match="may come from another function"):
        run(problem(False, slope=2), initial=log)


def test_a_constraint_in_the_outcome_of_a_jax_function_is_computed_again():
    def limited(limit):
        return jaxsas.Problem(
            lambda x: jaxsas.Outcome(jnp.array([x[0], 1 - x[0]]), limit - x[0]), [0, 0], [1, 1]
        )

    assert run(limited(0.5), initial=log_of(limited(0.1))).front(0)[0][:, 0].min() >= 0.5


def test_a_result_of_an_edited_function_is_not_refined():
    with pytest.raises(ValueError, match="no longer gives"):
        jaxsas.refine(problem(True, 2), run(problem(True)), jaxsas.Refinement(optax.sgd(0.1), 1))
