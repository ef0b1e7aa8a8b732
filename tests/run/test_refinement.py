import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsas
from examples import in_python

pytestmark = pytest.mark.xdist_group("refinement")
ADAM = jaxsas.Refinement(optax.adam(0.03), steps=40)


def bowl(x):
    g = jnp.sum((x[1:] - 0.3) ** 2)
    return jnp.array([x[0] + g, 1 - x[0] + g])


def distance_to_front(result):
    return ((result.X[:, :, 1:] - 0.3) ** 2).sum(axis=2)


BOWL = jaxsas.Problem(bowl, np.zeros(100), np.ones(100))


def rough(problem, **options):
    return jaxsas.minimize(problem, jaxsas.MOEADDE(12), seeds=2, evaluations=12, **options)


@pytest.mark.slow
def test_refinement_during_a_run_is_charged_and_pays():
    plain, refined = (
        jaxsas.minimize(BOWL, jaxsas.NSGA2(12), seeds=2, evaluations=5000, refinement=r)
        for r in (None, ADAM)
    )
    # Three rounds of 41 gradients for 12 members fit, and then nine more generations.
    assert refined.gradient_evaluations.tolist() == [3 * 41 * 12] * 2
    assert refined.evaluations.tolist() == [12 + 36 * 12 + 3 * 3 * 41 * 12] * 2
    assert np.median(distance_to_front(refined)) < np.median(distance_to_front(plain)) / 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [optax.adam(0.03), optax.lbfgs(0.5, linesearch=None), optax.polyak_sgd(0.05, f_min=-9)],
)
def test_any_optimizer_refines_a_finished_result(optimizer):
    before = rough(BOWL)
    after = jaxsas.refine(BOWL, before, jaxsas.Refinement(optimizer, steps=60, gradient_cost=5))
    assert np.median(distance_to_front(after)) < np.median(distance_to_front(before)) / 10
    np.testing.assert_allclose(after.F[1], BOWL.evaluate(after.X[1]), atol=1e-4)
    assert (after.evaluations - before.evaluations).tolist() == [5 * 61 * 12] * 2


def test_refining_keeps_the_ends_of_a_front():
    problem = jaxsas.Problem(
        lambda x: jnp.array([x[0], 1 / (x[0] + 0.01) + x[1]]), [0, 0], [1, 1], name="steep"
    )
    before = rough(problem, initial=[[0, 0.5], [1, 0]])
    after = jaxsas.refine(problem, before, ADAM)
    assert (after.F.min(axis=1) <= before.F.min(axis=1)).all()
    assert (after.X != before.X).any(axis=2).mean() > 0.5
    with pytest.raises(ValueError, match="must be of the problem 'bowl', got one of 'steep'"):
        jaxsas.refine(BOWL, before, ADAM)


def test_refining_a_converged_front_makes_it_no_worse():
    start = np.full((12, 100), 0.3)
    start[:, 0] = np.linspace(0, 1, 12)
    start[::2, 1] = 0.5  # so that there is something to gain
    before = rough(BOWL, initial=start)
    after = jaxsas.refine(BOWL, before, ADAM)
    assert (after.F[:, None] <= before.F[:, :, None]).all(axis=3).any(axis=2).all()
    assert (after.score([2, 2], "hypervolume") > before.score([2, 2], "hypervolume")).all()


def test_a_bare_optimizer_is_explained():
    with pytest.raises(TypeError, match="refinement must be a Refinement"):
        jaxsas.minimize(BOWL, refinement=optax.adam(0.1))


def test_uphill_steps_are_rejected():
    before = rough(BOWL)
    after = jaxsas.refine(BOWL, before, jaxsas.Refinement(optax.scale(0.01), steps=5))
    np.testing.assert_array_equal(after.X, before.X)


def test_bounds_constraints_integers_and_bad_gradients_hold_it_back():
    def fn(x):
        # Below x4 = 0.4 the value is finite but the gradient is NaN.
        trap = jnp.where(x[4] > 0.4, 0 * jnp.sqrt(x[4] - 0.4), 0)
        return bowl(x) + trap

    problem = jaxsas.Problem(
        fn,
        [0, 0.5, 0, 0, 0],
        [1, 1, 1, 3, 1],
        constraints=lambda x: 0.6 - x[2],
        integer=[False, False, False, True, False],
    )
    before = rough(problem, initial=[[0.5, 0.505, 0.9, 1, 0.9]])  # one step from a bound
    after = jaxsas.refine(problem, before, ADAM)
    stuck = before.X[:, :, 4] <= 0.4
    assert 0 < stuck.sum() < stuck.size
    np.testing.assert_array_equal(after.X[stuck], before.X[stuck])
    np.testing.assert_array_equal(after.X[:, :, 3], before.X[:, :, 3])
    assert after.X[~stuck][:, 4].min() > 0.4
    assert after.X[:, :, 1].min() == 0.5
    assert after.feasible[~stuck].all()
    assert not before.feasible[~stuck].all()


@pytest.mark.parametrize(
    ("problem", "algorithm", "optimizer", "message"),
    [
        (in_python(), None, optax.adam(0.1), "must be traceable"),
        (BOWL, jaxsas.MOEAD(), optax.adam(0.1), "use refine"),
        (BOWL, None, optax.lbfgs(), "linesearch=None"),
        (BOWL, None, "adam", "must be an optax optimizer"),
    ],
)
def test_what_cannot_be_refined_is_explained(problem, algorithm, optimizer, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxsas.minimize(problem, algorithm, refinement=jaxsas.Refinement(optimizer))
