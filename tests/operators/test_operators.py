"""The public operators, and single steps of the algorithms made of them, against plain NumPy."""

import itertools

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import plain
import pytest
from pymoo.operators.survival.rank_and_crowding.metrics import calc_crowding_distance
from scipy import stats
from scipy.spatial.distance import cdist

import jaxsas
from jaxsas import operators as ops
from jaxsas._backend import forms

KEY = jax.random.key(0)
BOX = jaxsas.Problem(None, [0] * 3, [1] * 3)


def on_sphere(seed, shape, noise=0.0, p=2):
    rng = np.random.default_rng(seed)
    F = rng.uniform(0.02, 1, shape)
    F *= rng.uniform(1, 1 + noise, (*shape[:-1], 1)) / np.linalg.norm(F, p, -1, keepdims=True)
    return F.astype(np.float32)


def batched(function, *arrays):
    return jax.device_get(jax.jit(jax.vmap(function))(*arrays))


def as_population(F, violation=None):
    G = None if violation is None else violation[:, None]
    return jaxsas.Population.from_values(F, F, G)


def rows(F):
    return sorted(set(map(tuple, np.asarray(F).tolist())))


def constrained_dominance(F, violation):
    pairs = list(zip(F, violation, strict=True))
    return np.array(
        [[v < w or (v == w and plain.dominates(p, q)) for q, w in pairs] for p, v in pairs]
    )


def test_scalarize_and_the_geometry_of_cells():
    f, W = on_sphere(0, (9, 3), 1), np.random.default_rng(1).dirichlet(np.ones(3), 5)
    names = ("tchebycheff", "tchebycheff_multiply", "weighted_sum", "pbi")

    @jax.jit
    def measure(f):
        cell = ops.associate(f, W)
        geometry = ops.angle_to_cell(f, W, cell), ops.ray_distance(f, W, cell), ops.least_angles(W)
        return [ops.scalarize(f[:, None], W, form, 10) for form in names], cell, geometry

    values, cell, (angle, distance, gaps) = measure(f)
    for form, got in zip(names, values, strict=True):
        expected = [[plain.scalarize(row, w, form) for w in W] for row in f]
        np.testing.assert_allclose(got, expected, rtol=1e-5)
    angles = plain.angles(f, W)
    assert cell.tolist() == angles.argmin(axis=1).tolist()
    np.testing.assert_allclose(angle, angles.min(axis=1), rtol=1e-4)
    np.testing.assert_allclose(distance, np.linalg.norm(f, axis=1) * np.sin(angle), rtol=1e-4)
    np.testing.assert_allclose(gaps, np.sort(plain.angles(W, W))[:, 1], rtol=1e-4)


@pytest.mark.parametrize("block", [100, 2**21])
def test_dominance_strength_and_neighbours_with_ties(block, monkeypatch):
    monkeypatch.setattr(forms, "BLOCK_ENTRIES", block)
    rng = np.random.default_rng(0)
    F, violation = rng.integers(-2, 3, (30, 3)), rng.choice([0, 0, 1.5, np.inf], 30)
    matrix, raw, fifth = jax.jit(
        lambda *own: (ops.dominates(*own), ops.strength_fitness(*own), ops.neighbor_distance(F, 5))
    )(F.astype(float), violation)
    expected = constrained_dominance(F, violation)
    np.testing.assert_array_equal(matrix, expected)
    np.testing.assert_array_equal(raw, expected.sum(axis=1) @ expected)
    np.testing.assert_allclose(fifth, np.sort(cdist(F, F))[:, 5], rtol=1e-6)


def test_rows_that_are_not_finite_come_last():
    F = np.array([[np.nan, 0], [1, 1], [-np.inf, 0], [2, 2]])
    assert jax.jit(ops.pareto_ranks)(F).tolist() == [2**31 - 1, 1, 2**31 - 1, 2]
    assert jax.jit(ops.strength_fitness)(F).tolist() == [5, 0, 5, 3]
    merit, everyone = [np.nan, np.inf, -1, 3], np.ones(4, bool)
    assert jax.jit(ops.fill_least)(merit, ~everyone, everyone, 2).tolist() == [
        False,
        False,
        True,
        True,
    ]


