"""Work on all pairs, in blocks and in rounds, against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxsas
from jaxsas import operators as ops
from jaxsas._backend import forms


@pytest.mark.parametrize("entries", [forms.BLOCK_ENTRIES, 500], ids=["whole", "in blocks"])
def test_pairwise_equals_the_reduced_matrix(entries, monkeypatch):
    monkeypatch.setattr(forms, "BLOCK_ENTRIES", entries)
    rng = np.random.default_rng(0)
    F, G, weight = rng.random((2, 23, 3)), rng.random((11, 3)), rng.random(23)
    among = np.arange(23) % 4 > 0

    def reductions(F):
        def gap(a, b):
            return b[1] * jnp.abs(a[0] - b[0]).sum()

        own = [ops.pairwise(gap, (F, weight), reduce=how, among=among) for how in ("sum", "min")]
        return *own, ops.pairwise(lambda a, b: (a < b).all(), F, G, reduce="max")

    for points, *found in zip(F, *jax.jit(jax.vmap(reductions))(F), strict=True):
        gaps, counted = cdist(points, points, "cityblock") * weight, among & ~np.eye(23, dtype=bool)
        np.testing.assert_allclose(found[0], gaps.sum(axis=1, where=counted), rtol=1e-5)
        np.testing.assert_allclose(found[1], np.where(counted, gaps, 9).min(axis=1), rtol=1e-5)
        np.testing.assert_array_equal(found[2], (points[:, None] < G).all(axis=2).any(axis=1))


def test_ibea_holds_no_matrix_of_all_pairs():
    algorithm, F = jaxsas.IBEA(10_000), jax.ShapeDtypeStruct((20_000, 3), np.float32)
    select = jax.jit(lambda F: algorithm._select(jaxsas.Population.from_values(F, F)))
    assert select.lower(F).compile().memory_analysis().temp_size_in_bytes < 20e6  # all: 1.6e9


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((jnp.subtract, np.ones((4, 2))), {}, r"one number for a pair, got shape \(2,\)"),
        ((jnp.dot, (np.ones(4), np.ones(3))), {}, "rows must be arrays with one row per member"),
        ((jnp.dot, np.ones(4), 1.0), {}, "others must be arrays with one row per member"),
        ((jnp.dot, np.ones(4)), {"among": [True]}, "among must be 4 booleans"),
        ((jnp.dot, np.ones(4)), {"reduce": "mean"}, "reduce"),
    ],
)
def test_bad_input_to_pairwise_is_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        ops.pairwise(*arguments, **{"reduce": "sum"} | options)


def test_dropping_in_rounds_equals_one_at_a_time_with_ties_and_copies():
    rng = np.random.default_rng(0)
    sets = [rng.integers(0, top, (40, 48, 2)) for top in (1, 3, 6, 20, 1000)]  # exact in float32
    lines = [np.arange(48) ** power for power in (1, 2)]
    F = np.concatenate([*sets, np.stack([lines, np.zeros((2, 48))], axis=2)]).astype(np.float32)
    among, sizes = rng.random(F.shape[:2]) < 0.9, rng.integers(1, 48, len(F))
    with forms.using("accelerator"):
        found = jax.jit(jax.vmap(ops.drop_nearest))(F, among, sizes)
    for points, left, size, kept in zip(F, among, sizes, np.asarray(found), strict=True):
        left = list(np.flatnonzero(left))
        while len(left) > size:
            gaps = cdist(points[left], points[left]) + np.diag([np.inf] * len(left))
            one, other = np.unravel_index(gaps.argmin(), gaps.shape)
            second = np.sort(gaps)[:, 1]
            left.pop(other if second[other] < second[one] else one)
        assert np.flatnonzero(kept).tolist() == left
