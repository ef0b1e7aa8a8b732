import itertools

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from scipy import stats
from scipy.spatial import KDTree

import jaxsas
from jaxsas._backend import arrays, blocks, cells, forms, keys
from jaxsas._backend.geometry import unit_vectors
from jaxsas._backend.pairs.nearest import nearest
from jaxsas.core.draws import Draws
from jaxsas.core.population import Population, contenders
from jaxsas.core.space import Space
from jaxsas.operators import formulas
from jaxsas.operators.mating import cell_donors, tournament
from jaxsas.operators.subproblems import subproblems_of
from jaxsas.operators.weights import nested_weights

UNIT_BOX = Space(np.zeros((1, 10), np.float32), np.ones((1, 10), np.float32))


def draws(seed=0, step=0):
    return Draws.from_key(jnp.array([seed, step], jnp.uint32))


def test_draws_are_uniform_and_independent():
    count = 100_000
    streams = [draws()["a"], draws()["b"], draws(1)["a"], draws(0, 1)["a"]]
    samples = [np.asarray(stream.uniform((count,))) for stream in streams]
    for column in (0, 1):  # one position, over consecutive seeds and over consecutive steps
        seeds = (
            jnp.zeros((count, 2), jnp.uint32)
            .at[:, column]
            .set(jnp.arange(count, dtype=jnp.uint32) + 2)
        )
        samples.append(np.asarray(jax.vmap(lambda k: Draws.from_key(k).uniform(()))(seeds)))
    samples += [np.roll(samples[0], 1), np.roll(samples[0], 30), np.roll(samples[-1], 1)]
    for u in samples:
        assert 0 < u.min() < u.max() < 1
        assert stats.kstest(u, "uniform").pvalue > 1e-4
    for u, v in itertools.combinations(samples, 2):
        assert stats.chisquare(np.histogram2d(u, v, 20, [[0, 1]] * 2)[0].ravel()).pvalue > 1e-4


@pytest.mark.parametrize("block", [100, 2**21])
def test_orderings_equal_numpys(block, monkeypatch):
    monkeypatch.setattr(forms, "BLOCK_ENTRIES", block)
    rng = np.random.default_rng(0)
    values = rng.choice(np.array([-np.inf, -2, -0.0, 0, 1e-30, 3, np.inf], np.float32), (9, 70))
    expected = np.argsort(np.argsort(values[0], kind="stable"))
    assert keys.ranks(keys.signed_key(values[0])).tolist() == expected.tolist()
    assert (
        keys.first_minimum(keys.magnitude_key(np.abs(values)))[1].tolist()
        == np.abs(values).argmin(axis=1).tolist()
    )
    assert arrays.compact(values[0] > 0, 5).tolist() == np.flatnonzero(values[0] > 0)[:5].tolist()
    points, targets = rng.random((3, 37), np.float32), rng.random((3, 23), np.float32)
    assert (
        nearest(jnp.asarray(points), jnp.asarray(targets)).tolist()
        == KDTree(targets.T).query(points.T)[1].tolist()
    )


@pytest.mark.parametrize("ranges", [6, cells.UNROLLED_ROWS + 5])
def test_locate_equals_concatenated_ranges(ranges):
    rng = np.random.default_rng(1)
    starts, counts = (
        rng.integers(0, 99, (ranges, 8), np.int32),
        rng.integers(0, 4, (ranges, 8), np.int32),
    )
    found = np.asarray(cells.locate(starts, counts, jnp.arange(40)[:, None]))
    for j in range(8):
        expected = [
            s + i for s, c in zip(starts[:, j], counts[:, j], strict=True) for i in range(c)
        ][:40]
        assert found[: len(expected), j].tolist() == expected


@pytest.mark.parametrize("kernels", forms.KERNELS)
def test_compacting_and_grouping_equal_numpy(kernels):
    rng = np.random.default_rng(0)
    with forms.using(kernels):
        compact = jax.jit(lambda mask: arrays.compact(mask, 50))
        group = jax.jit(lambda cell, mask: cells.Cells.group(cell, mask, 9))
        for share in (0, 0.02, 0.3, 0.5, 0.9, 1):
            cell, mask = rng.integers(0, 9, 100, np.int32), rng.random(100) < share
            marked = np.flatnonzero(mask).tolist() or [99]
            assert compact(mask).tolist() == (marked + marked[:1] * 50)[:50]
            members, slot, start, sizes = group(cell, mask)
            assert members.tolist() == np.argsort(np.where(mask, cell, 9), kind="stable").tolist()
            assert slot.tolist() == np.argsort(members).tolist()
            assert sizes.tolist() == np.bincount(cell[mask], minlength=9).tolist()
            assert start.tolist() == (np.cumsum(sizes) - sizes).tolist()


def test_grouping_too_large_to_pack_equals_a_stable_sort():
    cell = np.random.default_rng(0).integers(0, 50_000, 100_000, np.int32)
    grouped = cells.Cells.group(cell, np.ones(len(cell), bool), 50_000)
    np.testing.assert_array_equal(grouped.members, np.argsort(cell, kind="stable"))


