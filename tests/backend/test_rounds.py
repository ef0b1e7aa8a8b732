"""Greedy loops in rounds, and the k-th nearest neighbour, against their plain forms."""

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from jaxsas import operators as ops
from jaxsas._backend import forms
from jaxsas._backend.forms import Form
from jaxsas._backend.greedy import spreading
from tests.samples import in_form

SIZE, TOP = 48, 1024


def awkward_sets(n_obj):
    """Whole numbers from 0 to `TOP`, [set, point, objective], and masks of those that count."""
    rng = np.random.default_rng(0)
    grids = [rng.integers(0, n + 1, (12, SIZE, n_obj)) * (TOP // n) for n in (1, 4, 16, TOP)]
    copies = grids[-1][:, rng.integers(0, 9, SIZE)]
    flat = grids[-1] * (np.arange(n_obj) > 0)
    steps = np.stack([0 * np.arange(SIZE), 16 * np.arange(SIZE), np.arange(SIZE) ** 2 // 3])
    lines = np.where(np.arange(n_obj) % 2, steps[..., None], TOP - steps[..., None])
    F = np.concatenate([*grids, copies, flat, lines, lines[:, rng.permutation(SIZE)]])
    among = rng.random(F.shape[:2]) < rng.choice([0.05, 0.8, 1, 1], (len(F), 1))
    among[0], among[1] = False, np.arange(SIZE) == 0
    return F.astype(np.float32), among


def pruned(F, among, size):
    left = np.flatnonzero(among)
    while len(left) > max(size, 0):
        distance = np.zeros(len(left))
        for values, whole in zip(F[left].T, F[among].T, strict=True):
            order = values.argsort(kind="stable")
            line = np.concatenate([[-np.inf], values[order], [np.inf]])
            distance[order] += (line[2:] - line[:-2]) / (np.ptp(whole) or 1)
        left = np.delete(left, distance.argmin())
    return left.tolist()


@pytest.mark.parametrize("form", [Form.SMALL, Form.LARGE, Form.ACCELERATOR])
def test_crowding_equals_one_removal_at_a_time_with_ties_and_copies(form):
    F, among = awkward_sets(3)
    for own, marked in zip(F, among, strict=True):  # a span of TOP or 0 keeps the sums exact
        if marked.any():
            own[marked] -= own[marked].min(axis=0)
            own[np.where(marked[:, None], own, -1).argmax(axis=0), [0, 1, 2]] = np.where(
                own[marked].any(axis=0), TOP, 0
            )
    with in_form(form, SIZE**2):
        prune = jax.jit(jax.vmap(lambda *own: ops.drop_crowded(*own)))
        for sizes in (np.arange(len(F)) % 7 - 1, np.arange(len(F)) * 11 % (SIZE + 2)):
            found = np.asarray(prune(F, among, sizes))
            for *case, kept in zip(F, among, sizes, found, strict=True):
                assert np.flatnonzero(kept).tolist() == pruned(*case)


def test_the_closest_pairs_are_the_same_on_an_accelerator_with_rounded_copies():
    rng = np.random.default_rng(4)
    F = rng.random((20, SIZE, 5), np.float32)[:, rng.integers(0, 30, SIZE)]
    among, sizes, found = rng.random((20, SIZE)) < 0.9, np.arange(2, 42, 2), []
    for kernels in forms.KERNELS:
        with forms.using(kernels):
            found.append(jax.jit(jax.vmap(lambda *own: ops.drop_nearest(*own)))(F, among, sizes))
    np.testing.assert_array_equal(*found)


def picked(distance, among, seeds, weight, count):
    scores, picks = np.zeros(len(among), np.float32), []
    while len(picks) < min(count, among.sum()):
        near = np.sort(distance[:, picks])[:, :2].sum(axis=1)
        gaps = np.where(seeds, np.inf, near * weight if picks else 1e30)
        gaps[~among], gaps[picks] = -1, -1
        picks.append(gaps.argmax())
        scores[picks[-1]] = gaps.max()
    return scores


@pytest.mark.parametrize(
    ("kernels", "leaders", "count"),
    [("cpu", 0, 30), ("accelerator", 5, 30), ("accelerator", 5, 1)],
)
def test_greedy_picks_equal_one_at_a_time_with_ties_and_copies(
    kernels, leaders, count, monkeypatch
):
    # Unlike a power, this norm is exact, so that ties are the same ties in NumPy.
    monkeypatch.setattr(spreading, "p_norm", lambda columns, _: sum(map(abs, columns)))
    monkeypatch.setattr(spreading, "LEAST_LEADERS", leaders)
    (F, among), rng = awkward_sets(3), np.random.default_rng(1)
    seeds = rng.random(among.shape) < rng.choice([0, 0.03, 0.2], (len(F), 1))
    weight = rng.choice(np.float32([1, 1, 0.5, 3]), among.shape)
    weight[::2], seeds[1] = 1, False
    with forms.using(kernels):
        pick = jax.vmap(lambda F, *rest: spreading.greedy_gaps(F.T, *rest, 1.0, count))
        found = np.asarray(jax.jit(pick)(F, among, seeds, weight))
    for points, *case, scores in zip(F, among, seeds, weight, found, strict=True):
        expected = picked(cdist(points, points, "cityblock"), *case, count)
        np.testing.assert_array_equal(scores, expected)


def test_survival_scores_are_the_same_on_an_accelerator_for_any_curvature():
    rng = np.random.default_rng(2)
    f, p = rng.random((6, 100, 4), np.float32), np.float32([0.2, 0.5, 1, 2, 7, 20])
    f[:, 90:], f[:, 89] = f[:, 10:20], np.nan
    front, corners = np.arange(100) % 8 != 1, np.arange(100) < 4
    found = []
    for kernels in forms.KERNELS:
        with forms.using(kernels):
            score = jax.vmap(lambda f, p: ops.survival_scores(f, front, corners, p, 50))
            found.append(np.asarray(jax.jit(score)(f, p))[:, front])
    assert (np.count_nonzero(found[0], axis=1) == 50).all()
    np.testing.assert_allclose(*found, rtol=1e-4)


@pytest.mark.parametrize(
    ("form", "dtype"),
    [(Form.SMALL, np.float64), (Form.LARGE, np.float32), (Form.ACCELERATOR, np.float32)],
)
def test_the_kth_nearest_equals_a_sort_with_ties_and_copies(form, dtype):
    (F, among), ks = awkward_sets(3), (1, 7, SIZE - 1)
    F[1:3, 0], among[1:3, 0] = [[np.nan], [-np.nan]], False
    with in_form(form, SIZE**2), jax.enable_x64(dtype == np.float64):
        measure = jax.vmap(lambda F, among: [ops.neighbor_distance(F, k, among) for k in ks])
        found = np.stack(jax.jit(measure)(F.astype(dtype), among), axis=2)
    for points, marked, got in zip(F, among, found, strict=True):
        squared = np.where(marked & ~np.eye(SIZE, dtype=bool), cdist(points, points) ** 2, np.inf)
        expected = np.sort(np.where(np.isnan(squared), np.inf, squared))[:, np.subtract(ks, 1)]
        np.testing.assert_array_equal((got.astype(float) ** 2).round(), expected.round())


@pytest.mark.parametrize("name", ["crowding", "spreading"])
def test_halving_a_front_of_600_takes_few_rounds(name, monkeypatch):
    f = np.abs(np.random.default_rng(3).normal(size=(600, 3))).astype(np.float32)
    f /= np.linalg.norm(f, axis=1, keepdims=True)
    everyone, rounds, while_loop = np.ones(600, bool), [], jax.lax.while_loop

    def counted(test, body, start):
        return while_loop(test, lambda c: (jax.debug.callback(rounds.append, 0), body(c))[1], start)

    def halve(f):
        if name == "crowding":
            return ops.drop_crowded(f, everyone, 300)
        return ops.survival_scores(f, everyone, np.arange(600) < 3, 2.0, 300) > 0

    monkeypatch.setattr(jax.lax, "while_loop", counted)
    with forms.using("accelerator"):
        assert jax.jit(halve)(f).sum() == 300
    jax.effects_barrier()
    assert 0 < len(rounds) <= 30
