"""Gaps, and the choices that are made by them, against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsas._backend import forms, sas
from jaxsas._backend.pairs import gaps


def plain_gaps(points):
    """[from, to], squared."""
    steps = points[None] - points[:, None]
    distance, gain = (np.linalg.norm(each, axis=2) for each in (steps, steps.clip(0)))
    return np.maximum(np.minimum(distance, 2.5 * gain), distance / 4) ** 2


def cloud(seed, count=150):
    rng = np.random.default_rng(seed)
    points = rng.dirichlet(np.ones(3), count) * rng.uniform(1, 1.5, (count, 1))
    return points.astype(np.float32), rng.random(count) < 0.8


@pytest.mark.parametrize("form", [forms.Form.SMALL, forms.Form.LARGE, forms.Form.ACCELERATOR])
def test_the_point_of_greatest_gap_is_kept_next(form, monkeypatch):
    monkeypatch.setattr(sas, "form_for", lambda _: form)
    fill = jax.jit(lambda *given: sas.fill_farthest(*given, 40, 150, gaps.GAP))
    for seed in range(6):
        (points, among), kept = cloud(seed), [0, 1]
        start, matrix = np.arange(150) < 2, plain_gaps(points.astype(float))
        while len(kept) < 40:
            kept.append(np.where(among, matrix[:, kept].min(axis=1), -1).argmax())
        assert np.flatnonzero(fill(points.T, start, among & ~start)).tolist() == sorted(kept)


def test_a_medoid_moves_to_the_member_with_the_least_squared_gaps():
    centred = jax.jit(gaps.centred, static_argnums=3)
    for seed in range(3):
        points, among = cloud(seed)
        medoids, matrix = np.flatnonzero(among)[:12].astype(np.int32), plain_gaps(points)
        cluster = np.where(among, matrix[:, medoids].argmin(axis=1), -1)
        groups = [np.flatnonzero(cluster == number) for number in range(12)]
        expected = [own[matrix[np.ix_(own, own)].sum(axis=0).argmin()] for own in groups]
        moved = np.asarray(centred(points.T, among, medoids, 64))
        sums = [
            [matrix[own, at].sum() for own, at in zip(groups, each, strict=True)]
            for each in (moved, expected)
        ]
        np.testing.assert_allclose(*sums, rtol=1e-5)
        assert (cluster[np.asarray(centred(points.T, among, medoids, 3))] == np.arange(12)).all()


def test_spacing_leaves_out_copies_and_unmarked_points():
    points, among = jnp.array([[0.0, 0, 3, 1], [0, 0, 4, 1]]), jnp.arange(4) < 3
    assert jax.jit(gaps.spacing)(points, among).tolist() == [5, 5, 5, 0]


def test_swaps_lower_the_squared_gaps_and_take_a_medoid_from_a_crowd():
    swapped = jax.jit(gaps.swapped)
    for seed in range(3):
        points, among = cloud(seed)
        steps = points[None] - points[:, None]
        matrix = np.maximum(plain_gaps(points), 0.6**2 * (steps**2).sum(axis=2))[among]
        crowd = np.flatnonzero(among)[np.argsort(points[among, 0])[-12:]].astype(np.int32)
        medoids, no_ends, costs = crowd, np.zeros((3, 150), bool), []
        for _ in range(30):
            costs.append(matrix[:, medoids].min(axis=1).sum())
            medoids = np.asarray(swapped(points.T, among, no_ends, medoids, np.arange(150)))
        assert len(set(medoids)) == 12
        assert among[medoids].all()
        best_single_swap = min(
            np.minimum(matrix[:, among], matrix[:, others].min(axis=1)[:, None]).sum(axis=0).min()
            for others in (np.delete(medoids, at) for at in range(12))
        )
        assert costs[-1] < min(costs[0] / 2, 1.03 * best_single_swap)
