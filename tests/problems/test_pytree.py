"""Problems over the weights of a pytree."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsas
from jaxsas import Problem

START = [(np.full((2, 2), 3, np.float32), np.zeros(2, np.float32)), {"act": abs, "gain": -1.0}]
ROW = np.array([3, 3, 3, 3, 0, 0, -1])
ALGORITHM = jaxsas.NSGA2(20)


def fn(tree):
    (w, b), more = tree
    waste = more["act"](w - 3.5).sum() + b[1] ** 2 + (more["gain"] + 9) / 10
    return b[0] + waste, waste - b[0]


def test_a_search_begins_near_the_start_stays_in_the_radius_and_gives_trees(tmp_path):
    problem = Problem.from_pytree(fn, START, radius=2)
    assert problem.variable_names[3:] == ("0.0[1][1]", "0.1[0]", "0.1[1]", "1.gain")
    first = jaxsas.minimize(problem, ALGORITHM, seeds=2, evaluations=20).X
    assert ((first == ROW).all(axis=2).sum(axis=1) == 1).all()
    assert 0.19 < np.abs(first - ROW).max() <= 0.2001
    assert not np.array_equal(first[0], first[1])

    result = jaxsas.minimize(problem, ALGORITHM, seeds=2, evaluations=6000, checkpoint=tmp_path)
    (X, F), trees = result.front(0), result.designs(0)
    assert jax.tree.structure(trees[0]) == jax.tree.structure(START)
    np.testing.assert_allclose([fn(tree) for tree in trees], F, atol=1e-5)
    np.testing.assert_allclose(problem.evaluate(trees), F, atol=1e-5)
    np.testing.assert_allclose(np.median([tree[0][0] for tree in trees]), 3.5, atol=0.05)
    assert -3 <= X[:, -1].min() < -2.9

    loaded = jaxsas.load(tmp_path / "checkpoint.npz")
    np.testing.assert_allclose(loaded.designs(0)[0]["0"]["0"], trees[0][0][0], rtol=1e-6)
    assert fn(problem.decode(loaded.front(0)[0][0])) == fn(trees[0])
    for initial in (trees, loaded):
        again = jaxsas.minimize(problem, ALGORITHM, seeds=2, evaluations=20, initial=initial)
        assert np.abs(again.X[0] - X[0]).max(axis=1).min() < 1e-6
    with pytest.raises(jaxsas.CheckpointMismatchError, match="spread"):
        wider = Problem.from_pytree(fn, START, radius=2, spread=1)
        jaxsas.minimize(wider, ALGORITHM, seeds=2, checkpoint=tmp_path)


def test_ordinary_python_and_a_repair_get_trees():
    def tied(tree):
        (w, b), more = tree
        return [((w + w.T) / 2, b), more]

    run = jaxsas.AskTell(Problem.from_pytree(None, START, radius=2, repair=tied), ALGORITHM)
    trees = run.ask()
    assert all(w[0, 1] == w[1, 0] and np.abs(w - 3).max() < 0.21 for (w, _), _ in trees)
    run.tell([fn(tree) for tree in trees])
    assert fn(run.result().designs(0)[0]) == pytest.approx(run.result().front(0)[1][0])
    traced = Problem.from_pytree(fn, START, radius=2, repair=tied)
    assert traced.mended(np.float32([[3, 2, 3, 3, 0, 0, -1]])).tolist() == [
        [3, 2.5, 2.5, 3, 0, 0, -1]
    ]


def test_of_an_equinox_model_only_the_arrays_of_floats_are_searched():
    import equinox as eqx

    mlp = eqx.nn.MLP(3, 2, 4, 1, jnp.tanh, key=jax.random.key(0))
    start = {"model": eqx.nn.Sequential([mlp, eqx.nn.Dropout(inference=True)])}
    start |= {"key": jax.random.key(1), "count": jnp.arange(2), "half": jnp.ones(1, jnp.bfloat16)}
    problem = Problem.from_pytree(lambda tree: tree["model"](jnp.ones(3)), start, radius=1)
    assert problem.n_var == 1 + (3 * 4 + 4) + (4 * 2 + 2)
    np.testing.assert_allclose(problem.evaluate(start), mlp(jnp.ones(3)), rtol=1e-5)
    moved = problem.decode(problem.upper)
    assert (moved["model"][1].p, moved["count"].tolist(), moved["half"]) == (0.5, [0, 1], 2)
    np.testing.assert_allclose(moved["model"][0].layers[1].bias, mlp.layers[1].bias + 1, rtol=1e-6)


@pytest.mark.parametrize(
    ("start", "options", "message"),
    [
        (START, {"radius": 0}, "radius must be above 0"),
        (START, {"radius": np.inf}, "radius"),
        (START, {"radius": [1, 2]}, "radius"),
        (START, {"spread": 0}, "spread must be above 0"),
        (START, {"spread": 2}, "spread"),
        (START, {"lower": [0]}, "from_pytree takes no lower"),
        ([1, 2, "a"], {}, "start must hold at least one array of floats"),
        ({"w": np.array([0, np.nan])}, {}, r"start\['w'\].*finite"),
        ({"w": np.array([1j])}, {}, r"start\['w'\] must hold real numbers"),
    ],
)
def test_bad_arguments_are_named(start, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Problem.from_pytree(fn, start, **{"radius": 1} | options)


def test_a_tree_of_another_shape_or_beyond_the_radius_is_refused():
    problem = Problem.from_pytree(fn, START, radius=2)
    (w, b), more = START
    for tree, message in [
        ([(w[:1], b), more], r"initial must have the structure and the shapes of start \(0.0: "),
        ([(w + 2.1, b), more], "must be within 2 of start"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxsas.minimize(problem, ALGORITHM, initial=[tree])
