"""Single steps of the comparison algorithms, against plain NumPy and pymoo."""

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from pymoo.algorithms.moo.rvea import RVEA
from pymoo.operators.survival.rank_and_crowding.metrics import calc_crowding_distance
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting

import jaxsas
from jaxsas._backend.geometry import unit_vectors
from jaxsas._backend.greedy.thinning import drop_closest
from jaxsas.operators import crowding_distance, pareto_ranks
from jaxsas.operators.adjustment import adjust_weights, keep_sparse
from jaxsas.operators.allocation import choose_subproblems, updated_utility
from jaxsas.operators.normalization import extreme_points, intercepts
from jaxsas.operators.subproblems import subproblems_of
from jaxsas.operators.targets import target_fitness

SEEDS = range(5)
BOX = jaxsas.Problem(None, [0] * 3, [1] * 3)


def near_sphere(rng, count, noise=0.05):
    F = rng.uniform(0.05, 1, (count, 3))
    F *= rng.uniform(1, 1 + noise, (count, 1)) / np.linalg.norm(F, axis=1, keepdims=True)
    return F.astype(np.float32).astype(float)


def as_population(F):
    """Each member's variables are its objectives, which shows where it went."""
    return jaxsas.Population.from_values(jnp.asarray(F), jnp.asarray(F))


@pytest.mark.parametrize("seed", SEEDS)
def test_ranks_and_crowding_equal_pymoos(seed):
    F = np.random.default_rng(seed).random((60, 3), np.float32)
    rank = jax.jit(pareto_ranks, static_argnums=2)(F, np.ones(60, bool), 60)
    crowding = np.asarray(jax.jit(crowding_distance)(F, rank))
    for number, front in enumerate(NonDominatedSorting().do(F.astype(float)), 1):
        assert np.flatnonzero(rank == number).tolist() == sorted(front)
        if len(front) > 2:  # pymoo averages over the objectives
            np.testing.assert_allclose(
                crowding[front] / 3, calc_crowding_distance(F[front]), rtol=1e-4
            )


def test_intercepts_of_a_known_plane():
    F = np.array([[1, 1.5, 0], [1.8, 0.3, 0], [0, 3, 0], [0.2, 0, 4.5]], np.float32)
    extremes = extreme_points(F, np.ones(4, bool))
    assert extremes.tolist() == [1, 2, 3]
    cuts, solved = intercepts(jnp.asarray(F[np.asarray(extremes)]))
    assert solved
    np.testing.assert_allclose(cuts, [2, 3, 5], rtol=1e-5)
    assert not intercepts(jnp.asarray(F[[1, 1, 3]]))[1]
    assert not intercepts(jnp.array([[1.0, 1], [2, 3]]))[1]  # the line cuts an axis below 0


def test_stm_matching_is_stable():
    algorithm = jaxsas.MOEADSTM(21, allocate=False)
    setup, W = algorithm.setup(BOX, n_obj=3), jaxsas.weight_vectors(21, 3)
    step = jax.jit(
        lambda a, b: algorithm.tell(setup, algorithm.init(setup, a), b, jax.random.key(0))
    )
    for seed in range(20):
        F = near_sphere(np.random.default_rng(seed), 42, noise=seed / 5)
        matched = np.asarray(step(as_population(F[:21]), as_population(F[21:])).population.F)
        partner = [int(np.flatnonzero((row == F).all(axis=1))[0]) for row in matched]
        assert len(set(partner)) == 21
        f = F - F.min(axis=0)
        wish = np.array([[plain.scalarize(x, w, "tchebycheff") for x in f] for w in W])
        appeal = plain.angles(W, f / f.max(axis=0))
        held = np.full(42, np.inf)
        held[partner] = appeal[range(21), partner]
        blocking = (wish < wish[range(21), partner][:, None] * (1 - 1e-5)) & (appeal < held - 1e-5)
        assert not blocking.any()


@pytest.mark.parametrize(
    "algorithm", [jaxsas.MOEAD(21, neighbors=6), jaxsas.MOEADDE(21, neighbors=6, locality=1)]
)
def test_one_child_replaces_the_neighbours_it_beats(algorithm):
    rng = np.random.default_rng(0)
    W = rng.dirichlet(np.ones(3), 21)
    algorithm = type(algorithm)(weights=W, neighbors=6, locality=1)
    setup, tell = algorithm.setup(BOX, n_obj=3), jax.jit(algorithm.tell)
    F = 2 * near_sphere(rng, 21)
    state, ideal, replaced = algorithm.init(setup, as_population(F)), F.min(axis=0), []
    for step in range(42):
        child = near_sphere(rng, 1, noise=1)
        ideal = np.minimum(ideal, child[0])
        beaten = {
            j
            for j in plain.cell_order(W, step % 21)[:6]
            if np.less_equal(
                *(
                    plain.scalarize(f - ideal, W[j], "tchebycheff_multiply")
                    for f in (child[0], F[j])
                )
            )
        }
        state = tell(setup, state, as_population(child), jax.random.key(step))
        changed = set(np.flatnonzero((np.asarray(state.population.X) != F).any(axis=1)))
        assert changed <= beaten
        assert len(changed) == min(len(beaten), algorithm.replacements or 21)
        F[list(changed)] = child
        np.testing.assert_array_equal(state.population.F, F)
        replaced.append(len(beaten))
    assert max(replaced) > 2


