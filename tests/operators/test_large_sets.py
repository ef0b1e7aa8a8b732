"""Weights and indicators at the sizes where they take another way."""

import moocore
import numpy as np
import pytest
from scipy.spatial import KDTree

import jaxsas
from jaxsas.indicators import distance


@pytest.mark.parametrize(
    ("size", "n_obj"),
    [(2017, 3), (2079, 3), (2025, 4), (10_000, 5), (3000, 7), (7000, 8), (5100, 10), (2500, 40)],
)
def test_many_weights_are_distinct_balanced_and_include_the_axes(size, n_obj):
    W = jaxsas.weight_vectors(size, n_obj)
    assert W.shape == (size, n_obj)
    assert W.min() >= 0
    np.testing.assert_allclose(W.sum(axis=1), 1)
    np.testing.assert_allclose(W.mean(axis=0), 1 / n_obj, rtol=0.1)
    assert KDTree(W).query(np.eye(n_obj))[0].max() == 0
    gaps = KDTree(W).query(W, 2)[0][:, 1]
    assert gaps.min() > 0.3 * np.median(gaps)


def test_many_weights_leave_no_holes():
    """A vector missing from the lattice would leave a hole with the radius of a whole spacing."""
    W, spacing = jaxsas.weight_vectors(2050, 3), 2**0.5 / 63
    probes = np.random.default_rng(0).dirichlet(np.ones(3), 100_000)
    assert KDTree(W).query(probes)[0].max() < 0.7 * spacing


@pytest.mark.parametrize("size", [5100, 100_000])
def test_many_weights_cover_the_interior_better_than_random_ones(size):
    W = jaxsas.weight_vectors(size, 10)
    assert (W.min(axis=1) > 0).mean() >= 0.5
    probes, random = np.split(np.random.default_rng(0).dirichlet(np.ones(10), 500 + size), [500])
    assert jaxsas.igd(W, probes) < jaxsas.igd(random, probes)


@pytest.mark.parametrize(
    ("size", "n_obj"),
    [(size, 10) for size in (55, 220, 715, 716, 2002, 5005, 11_440)] + [(70, 5), (120, 15)],
)
def test_a_size_at_or_near_a_lattice_without_interior_still_gets_interior_weights(size, n_obj):
    W = jaxsas.weight_vectors(size, n_obj)
    assert len(np.unique(W, axis=0)) == size
    assert (W.min(axis=1) > 0).mean() >= 0.1
    assert KDTree(W).query(np.eye(n_obj))[0].max() == 0
    np.testing.assert_allclose(W.mean(axis=0), 1 / n_obj, rtol=0.1)


def test_the_plain_lattice_is_had_by_asking():
    from pymoo.util.ref_dirs import get_reference_directions

    W = jaxsas.weight_vectors(715, 10, lattice=True)
    expected = get_reference_directions("das-dennis", 10, n_partitions=4)
    assert len(W) == len(expected) and KDTree(W).query(expected)[0].max() < 1e-12
    with pytest.raises(ValueError, match="as 715 does, got 700"):
        jaxsas.weight_vectors(700, 10, lattice=True)


@pytest.mark.parametrize("n_obj", [2, 3, 10])
def test_igd_plus_by_boxes_equals_all_pairs(n_obj, monkeypatch):
    monkeypatch.setattr(distance, "ALL_PAIRS_UP_TO", 0)
    rng = np.random.default_rng(n_obj)
    F, reference = (rng.dirichlet(np.ones(n_obj), size) for size in (1500, 2500))
    maximize = np.arange(n_obj) == 1
    for points in (F, F[:1], F + 0.5, F.round(1), np.ones((200, n_obj))):
        for up in (maximize, maximize & False):
            expected = moocore.igd_plus(points, reference, maximise=up)
            assert jaxsas.igd_plus(points, reference, maximize=up) == pytest.approx(expected, 1e-12)