def test_unit_vectors_are_finite_at_the_extremes():
    unit = unit_vectors(jnp.array([[0, 1e35, 1e-30], [0, 1e35, 0]]))
    np.testing.assert_allclose(unit.T, [[0.5**0.5] * 2, [0.5**0.5] * 2, [1, 0]], rtol=1e-6)


@pytest.mark.parametrize("locality", [0.0, 1.0])
def test_donors_are_distinct_and_uniform_over_the_widened_pool(locality):
    W = np.random.default_rng(3).dirichlet(np.ones(3), 30)
    cell = np.array([0, 0, 0, 0, 5, 9, 9, 14, 20, 21, 27, 29], np.int32)[::-1]
    subproblems = subproblems_of(jnp.asarray(W), "tchebycheff", 2)
    keys = jax.random.split(jax.random.key(0), 3000)
    pairs = np.array(
        jax.jit(jax.vmap(lambda k: cell_donors(Draws.from_key(k), cell, subproblems, 2, locality)))(
            keys
        )
    )
    assert (pairs[0] != pairs[1]).all()
    for base in range(12):
        order, reach = plain.cell_order(W, cell[base]), 2 if locality else 30
        while len(pool := [i for i in range(12) if i != base and cell[i] in order[:reach]]) < 2:
            reach += 1
        for donors in pairs[:, :, base]:
            assert sorted(set(donors)) == pool
            assert stats.chisquare(np.bincount(donors)[pool]).pvalue > 1e-4


def test_donors_widened_part_by_part_equal_those_widened_at_once(monkeypatch):
    rng = np.random.default_rng(0)
    subproblems = subproblems_of(jaxsas.weight_vectors(91, 3).astype(np.float32), "tchebycheff", 2)
    cells = np.stack([rng.integers(0, 91, 91), rng.integers(0, 30, 91), np.arange(91), [4] * 91])
    locality = np.array([1, 0.5, 1, 1], np.float32)  # some, few, all and none are lonely

    def donors():
        each = jax.vmap(lambda cell, share: cell_donors(draws(), cell, subproblems, 2, share))
        with forms.using("accelerator"):
            return jax.jit(each)(cells.astype(np.int32), locality)

    at_once = donors()
    monkeypatch.setattr(forms, "WAIT_PAIRS", 0)
    np.testing.assert_array_equal(donors(), at_once)


def test_only_the_parts_with_marked_items_are_updated(monkeypatch):
    monkeypatch.setattr(forms, "WAIT_PAIRS", 0)
    marked = np.arange(40) % 3 == 1  # 13 items, which fill two parts of 10
    with forms.using("accelerator"):
        seen = blocks.update_marked(lambda seen, _: seen + 1, marked, 40, jnp.zeros(40))
    assert seen[marked].all()
    assert seen.sum() == 20


def test_tournament_goes_by_the_first_merit_that_differs():
    merits = (jnp.array([0, 0, 1]), jnp.array([5.0, 4.0, 0.0]))
    shares = np.bincount(tournament(draws(), merits, 9000), minlength=3) / 9000
    np.testing.assert_allclose(shares, [1 / 3, 2 / 3, 0], atol=0.02)


@pytest.mark.parametrize("rate", [0.0, 0.3, 1.0])
def test_differential_crosses_at_its_rate_and_at_least_once(rate):
    base = jnp.zeros((4000, 10))
    child = np.asarray(formulas.differential(draws(), base, base + 3, base + 1, 0.5, rate))
    assert set(np.unique(child)) <= {0, 1}
    assert child.sum(axis=1).min() >= 1
    np.testing.assert_allclose(child.mean(axis=0), 0.1 + 0.9 * rate, atol=0.03)


@pytest.mark.parametrize("bounded", [False, True])
def test_mutation_follows_the_published_formulas(bounded):
    X = jnp.full((20_000, 10), 0.05)
    moved = np.asarray(formulas.polynomial(draws(), X, UNIT_BOX, 0.1, 20.0, bounded=bounded))
    moved = moved[moved != np.float32(0.05)]
    assert len(moved) == pytest.approx(20_000, rel=0.03)
    u = np.random.default_rng(0).random(20_000)
    down = (2 * u + bounded * (1 - 2 * u) * 0.95**21) ** (1 / 21) - 1
    up = 1 - (2 - 2 * u + bounded * (2 * u - 1) * 0.05**21) ** (1 / 21)
    assert stats.ks_2samp(moved, np.clip(0.05 + np.where(u < 0.5, down, up), 0, 1)).pvalue > 1e-3


