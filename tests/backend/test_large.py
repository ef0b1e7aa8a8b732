"""The forms for large populations, against whole matrices in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from samples import KINDS, sample

import jaxsas
from jaxsas._backend import forms
from jaxsas._backend.arrays import as_words
from jaxsas._backend.lists import sieve
from jaxsas._backend.lists.neighbors import neighbor_table
from jaxsas._backend.pairs import nearest, pareto, tiles
from jaxsas.operators.subproblems import best_rows, coefficients_of

slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def small_thresholds(monkeypatch):
    """A few hundred points then take the paths of a few hundred thousand."""
    monkeypatch.setattr(forms, "BLOCK_ENTRIES", 20_000)
    monkeypatch.setattr(tiles, "LEAST_COLUMNS", 500)
    monkeypatch.setattr(tiles, "TILE", 16)
    monkeypatch.setattr(tiles, "TILES_PER_STEP", 5)


def grid(seed, count, n_obj, kind):
    """Columns on a coarse grid, where float32 is exact and ties are many."""
    F = sample(seed, kind, count // 2, n_obj)[0]
    return np.round(64 * F.T).astype(np.float32)


@pytest.mark.parametrize("n_obj", [pytest.param(2, marks=slow), 3, pytest.param(5, marks=slow)])
def test_nearest_dominated_and_best_equal_the_whole_matrix(n_obj):
    @jax.jit
    def search(points, others, active):
        best = best_rows(others.T, active, points, "tchebycheff_multiply", 0.0)
        return nearest.nearest(points, others), pareto.beaten(points, others, active), best

    for seed, kind in enumerate(KINDS):
        points, others = grid(seed, 730, n_obj, "near_front"), grid(9, 1210, n_obj, kind)
        active = np.random.default_rng(seed).random(1210) < (1, 0.7, 0.5, 0.02)[seed]
        gaps = points[:, :, None] - others[:, None]
        scores = np.where(active, (points[:, :, None] * others[:, None]).max(axis=0), np.inf)
        closest, beaten, best = search(points, others, active)
        np.testing.assert_array_equal(closest, (gaps**2).sum(axis=0).argmin(axis=1))
        np.testing.assert_array_equal(beaten, ((gaps >= 0).all(0) & gaps.any(0) & active).any(1))
        np.testing.assert_array_equal(best, scores.argmin(axis=1))


def test_shortlists_settle_nearly_every_row_of_a_front(monkeypatch):
    """Comparing with every column would hide a shortlist that never sufficed."""
    monkeypatch.setattr(nearest, "fold_blocks", lambda _, doubtful, *__: doubtful.astype("int32"))
    points, others = (grid(seed, 1500, 3, "near_front") for seed in (0, 1))
    assert jax.jit(nearest.nearest)(points, others).mean() < 0.05


@pytest.mark.slow
def test_the_best_by_pbi_equals_its_definition():
    F, W, _ = sample(0, "near_front", 150, 5)
    coefficients = coefficients_of(jnp.asarray(W.T, jnp.float32), "pbi")
    front = np.arange(300) % 3 > 0
    got = best_rows(jnp.asarray(F, jnp.float32), front, coefficients, "pbi", 5.0)
    for w, own in zip(W[:30], got, strict=False):
        assert own == min(np.flatnonzero(front), key=lambda i: plain.scalarize(F[i], w, "pbi", 5))


@pytest.mark.parametrize(("n_obj", "kind"), [(3, "near_front"), (2, KINDS[-1]), (5, KINDS[0])])
def test_neighbours_by_tiles_and_chunks_equal_a_stable_sort(n_obj, kind):
    weights = grid(0, 1000, n_obj, kind) * 2  # even squares keep their last bit
    expected = np.argsort(((weights[:, None] - weights[:, :, None]) ** 2).sum(0), 0, "stable")
    got = jax.jit(neighbor_table, static_argnums=1)(weights, 7)
    np.testing.assert_array_equal(got, expected[:7])


@pytest.mark.parametrize("capacity", [40, 300])
def test_set_bits_are_listed_in_order(capacity):
    marks = np.random.default_rng(0).random((4, 1280)) < [[0.01], [0.2], [0.5], [1]]
    words = as_words(jnp.asarray(marks.reshape(4, -1, 32))).T
    for own, listed in zip(
        marks, jax.jit(sieve.set_bits, static_argnums=1)(words, capacity).T, strict=True
    ):
        expected = np.flatnonzero(own)[:capacity]
        np.testing.assert_array_equal(listed[: len(expected)], expected)


def front_numbers(f, W, L, association):
    """Algorithm 1's sorting with whole matrices, which the small cases hold to `plain.sas`."""
    angle = plain.angles(W, f)
    cell = angle.argmin(axis=0)
    if association == "cells":
        angle = np.argsort([plain.cell_order(W, j) for j in range(len(W))])[:, cell]
    g = (f[None] / np.maximum(W, 1e-6)[:, None]).max(axis=2)
    front, first = np.full(len(f), 2**31 - 1), 1
    while len(pool := np.flatnonzero(front == 2**31 - 1)) > len(f) - len(W):
        lists = pool[np.sort(np.argsort(angle[:, pool], kind="stable")[:, :L])]
        order = np.argsort(np.take_along_axis(g, lists, 1), kind="stable")
        np.minimum.at(
            front, np.take_along_axis(lists, order, 1), first + np.indices(order.shape)[1]
        )
        first += L
    return np.where(front <= np.sort(front)[len(W) - 1], front, 2**31 - 1)


@pytest.mark.parametrize(
    ("n_obj", "association"),
    [(3, "exact"), (5, "exact"), (2, "cells")],
)
@slow
def test_sieved_fronts_equal_sorted_lists(n_obj, association):
    with jax.enable_x64(True):
        for kind in KINDS:
            F, W, ideal = sample(1, kind, 700, n_obj)
            for L in (5, 33, 90, 600, 1400):
                got = jaxsas.dbs_sort(F, W, ideal, L, count=700, association=association)
                expected = front_numbers(F - ideal, W, L, association)
                np.testing.assert_array_equal(got, expected, f"{kind}, L = {L}")


def test_the_matrix_reference_agrees_with_the_literal_one():
    F, W, ideal = sample(1, "clumped")
    for association in ("exact", "cells"):
        front = front_numbers(F - ideal, W, 3, association)
        chosen, alpha, _ = plain.sas(F, W, ideal, 3, association, "tchebycheff")
        assert (
            set(np.flatnonzero(front < alpha)) <= set(chosen) <= set(np.flatnonzero(front <= alpha))
        )
        assert front[front < 2**31 - 1].max() == alpha