def test_infinite_rows_that_take_part_are_ranked_by_comparison():
    """Dominance is found by subtracting, and the sign of inf - inf differs between processors."""
    values = np.float32([-np.inf, -0.0, 0, 1, np.inf])
    F = np.random.default_rng(0).choice(values, (40, 3))
    expected, waiting = np.zeros(40, int), np.ones(40, bool)
    beats = constrained_dominance(F, np.zeros(40))
    while waiting.any():
        expected += waiting
        waiting = (beats & waiting[:, None]).any(axis=0)
    everyone = np.ones(40, bool)
    assert jax.jit(ops.pareto_ranks)(F, everyone).tolist() == expected.tolist()
    with jax.debug_nans(True), jax.disable_jit():  # no NaN arises, whose sign could matter
        assert ops.nondominated(F, everyone).tolist() == (expected == 1).tolist()
    for nan in (np.nan, -np.nan):
        assert ops.pareto_ranks([[nan, 1], [0, 1], [nan, 1]], everyone[:3]).tolist() == [2, 1, 2]


@pytest.mark.parametrize("n_obj", [2, 3])
def test_hypervolume_contributions_equal_moocores(n_obj):
    F = on_sphere(0, (6, 40, n_obj), 0.03)
    F[3:] = F[3:].round(1)  # ties, copies, and rows on the edge of the box
    among, reference = np.arange(40) % 7 > 0, np.full(n_obj, 0.9, np.float32)
    found = batched(lambda F: ops.hypervolume_contributions(F, reference, among), F)
    for own, got in zip(F, found, strict=True):
        front = np.flatnonzero(among)[moocore.is_nondominated(own[among], keep_weakly=True)]
        volumes = [moocore.hypervolume(own[front[front != i]], reference) for i in range(40)]
        whole = moocore.hypervolume(own[front], reference)
        np.testing.assert_allclose(got, whole - np.array(volumes), atol=1e-7)
    assert (found > 1e-4).sum() > 20


def test_a_far_reference_point_leaves_the_inner_contributions_exact():
    F = on_sphere(0, (1, 40, 2))
    [found] = batched(lambda F: ops.hypervolume_contributions(F, [1e6, 1e6]), F)
    inner = np.argsort(F[0, :, 0])[1:-1]
    np.testing.assert_allclose(found[inner], moocore.hv_contributions(F[0], [2, 2])[inner], 0.01)


def test_thinning_equals_one_removal_at_a_time():
    F, among = on_sphere(1, (5, 40, 3)), np.arange(40) % 9 > 0
    found = batched(lambda F: (ops.drop_crowded(F, among, 15), ops.drop_nearest(F, among, 15)), F)
    for own, by_crowding, by_distance in zip(F.astype(float), *found, strict=True):
        left, span = np.flatnonzero(among), np.ptp(own[among], axis=0)
        while len(left) > 15:
            left = np.delete(left, calc_crowding_distance(own[left]).argmin())
        assert (np.ptp(own[left], axis=0) == span).all()
        assert np.flatnonzero(by_crowding).tolist() == left.tolist()
        assert np.flatnonzero(by_distance).tolist() == truncated(own, np.flatnonzero(among), 15)


def truncated(F, left, size):
    left, distance = list(left), cdist(F, F)
    while len(left) > size:
        left.remove(min(left, key=lambda i: sorted(distance[i, left])))
    return left


@pytest.mark.parametrize("p", [0.5, 1, 3])
def test_the_fitted_curvature_and_the_scores_of_age_moea(p):
    f = np.concatenate([np.eye(3), np.full((1, 3), 3 ** (-1 / p)), on_sphere(2, (26, 3), 0.02, p)])
    front = np.arange(30) < 25
    normalized, fitted, corners, scores = fit_and_score(f * [1, 50, 1000] - 7, front)
    np.testing.assert_allclose(normalized, f, atol=1e-5)
    assert fitted == pytest.approx(p, rel=1e-4)
    assert np.flatnonzero(corners).tolist() == [0, 1, 2]

    length, distance = np.linalg.norm(f, p, axis=1), np.linalg.norm(f[:, None] - f[None], p, axis=2)
    expected, picked = np.where(front, 0, 1 / length), [0, 1, 2]
    expected[picked] = np.inf
    while len(picked) < 20:
        value = np.sort(distance[:, picked])[:, :2].sum(axis=1) / length
        picked.append(max(set(range(25)) - set(picked), key=value.__getitem__))
        expected[picked[-1]] = value[picked[-1]]
    np.testing.assert_allclose(scores, expected, rtol=1e-2)


