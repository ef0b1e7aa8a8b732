"""A few points stand for a front at least as well as k-means makes them, and keep its ends."""

import itertools

import jax
import moocore
import numpy as np
import pytest
from scipy.cluster.vq import kmeans2
from scipy.spatial.distance import cdist

import jaxsas
from jaxsas import operators as ops
from jaxsas.operators import representation

pytestmark = pytest.mark.filterwarnings("ignore:One of the clusters is empty")


def sphere(count, n_obj, seed=0):
    F = np.abs(np.random.default_rng(seed).normal(size=(count, n_obj)))
    return F / np.linalg.norm(F, axis=1, keepdims=True)


def igd(F, rows):
    return cdist(F, F[np.asarray(rows)]).min(axis=1).mean()


def assert_ends_are_held(F, rows):
    assert (F[np.asarray(rows)].min(axis=0) - F.min(axis=0) <= 0.00501 * np.ptp(F, axis=0)).all()


@pytest.mark.slow
@pytest.mark.parametrize("power", [1, 2], ids=["sphere", "simplex"])
def test_fifty_of_5000_in_eight_objectives_beat_k_means(power):
    F = sphere(5000, 8) ** power

    def scores(rows):
        return igd(F, rows), moocore.hypervolume(F[np.asarray(rows)], ref=[1.1] * 8)

    centres = [kmeans2(F, 50, iter=50, minit="++", seed=seed)[0] for seed in range(3)]
    theirs = np.median([scores(cdist(each, F).argmin(axis=1)) for each in centres], axis=0)
    ours = scores(rows := ops.representatives(F, 50))
    assert ours[0] <= theirs[0]
    assert ours[1] >= theirs[1]
    assert_ends_are_held(F, rows)


def test_small_fronts_get_nearly_the_best_of_all_choices_under_vmap():
    fronts = np.stack([sphere(14, 2, seed) for seed in range(10)]).astype(np.float32)
    found = jax.vmap(lambda F: ops.representatives(F, 5))(fronts)
    ratios = []
    for F, rows in zip(fronts, found, strict=True):
        assert_ends_are_held(F, rows)
        assert (np.diff(rows) > 0).all()
        choices = itertools.combinations(range(14), 3)
        ratios.append(igd(F, rows) / min(igd(F, [*F.argmin(axis=0), *c]) for c in choices))
    assert np.mean(ratios) < 1.05


def test_units_outliers_and_dominated_rows_do_not_decide():
    line = np.linspace(0, 1, 201)
    F = np.c_[line, 1 - line]
    outlier, failed = [[-1e-2, 1e9]], [[np.nan, 0], [-np.inf, 0]]
    spoiled = np.concatenate([F, outlier, F + 0.1, failed]) * [1e-20, 1e20]
    *inner, last = ops.representatives(spoiled, 11).tolist()
    assert last == len(F)
    assert np.diff([0, *inner, 200]).max() <= 30  # an even spread has steps of 20
    spoiled[len(F), 0] /= 10  # a gain of under 0.5% holds no end
    assert ops.representatives(spoiled, 11).max() < len(F)


def test_dominated_rows_and_then_repeats_fill_a_short_front():
    F = [[3, 3], [0, 1], [2, 2], [1, 0], [4, 4]]
    marked = np.array([False, True, True, True, False])
    assert ops.representatives(F, 4, marked).tolist() == [1, 2, 3, 1]
    assert ops.representatives(np.ones((5, 2)), 4).tolist() == [0, 1, 2, 3]
    with pytest.raises(ValueError, match="size"):
        ops.representatives(F, 6)


@pytest.mark.slow
def test_a_sample_of_many_rows_keeps_the_ends(monkeypatch):
    monkeypatch.setattr(representation, "SAMPLE", 300)
    F = 1 - sphere(3001, 3)
    rows = ops.representatives(F, 20)
    assert_ends_are_held(F, rows)
    assert igd(F, rows) < 1.15 * igd(F, cdist(kmeans2(F, 20, minit="++", seed=0)[0], F).argmin(1))


@pytest.mark.slow
def test_a_result_gives_representatives_in_the_users_signs():
    def fn(x):
        return [x[0], x[0] - 1 - x[1]]

    problem = jaxsas.Problem(fn, [0, 0], [1, 1], maximize=[False, True], traceable=False)
    result = jaxsas.minimize(problem, jaxsas.NSGA2(20), evaluations=400)
    for source in (result, result.evaluated(0)):
        whole, (X, F) = source.front()[1], source.front(size=6)
        assert len(np.unique(F[:, 0])) == 6
        assert set(map(tuple, F)) < set(map(tuple, whole))
        assert (F[0, 0], F[-1, 1]) == pytest.approx((whole[0, 0], whole[-1, 1]), abs=0.006)
        assert [design["x1"] for design in source.designs(size=6)] == X[:, 0].tolist()
        np.testing.assert_array_equal(source.front(size=1000)[1], whole)
    with pytest.raises(ValueError, match="size"):
        result.front(size=0)