@pytest.mark.parametrize("seed", SEEDS)
def test_awa_thinning_and_adjustment_equal_plain(seed):
    rng = np.random.default_rng(seed)
    population, archive, W = (
        near_sphere(rng, 20),
        near_sphere(rng, 30),
        rng.dirichlet(np.ones(3), 20),
    )
    kept = jax.jit(keep_sparse)(archive, np.ones(30, bool), 18)
    assert np.flatnonzero(kept).tolist() == plain.drop_crowded(archive, 12)

    f = np.concatenate([population, archive])
    subproblems = subproblems_of(jnp.asarray(W), "tchebycheff_multiply", 3)
    members, weights, moved, _ = jax.jit(adjust_weights, static_argnums=4)(
        f, np.zeros(50), subproblems, 8, "tchebycheff_multiply", 0.0
    )
    got = np.column_stack([f[np.asarray(members)], weights])
    expected = np.array(
        [np.concatenate(pair) for pair in plain.awa_adjustment(population, archive, W, 8)]
    )
    np.testing.assert_allclose(
        got[got[:, 3].argsort()], expected[expected[:, 3].argsort()], rtol=1e-5
    )
    assert moved.sum() == 8


@pytest.mark.slow
def test_awa_moves_weights_only_late_in_the_budget():
    problem = jaxsas.get_problem("dtlz7", n_var=6)
    algorithm = jaxsas.MOEADAWA(20, adjust_period=2, moved_share=0.2).for_run(6, 500)
    setup = algorithm.setup(problem)

    def evaluate(X):
        return jaxsas.Population.from_values(X, jax.vmap(problem.fn)(X))

    def step(state, key):
        state = algorithm.tell(setup, state, evaluate(algorithm.ask(setup, state, key)), key)
        return state, (state.subproblems.weights != setup.subproblems.weights).any()

    first = algorithm.init(setup, evaluate(jax.random.uniform(jax.random.key(0), (20, 6))))
    moved = jax.lax.scan(step, first, jax.random.split(jax.random.key(1), 480))[1]
    assert 20 + 1 + np.argmax(moved) == 420  # the first even generation past 80% of 500


@pytest.mark.parametrize("seed", SEEDS)
def test_msops_targets_and_ranking_equal_plain(seed):
    rng = np.random.default_rng(seed)
    F, targets = near_sphere(rng, 40, noise=0.5), near_sphere(rng, 20)
    kept = jax.jit(drop_closest, static_argnums=2)(
        unit_vectors(jnp.asarray(F.T)), np.ones(40, bool), 20
    )
    assert np.flatnonzero(kept).tolist() == plain.msops_targets(F, 20)
    fitness = jax.jit(target_fitness)(F, targets, np.ones(40, bool))
    np.testing.assert_allclose(fitness, plain.msops_fitness(F, targets), atol=1e-4)


def test_allocation_takes_the_axes_then_favours_utility():
    utility, on_axis = jnp.linspace(0, 1, 50), jnp.isin(jnp.arange(50), jnp.array([0, 7]))
    keys = jax.random.split(jax.random.key(0), 300)
    chosen = np.asarray(jax.vmap(lambda k: choose_subproblems(k, utility, on_axis, 10))(keys))
    assert (chosen[:, :2] == [0, 7]).all()
    assert all(len(set(row)) == 10 for row in chosen)
    assert chosen[:, 2].mean() == pytest.approx(2 + 48 * 10 / 11 - 0.5, abs=0.7)  # best of ten
    utility = updated_utility(jnp.full(3, 0.5), jnp.ones(3), jnp.array([0.9, 0.9995, 1.5]))
    np.testing.assert_allclose(utility, [1, 0.4875, 0.475], rtol=1e-4)


@pytest.mark.slow
def test_rvea_in_a_narrow_cone_is_as_good_as_pymoos():
    W = 0.8 / 3 + 0.2 * jaxsas.weight_vectors(45, 3)
    targets = W / np.linalg.norm(W, axis=1, keepdims=True)
    problem, algorithm = jaxsas.get_problem("dtlz2", n_var=12), jaxsas.RVEA(weights=W)
    result = jaxsas.minimize(problem, algorithm, seeds=3, evaluations=9000, progress=False)
    ours = [result.front(seed)[1] for seed in range(3)]
    theirs = [
        minimize(get_problem("dtlz2", n_var=12), RVEA(W), ("n_gen", 200), seed=seed).pop.get("F")
        for seed in range(3)
    ]
    assert min(map(len, ours)) >= 0.9 * len(W)
    for error in (lambda F: np.linalg.norm(F, axis=1).mean() - 1, lambda F: jaxsas.igd(F, targets)):
        assert np.mean(list(map(error, ours))) <= np.mean(list(map(error, theirs)))