@jax.jit
def fit_and_score(F, front):
    f, p, corners = ops.fit_front(F, front)
    return f, p, corners, ops.survival_scores(f, front, corners, p, 20)


def test_other_members_are_distinct_and_uniform_and_forks_independent():
    def draw(key):
        return ops.other_members(key, 5, 3), [
            ops.random_members(ops.fork(key, n), 4, 1) for n in (0, 1)
        ]

    others, (first, second) = batched(draw, jax.random.split(KEY, 4000))
    for member in range(5):
        triples, counts = np.unique(others[:, :, member], axis=0, return_counts=True)
        assert rows(triples) == list(itertools.permutations(sorted(set(range(5)) - {member}), 3))
        assert stats.chisquare(counts).pvalue > 1e-4
    assert stats.chisquare(np.bincount((4 * first + second).ravel(), minlength=16)).pvalue > 1e-4


def test_de_with_a_fourth_parent_steps_from_it_and_crosses_with_the_base():
    space = ops.Space(jnp.zeros((1, 50)), jnp.full((1, 50), 9.0))
    parents = [jnp.full((4, 50), value) for value in (1.0, 6.0, 2.0, 5.0)]
    assert set(np.unique(jax.jit(ops.DE(rate=0.5))(KEY, parents, space))) == {1, 7}


def stepped(algorithm, pools, violation=None):
    """Each pool's state after its last rows are told to a run that began with the others."""
    setup, size = algorithm.setup(BOX, n_obj=3), algorithm.size

    def step(F):
        pool = as_population(F, violation)
        parents, children = (pool.pick(i) for i in jnp.split(jnp.arange(len(F)), [size]))
        return algorithm.tell(setup, algorithm.init(setup, parents), children, KEY)

    return batched(step, pools)


def test_rvea_keeps_the_least_angle_penalised_distance_of_each_cell():
    pools, W = on_sphere(3, (4, 42, 3), 0.5), jaxsas.weight_vectors(21, 3)
    state = stepped(jaxsas.RVEA(21, horizon=63), pools)  # the first of two generations
    for at, F in enumerate(pools):
        f = F - F.min(axis=0)
        angles, gaps = plain.angles(f, W), np.sort(plain.angles(W, W))[:, 1]
        cell = angles.argmin(axis=1)
        apd = (1 + 3 * 0.5**2 * angles.min(axis=1) / gaps[cell]) * np.linalg.norm(f, axis=1)
        winners = [min(np.flatnonzero(cell == c), key=apd.__getitem__) for c in set(cell)]
        assert (rows(state.population.F[at]), state.survivors[at]) == (
            rows(F[winners]),
            len(winners),
        )
        np.testing.assert_allclose(state.scale[at], np.ptp(F[winners], axis=0), rtol=1e-6)


def thinned(F, left, size, worth):
    """Drop the least worthy member of the worst front until `size` are left."""
    left = np.array(left)
    while len(left) > size:
        rank = moocore.pareto_rank(F[left])
        worst = left[rank == rank.max()]
        left = left[left != worst[worth(F[worst]).argmin()]]
    return left


def test_gde3_pairs_off_and_then_prunes():
    pools, violation = on_sphere(4, (4, 40, 3), 0.3), np.zeros(40, np.float32)
    violation[[0, 20, 1, 22]] = 1, 2, 1, 1
    state = stepped(jaxsas.GDE3(20), pools, violation)
    for at, F in enumerate(pools.astype(float)):
        beats = constrained_dominance(F, violation)
        left = [i for i in range(40) if not beats[(i + 20) % 40, i] and not violation[i]]
        assert rows(state.population.F[at]) == rows(F[thinned(F, left, 20, calc_crowding_distance)])