def test_sbx_keeps_the_mean_and_follows_the_published_spread():
    p, q = jnp.zeros((4000, 10)), jnp.ones((4000, 10))
    child, sibling = (
        np.asarray(formulas.simulated_binary(draws(), *pair, 0.9, 20.0))
        for pair in ((p, q), (q, p))
    )
    np.testing.assert_allclose(child + sibling, 1, atol=1e-6)
    crossed = child[child != 0]
    assert (len(crossed) / child.size, (crossed > 0.5).mean()) == pytest.approx(
        (0.45, 0.5), abs=0.02
    )
    spread = np.abs(2 * crossed - 1)
    assert (
        stats.kstest(np.where(spread < 1, spread**21 / 2, 1 - spread**-21 / 2), "uniform").pvalue
        > 1e-3
    )


@pytest.mark.parametrize(
    ("method", "least", "mean"), [("clip", 1, 1), ("between", 0.6, 0.8), ("reset", 0, 0.5)]
)
def test_repairs(method, least, mean):
    X = jnp.full((1000, 10), 1.5).at[:, 0].set(0.25)
    repaired = np.asarray(formulas.repair(draws(), X, jnp.full_like(X, 0.6), UNIT_BOX, method))
    assert (repaired[:, 0] == 0.25).all()
    assert (repaired[:, 1:].min(), repaired[:, 1:].mean(), repaired.max()) == pytest.approx(
        (least, mean, 1), abs=0.01
    )


def test_integers_are_sampled_evenly_and_a_mutated_bit_flips():
    space = Space(
        np.zeros((1, 2), np.float32), np.array([[4, 1]], np.float32), np.ones((1, 2), bool)
    )
    X = space.sample(draws(), 10_000)
    assert stats.chisquare(np.bincount(np.asarray(X[:, 0], int), minlength=5)).pvalue > 1e-3
    mutated = formulas.polynomial(draws(1), X, space, 1.0, 20.0, bounded=True)
    assert (mutated != X).all()
    assert (mutated[:, 1] == 1 - X[:, 1]).all()


def test_feasible_first_then_least_violation_then_failures():
    F = jnp.ones((6, 2)).at[0, 0].set(jnp.nan)
    G = jnp.array([[-1, -1], [jnp.nan, 0], [2, 1], [0, -5], [2, -9], [-1, -1]])
    violation = Population.from_values(F, F, G).violation
    chosen = {
        count: np.flatnonzero(contenders(violation, count)[0]).tolist() for count in (1, 3, 4, 5)
    }
    assert chosen == {1: [3, 5], 3: [3, 4, 5], 4: [2, 3, 4, 5], 5: [1, 2, 3, 4, 5]}


@pytest.mark.parametrize(
    ("size", "n_obj"),
    [(4, 2), (5, 3), (100, 3), (600, 3), (77, 5), (100, 10), (15, 15), (10_000, 10)],
)
def test_weights_for_any_size_are_distinct_and_include_the_axes(size, n_obj):
    W = jaxsas.weight_vectors(size, n_obj)
    assert W.shape == (size, n_obj)
    assert W.min() >= 0
    np.testing.assert_allclose(W.sum(axis=1), 1)
    assert KDTree(W).query(np.eye(n_obj))[0].max() == 0
    gaps = KDTree(W).query(W[:600], 2)[0][:, 1]
    assert gaps.min() > (0.7 if n_obj <= 5 else 0.3) * np.median(gaps)


@pytest.mark.parametrize(
    ("size", "subset", "n_obj"), [(300, 100, 2), (200, 100, 3), (101, 100, 3), (60, 20, 10)]
)
def test_nested_weights_are_distinct_and_hold_the_axes_and_the_smaller_set(size, subset, n_obj):
    tree = KDTree(W := nested_weights(size, subset, n_obj))
    assert W.shape == (size, n_obj)
    assert tree.query(W, 2)[0][:, 1].min() > 0
    assert tree.query(np.eye(n_obj))[0].max() == 0
    assert tree.query(jaxsas.weight_vectors(subset, n_obj))[0].max() == 0


@pytest.mark.parametrize(
    ("n_obj", "layers"), [(3, [23]), (5, [6]), (8, [3, 2]), (10, [3, 2]), (15, [2, 1])]
)
def test_the_papers_weights_equal_pymoos(n_obj, layers):
    directions = pytest.importorskip("pymoo.util.ref_dirs")  # the GPU trial's machine lacks it
    expected = np.concatenate(
        [
            directions.get_reference_directions("das-dennis", n_obj, n_partitions=h, scaling=s)
            for h, s in zip(layers, (1, 0.5), strict=False)
        ]
    )
    assert KDTree(jaxsas.weight_vectors(len(expected), n_obj)).query(expected)[0].max() < 1e-12


@pytest.mark.parametrize("name", ["tchebycheff", "pbi"])
def test_tables_made_by_numpy_equal_the_compiled_ones(name):
    weights = jaxsas.weight_vectors(91, 3).astype(np.float32)
    compiled = jax.jit(subproblems_of, static_argnums=(1, 2))(weights, name, 20)
    for own, expected in zip(subproblems_of(weights, name, 20), compiled, strict=True):
        np.testing.assert_allclose(own, expected, rtol=3e-7, strict=True)