def test_sms_emoa_drops_the_least_contributor_of_the_worst_front():
    def contributions(F):
        return moocore.hv_contributions(F, F.max(axis=0) + np.maximum(np.ptp(F, axis=0), 1e-9))

    pools = np.concatenate([on_sphere(5, (6, 21, 3), noise) for noise in (0, 1)])
    state = stepped(jaxsas.SMSEMOA(20), pools)
    for at, F in enumerate(pools.astype(float)):
        assert rows(state.population.F[at]) == rows(F[thinned(F, range(21), 20, contributions)])
    with pytest.raises(ValueError, match="SMSEMOA takes two or three objectives.* has 4"):
        jaxsas.minimize(jaxsas.get_problem("dtlz2", n_obj=4), jaxsas.SMSEMOA())


def test_ccmo_selects_once_with_the_constraints_and_once_without():
    pools = np.concatenate([on_sphere(6, (2, 40, 3), noise) for noise in (0.1, 2)])
    violation = (np.arange(40) % 3 == 0) * np.arange(1, 41, dtype=np.float32)
    state = stepped(jaxsas.CCMO(20), pools, violation)
    for at, F in enumerate(pools.astype(float)):
        for members, own in ((state.population, violation), (state.helper, 0 * violation)):
            beats = constrained_dominance(F, own)
            fitness = beats.sum(axis=1) @ beats + 1 / (np.sort(cdist(F, F))[:, 6] + 2)
            best = np.flatnonzero(fitness < 1)
            kept = truncated(F, best, 20) if len(best) > 20 else fitness.argsort()[:20]
            assert rows(members.F[at]) == rows(F[kept])


def test_ibea_drops_the_member_of_least_fitness_and_measures_again():
    pools = np.concatenate([on_sphere(7, (2, 40, 3), noise) for noise in (0.1, 2)])
    state = stepped(jaxsas.IBEA(20), pools)
    for at, F in enumerate(pools.astype(float)):
        f, left = (F - F.min(axis=0)) / np.ptp(F, axis=0), np.arange(40)
        epsilon = (f[:, None] - f[None]).max(axis=2)
        terms = -np.exp(-epsilon / (0.05 * np.abs(epsilon).max())) * (1 - np.eye(40))
        while len(left) > 20:
            left = np.delete(left, terms[np.ix_(left, left)].sum(axis=0).argmin())
        assert rows(state.population.F[at]) == rows(F[left])


def test_lmocso_keeps_the_best_nondominated_member_of_each_cell():
    pools, W = on_sphere(3, (4, 42, 3), 1), jaxsas.weight_vectors(21, 3)
    state = stepped(jaxsas.LMOCSO(21, horizon=84), pools)  # half of it is spent
    for at, F in enumerate(pools):
        F = moocore.filter_dominated(F).astype(np.float32)
        f = F - F.min(axis=0)
        angles, gaps = plain.angles(f, W), np.sort(plain.angles(W, W))[:, 1]
        cell = angles.argmin(axis=1)
        apd = (1 + 3 * 0.5**2 * angles.min(axis=1) / gaps[cell]) * np.linalg.norm(f, axis=1)
        winners = [min(np.flatnonzero(cell == c), key=apd.__getitem__) for c in set(cell)]
        assert rows(state.population.F[at]) == rows(F[winners])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda F: ops.pareto_ranks(F[None]), r"F must have shape \(members, columns\).*vmap"),
        (lambda F: ops.nondominated(F, np.arange(4)), "among must be 4 booleans"),
        (lambda F: ops.crowding_distance(F, [1, 1]), r"rank must have shape \(4,\)"),
        (lambda F: ops.translate(F, [0, 0, 0]), r"ideal must have shape \(2,\)"),
        (lambda F: ops.scalarize(F, F[:3]), "gives all pairs"),
        (lambda F: ops.associate(F, F.T), r"weights must have shape \(members, 2\)"),
        (lambda F: ops.tournament(KEY, (F[:, 0], F[0]), 2), r"merits must have shape \(4,\)"),
        (lambda F: ops.other_members(KEY, 3, 3), "size must be at least 4"),
        (lambda F: ops.hypervolume_contributions(F.T, np.ones(4)), "two or three objectives"),
        (lambda F: ops.drop_least(lambda left: F, F[:, 0] > 0, 2), r"worth\(mask\) must have"),
    ],
)
def test_bad_shapes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones((4, 2)))
